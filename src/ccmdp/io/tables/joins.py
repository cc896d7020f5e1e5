"""Data tables: finds their keys among time, state, action and next state, and joins them to a model."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...model.build import ANY_TIME, Rows
from ...model.data import LEVELS, Data
from ...model.errors import MOST_LISTED, ModelError
from ...model.formulas.scope import BUILT_IN, matching
from ...model.labels import Coded, Labels, Values
from .cells import Sheet, cleaned
from .choices import (
    BEFORE_START,
    TIME_WORDS,
    Choices,
    clock_words,
    epochs_of,
    guessed_clock,
    time_like,
    time_option,
)
from .headings import CHAIN, Layout, filled, heading_of, key, playing
from .matrix import is_total, placed
from .naming import read_labels
from .numerals import Numerals, is_text, reading
from .page import Grid, Page
from .sums import NEAR_ONE, combined

_KEYS = ("time", *LEVELS)
_SURE = 2  # the ranks of spellings that name a key here, where `source` and `target` are more likely data


class _Keyed(Layout):
    """The header is the first row that names a key."""

    def header_at(self, rows: Grid) -> int | None:
        for k, row in enumerate(rows):
            named = any(playing(part, row, _SURE) for part in _KEYS) or TIME_WORDS & set(map(key, row))
            if (
                named
                and filled(row) > 1
                and not (k + 1 < len(rows) and filled(rows[k + 1]) > filled(row) + 1)
            ):
                return k
        return None

    def parts(self, rows: Grid, at: int) -> dict[str, list[int]]:
        return {part: playing(part, rows[at], _SURE) for part in _KEYS}


class _Plain(_Keyed):
    """The header is the first row that is as wide as most, but for a blank corner."""

    by_content = True

    def header_at(self, rows: Grid) -> int | None:
        widths = Counter(width for width in map(filled, rows) if width > 1)
        for k, row in enumerate(rows[:-1] if widths else ()):
            corner = self._corner(rows, k)
            if filled(row) and filled(row) + (corner is not None) >= widths.most_common(1)[0][0]:
                return k
        return None

    def parts(self, rows: Grid, at: int) -> dict[str, list[int]]:
        corner = self._corner(rows, at)
        return super().parts(rows, at) | ({} if corner is None else {_CORNER: [corner]})

    def _corner(self, rows: Grid, at: int) -> int | None:
        """The column just before the first heading, if it has cells below."""
        first = next((k for k, cell in enumerate(rows[at]) if heading_of(cell) is not None), 0)
        below = any(
            first <= len(row) and cleaned(row[first - 1]) is not None
            for row in rows[at + 1 : at + 3]
            if first
        )
        return first - 1 if below else None


_CORNER = "the column with no heading"
_KEYED, _PLAIN = _Keyed("a data table", ()), _Plain("a data table", ())


def looks_like_data(page: Page) -> bool:
    """Whether a sheet has a header that names a key, and holds no transitions."""
    return page.header(_KEYED) is not None and page.header(CHAIN) is None


@dataclass
class _Table:
    """A data table on its way to the model."""

    sheet: Sheet
    keys: dict[str, np.ndarray]  # each row's epoch or position, which is negative for an unknown label
    values: dict[str, Values]

    def take(self, rows: np.ndarray) -> _Table:
        keys = {part: codes[rows] for part, codes in self.keys.items()}
        return _Table(self.sheet.take(rows), keys, {name: v[rows] for name, v in self.values.items()})


@dataclass
class Joins:
    """Gathers the data tables and the attributes of one model."""

    rows: Rows
    choices: Choices
    mark: str | None  # the decimal mark of the transitions
    data: list[Data] = field(default_factory=list)
    attributes: dict[str, Values] = field(default_factory=dict)
    reading: dict[str, str] = field(default_factory=dict)
    joined: set[str] = field(default_factory=set)  # the names of the pages that have been read

    def add_file(self, pages: list[Page]) -> None:
        """Join a source that the user named. Of a workbook, that is every sheet with keys."""
        if len(pages) == 1:
            if not self._add(pages[0], beside_matrices=False):
                raise self._no_keys(pages[0])
            return
        for page in pages:
            if page.name not in self.joined and (
                page.hidden or page.header(CHAIN) or not self._add(page, False)
            ):
                self.leave(page, warn=not page.hidden and page.header(CHAIN) is None and _has_numbers(page))
        if not self.joined & {page.name for page in pages}:
            raise self._no_keys(pages[0])

    def add_sheet(self, page: Page) -> None:
        """Join a sheet that stands beside matrices, or say why it is left out."""
        if page.hidden or not self._add(page, beside_matrices=True):
            self.leave(page, warn=not page.hidden and _has_numbers(page))

    def leave(self, page: Page, *, warn: bool) -> None:
        """Note a sheet that is not read."""
        self.reading.setdefault(
            f"sheet {page.title!r}", "not read: it is hidden" if page.hidden else "not read"
        )
        if warn:
            warnings.warn(
                f"{page.name} is not read: it is no matrix, and has no column of states, actions or times.",
                stacklevel=1,
            )

    def _no_keys(self, page: Page) -> ModelError:
        page.require_whole_head()
        header = page.header(_PLAIN)
        first = (
            next((heading for cell in header.cells if (heading := heading_of(cell))), "age")
            if header
            else "age"
        )
        return ModelError(
            f"{page.name} cannot be joined to the model: it needs a header with `time`, `state`, `action` or "
            f"`next_state`, and a column of data. If a column such as {first!r} counts epochs, name its "
            f"value at epoch 0, as in {time_option(first, 'N')}."
        )

    def _labels(self, part: str) -> Labels:
        return self.rows.actions if part == "action" else self.rows.states

    def _add(self, page: Page, beside_matrices: bool) -> bool:
        """Join a page, if it has keys."""
        layout = _KEYED if page.header(_KEYED) else _PLAIN
        header = page.header(layout)
        if header is None or not any(
            filled(row) for row in page.head()[header.first :] or [[1]] * (not page.file)
        ):
            return False
        sheet = page.sheet(layout)
        assert sheet is not None
        sheet = self._with_keys_named(self.choices.selected(sheet), beside_matrices)
        clock = self.choices.clock(sheet)
        parts = [part for part in LEVELS if part in sheet.columns]
        names = [name for name in sheet.columns if name not in (*parts, _CORNER)]
        if not (parts or clock or TIME_WORDS & set(map(key, names))) or not set(names) - {"time"}:
            return False
        sheet = self._without_remarks(sheet, parts, names, clock)
        numerals = Numerals(sheet, names, self.choices.decimal)
        keys = {part: self._positions(sheet, part, numerals.mark or self.mark) for part in parts}
        if parts and not np.logical_and.reduce([codes >= 0 for codes in keys.values()]).any():
            part = next((part for part in parts if (keys[part] < 0).all()), parts[0])
            raise ModelError(
                f"{sheet.name} lists none of the model's {part}s: it has {sheet.columns[part].at(0)!r} where "
                f"the transitions have {self._labels(part)[0]!r}. Use the same labels in both."
            )
        clock = clock or _telling_clock(sheet, keys, numerals)
        if not (parts or clock):
            return False
        if clock:
            keys = {"time": epochs_of(sheet, numerals, clock)} | keys
        known = [codes != BEFORE_START if part == "time" else codes >= 0 for part, codes in keys.items()]
        table = _Table(sheet, keys, numerals.values).take(np.flatnonzero(np.logical_and.reduce(known)))
        _refuse_repeats(table)
        sheet.warn_of_broken()
        words = self._join(table, page, beside_matrices, clock[0] if clock else None)
        if clock and clock != ("time", 0):
            words.append(f"the time is {clock_words(clock)}")
        self.joined.add(page.name)
        label = f"sheet {page.title!r}" if page.name != page.file != "" else f"data {page.name}"
        self.reading[label if page.title else f"data table {len(self.data)}"] = "; ".join(words)
        return True

    def _with_keys_named(self, sheet: Sheet, beside_matrices: bool) -> Sheet:
        """Take a column of the model's states, or of its actions, for that key, whatever its heading."""
        for name in list(sheet.columns)[:2]:
            if name in _KEYS or key(name) in TIME_WORDS or key(name) in map(key, self.choices.time):
                continue
            items = {
                item for item in sheet.columns[name].distinct()[0] if item is not None and not is_total(item)
            }
            for part in ("state", "action"):
                labels = self._labels(part)
                if part in sheet.columns or not items or name not in sheet.columns:
                    continue
                met = len(placed(items, labels, prefixes=False))
                # Numbers could be anything, so they need more than to be among the labels.
                leading = name == next(iter(sheet.columns)) and not sheet.columns.keys() & _KEYS
                sure = playing(part, [name]) or (leading and beside_matrices and met == len(labels))
                if 2 * met > len(items) and (
                    sure
                    or (any(map(is_text, items)) and not sheet.columns.keys() & LEVELS.keys())
                    or part in name.lower()
                ):
                    sheet.require_values([name])
                    sheet = replace(
                        sheet, columns={part if n == name else n: c for n, c in sheet.columns.items()}
                    )
        return sheet

    def _without_remarks(
        self, sheet: Sheet, parts: list[str], names: list[str], clock: tuple[str, float] | None
    ) -> Sheet:
        """Drop a row of totals, and footnotes: lone text in the first column that is no label."""
        first, *others = sheet.columns
        items, codes = sheet.columns[first].distinct()
        labels = self._labels(first) if first in parts else Labels(())
        stray = np.array([is_text(item) and labels.find(item) is None for item in items])[codes]
        is_key = first in _KEYS or key(first) in TIME_WORDS or (clock and clock[0] == first)
        if not (is_key and stray.any()):
            return sheet
        alone = np.logical_and.reduce([sheet.columns[name].blank() for name in others])
        return sheet.take(np.flatnonzero(~(stray & (alone | np.array(list(map(is_total, items)))[codes]))))

    def _positions(self, sheet: Sheet, part: str, mark: str | None) -> np.ndarray:
        """Each row's position among the model's labels, or -1."""
        own, (codes,) = read_labels(sheet, [part], mark)
        labels = self._labels(part)
        positions = own.positions_in(labels)
        if (positions < 0).any():
            loose = placed(own, labels, prefixes=False) if not (own.whole and labels.whole) else {}
            for k in np.flatnonzero(positions < 0) if loose else ():
                positions[k] = -1 if (x := loose.get(own[k], -1)) in positions else x
        unknown = np.flatnonzero(positions < 0)
        if 0 < len(unknown) < len(own):
            some = ", ".join(repr(own[k]) for k in unknown[:MOST_LISTED]) + ", ..." * (
                len(unknown) > MOST_LISTED
            )
            warnings.warn(
                f"{sheet.name}: the model has no {part} {some}, so those rows are not used. "
                + labels.hint(own[unknown[0]]),
                stacklevel=1,
            )
        return positions[codes]

    def _join(self, table: _Table, page: Page, beside_matrices: bool, clock: str | None) -> list[str]:
        """Add a table's columns to the model, and say what became of them."""
        words = []
        spread = self._spread_key(table, page, beside_matrices)
        if spread is not None:
            part, positions = spread
            name = page.title.strip()
            self._keep(_gathered(table, part, positions, name))
            words.append(f"the column {name!r}, by {_listed([*table.keys, part])}")
            if beside_matrices:
                table.values = {
                    n: v for n, v in table.values.items() if n not in positions and not is_total(n)
                }
                self._warn_of_strays(table, part, positions)
        if clock in self._columns():
            del table.values[clock]  # another table has the same count of epochs
        if list(table.keys) == ["state"] and table.values:
            self._add_attributes(table, beside_matrices)
            if beside_matrices:
                return [*words, "attributes: " + ", ".join(table.values)]
        if table.values:
            self._keep(table)
            words.append(f"by {_listed(list(table.keys))}: " + ", ".join(table.values))
        return words

    def _spread_key(
        self, table: _Table, page: Page, beside_matrices: bool
    ) -> tuple[str, dict[str, int]] | None:
        """The key whose labels are the table's headings, and the position of the label of each heading."""
        headings = [name for name, values in table.values.items() if not is_total(name)]
        for part in ("action", "next_state" if "state" in table.keys else "state"):
            positions = {} if part in table.keys else placed(headings, self._labels(part), prefixes=False)
            whole = len(positions) == len(headings)
            if (
                positions
                and page.title
                and (whole or 2 * len(positions) >= len(headings) or len(positions) > 1)
            ):
                free = page.title.strip() not in (*self._columns(), *table.values, *BUILT_IN)
                if beside_matrices or (free and len(positions) > 1):
                    return part, positions
        return None

    def _warn_of_strays(self, table: _Table, part: str, positions: Mapping[str, int]) -> None:
        if table.values and len(positions) < len(labels := self._labels(part)):
            stray = next(iter(table.values))
            warnings.warn(
                f"{table.sheet.name}: the heading {stray!r} is no {part} of the model. {labels.hint(stray)}",
                stacklevel=1,
            )

    def _add_attributes(self, table: _Table, beside_matrices: bool) -> None:
        data = self._data(table)
        numbers = [v for name, v in table.values.items() if isinstance(v, np.ndarray) and not is_total(name)]
        if beside_matrices and len(numbers) > 1 and np.allclose(np.nansum(numbers, axis=0), 1, 0, NEAR_ONE):
            warnings.warn(
                f"{table.sheet.name}: its rows sum to 1, but its headings are not the states, so it is read "
                "as attributes and not as an action.",
                stacklevel=1,
            )
        for name in table.values:
            if name in self.attributes and beside_matrices and not isinstance(table.values[name], Coded):
                raise ModelError(
                    f"{table.sheet.name}: another sheet has the column {name!r} too. Rename one."
                )
            self.attributes.setdefault(name, data.at(name, 0, {"state": np.arange(len(self.rows.states))}))

    def _columns(self) -> dict[str, str]:
        """The source of each column so far."""
        own = dict.fromkeys(self.rows.columns, self.rows.source)
        return own | {name: data.source for data in self.data for name in data.columns}

    def _keep(self, table: _Table) -> None:
        columns = self._columns()
        for name in list(table.values):
            other = matching(name, columns)
            if other is not None and key(name) in _REMARKS:
                del table.values[name]
            elif other is not None or name in BUILT_IN:
                holder = f"so has {columns[other]}" if other else "formulas have that name already"
                raise ModelError(f"{table.sheet.name} has the column {name!r}, and {holder}. Rename one.")
        self.data.append(self._data(table))

    def _data(self, table: _Table) -> Data:
        sizes = {part: len(self._labels(part)) for part in LEVELS if part in table.keys}
        times, keys = None, np.zeros(len(table.sheet.rows), np.int64)
        if "time" in table.keys:
            epochs = table.keys["time"]
            times = np.unique(epochs[epochs != ANY_TIME])
            keys = np.searchsorted(times, epochs, "right")
        if (int(keys.max(initial=0)) + 2) * math.prod(sizes.values()) >= 2**63:
            raise ModelError(
                f"{table.sheet.name} has too many combinations of keys. Put it in the transitions."
            )
        for part, size in sizes.items():
            keys = keys * size + table.keys[part]
        order = np.argsort(keys)
        return Data(
            table.sheet.name, sizes, times, keys[order], {n: v[order] for n, v in table.values.items()}
        )


_REMARKS = ("note", "notes", "comment", "comments", "source", "reference", "description", "unit", "units")


def _listed(words: list[str]) -> str:
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def _has_numbers(page: Page) -> bool:
    """Whether a sheet holds more than notes: some row has a number beside another cell."""
    return any(filled(row) > 1 and any(type(cell) in (int, float) for cell in row) for row in page.head())


def _telling_clock(
    sheet: Sheet, keys: Mapping[str, np.ndarray], numerals: Numerals
) -> tuple[str, float] | None:
    """The column such as `year` that tells apart rows with the same keys, where they need it."""
    group = combined(np.zeros(len(sheet.rows)), *keys.values())
    known = np.logical_and.reduce([group >= 0, *(codes >= 0 for codes in keys.values())])
    if keys and len(np.unique(group[known])) == known.sum():
        return None
    names = time_like(numerals.values)
    unique = [n for n in names if len(np.unique(combined(group, numerals.values[n])[known])) == known.sum()]
    for name in unique or names:
        return guessed_clock(sheet, name, numerals.values[name])
    return None


def _refuse_repeats(table: _Table) -> None:
    if not len(table.sheet.rows):
        raise ModelError(f"{table.sheet.name} has no row that the model can use.")
    group = combined(*table.keys.values())
    repeated = np.ones(len(group), bool)
    repeated[np.unique(group, return_index=True)[1]] = False
    if not repeated.any():
        return
    mend = "Keep one row."
    for name, values in table.values.items():
        few = len(np.unique(combined(values))) <= np.bincount(group).max() < len(group)
        if few and combined(group, values).max() + 1 == len(group):
            mend = f"The column {name!r} tells them apart: choose one of its values with --select"
            timeless = "time" not in table.keys and not isinstance(values, Coded)
            mend += (
                f", or if it counts epochs, name the first as in {time_option(name, 'N')}."
                if timeless
                else "."
            )
            break
    raise ModelError(
        *table.sheet.faults(repeated, f"a row above has the same {_listed(list(table.keys))}. {mend}")
    )


def _gathered(table: _Table, part: str, positions: Mapping[str, int], name: str) -> _Table:
    """The columns that are headed by the labels of a key, as one column with that key."""
    count = len(table.sheet.rows)
    long = table.take(np.tile(np.arange(count), len(positions)))
    long.keys[part] = np.repeat(list(positions.values()), count)
    columns: list[Any] = [table.values[heading] for heading in positions]
    # Text among the numbers, such as a dash for an action that the state lacks, is an empty cell.
    for k, values in enumerate(columns):
        if isinstance(values, Coded):
            numbers = [np.nan if is_text(label) else reading(label).value(None) for label in values.labels]
            columns[k] = np.array([*numbers, np.nan], np.float64)[values.codes]
    long.values = {name: np.concatenate(columns)}
    return long
