"""A sheet from whatever holds a table: a file of any format, a frame, or columns."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence, Sized
from pathlib import Path
from typing import Any

import numpy as np

from ...model.errors import ModelError
from ..formats import not_a_table
from ..text import as_utf8, read_bytes
from .cells import Cells, Numbers, Sheet, objects
from .delimited import read_delimited
from .headings import Layout, column_names, no_header

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_sheet(
    source: Any, layout: Layout, *, sheet: str | None = None, encoding: str | None = None
) -> Sheet:
    """The table in `source`, without its empty rows. A file's format is told from its contents."""
    if isinstance(source, str | os.PathLike):
        data = read_bytes(source)
        try:
            found = _from_bytes(data, Path(source).name, layout, sheet, encoding)
        except ModelError:
            if refusal := not_a_table(source):
                raise ModelError(refusal) from None
            raise
    elif hasattr(source, "read") and not hasattr(source, "columns"):
        data, name = source.read(), Path(str(getattr(source, "name", "the table"))).name
        if isinstance(data, str):
            data, encoding = data.encode(), "utf-8"
        found = _from_bytes(data, name, layout, sheet, encoding)
    else:
        found = _from_columns(source, "the table", layout)
    found = _without_empty_rows(found, layout)
    if not len(found.rows):
        raise ModelError(f"{found.name} has a header and no rows.")
    return found


def _from_bytes(data: bytes, name: str, layout: Layout, sheet: str | None, encoding: str | None) -> Sheet:
    if data.startswith(_WORKBOOKS):
        from .workbook import read_workbook

        return read_workbook(data, name, layout, sheet)
    if sheet is not None:
        raise ModelError(f"{name} is not a workbook, so it has no sheet {sheet!r}. Leave out `sheet`.")
    if data.startswith(b"PAR1"):
        from .arrow import read_parquet

        return _from_columns(read_parquet(data, name), name, layout)
    return read_delimited(as_utf8(data, name, encoding), name, layout)


def _from_columns(source: Any, name: str, layout: Layout) -> Sheet:
    """Rows count from 0 here, as they do in a frame."""
    columns = _named_columns(source)
    header = [heading for heading, _ in columns]
    if layout.missing(header):
        raise no_header(name, [header], layout)
    for heading, column in columns:
        if isinstance(column, str | set) or not isinstance(column, Sized) or getattr(column, "ndim", 1) != 1:
            raise ModelError(
                f"{name}: the column {heading!r} must be a list or an array, with one cell a row."
            )
        if len(column) != len(columns[0][1]):
            raise ModelError(
                f"{name}: the column {heading!r} has {len(column):,} cells, and {header[0]!r} has "
                f"{len(columns[0][1]):,}. Give them the same length."
            )
    names = column_names(name, header, layout)
    cells = {heading: _cells(column) for heading, (_, column) in zip(names, columns, strict=True) if heading}
    return Sheet(name, cells, np.arange(len(columns[0][1]), dtype=np.uint32))


def _named_columns(source: Any) -> list[tuple[Any, Any]]:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(source, pandas.DataFrame):
        levels = [level for level in source.index.names if level is not None and level not in source.columns]
        return [*((level, source.index.get_level_values(level)) for level in levels), *source.items()]
    if isinstance(source, Mapping):
        return list(source.items())
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):
        source = source.collect()
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema"):
        import pyarrow

        table = pyarrow.table(source)
        return list(zip(table.column_names, table.columns, strict=True))
    if isinstance(source, np.ndarray) and source.dtype.names:
        return [(heading, source[heading]) for heading in source.dtype.names]
    if isinstance(source, Sequence) and all(isinstance(row, Mapping) for row in source):
        header = dict.fromkeys(heading for row in source for heading in row)
        return [(heading, [row.get(heading) for row in source]) for heading in header]
    raise ModelError(
        f"a table is a path, a frame, a dict of columns or a list of dicts; got {type(source).__name__}."
    )


def _cells(column: Any) -> Cells:
    if isinstance(getattr(column, "dtype", None), np.dtype) and column.dtype.kind in "biuf":
        return Numbers(np.asarray(column))
    if hasattr(column, "isna"):  # pandas has several kinds of missing value
        if getattr(column.dtype, "storage", "") == "pyarrow" and hasattr(column, "str"):
            return _arrow_cells(column.array.__arrow_array__())
        return objects(np.where(column.isna(), np.array(None), column.to_numpy(object)))
    if hasattr(column, "__arrow_c_stream__"):
        return _arrow_cells(column)
    return objects(column.values() if isinstance(column, Mapping) else column)


def _arrow_cells(column: Any) -> Cells:
    import pyarrow

    from .arrow import arrow_cells

    return arrow_cells(pyarrow.chunked_array(column))


def _without_empty_rows(sheet: Sheet, layout: Layout) -> Sheet:
    """Drop the rows that hold nothing, or only a comment that begins with #."""
    suspects = np.flatnonzero(sheet.columns[layout.required[-1]].blank())
    if not len(suspects):
        return sheet
    first, *others = sheet.take(suspects).columns.values()
    items, codes = first.distinct()
    starts = ["#" if item is None else str(item)[:2] for item in items]
    alone = np.logical_and.reduce([np.ones(len(suspects), bool), *(cells.blank() for cells in others)])
    empty = np.array([start == "# " for start in starts])[codes]
    empty |= alone & np.array([start[0] == "#" for start in starts])[codes]
    return sheet.take(np.delete(np.arange(len(sheet.rows)), suspects[empty]))
