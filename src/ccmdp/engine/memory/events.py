"""Events as bits. A bit is set once its event is settled, and the event pays at that moment."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ...model.tabulate import Race, Tabulated
from ...model.terms import Memory
from .axes import Axis
from .catalogue import Catalogue

_LEANS = {0: "", 1: " [high]", -1: " [low]"}

Read = Callable[[Tabulated, int], np.ndarray]
"""Where one `ever` or `always` comes about, at the high (1) or the low (-1) end of the rounded totals."""


class Measure(NamedTuple):
    """A term that is linear in the masses, at the high (1) or the low (-1) end of what rounding allows."""

    table: Tabulated
    side: int

    @classmethod
    def on(cls, axes: Iterable[Axis], table: Tabulated, side: float) -> Measure:
        """The measure of a term, with a side of 0 if none of its totals is rounded."""
        rounded = any(not axis.exact and axis.total.name in table.running_totals for axis in axes)
        return cls(table, (1 if side >= 0 else -1) * rounded)

    @property
    def is_event(self) -> bool:
        """Whether it needs a bit."""
        return self.table.kind.as_written.memory.is_event

    @property
    def is_opposite(self) -> bool:
        """Whether it is the probability that its event does not come about."""
        table = self.table
        return table.lost if isinstance(table, Race) else table.kind.as_written.memory is Memory.HELD

    @property
    def bit(self) -> Bit:
        """The bit of an event, which it shares with its complement."""
        return Bit(self.table, -self.side if self.is_opposite else self.side)


class Bit(NamedTuple):
    """An event, or the 0 of a product. A lean of 1 takes a doubtful total in favour of its coming about."""

    table: Tabulated
    lean: int

    @property
    def key(self) -> tuple[int, int]:
        """Bits that agree on this are the same. A complement shares its term's tables."""
        return id(self.table.tables), self.lean

    @property
    def parts(self) -> list[Tabulated]:
        """The plain events that it is made of."""
        return [self.table.goal, self.table.safe] if isinstance(self.table, Race) else [self.table]

    def outcome(self, read: Read) -> tuple[np.ndarray, np.ndarray]:
        """Where it comes about, and where it is settled, one way or the other."""
        comes = read(self.parts[0], self.lean) != 0
        return comes, comes | (read(self.parts[1], -self.lean) != 0) if self.parts[1:] else comes

    def name(self, catalogue: Catalogue) -> str:
        """How a policy knows it."""
        names = (name for name, table in catalogue.events.items() if table.tables is self.table.tables)
        return next(names) + _LEANS[self.lean]

    @classmethod
    def named(cls, name: str, catalogue: Catalogue) -> Bit:
        """The bit that a policy knows under a name."""
        lean = next((lean for lean in (1, -1) if name.endswith(_LEANS[lean])), 0)
        return cls(catalogue.event(name.removesuffix(_LEANS[lean])), lean)


def zero_bit(table: Tabulated, axes: Iterable[Axis]) -> Bit | None:
    """The bit of a product that can be 0."""
    nested = next((axis.nested for axis in axes if axis.total.table is table), None)
    vanishes = nested.vanishes if nested else table.ranges.min() == -np.inf
    return Bit(table, 0) if vanishes else None


def distinct(bits: Iterable[Bit | None]) -> list[Bit]:
    """Each bit once, in the order given."""
    found: dict[tuple[int, int], Bit] = {}
    for bit in filter(None, bits):
        found.setdefault(bit.key, bit)
    return list(found.values())
