"""The sheets of a workbook (XLSX, XLS or ODS) as pages."""

from __future__ import annotations

import datetime
import io
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ...model.errors import ModelError, suggestion
from .cells import Sheet, transposed
from .headings import MOST_TITLE_ROWS, Layout, column_names
from .markup import Markup, markup_of
from .page import Grid, Header, Page, named_sheet


def workbook_pages(data: bytes, name: str, sheet: str | None, columns: Sequence[str] | None) -> list[Page]:
    """The named sheet, or else all of them."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    except CalamineError as error:
        raise _unreadable(name, error) from None
    sheets = [meta for meta in book.sheets_metadata if meta.typ == SheetTypeEnum.WorkSheet]
    titles = [meta.name for meta in sheets]
    if sheet is not None and sheet not in titles:
        raise ModelError(f"{name} has no sheet {sheet!r}. {suggestion(sheet, titles)}")
    markup, pages = markup_of(data, name), list[Page]()
    for meta in (meta for meta in sheets if sheet in (None, meta.name)):
        page = _Worksheet(book, markup, name, meta.name)
        page.name = name if len(titles) == 1 else f"{name}, sheet {meta.name!r}"
        page.hidden, page.columns = sheet is None and meta.visible != SheetVisibleEnum.Visible, columns
        pages.append(page)
    return pages


def _unreadable(name: str, error: Exception) -> ModelError:
    return ModelError(f"{name} cannot be opened as a workbook ({error}). Save it as XLSX or CSV.")


class _Worksheet(Page):
    """Calamine reads the values. It gives an error cell as empty, so those come from the file's markup."""

    def __init__(self, book: Any, markup: Markup, file: str, title: str) -> None:
        self._book, self._markup, self.file, self.title = book, markup, file, title

    @cached_property
    def _values(self) -> Any:
        try:
            return self._book.get_sheet_by_name(self.title)
        except CalamineError as error:
            raise _unreadable(self.file, error) from None

    @cached_property
    def _head(self) -> Grid:
        return self._values.to_python(skip_empty_area=False, nrows=MOST_TITLE_ROWS)

    def head(self) -> Grid:
        return self._head

    def require_whole_head(self) -> None:
        self._refuse(sorted(self._markup(self.title).errors)[:1])

    def body(self, layout: Layout, header: Header) -> Sheet:
        first, width, marks = header.first, len(header.cells), self._markup(self.title)
        self._refuse([cell for cell in marks.errors if cell[0] == first - 1 and self.columns is None])
        rows = self._values.to_python(skip_empty_area=False)
        names, broken = column_names(self.name, header.cells, header.parts), dict[str, list[str]]()
        for row, column in sorted(marks.errors):
            if row >= first and column < width and (name := names[column]):
                broken.setdefault(name, []).append(self._defect(row, column))
                if row < len(rows) and column < len(rows[row]):
                    rows[row][column] = ""
        for (top, left), (bottom, right) in self._values.merged_cell_ranges or marks.merged:
            if first <= top < len(rows) and left < len(rows[top]):
                value = rows[top][left]
                # Text that is merged across is a caption, while a number holds in every cell that it covers.
                end = left + 1 if isinstance(value, str) else min(right + 1, len(rows[top]))
                for cells in rows[top : bottom + 1]:
                    cells[left:end] = [value] * (end - left)
        body = [
            [cell if type(cell) in (float, str) else _as_shown(cell) for cell in row] for row in rows[first:]
        ]
        if any(cell != "" for row in body for cell in row[width:]):
            raise ModelError(f"{self.name} has more columns than the {width} that `columns` names.")
        numbers = np.arange(first + 1, first + 1 + len(body), dtype=np.uint32)
        return named_sheet(self.name, header, transposed(body, width), numbers, broken=broken)

    def _refuse(self, cells: list[tuple[int, int]]) -> None:
        if cells:
            raise ModelError(self._defect(*cells[0]))

    def _defect(self, row: int, column: int) -> str:
        error = self._markup(self.title).errors[row, column]
        place = f"{self.name}, row {row + 1}: the cell {_letters(column)}{row + 1}"
        if error:
            return f"{place} holds the error {error}. Mend it."
        return f"{place} is a formula with no saved value. Open the file in a spreadsheet, and save it."


def _letters(column: int) -> str:
    """A column's name in a spreadsheet."""
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _as_shown(cell: Any) -> Any:
    if isinstance(cell, bool):
        return str(cell).upper()
    return str(cell) if isinstance(cell, datetime.date | datetime.time | datetime.timedelta) else cell
