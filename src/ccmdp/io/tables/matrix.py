"""Matrices: a row for each state, or for each state and action, and a column for each next state."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ...model.display import counted
from ...model.errors import ModelError, nearest
from ...model.formulas.probabilities import REST
from ...model.formulas.syntax import names_in
from ...model.indexed_mdp import SUM_TOLERANCE
from ...model.labels import Coded, Labels
from .cells import Cells, Factored, Numbers, Sheet, cleaned, objects
from .choices import TIME_WORDS
from .headings import Layout, filled, heading_of, key, playing
from .naming import read_labels
from .numerals import Numerals, is_text
from .page import Grid, Page
from .sums import NEAR_ONE

QUANTITY = re.compile("cost|reward|qaly|utilit|price|profit|payoff", re.IGNORECASE)
"""Words in the name of a column or a sheet that show that it holds no probabilities."""

_MOST_ROWS_ABOVE, _MOST_COLUMNS_BEFORE = 40, 8  # how far from the top left the corner is looked for
_MOST_NAMED = 6  # headings that fit on a line
_TOTAL = re.compile(r"(row|col|column|grand)?(totals?|sums?|check|checksum|sumcheck|σ)")
_PREFIX = re.compile(r"^(to|next|prob|p|x)")  # as in "to worn", "p_worn", and R's X1 for 1
_DASHES = ("-", "–", "—", "−", ".")  # how printed tables show a 0


def _folded(cell: Any) -> str:
    """A label without its case, its spacing or its form in Unicode, and 1.0 as 1."""
    text = unicodedata.normalize("NFKC", heading_of(cell) or "")
    return re.sub(r"[\s_]+|(?<=\d)[.,]0+$", "", text.casefold())


def _spellings(heading: Any) -> tuple[str, str]:
    return _folded(heading), _PREFIX.sub("", _folded(heading))


def placed(texts: Iterable[Any], labels: Labels, *, prefixes: bool = True) -> dict[Any, int]:
    """The position of the label that each text names, exactly or else but for case, spacing or a prefix."""
    texts = list(texts)
    found = {text: x for text in texts if (x := labels.find(text)) is not None}
    if len(found) < min(len(texts), len(labels)):
        folded = list(map(_folded, labels))
        counts, taken = Counter(folded), set(found.values())
        free = {text: x for x, text in enumerate(folded) if counts[text] == 1 and x not in taken}
        for k in range(1 + prefixes):
            found |= {
                t: free.pop(_spellings(t)[k]) for t in texts if t not in found and _spellings(t)[k] in free
            }
    return {text: found[text] for text in texts if text in found}


class _MatrixLayout(Layout):
    """The header is the row that repeats the labels of a column below it. Its corner may hold anything."""

    by_content = True

    def header_at(self, rows: Grid) -> int | None:
        corner = _corner(rows)
        return None if corner is None else corner[0]

    def parts(self, rows: Grid, at: int) -> dict[str, list[int]]:
        corner = _corner(rows)
        assert corner is not None
        _, column, labels = corner
        # A heading may stand one row up, beside a caption such as "To".
        above = [*(rows[at - 1] if at else ()), *[None] * len(rows[at])]
        header = [
            None if k == column or _folded(cell) in labels else heading_of(cell) or above[k]
            for k, cell in enumerate(rows[at])
        ]
        return {"state": [column]} | {part: playing(part, header) for part in self.optional}


MATRIX = _MatrixLayout("a matrix", ("state",), ("action", "time"))


def _corner(rows: Grid) -> tuple[int, int, set[str]] | None:
    """The row of the header, the column of the states, and the states in the first rows."""
    full = [k for k, row in enumerate(rows) if filled(row[: 2 * _MOST_COLUMNS_BEFORE]) > 1 or any(row[2:])]
    down = [{k: _folded(rows[k][c]) for k in full if c < len(rows[k])} for c in range(_MOST_COLUMNS_BEFORE)]
    for at in full[:_MOST_ROWS_ABOVE]:
        header = rows[at]
        if playing("next_state", header, 1):
            return None
        across = {spelling for cell in header for spelling in _spellings(cell)}
        named = [c for c in playing("state", header, 2) if c < _MOST_COLUMNS_BEFORE]
        for c in named or range(min(len(header), _MOST_COLUMNS_BEFORE)):
            labels = {
                label for k, label in down[c].items() if k > at and label and not _TOTAL.fullmatch(label)
            }
            met, corner = len(labels & across), cleaned(header[c])
            if not (corner is None or is_text(corner)) or (
                _folded(corner) in labels and not named and met < 3
            ):
                continue
            if met and 2 * met >= len(labels) + (not named) and (met > 1 or named or at == full[0]):
                return at, c, labels
    return None


@dataclass(frozen=True, eq=False)
class Matrix:
    """A sheet in the layout of a matrix, with its numbers read."""

    sheet: Sheet
    title: str
    states: Labels  # of its rows
    state: np.ndarray  # each row's position among them
    numerals: Numerals

    @classmethod
    def of(cls, sheet: Sheet, title: str, decimal: str | None) -> Matrix:
        """Read a sheet, without a row of totals."""
        items, codes = sheet.columns["state"].distinct()
        totals = np.array([is_total(item) for item in items])[codes]
        if totals.any() and not _is_state(sheet, totals, decimal):
            sheet = sheet.take(np.flatnonzero(~totals))
        others = [name for name in sheet.columns if name not in (*MATRIX.required, *MATRIX.optional)]
        sheet = replace(sheet, columns=sheet.columns | {n: _without_dashes(sheet.columns[n]) for n in others})
        _refuse_second_header(sheet, others)
        numerals = Numerals(sheet, others, decimal)
        states, (state,) = read_labels(sheet, ["state"], numerals.mark)
        return cls(sheet, title, states, state, numerals)

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """Some columns side by side, with 0 for an empty cell and NaN for text."""
        block = np.zeros((len(self.state), len(names)))
        for k, name in enumerate(names):
            values = self.numerals.values[name]
            if isinstance(values, Coded):
                block[:, k] = np.where(values.codes < 0, 0, np.nan)
            else:
                block[:, k] = np.where(np.isnan(values), 0, values)
        return block

    @property
    def has_probabilities(self) -> bool:
        """Whether some row sums to about 1, or holds a formula."""
        sums = self.numbers(list(placed(self.numerals.values, self.states))).sum(axis=1)
        return bool((~(np.abs(sums - 1) > NEAR_ONE)).any())


def is_total(label: Any) -> bool:
    """Whether a row or a column is headed as the sum of the others."""
    return bool(_TOTAL.fullmatch(key(label)))


def _is_state(sheet: Sheet, totals: np.ndarray, decimal: str | None) -> bool:
    """Whether the rows called "Total" or "Check" are those of a state after all.

    They are if they have an action, if their probabilities sum to 1, or if other states lead to them.
    """
    if "action" in sheet.columns:
        return not sheet.columns["action"].blank()[totals].any()
    label = _folded(sheet.columns["state"].at(int(np.argmax(totals))))
    states = set(map(_folded, sheet.columns["state"].distinct()[0]))
    names = [name for name in sheet.columns if name != "state" and _folded(name) in states]
    columns = {_folded(name): v for name, v in Numerals(sheet, names, decimal).values.items()}
    numbers = {name: v for name, v in columns.items() if isinstance(v, np.ndarray)}
    if label in columns and label not in numbers:
        return True
    into = numbers.get(label, np.zeros(len(totals)))[~totals]
    sums = np.nansum([np.zeros(len(totals)), *numbers.values()], axis=0)[totals]
    return bool(((into > 0) & (into < 1 - NEAR_ONE)).any() or np.allclose(sums, 1, 0, NEAR_ONE))


def refuse_lost_matrix(page: Page, states: Labels) -> None:
    """Refuse a sheet that was meant as a matrix, so that no action is dropped for a slip in its labels."""
    rows = [row for row in page.head() if filled(row)]
    for at, header in enumerate(rows[:_MOST_ROWS_ABOVE]):
        named = placed(header, states)
        columns = [k for k, cell in enumerate(header) if cell in named]
        if 2 * len(named) <= max(len(states), 2) and len(named) < len(states):
            continue
        sums = [sum(row[k] for k in columns if type(row[k]) in (int, float)) for row in rows[at + 1 :]]
        whole = sum(abs(total - 1) <= NEAR_ONE for total in sums)
        # One such row is a start distribution, and more than there are states are a cohort's trace.
        is_timed = playing("time", header) or TIME_WORDS & set(map(key, header))
        if not is_timed and (not sums or 1 < whole <= len(states)):
            raise ModelError(
                f"{page.name} has the states across its header, and not down its first column. If it is an "
                "action, give it a row for each state, labelled as in the other sheets. If not, hide it."
            )
        return


def _refuse_second_header(sheet: Sheet, names: list[str]) -> None:
    again = np.ones(len(sheet.rows), bool)
    for name in names[:2]:
        items, codes = sheet.columns[name].distinct()
        again &= np.array([is_text(item) and _folded(item) == _folded(name) for item in items])[codes]
    if len(names) > 1 and again.any():
        fault = "a second matrix begins here. Give each its own sheet, or join them with a column `action`."
        raise ModelError(*sheet.faults(again, fault))


def _without_dashes(cells: Cells) -> Cells:
    if cells.plain() is not None:
        return cells
    items, codes = cells.distinct()
    return Factored([None if item in _DASHES else item for item in items], codes)


def shared_states(matrices: Sequence[Matrix], terminal: Iterable[Any]) -> Labels:
    """The states of some matrices' rows, each as it is first spelled, and then the terminal ones."""
    states = Labels(())
    for matrix in matrices:
        known = placed(matrix.states, states, prefixes=False)
        new = [label for label in matrix.states if label not in known]
        absent = [label for x, label in enumerate(states) if x not in known.values()]
        for label in placed(new, Labels(matrix.numerals.values)) if not states.whole else ():
            if close := nearest(label, absent):
                warnings.warn(
                    f"{matrix.sheet.name} has the state {label!r} where other sheets have {close!r}. "
                    "They are read as two states.",
                    stacklevel=1,
                )
        states = Labels([*states, *new])
    return Labels([*states, *(label for label in terminal if states.find(label) is None)])


def unfolded(matrix: Matrix, states: Labels, action: str, normalize: bool) -> tuple[Sheet, np.ndarray, str]:
    """The table with one row an outcome, the matrix's row that each came from, and words for `check`.

    `action` is that of a matrix with no column for it. There, a row with no cells is a state without it.
    """
    sheet, values = matrix.sheet, matrix.numerals.values
    targets = {name: states[x] for name, x in placed(values, states).items()}
    targets |= {name: name for name in _states_without_rows(matrix, list(targets), normalize)}
    sheet.require_values(targets)
    if len(set(targets.values())) < len(targets):
        raise ModelError(f"{sheet.name} has two columns for one next state. Remove one.")
    block = matrix.numbers(list(targets))
    _refuse_transposed(matrix, block)
    telling = [*targets, *["action"] * ("action" in sheet.columns)]
    live = ~np.logical_and.reduce([sheet.columns[name].blank() for name in telling])
    if not live.any():
        raise ModelError(f"{sheet.name} has a header and no probabilities.")
    kept = (block != 0) & live[:, None]
    kept[:, 0] |= live  # so that a row of zeros is there to be refused,
    kept[np.argmax(live)] = True  # and so is every state, also one that nothing leads to
    row, column = np.nonzero(kept)
    own = placed(matrix.states, states, prefixes=False)
    columns = {name: cells.take(row) for name, cells in sheet.columns.items() if name not in targets}
    columns["state"] = Factored([states[own[label]] for label in matrix.states], matrix.state).take(row)
    columns.setdefault("action", Factored([action], np.zeros(len(row), np.int64)))
    if clash := {"next_state", "probability"} & columns.keys():
        raise ModelError(f"{sheet.name} is a matrix, so it cannot have a column {clash.pop()!r}. Rename it.")
    columns["next_state"] = Factored(list(targets.values()), column)
    columns["probability"] = _probabilities(sheet, list(targets), block[row, column], row, column)
    words = f"{counted(int(live.sum()), 'row')} by {counted(len(targets), 'next state')}"
    words += f" ({', '.join(list(targets)[:_MOST_NAMED])}{', ...' * (len(targets) > _MOST_NAMED)})"
    empty = (states[own[matrix.states[x]]] for x in matrix.state[~live])
    if lacking := [repr(label) for label in empty if label in targets.values()]:
        words += f"; not available in {', '.join(lacking)}, where the row is empty"
    return replace(sheet, columns=columns, rows=sheet.rows[row]), row, words


def _probabilities(
    sheet: Sheet, names: list[str], numbers: np.ndarray, row: np.ndarray, column: np.ndarray
) -> Cells:
    """The outcomes' probabilities: the numbers, and the cells as written where their column has text."""
    if not np.isnan(numbers).any():
        return Numbers(numbers)
    cells = numbers.astype(object)
    for k in np.unique(column[np.isnan(numbers)]):
        items, codes = sheet.columns[names[k]].distinct()
        at = np.flatnonzero((column == k) & np.isnan(numbers))
        cells[at] = [items[code] for code in codes[row[at]]]
    return objects(cells)


def _states_without_rows(matrix: Matrix, targets: list[str], normalize: bool) -> list[str]:
    """The other columns that are next states after all: misspelled, or with no row of their own."""
    others = [name for name in matrix.numerals.values if name not in targets and not is_total(name)]
    sums, found = matrix.numbers(targets).sum(axis=1), []
    for name in others:
        values = matrix.numbers([name])[:, 0]
        fits = (values >= 0).all() and not (sums + values > 1 + NEAR_ONE).any()
        if fits and np.nansum(np.abs(sums + values - 1)) < np.nansum(np.abs(sums - 1)) - SUM_TOLERANCE:
            sums = sums + values  # it holds what the rows lacked of 1
            found.append(name)
    if not (np.isnan(sums).any() or (np.abs(sums[sums > 0] - 1) > NEAR_ONE).any()):
        return found
    # Formulas and counts leave the sums no say.
    met = set(placed(targets, matrix.states).values())
    without_column = [label for x, label in enumerate(matrix.states) if x not in met]
    for name in (
        name for name in others if name not in found and _may_be_state(matrix, name, targets, normalize)
    ):
        cells = matrix.numerals.values[name]
        if isinstance(cells, Coded):
            found += [name] * any(map(_is_formula, cells.labels))
        elif nearest(name, without_column) or "action" not in matrix.sheet.columns:
            found.append(name)
        else:
            warnings.warn(
                f"{matrix.sheet.name}: no row is called {name!r}, so that column is read as data and not as "
                "a next state. If it is one, give it a row or list it under `terminal`.",
                stacklevel=1,
            )
    return found


def _is_formula(cell: Any) -> bool:
    """Whether a cell is a formula rather than a remark."""
    return bool(names_in(str(cell))) and (
        str(cell).lower() == REST or not str(cell).isalpha() or len(cell) < 3
    )


def _may_be_state(matrix: Matrix, name: str, targets: list[str], normalize: bool) -> bool:
    """Whether a column stands among or beside those of the states, and could hold probabilities or counts."""
    order = list(matrix.numerals.values)
    beside = order.index(targets[0]) - 1 <= order.index(name) <= order.index(targets[-1]) + 1
    values, is_other = matrix.numbers([name]), QUANTITY.search(name) or key(name) in TIME_WORDS
    return beside and not is_other and not (values < 0).any() and (normalize or not (values > 1).any())


def _refuse_transposed(matrix: Matrix, block: np.ndarray) -> None:
    by_column = np.allclose(block.sum(axis=0), 1, 0, NEAR_ONE) and block.shape[0] == block.shape[1]
    by_column = by_column and (np.abs(block.sum(axis=1) - 1) > NEAR_ONE).any()
    if by_column or key(matrix.sheet.headings.get("state")) in ("tofrom", "to"):
        cause = "its columns sum to 1, and its rows do not" if by_column else "its rows are headed `to`"
        raise ModelError(
            f"{matrix.sheet.name}: {cause}. Transpose it, so that each row holds the probabilities from one "
            "state."
        )


def stacked(name: str, sheets: Sequence[Sheet]) -> Sheet:
    """The rows of several sheets as one. A column that a sheet lacks is empty there."""
    if len(sheets) == 1:
        return sheets[0]

    def cells(sheet: Sheet, column: str) -> Cells:
        return sheet.columns.get(column) or Factored([None], np.zeros(len(sheet.rows), np.int64))

    names = dict.fromkeys(column for sheet in sheets for column in sheet.columns)
    columns = {c: reduce(lambda a, b: a.joined(b), (cells(sheet, c) for sheet in sheets)) for c in names}
    broken = {c: defects for sheet in sheets for c, defects in sheet.broken.items()}
    return Sheet(name, columns, np.concatenate([sheet.rows for sheet in sheets]), broken=broken)
