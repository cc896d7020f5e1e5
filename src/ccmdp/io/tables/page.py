"""A page of cells before its layout is known: a text file, one sheet of a workbook, or a frame."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.errors import ModelError
from .cells import Cells, Sheet
from .headings import CHAIN, Layout, column_names, filled, heading_of

Grid = Sequence[Sequence[Any]]


class Header(NamedTuple):
    """A header, and where the rows under it begin."""

    cells: Sequence[Any]
    parts: dict[str, list[int]]
    first: int  # the position of the first row of the body


class Page(ABC):
    """Cells that can be read in any layout whose header they have."""

    name: str  # for messages
    file: str = ""  # the name of the workbook, for one of its sheets
    title: str = ""  # a sheet's name, or a file's without its suffix
    hidden: bool = False
    columns: Sequence[str] | None = None  # the user's names, for a page with no header

    @abstractmethod
    def head(self) -> Grid:
        """The first rows."""

    def require_whole_head(self) -> None:  # noqa: B027
        """For a page on which no header was found: refuse any error cell, which may be the cause."""

    def header(self, layout: Layout) -> Header | None:
        """The header, if the page has that of a layout."""
        return header_in(self.head(), layout, self.columns, self.name)

    @abstractmethod
    def body(self, layout: Layout, header: Header) -> Sheet:
        """The columns under a header."""

    def sheet(self, layout: Layout) -> Sheet | None:
        """The table without its empty rows, if the page has the layout."""
        header = self.header(layout)
        if header is None:
            return None
        sheet = self.body(layout, header)
        sheet.require_values(header.parts)
        sheet = _without_empty_rows(sheet, layout)
        if not len(sheet.rows):
            raise ModelError(f"{sheet.name} has a header and no rows.")
        return sheet


def header_in(rows: Grid, layout: Layout, columns: Sequence[str] | None, name: str) -> Header | None:
    """The header among some first rows, or the user's `columns` in its place."""
    if columns is None:
        at = layout.header_at(rows)
        return None if at is None else Header(rows[at], layout.parts(rows, at), at + 1)
    first = first_of_width(rows, len(columns))
    if first is None:
        raise ModelError(
            f"{name}: `columns` has {len(columns)} names, and its rows have more or fewer cells."
        )
    if not CHAIN.missing(rows[first]) or list(map(heading_of, rows[first])) == list(columns):
        raise ModelError(f"{name} has a header of its own, in row {first + 1}. Leave out `columns`.")
    rows = [columns, *rows[first:]]
    return Header(columns, layout.parts(rows, 0), first) if layout.header_at(rows) == 0 else None


def first_of_width(rows: Grid, width: int) -> int | None:
    """The position of the first row that is no title or comment, if it has this many cells."""
    for k, row in enumerate(rows):
        if filled(row) > 1 and not str(row[0]).startswith("# "):
            return k if len(row) >= width and not filled(row[width:]) else None
    return None


def named_sheet(name: str, header: Header, columns: Sequence[Cells], rows: np.ndarray, **more: Any) -> Sheet:
    """The sheet of the columns that have a heading. Only an index on the left is left out with no warning."""
    names = column_names(name, header.cells, header.parts)
    named = {heading: cells for heading, cells in zip(names, columns, strict=True) if heading is not None}
    written = {
        part: heading_of(cell) or ""
        for part, cell in zip(names, header.cells, strict=True)
        if part is not None and part != heading_of(cell)
    }
    for k in range(names.index(next(iter(named))) if named else 0, len(names)):
        index = str(header.cells[k]).startswith("__index_level_")
        if names[k] is None and not index and not columns[k].blank().all():
            warnings.warn(f"{name}: column {k + 1} has no heading, so it is not read.", stacklevel=1)
    return Sheet(name, named, rows, headings=written, **more)


def _without_empty_rows(sheet: Sheet, layout: Layout) -> Sheet:
    """Drop the rows that hold nothing, or only a comment that begins with #."""
    telling = layout.required[-1] if layout.required else next(reversed(sheet.columns))
    suspects = np.flatnonzero(sheet.columns[telling].blank())
    if not len(suspects):
        return sheet
    first, *others = sheet.take(suspects).columns.values()
    items, codes = first.distinct()
    starts = ["#" if item is None else str(item)[:2] for item in items]
    alone = np.logical_and.reduce([np.ones(len(suspects), bool), *(cells.blank() for cells in others)])
    empty = np.array([start == "# " for start in starts])[codes]
    empty |= alone & np.array([start[0] == "#" for start in starts])[codes]
    return sheet.take(np.delete(np.arange(len(sheet.rows)), suspects[empty]))
