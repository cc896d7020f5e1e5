"""The sheet of a workbook (XLSX, XLS or ODS) that holds a table."""

from __future__ import annotations

import datetime
import io
from typing import Any

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ...model.errors import ModelError, suggestion
from .cells import Sheet, transposed
from .headings import MOST_TITLE_ROWS, Layout, column_names, find_header, no_header


def read_workbook(data: bytes, name: str, layout: Layout, sheet: str | None) -> Sheet:
    """The named sheet, or else the only visible one whose header fits the layout."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [meta for meta in book.sheets_metadata if meta.typ == SheetTypeEnum.WorkSheet]
        titles = [meta.name for meta in sheets]
        if sheet is not None and sheet not in titles:
            raise ModelError(f"{name} has no sheet {sheet!r}. {suggestion(sheet, titles)}")
        visible = [meta.name for meta in sheets if meta.visible == SheetVisibleEnum.Visible]
        pages = {title: book.get_sheet_by_name(title) for title in (visible if sheet is None else [sheet])}
    except CalamineError as error:
        raise ModelError(
            f"{name} cannot be opened as a workbook ({error}). Save it as XLSX or CSV."
        ) from None
    heads = {
        title: page.to_python(skip_empty_area=False, nrows=MOST_TITLE_ROWS) for title, page in pages.items()
    }
    fits = {title: at for title, head in heads.items() if (at := find_header(head, layout)) is not None}
    fits = {title: at for title, at in fits.items() if not layout.is_foreign(heads[title][at])} or fits
    if not fits:
        raise no_header(name, [row for head in heads.values() for row in head], layout)
    if len(fits) > 1:
        mend = "Save the right one as a file of its own."
        if "next_state" in layout.required:
            mend = f'Choose one, as in `sheet = "{next(iter(fits))}"`.'
        raise ModelError(f"{name}: the sheets {', '.join(map(repr, fits))} each hold {layout.what}. {mend}")
    ((title, at),) = fits.items()
    name = name if len(titles) == 1 else f"{name}, sheet {title!r}"
    header, body = heads[title][at], _rows(pages[title], at + 1)
    columns = zip(column_names(name, header, layout), transposed(body, len(header)), strict=True)
    named = {heading: cells for heading, cells in columns if heading is not None}
    return Sheet(name, named, np.arange(at + 2, at + 2 + len(body), dtype=np.uint32))


def _rows(page: Any, first: int) -> list[list[Any]]:
    """The rows from `first` on. A cell that is merged downwards holds in each of its rows."""
    rows = page.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in page.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1] if top >= first else ():
            if left < len(row):
                row[left] = rows[top][left]
    return [[cell if type(cell) in (float, str) else _as_shown(cell) for cell in row] for row in rows[first:]]


def _as_shown(cell: Any) -> Any:
    if isinstance(cell, bool):
        return str(cell).upper()
    return str(cell) if isinstance(cell, datetime.date | datetime.time | datetime.timedelta) else cell
