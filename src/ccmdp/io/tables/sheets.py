"""The pages of whatever holds a table: a file of any format, a frame, or columns."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...model.errors import ModelError
from ..formats import not_a_table
from ..text import as_utf8, read_bytes
from .cells import Sheet
from .delimited import TextPage
from .frames import FramePage
from .headings import Layout, no_header
from .page import Page

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how a ZIP archive and an old Office file begin


def read_sheet(source: Any, layout: Layout, *, encoding: str | None = None) -> Sheet:
    """The one table of a layout in `source`, without its empty rows."""
    with pages_of(source, encoding=encoding) as pages:
        page = only_page(pages, layout)
        sheet = None if page is None else page.sheet(layout)
        if sheet is None:
            raise none_fits(pages, layout)
    sheet.warn_of_broken()
    return sheet


@contextmanager
def pages_of(
    source: Any,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    columns: Sequence[str] | None = None,
) -> Iterator[list[Page]]:
    """The pages of a source, told from its contents. A refusal in the block names any other known format."""
    if isinstance(source, str | os.PathLike):
        data = read_bytes(source)
        try:
            yield _from_bytes(data, Path(source).name, sheet, encoding, columns)
        except ModelError:
            if refusal := not_a_table(source):
                raise ModelError(refusal) from None
            raise
    elif hasattr(source, "read") and not hasattr(source, "columns"):
        data, name = source.read(), Path(str(getattr(source, "name", "the table"))).name
        if isinstance(data, str):
            data, encoding = data.encode(), "utf-8"
        yield _from_bytes(data, name, sheet, encoding, columns)
    else:
        yield [FramePage(source, "the table", "", columns)]


def _from_bytes(
    data: bytes, name: str, sheet: str | None, encoding: str | None, columns: Sequence[str] | None
) -> list[Page]:
    if data.startswith(_WORKBOOKS):
        from .workbook import workbook_pages

        return workbook_pages(data, name, sheet, columns)
    if sheet is not None:
        raise ModelError(f"{name} is not a workbook, so it has no sheet {sheet!r}. Leave out `sheet`.")
    if data.startswith(b"PAR1"):
        from .arrow import read_parquet

        return [FramePage(read_parquet(data, name), name, name.partition(".")[0], columns)]
    return [TextPage(as_utf8(data, name, encoding), name, columns)]


def only_page(pages: list[Page], layout: Layout) -> Page | None:
    """The visible page that has a layout's header, if any. Several are an error."""
    fits = {page: header for page in pages if not page.hidden and (header := page.header(layout))}
    found = [page for page, header in fits.items() if not layout.is_foreign(header.cells)] or list(fits)
    if len(found) > 1:
        raise several_fit(found, layout.what, "next_state" in layout.required)
    return found[0] if found else None


def several_fit(pages: list[Page], what: str, can_choose: bool) -> ModelError:
    """The error for a workbook with several sheets where one is needed."""
    mend = "Save the right one as a file of its own."
    if can_choose:
        mend = f'Choose one, as in `sheet = "{pages[0].title}"`.'
    titles = ", ".join(repr(page.title) for page in pages)
    return ModelError(f"{pages[0].file}: the sheets {titles} each hold {what}. {mend}")


def none_fits(pages: list[Page], layout: Layout) -> ModelError:
    """The error for a source with no header."""
    visible = [page for page in pages if not page.hidden]
    for page in visible:
        page.require_whole_head()
    name = pages[0].file or pages[0].name if pages else "the workbook"
    return no_header(name, [page.columns or row for page in visible for row in page.head()], layout)
