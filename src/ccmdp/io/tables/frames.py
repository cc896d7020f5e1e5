"""A page from what is already in columns: a frame, a Parquet file, a dict of lists or a list of dicts."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence, Sized
from functools import cached_property
from typing import Any

import numpy as np

from ...model.errors import ModelError
from .cells import Cells, Numbers, Sheet, objects
from .headings import MOST_TITLE_ROWS, Layout
from .page import Grid, Header, Page, named_sheet


class FramePage(Page):
    """Named columns. Rows count from 0 here, as they do in a frame."""

    def __init__(self, source: Any, name: str, title: str, columns: Sequence[str] | None) -> None:
        self.name, self.title = name, title
        self._named = _named_columns(source) if columns is None else _renamed(source, columns, name)
        self._headings = [heading for heading, _ in self._named]

    def head(self) -> Grid:
        return [self._headings]

    def header(self, layout: Layout) -> Header | None:
        rows = [self._headings]
        if layout.by_content and self._named:
            first = np.arange(min(len(self._named[0][1]), MOST_TITLE_ROWS))
            columns = (cells.take(first).distinct() for cells in self._cells)
            rows += map(list, zip(*([items[k] for k in codes] for items, codes in columns), strict=True))
        return Header(rows[0], layout.parts(rows, 0), 0) if layout.header_at(rows) == 0 else None

    def body(self, layout: Layout, header: Header) -> Sheet:
        # An index that plays no part is not worth converting.
        skip = self._headings[0] is None and not any(0 in found for found in header.parts.values())
        cells = [objects([]), *self._others] if skip else self._cells
        return named_sheet(self.name, header, cells, np.arange(len(self._named[0][1]), dtype=np.uint32))

    @cached_property
    def _cells(self) -> list[Cells]:
        others = self._others
        return [_cells(self._named[0][1]), *others]

    @cached_property
    def _others(self) -> list[Cells]:
        """Every column but the first, once all are known to have the same length."""
        first, cells = self._named[0]
        for heading, column in self._named:
            if (
                isinstance(column, str | set)
                or not isinstance(column, Sized)
                or getattr(column, "ndim", 1) != 1
            ):
                raise ModelError(
                    f"{self.name}: the column {heading!r} must be a list or an array, with one cell a row."
                )
            if len(column) != len(cells):
                raise ModelError(
                    f"{self.name}: the column {heading!r} has {len(column):,} cells, and {first!r} has "
                    f"{len(cells):,}. Give them the same length."
                )
        return [_cells(column) for _, column in self._named[1:]]


def _renamed(source: Any, names: Sequence[str], name: str) -> list[tuple[Any, Any]]:
    """The columns of a frame, a two-dimensional array or a list of rows, under the user's names."""
    if isinstance(source, np.ndarray) and source.ndim == 2:
        columns = list(source.T)
    elif isinstance(source, Sequence) and all(isinstance(row, list | tuple) for row in source):
        columns = list(zip(*source, strict=True)) if len(set(map(len, source))) == 1 else []
    else:
        columns = [column for heading, column in _named_columns(source) if heading is not None]
    if len(columns) != len(names):
        raise ModelError(f"{name}: `columns` has {len(names)} names, and its rows have more or fewer cells.")
    return list(zip(names, columns, strict=True))


def _named_columns(source: Any) -> list[tuple[Any, Any]]:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(source, pandas.DataFrame):
        levels = [level for level in source.index.names if level is not None and level not in source.columns]
        index = [(level, source.index.get_level_values(level)) for level in levels]
        if source.index.names == [None]:  # it has no heading, and may still hold the rows of a matrix
            index = [(None, source.index)]
        return [*index, *source.items()]
    if pandas and isinstance(source, pandas.Series):
        return _named_columns(source.to_frame())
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
        held = column.dtype.categories.dtype if hasattr(column.dtype, "categories") else column.dtype
        held = getattr(held, "numpy_dtype", getattr(held, "subtype", held))
        if isinstance(held, np.dtype) and held.kind == "f" and held.itemsize < 8:
            return Numbers(column.to_numpy(held, na_value=np.nan))
        return objects(np.where(column.isna(), np.array(None), column.to_numpy(object)))
    if hasattr(column, "__arrow_c_stream__"):
        return _arrow_cells(column)
    return objects(column.values() if isinstance(column, Mapping) else column)


def _arrow_cells(column: Any) -> Cells:
    import pyarrow

    from .arrow import arrow_cells

    return arrow_cells(pyarrow.chunked_array(column))
