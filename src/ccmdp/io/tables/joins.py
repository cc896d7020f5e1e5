"""Joins data tables, and the sheets that stand beside matrices, to a model as columns and attributes."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field

import numpy as np

from ...model.build import ANY_TIME, Rows
from ...model.data import LEVELS, Data
from ...model.errors import ModelError
from ...model.formulas.scope import BUILT_IN, matching
from ...model.labels import Values
from .choices import Choices, clock_words
from .headings import CHAIN, filled, key
from .keys import KeyedTable, labels_of, looks_like_data, no_keys, read_keyed
from .matrix import is_total, placed
from .page import Page
from .sums import NEAR_ONE

# Headings that many tables have and no formula reads, so that two of them do not clash.
_REMARKS = ("note", "notes", "comment", "comments", "source", "reference", "description", "unit", "units")


@dataclass
class Joins:
    """Gathers the data tables and the attributes of one model."""

    rows: Rows
    choices: Choices
    mark: str | None  # the decimal mark of the transitions
    data: list[Data] = field(default_factory=list)
    attributes: dict[str, Values] = field(default_factory=dict)
    reading: dict[str, str] = field(default_factory=dict)
    read: set[str] = field(default_factory=set)  # the names of the pages that have been used

    def add_file(self, pages: list[Page]) -> None:
        """Join a source that the user named. Of a workbook, that is every sheet with keys."""
        if len(pages) == 1:
            if not self._add(pages[0], beside_matrices=False):
                raise no_keys(pages[0])
            return
        for page in (page for page in pages if page.name not in self.read and not page.header(CHAIN)):
            self.add_sheet(page, beside_matrices=False)
        if not self.read & {page.name for page in pages}:
            raise no_keys(pages[0])

    def add_sheet(self, page: Page, *, beside_matrices: bool) -> None:
        """Join one of a workbook's sheets, or say why it is left out."""
        if page.hidden or not self._add(page, beside_matrices):
            cause = "It is no matrix, and has no column of states, actions or times."
            self._leave(page, cause if not page.hidden and _has_numbers(page) else None)

    def leave_sheet(self, page: Page) -> None:
        """Note a sheet beside a table of outcomes, unless the user has named it."""
        if page.name not in self.read and _heading(page) not in self.reading:
            mend = f"To join it, name {page.file} under `data` (--data)."
            self._leave(page, mend if not page.hidden and looks_like_data(page) else None)

    def add_attributes(self, name: str, attributes: dict[str, Values], sheets: list[Page]) -> None:
        """Add those of the user's own states table, which may be one of the workbook's sheets."""
        self.attributes |= attributes
        self.read.add(name)
        heading = next((_heading(page) for page in sheets if page.name == name), "states table")
        self.reading[heading] = "attributes: " + ", ".join(attributes)

    def _leave(self, page: Page, warning: str | None) -> None:
        self.reading[_heading(page)] = "not read, since it is hidden" if page.hidden else "not read"
        if warning:
            warnings.warn(f"{page.name} is not read. {warning}", stacklevel=1)

    def _add(self, page: Page, beside_matrices: bool) -> bool:
        """Join a page, if it has keys."""
        table = read_keyed(page, self.rows, self.choices, self.mark, sure=beside_matrices)
        if table is None:
            return False
        if table.clock and table.clock[0] in self._columns():
            del table.values[table.clock[0]]  # another table counts epochs under the same name
        by_state = list(table.keys) == ["state"]
        if by_state and beside_matrices:
            _warn_of_probabilities(table)
        words = self._add_spread(table, page, beside_matrices)
        if by_state and table.values:
            self._add_attributes(table)
        if table.values and by_state and beside_matrices:
            words.append("attributes: " + ", ".join(table.values))
        elif table.values:
            self._keep(table)
            words.append(f"by {table.by}: " + ", ".join(table.values))
        if table.clock and table.clock != ("time", 0):
            words.append(f"the time is {clock_words(table.clock)}")
        self.read.add(page.name)
        self.reading[_heading(page) if page.title else f"data table {len(self.data)}"] = "; ".join(words)
        return True

    def _add_spread(self, table: KeyedTable, page: Page, beside_matrices: bool) -> list[str]:
        """Where the headings are actions or states, join those columns as one that has the page's title."""
        name, clock = page.title.strip(), table.clock and table.clock[0]
        headings = [heading for heading in table.values if not is_total(heading) and heading != clock]
        if not beside_matrices and (not name or matching(name, [*self._columns(), *headings, *BUILT_IN])):
            return []
        for part in ("action", "next_state" if "state" in table.keys else "state"):
            labels = labels_of(part, self.rows)
            positions = {} if part in table.keys else placed(headings, labels, prefixes=False)
            if not (len(positions) > 1 or (positions and beside_matrices and len(headings) <= 2)):
                continue
            long = table.gathered(part, positions, name)
            self._keep(long)
            if beside_matrices:
                table.values = {
                    n: v for n, v in table.values.items() if n not in positions and not is_total(n)
                }
            for stray in [h for h in headings if h not in positions][: len(positions) < len(labels)]:
                message = (
                    f"{page.name}: the heading {stray!r} is no {part} of the model. {labels.hint(stray)}"
                )
                warnings.warn(message, stacklevel=1)
            return [f"the column {name!r}, by {long.by}"]
        return []

    def _add_attributes(self, table: KeyedTable) -> None:
        data, states = self._data(table), {"state": np.arange(len(self.rows.states))}
        for name in table.values:
            if name not in self.attributes:
                self.attributes[name] = data.at(name, 0, states)
            elif key(name) not in _REMARKS:
                holder = self._columns().get(name, "another sheet")
                raise ModelError(
                    f"{table.sheet.name} has the column {name!r}, and so has {holder}. Rename one."
                )

    def _columns(self) -> dict[str, str]:
        """The source of each column so far."""
        own = dict.fromkeys(self.rows.columns, self.rows.source)
        return own | {name: data.source for data in self.data for name in data.columns}

    def _keep(self, table: KeyedTable) -> None:
        columns = self._columns()
        for name in list(table.values):
            other = matching(name, columns)
            if other is not None and key(name) in _REMARKS:
                del table.values[name]
            elif other is not None or name in BUILT_IN:
                holder = f"so has {columns[other]}" if other else "formulas have that name already"
                raise ModelError(f"{table.sheet.name} has the column {name!r}, and {holder}. Rename one.")
        self.data.append(self._data(table))

    def _data(self, table: KeyedTable) -> Data:
        sizes = {part: len(labels_of(part, self.rows)) for part in LEVELS if part in table.keys}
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


def _warn_of_probabilities(table: KeyedTable) -> None:
    numbers = [v for name, v in table.values.items() if isinstance(v, np.ndarray) and not is_total(name)]
    if len(numbers) > 1 and np.allclose(np.nansum(numbers, axis=0), 1, 0, NEAR_ONE):
        warnings.warn(
            f"{table.sheet.name}: its rows sum to 1, but it is read as data. If it is an action, head its "
            "columns with the states, as in the other sheets.",
            stacklevel=1,
        )


def _heading(page: Page) -> str:
    """What `check` calls a page."""
    return f"sheet {page.title!r}" if page.file and page.name != page.file else f"data {page.name}"


def _has_numbers(page: Page) -> bool:
    """Whether a sheet holds more than notes: some row has a number beside another cell."""
    return any(filled(row) > 1 and any(type(cell) in (int, float) for cell in row) for row in page.head())
