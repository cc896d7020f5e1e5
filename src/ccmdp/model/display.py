"""How the public objects show themselves in a notebook."""

from __future__ import annotations

from html import escape


class Printable:
    """Shows the terminal text in a notebook too, with the user's labels escaped."""

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 state" and "1,200 states"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
