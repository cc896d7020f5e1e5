"""Columns held by Arrow: large text files, Parquet and Polars."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..model.errors import ModelError
from .cells import Cells, Numbers, Objects, cleaned

_PROBE = 200  # a cast that will fail nearly always fails in the first cells


class Texts(Cells):
    """A long column of text with no nulls."""

    def __init__(self, texts: pa.ChunkedArray) -> None:
        self._texts = texts

    def take(self, rows: np.ndarray) -> Cells:
        if len(rows) == 1:
            return Objects([self._texts[int(rows[0])].as_py()])
        return Texts(self._texts.take(rows))

    def distinct(self) -> tuple[list[Any], np.ndarray]:
        coded = pc.dictionary_encode(self._texts).combine_chunks()
        return list(map(cleaned, coded.dictionary.to_pylist())), coded.indices.to_numpy()

    def integers(self) -> np.ndarray | None:
        texts = self._texts
        values = _cast(texts, pa.int64())
        if values is None:
            return None
        # Arrow also takes 007, -07 and 0x1F for integers, and those are labels of their own.
        padded = pc.and_(pc.starts_with(texts, "0"), pc.greater(pc.binary_length(texts), 1))
        signed = values.min(initial=1) <= 0 and pc.any(pc.starts_with(texts, "-0")).as_py()
        return None if signed or pc.any(padded).as_py() else values

    def plain(self) -> tuple[np.ndarray, str | None] | None:
        for texts, mark in self._spellings():
            values = _cast(texts, pa.float64())
            if values is not None:
                return np.require(values, requirements="W"), mark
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


def _cast(texts: pa.ChunkedArray, kind: pa.DataType) -> np.ndarray | None:
    try:
        texts[:_PROBE].cast(kind)
        return texts.cast(kind).to_numpy()
    except pa.ArrowInvalid:
        return None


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
    except (pa.ArrowException, OSError) as error:
        raise ModelError(f"{name} is a damaged Parquet file: {error}") from None
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index.get("name"):  # pandas stores a regular index as a range alone
            labels = np.arange(index["start"], index["stop"], index["step"])
            if len(labels) == table.num_rows:
                table = table.append_column(str(index["name"]), [labels])
    return table


def arrow_cells(column: pa.ChunkedArray) -> Cells:
    """A typed column."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return arrow_cells(
            pa.chunked_array(
                [c.dictionary.cast(_viewless(kind.value_type)).take(c.indices) for c in column.chunks],
                _viewless(kind.value_type),
            )
        )
    if _viewless(kind) in (pa.string(), pa.large_string()):
        return Texts(column.cast(pa.large_string()).fill_null(""))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return Numbers(column.to_numpy())
    if pa.types.is_decimal(kind):
        return Numbers(column.cast(pa.string()).cast(pa.float64()).to_numpy())
    return Objects(tuple(cell) if isinstance(cell, list) else cell for cell in column.to_pylist())


def _viewless(kind: pa.DataType) -> pa.DataType:
    """Polars holds text as views, which few of Arrow's functions take."""
    return pa.large_string() if kind == pa.string_view() else kind
