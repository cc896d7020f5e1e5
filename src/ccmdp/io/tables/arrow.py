"""Columns held by Arrow: large text files, Parquet and Polars."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...model.errors import ModelError
from .cells import Cells, Numbers, cleaned, objects

_PROBE = 200  # a cast that will fail nearly always fails in the first cells
_SHORT = 20_000  # this many cells take less time than starting threads, and a matrix has many such columns


class Texts(Cells):
    """A long column of text with no nulls."""

    def __init__(self, texts: pa.ChunkedArray) -> None:
        self._texts = texts

    def take(self, rows: np.ndarray) -> Cells:
        if len(rows) == 1:
            return objects([self._texts[int(rows[0])].as_py()])
        return Texts(self._texts[: int(rows.max(initial=0)) + 1].take(rows))

    def distinct(self) -> tuple[list[Any], np.ndarray]:
        chunks = pc.dictionary_encode(self._texts).chunks  # they share one dictionary
        codes = np.concatenate([np.zeros(0, np.int32), *(chunk.indices.to_numpy() for chunk in chunks)])
        return list(map(cleaned, chunks[-1].dictionary.to_pylist() if chunks else ())), codes

    def joined(self, other: Cells) -> Cells:
        if isinstance(other, Texts) and other._texts.type == self._texts.type:
            return Texts(pa.chunked_array([*self._texts.chunks, *other._texts.chunks]))
        return super().joined(other)

    def integers(self) -> np.ndarray | None:
        return _cast(self._texts, np.int64)

    def plain(self) -> tuple[np.ndarray, str | None] | None:
        for texts, mark in self._spellings():
            values = _cast(texts, np.float64)
            if values is not None:
                return values, mark
        return None

    def _spellings(self) -> Iterator[tuple[pa.ChunkedArray, str]]:
        yield self._texts, "."
        texts = pc.ascii_trim_whitespace(self._texts)
        texts = pc.if_else(pc.equal(texts, ""), "nan", texts)
        yield texts, "."
        if not pc.any(pc.match_substring(texts, ".")).as_py():
            yield pc.replace_substring(texts, ",", "."), ","

    def blank(self) -> np.ndarray:
        return pc.or_(pc.equal(self._texts, ""), pc.utf8_is_space(self._texts)).to_numpy()


def _cast(texts: pa.ChunkedArray, dtype: type) -> np.ndarray | None:
    """The cells as numbers, or None. Chunk by chunk, on Arrow's number of threads."""
    values: np.ndarray = np.empty(len(texts), dtype)
    kind = pa.from_numpy_dtype(dtype)

    def fill(chunk: pa.Array, first: int) -> bool:
        part = values[first : first + len(chunk)]
        try:
            part[:] = chunk.cast(kind).to_numpy()
        except pa.ArrowInvalid:
            return False
        return dtype is not np.int64 or _spelled_plainly(chunk, part)

    if len(texts) <= _SHORT:
        return values if fill(texts.combine_chunks(), 0) else None
    if not all(fill(chunk, 0) for chunk in texts[:_PROBE].chunks):
        return None
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        filled = pool.map(fill, texts.chunks, accumulate(map(len, texts.chunks), initial=0))
        return values if all(filled) else None


def _spelled_plainly(texts: pa.Array, integers: np.ndarray) -> bool:
    """Arrow also takes 007, -07 and 0x1F for integers, and those are labels of their own."""
    if integers.min(initial=1) <= 0 and pc.starts_with(texts, "-0").true_count:
        return False
    zeros = texts.filter(pc.starts_with(texts, "0"))
    return bool(pc.binary_length(zeros).to_numpy().sum() == len(zeros))


def split_text(body: memoryview, delimiter: str, width: int) -> tuple[list[Cells], int] | None:
    """The columns and the row count of UTF-8 text, or None unless each row is empty or has `width` cells."""
    from pyarrow import csv

    names = [str(k) for k in range(width)]
    try:
        table = csv.read_csv(
            pa.py_buffer(body),
            csv.ReadOptions(column_names=names),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return [Texts(column) for column in table.columns], table.num_rows


def read_parquet(data: bytes, name: str) -> pa.Table:
    """The table in a Parquet file."""
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(pa.BufferReader(data)).read()
        table.validate(full=True)
        indexes = (table.schema.pandas_metadata or {}).get("index_columns", ())
        headings = table.column_names
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ModelError(f"{name} is a damaged Parquet file: {error}") from None
    for index in indexes:
        # pandas stores a regular index as a range alone.
        if isinstance(index, dict) and index.get("name") not in (None, *headings):
            labels = np.arange(index["start"], index["stop"], index["step"])
            if len(labels) == table.num_rows:
                table = table.append_column(str(index["name"]), [labels])
    return table


def arrow_cells(column: pa.ChunkedArray) -> Cells:
    """A typed column."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        plain = _viewless(kind.value_type)
        chunks = [chunk.dictionary.cast(plain).take(chunk.indices) for chunk in column.chunks]
        return arrow_cells(pa.chunked_array(chunks, plain))
    if _viewless(kind) in (pa.string(), pa.large_string()):
        return Texts(column.cast(pa.large_string()).fill_null(""))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return Numbers(column.to_numpy())
    if pa.types.is_decimal(kind):
        return Numbers(column.cast(pa.string()).cast(pa.float64()).to_numpy())
    return objects(tuple(cell) if isinstance(cell, list) else cell for cell in column.to_pylist())


def _viewless(kind: pa.DataType) -> pa.DataType:
    """Polars holds text as views, which few of Arrow's functions take."""
    return pa.large_string() if kind == pa.string_view() else kind
