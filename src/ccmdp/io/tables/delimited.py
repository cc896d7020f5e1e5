"""CSV and its kin. Python splits small or irregular files, with no import, and Arrow splits the rest."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from ...model.errors import ModelError, listed, require_memory
from .cells import Cells, Sheet, cleaned, transposed
from .headings import MOST_TITLE_ROWS, Layout, filled, heading_of
from .page import Grid, Header, Page, first_of_width, header_in, named_sheet

LARGE = 1 << 20
"""The size in bytes from which Arrow's speed repays its import."""

_DELIMITERS = ",;\t| "
_LONGEST_HEADER = 1_000_000  # bytes of a line that are searched, enough for a matrix of any size that fits
_LINE = re.compile(rb"[^\r\n]*(?:\r\r\n|\r\n|\r|\n)|[^\r\n]+")
_SPLIT_NUMBER = 'If a number has a decimal comma, or a label has a comma, put it in "quotes".'


class TextPage(Page):
    """UTF-8 text. Its delimiter is the one that reveals a header."""

    def __init__(self, data: bytes, name: str, columns: Sequence[str] | None) -> None:
        self._data, self.name, self.columns = data, name, columns
        self.title = name.partition(".")[0]
        self._lines = [match[0] for match in islice(_LINE.finditer(data), MOST_TITLE_ROWS)]
        self._splits: dict[str, tuple[list[list[str]], list[int]]] = {}
        self._delimiters: dict[Layout, str] = {}

    def head(self) -> Grid:
        return [row for delimiter in _DELIMITERS.strip(" ") for row in self._split(delimiter)[0]]

    def header(self, layout: Layout) -> Header | None:
        delimiters = _DELIMITERS
        if self.columns is not None:
            fitting = (
                d for d in _DELIMITERS if first_of_width(self._split(d)[0], len(self.columns)) is not None
            )
            delimiters = next(fitting, ",")
        found = []
        for rank, delimiter in enumerate(delimiters):
            header = header_in(self._split(delimiter)[0], layout, self.columns, self.name)
            if header is not None:
                # Words of a title can pass for a header that is split at spaces, so that is the last resort.
                lone = filled(header.cells) == 1
                found.append(((delimiter == " " and not lone, lone, header.first, rank), delimiter, header))
                if header.first == 1 and not lone:
                    break
        if not found:
            return None
        _, self._delimiters[layout], header = min(found)
        return header

    def body(self, layout: Layout, header: Header) -> Sheet:
        data, name, delimiter = self._data, self.name, self._delimiters[layout]
        above, width = header.first, len(header.cells)
        offset = sum(map(len, self._lines[: self._split(delimiter)[1][above]]))
        split = _split_large(data, offset, delimiter, width) if len(data) >= LARGE else None
        columns, count = split or _split_small(data[offset:], name, above, delimiter, width)
        rows = np.arange(above + 1, above + 1 + count, dtype=np.uint32)
        beyond = max(k for k, cell in enumerate(header.cells) if heading_of(cell) is not None) + 1
        if delimiter == "," and beyond < width:
            items, codes = columns[beyond].distinct()
            spilled = np.array([item is not None and item[0].isdigit() for item in items], bool)[codes]
            if spilled.any():
                fault = (
                    f"a number stands in a column with no heading. Name or remove the column. {_SPLIT_NUMBER}"
                )
                raise ModelError(*Sheet(name, {}, rows).faults(spilled, fault))
        return named_sheet(name, header, columns, rows, delimiter=delimiter)

    def _split(self, delimiter: str) -> tuple[list[list[str]], list[int]]:
        """The first rows, and the number of lines above each of them and above the next."""
        if delimiter not in self._splits:
            texts = (
                line[:_LONGEST_HEADER].decode(errors="ignore").rstrip("\r\n") + "\n" for line in self._lines
            )
            reader, rows, ends = _reader(texts, delimiter), [], [0]
            with suppress(csv.Error):
                for row in reader:
                    rows.append(row)
                    ends.append(reader.line_num)  # type: ignore[attr-defined]
            if _lacks_corner(rows):
                rows[0].insert(0, "")
            self._splits[delimiter] = rows, ends
        return self._splits[delimiter]


def _lacks_corner(rows: Grid) -> bool:
    """Whether these rows are a matrix as R's write.table saves it, with no cell above the rows' labels."""
    header, *body = [row for row in rows if row] or [[]]
    return (
        len(body) > 1
        and header is rows[0]
        and all(len(r) == len(header) + 1 and r[0] in header for r in body)
    )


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
        end = data[offset - 1 : offset] or b"\n"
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
