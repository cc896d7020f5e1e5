"""The error for bad input, and the helpers that word it."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

MOST_LISTED = 10
"""How many defects of one kind a message spells out."""

_MOST_COMPARED = 20_000
_ALWAYS_FITS = 1 << 28


class ModelError(ValueError):
    """The `ValueError` for bad input.

    Args:
        defects: One message for each defect found. They are kept under this name.

    Example:
        >>> import ccmdp
        >>> try:
        ...     ccmdp.Sum("cost", discount=-1)
        ... except ccmdp.ModelError as error:
        ...     error.defects
        ('a discount cannot be negative; it is -1.0.',)
    """

    def __init__(self, *defects: str) -> None:
        super().__init__(*defects)
        self.defects: tuple[str, ...] = defects

    def __str__(self) -> str:
        if len(self.defects) == 1:
            return self.defects[0]
        return "\n".join(["several defects:", *(f"  - {defect}" for defect in self.defects)])


class Defects:
    """Gathers the defects of independent steps, so that they are reported together."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, *defects: str) -> None:
        """Note some defects."""
        self.found += defects

    @contextmanager
    def collecting(self, place: str = "") -> Iterator[None]:
        """Note the defects that a block raises, and carry on after it."""
        try:
            yield
        except ModelError as error:
            self.found += [f"{place}: {defect}" if place else defect for defect in error.defects]

    def check(self) -> None:
        """Raise what has been noted, if anything."""
        if self.found:
            raise ModelError(*self.found) from None


def listed(messages: Iterable[str], count: int) -> list[str]:
    """The first few of `count` messages, and a line that counts the rest."""
    shown = list(islice(messages, MOST_LISTED))
    return shown if count <= len(shown) else [*shown, f"... and {count - len(shown):,} more of this kind"]


def nearest(name: object, known: Iterable[object]) -> object | None:
    """The known name that `name` is most likely a misspelling of."""
    by_text = {str(item).casefold(): item for item in islice(known, _MOST_COMPARED)}
    close = difflib.get_close_matches(str(name).casefold(), by_text, n=1)
    return by_text[close[0]] if close else None


def suggestion(name: object, known: Sequence[object]) -> str:
    """A sentence that points from an unknown name to the nearest known one, or lists the choices."""
    close = nearest(name, known)
    if close is not None:
        return f"Did you mean {close!r}?"
    if not len(known):
        return "There are none to choose from."
    more = ", ..." if len(known) > MOST_LISTED else "."
    return "Choose from " + ", ".join(repr(item) for item in islice(known, MOST_LISTED)) + more


def require_memory(size: float, job: str, mend: str = "Shorten the horizon or shrink the model.") -> None:
    """Refuse a job of `size` bytes that the machine's memory cannot hold."""
    if size <= _ALWAYS_FITS:
        return
    import psutil

    limit = psutil.virtual_memory().available
    if size > limit:
        raise ModelError(
            f"{job} needs about {size / 1e9:,.1f} GB of memory, and the limit is the "
            f"{limit / 1e9:,.1f} GB that this machine has free. {mend}"
        )
