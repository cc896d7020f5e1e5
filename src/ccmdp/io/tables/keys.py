"""A data table's keys: which of its columns, or its headings, hold the time, the states and the actions."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...model.build import Rows
from ...model.data import LEVELS
from ...model.errors import MOST_LISTED, ModelError
from ...model.labels import Coded, Labels, Values
from .cells import Factored, Sheet, cleaned
from .choices import BEFORE_START, TIME_WORDS, Choices, epochs_of, guessed_clock, time_like, time_option
from .headings import CHAIN, Layout, filled, heading_of, key, playing
from .matrix import is_total, placed
from .naming import read_labels
from .numerals import Numerals, is_text, reading
from .page import Grid, Page
from .sums import combined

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


def no_keys(page: Page) -> ModelError:
    """The error for a data table that cannot be joined."""
    page.require_whole_head()
    header = page.header(_PLAIN)
    first = next(filter(None, map(heading_of, header.cells if header else ())), "age")
    return ModelError(
        f"{page.name} cannot be joined to the model: it needs a header with `time`, `state`, `action` or "
        f"`next_state`, and a column of data. If a column such as {first!r} counts epochs, name its "
        f"value at epoch 0, as in {time_option(first, 'N')}."
    )


def labels_of(part: str, rows: Rows) -> Labels:
    """The model's labels for a key."""
    return rows.actions if part == "action" else rows.states


@dataclass
class KeyedTable:
    """A data table whose rows have been placed in a model."""

    sheet: Sheet
    keys: dict[str, np.ndarray]  # each row's epoch, and its position among the labels of each other key
    values: dict[str, Values]
    clock: tuple[str, float] | None

    @property
    def by(self) -> str:
        """The keys, in words."""
        *most, last = self.keys
        return f"{', '.join(most)} and {last}" if most else last

    def take(self, rows: np.ndarray) -> KeyedTable:
        """The rows at some positions."""
        keys = {part: codes[rows] for part, codes in self.keys.items()}
        return KeyedTable(
            self.sheet.take(rows), keys, {n: v[rows] for n, v in self.values.items()}, self.clock
        )

    def gathered(self, part: str, positions: Mapping[str, int], name: str) -> KeyedTable:
        """The columns that are headed by the labels of a key, as one column with that key."""
        count = len(self.sheet.rows)
        long = self.take(np.tile(np.arange(count), len(positions)))
        long.keys[part] = np.repeat(list(positions.values()), count)
        long.values = {name: np.concatenate([_numbers(self.values[heading]) for heading in positions])}
        return long


def _numbers(values: Values) -> np.ndarray:
    """Text, such as a dash for an action that a state lacks, is an empty cell."""
    if not isinstance(values, Coded):
        return values
    numbers = [np.nan if is_text(label) else reading(label).value(None) for label in values.labels]
    return np.array([*numbers, np.nan], np.float64)[values.codes]


def read_keyed(
    page: Page, rows: Rows, choices: Choices, mark: str | None, *, sure: bool
) -> KeyedTable | None:
    """A page's data for the model of some rows, or None if it has no key.

    `sure` says that the page stands beside matrices, so that a first column with just the numbers of the
    states holds the states.
    """
    layout = _KEYED if page.header(_KEYED) else _PLAIN
    header = page.header(layout)
    if header is None or (page.file and not any(map(filled, page.head()[header.first :]))):
        return None
    sheet = page.sheet(layout)
    assert sheet is not None
    sheet = _with_keys_named(choices.selected(sheet), rows, choices, sure)
    clock, parts = choices.clock(sheet), [part for part in LEVELS if part in sheet.columns]
    names = [name for name in sheet.columns if name not in (*parts, _CORNER, *choices.selecting(sheet))]
    if not (parts or clock or TIME_WORDS & set(map(key, names))) or not set(names) - {"time"}:
        return None
    sheet = _without_remarks(_with_open_end(sheet, clock), rows, clock)
    numerals = Numerals(sheet, names, choices.decimal)
    keys = {part: _positions(sheet, part, labels_of(part, rows), numerals.mark or mark) for part in parts}
    known = np.logical_and.reduce([np.ones(len(sheet.rows), bool), *(codes >= 0 for codes in keys.values())])
    clock = clock or _telling_clock(sheet, keys, known, numerals)
    if clock:
        keys = {"time": epochs_of(sheet, numerals, clock)} | keys
        known &= keys["time"] != BEFORE_START
    if not keys:
        return None
    table = KeyedTable(sheet, keys, numerals.values, clock).take(np.flatnonzero(known))
    _refuse_repeats(table)
    sheet.warn_of_broken()
    return table


def _with_keys_named(sheet: Sheet, rows: Rows, choices: Choices, sure: bool) -> Sheet:
    """Take a leading column of the model's states or actions for that key, whatever its heading."""
    for k, name in enumerate(list(sheet.columns)[:2]):
        if name in _KEYS or key(name) in TIME_WORDS or key(name) in map(key, choices.time):
            continue
        items = {
            item for item in sheet.columns[name].distinct()[0] if item is not None and not is_total(item)
        }
        first, codes = next(iter(sheet.columns.values())).distinct()
        # A second column is needed as a key only where the first repeats itself.
        needed = len(first) < len(codes) if k else not sheet.columns.keys() & _KEYS or len(first) < len(codes)
        for part in (part for part in ("state", "action") if part not in sheet.columns and needed):
            labels = labels_of(part, rows)
            met = len(placed(items, labels, prefixes=False))
            # Numbers could be anything, so they need more than to be among the labels.
            headed = playing(part, [name]) or part in name.lower() or (sure and not k and met == len(labels))
            if 2 * met > len(items) and (headed or 2 * sum(map(is_text, items)) > len(items)):
                sheet.require_values([name])
                sheet = replace(
                    sheet, columns={part if n == name else n: c for n, c in sheet.columns.items()}
                )
                break
    return sheet


def _with_open_end(sheet: Sheet, clock: tuple[str, float] | None) -> Sheet:
    """A life table's last age, such as 100+, is that age."""
    if clock is None or sheet.columns[clock[0]].plain() is not None:
        return sheet
    items, codes = sheet.columns[clock[0]].distinct()
    ages = Factored([item.removesuffix("+") if isinstance(item, str) else item for item in items], codes)
    return replace(sheet, columns=sheet.columns | {clock[0]: ages})


def _without_remarks(sheet: Sheet, rows: Rows, clock: tuple[str, float] | None) -> Sheet:
    """Drop a row of totals, and footnotes: lone text in the first column that is no label."""
    first, *others = sheet.columns
    if not (first in _KEYS or key(first) in TIME_WORDS or (clock and clock[0] == first)):
        return sheet
    if sheet.columns[first].plain() is not None:
        return sheet
    items, codes = sheet.columns[first].distinct()
    labels = labels_of(first, rows) if first in LEVELS else Labels(())
    stray = np.array([is_text(item) and labels.find(item) is None for item in items])[codes]
    alone = np.logical_and.reduce([sheet.columns[name].blank() for name in others])
    return sheet.take(np.flatnonzero(~(stray & (alone | np.array(list(map(is_total, items)))[codes]))))


def _positions(sheet: Sheet, part: str, labels: Labels, mark: str | None) -> np.ndarray:
    """Each row's position among the model's labels, or -1."""
    if not len(sheet.rows):
        raise ModelError(f"{sheet.name} has a header and no rows.")
    own, (codes,) = read_labels(sheet, [part], mark)
    positions = own.positions_in(labels)
    if (positions < 0).any() and not (own.whole and labels.whole):
        loose, taken = placed(own, labels, prefixes=False), set(positions.tolist())
        for k in np.flatnonzero(positions < 0):
            positions[k] = -1 if (x := loose.get(own[k], -1)) in taken else x
    unknown = np.flatnonzero(positions < 0)
    if len(unknown) == len(own):
        raise ModelError(
            f"{sheet.name} lists none of the model's {part}s: it has {own[0]!r} where the transitions have "
            f"{labels[0]!r}. Use the same labels in both."
        )
    if len(unknown):
        some = ", ".join(repr(own[k]) for k in unknown[:MOST_LISTED]) + ", ..." * (len(unknown) > MOST_LISTED)
        warnings.warn(
            f"{sheet.name}: the model has no {part} {some}, so those rows are not used. "
            + labels.hint(own[unknown[0]]),
            stacklevel=1,
        )
    return positions[codes]


def _telling_clock(
    sheet: Sheet, keys: Mapping[str, np.ndarray], known: np.ndarray, numerals: Numerals
) -> tuple[str, float] | None:
    """The column such as `year` that tells apart rows with the same keys, where they need it."""
    group, names = combined(np.zeros(len(known)), *keys.values()), time_like(numerals.values)

    def distinct(codes: np.ndarray) -> bool:
        return len(np.unique(codes[known])) == known.sum()

    if not names or (keys and distinct(group)):
        return None
    name = next((name for name in names if distinct(combined(group, numerals.values[name]))), names[0])
    return guessed_clock(sheet, name, numerals.values[name])


def _refuse_repeats(table: KeyedTable) -> None:
    if not len(table.sheet.rows):
        raise ModelError(f"{table.sheet.name} has no row that the model can use.")
    group = combined(*table.keys.values())
    repeated = np.ones(len(group), bool)
    repeated[np.unique(group, return_index=True)[1]] = False
    if not repeated.any():
        return
    fault = f"a row above has the same {table.by}."
    for name, values in table.values.items():
        few = combined(values).max() < np.bincount(group).max() < len(group)
        if few and combined(group, values).max() + 1 == len(group):
            mend = f"The column {name!r} tells them apart: choose one of its values under `select` (--select)"
            if "time" not in table.keys and not isinstance(values, Coded):
                mend += f", or if it counts epochs, name the first as in {time_option(name, 'N')}"
            raise ModelError(f"{table.sheet.place(int(np.argmax(repeated)))}: {fault} {mend}.")
    raise ModelError(*table.sheet.faults(repeated, f"{fault} Keep one row."))
