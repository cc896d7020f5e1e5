"""How the public objects show themselves in a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any


class Printable:
    """Shows the terminal text in a notebook too, with the user's labels escaped."""

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def simplicity(asked: Any) -> str:
    """The class of policies that a problem or a solution keeps to, in words. It is empty for all policies."""
    return " ".join(word for word in ("deterministic", "stationary") if getattr(asked, word))


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 state" and "1,200 states"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def at_times(ranges: Sequence[tuple[int, int]]) -> str:
    """Ranges (first, last) of epochs in words, as in "at times 0–4, 7", or nothing if there are none."""
    spans = [str(first) if first == last else f"{first}–{last}" for first, last in ranges]
    single = len(spans) == 1 and ranges[0][0] == ranges[0][1]
    return f"at time{'' if single else 's'} {', '.join(spans)}" if spans else ""
