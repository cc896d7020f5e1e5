"""Plain text for a terminal: users' words made inert, and aligned columns."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Container, Iterable, Sequence

# Control characters, line separators, lone surrogates, and the marks that reorder a line.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def inert(text: object) -> str:
    """Text that a terminal shows and does not act on: an escape character becomes the four letters \\x1b."""
    return _ACTIVE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def table(rows: Iterable[Sequence[object]], *, right: Container[int] = (), indent: str = "") -> list[str]:
    """Lines of inert, aligned columns. Those whose positions are in `right` are set flush right."""
    cells = [[inert(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(k: int, cell: str) -> str:
        gap = " " * (widths[k] - _width(cell))
        return gap + cell if k in right else cell + gap

    return [
        indent + "  ".join(padded(k, c) for k, c in enumerate(row) if widths[k]).rstrip() for row in cells
    ]


def _width(text: str) -> int:
    """The number of terminal cells that a text takes."""
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))
