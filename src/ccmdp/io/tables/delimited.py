"""CSV and its kin. Python splits small or irregular files, with no import, and Arrow splits the rest."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ...model.errors import ModelError, listed, require_memory
from .cells import Cells, Sheet, cleaned, transposed
from .headings import MOST_TITLE_ROWS, Layout, column_names, find_header, no_header

LARGE = 1 << 20
"""The size in bytes from which Arrow's speed repays its import."""

_DELIMITERS = ",;\t| "
_LINE = re.compile(rb"[^\r\n]*(?:\r\r\n|\r\n|\r|\n)|[^\r\n]+")
_SPLIT_NUMBER = 'If a number has a decimal comma, or a label has a comma, put it in "quotes".'


def read_delimited(data: bytes, name: str, layout: Layout) -> Sheet:
    """The sheet in UTF-8 text."""
    delimiter, header, above, offset = _header(data, name, layout)
    names = column_names(name, header, layout)
    split = _split_large(data, offset, delimiter, len(header)) if len(data) >= LARGE else None
    columns, count = split or _split_small(data[offset:], name, above, delimiter, len(header))
    named = {heading: cells for heading, cells in zip(names, columns, strict=True) if heading is not None}
    sheet = Sheet(name, named, np.arange(above + 1, above + 1 + count, dtype=np.uint32), delimiter)
    beyond = max(k for k, heading in enumerate(names) if heading is not None) + 1
    if delimiter == "," and beyond < len(names):
        items, codes = columns[beyond].distinct()
        spilled = np.array([item is not None and item[0].isdigit() for item in items], bool)[codes]
        if spilled.any():
            fault = f"a number stands in a column with no heading. Name or remove the column. {_SPLIT_NUMBER}"
            raise ModelError(*sheet.faults(spilled, fault))
    return sheet


def _header(data: bytes, name: str, layout: Layout) -> tuple[str, list[str], int, int]:
    """The delimiter, the header, its row number, and the byte at which the next row begins."""
    lines = [match[0] for match in islice(_LINE.finditer(data), MOST_TITLE_ROWS)]
    texts = [line[:100_000].decode(errors="ignore").rstrip("\r\n") + "\n" for line in lines]
    found, seen = [], []
    for rank, delimiter in enumerate(_DELIMITERS):
        reader = _reader(iter(texts), delimiter)
        rows, ends = [], []
        try:
            for row in reader:
                rows.append(row)
                ends.append(reader.line_num)  # type: ignore[attr-defined]
                if len(row) > 1 and not layout.missing(row) and find_header([row], layout) == 0:
                    break
        except csv.Error:
            pass
        at = find_header(rows, layout)
        if at is not None:
            # Words of a title can pass for a header that is split at spaces, so that is the last resort.
            lone = sum(cleaned(cell) is not None for cell in rows[at]) == 1
            merit = (delimiter == " " and not lone, lone, at, rank)
            found.append((merit, (delimiter, rows[at], at + 1, sum(map(len, lines[: ends[at]])))))
            if at == 0 and not lone:
                break
        seen += rows if delimiter != " " else []
    if not found:
        raise no_header(name, seen, layout)
    return min(found)[1]


def _reader(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split_large(data: bytes, offset: int, delimiter: str, width: int) -> tuple[list[Cells], int] | None:
    """Arrow's reading, where it is sure to be Python's: no padding before a quote, and one line a row."""
    from .arrow import split_text

    quoted = data.find(b'"', offset) >= 0
    if delimiter == " " or data[:offset].endswith(b"\r\r\n") or (quoted and _pads_quotes(data, delimiter)):
        return None
    require_memory(len(data) * 4.0, f"a table of {len(data) / 1e9:,.1f} GB", "Split or shrink it.")
    split = split_text(memoryview(data)[offset:], delimiter, width)
    if split and quoted:
        end = data[offset - 1 : offset]
        if split[1] != data.count(end, offset) + (not data.endswith(end)):
            return None
    return split


def _pads_quotes(data: bytes, delimiter: str) -> bool:
    if b" " not in data or b' "' not in data:  # quick scans before the slow one
        return False
    return re.search(rb'[%b\r\n] +"' % re.escape(delimiter.encode()), data) is not None


def _split_small(body: bytes, name: str, above: int, delimiter: str, width: int) -> tuple[list[Cells], int]:
    require_memory(
        len(body) * 20.0, f"an irregular table of {len(body) / 1e9:,.1f} GB", "Save it as plain CSV."
    )
    # Python's csv module ends lines in \r\r\n on Windows unless it is told not to.
    text = body.decode().replace("\r\r\n", "\n")
    rows: list[list[str]] = []
    unclosed = "a quote opens here and swallows the rows below. Close it, or remove it."
    try:
        for row in _reader(io.StringIO(text, newline=None), delimiter):
            rows.append(row)
    except csv.Error:
        raise ModelError(f"{name}, row {above + len(rows) + 1}: a cell is too long, or {unclosed}") from None
    if '"' in text:
        for k, row in enumerate(rows):
            if any("\n" in cell and _holds_rows(cell, delimiter, width) for cell in row):
                raise ModelError(f"{name}, row {above + k + 1}: {unclosed}")
    long = [k for k, row in enumerate(rows) if len(row) > width and _overflows(row, width)]
    if long:
        mend = _SPLIT_NUMBER if delimiter == "," else "Give every column a heading."
        messages = (
            f"{name}, row {above + k + 1}: it has {len(rows[k])} cells, and the header has {width}. {mend}"
            for k in long
        )
        raise ModelError(*listed(messages, len(long)))
    return transposed(rows, width), len(rows)


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    return any(line.count(delimiter) >= max(width - 1, 1) for line in cell.split("\n")[1:])


def _overflows(row: list[str], width: int) -> bool:
    return not row[0].startswith("# ") and any(map(cleaned, row[width:]))
