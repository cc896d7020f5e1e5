"""Running totals, and the axes of evenly spaced points that hold them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from ...model.stage import Level
from ...model.tabulate import OfTotals, Tabulated
from ...model.terms import Expectation, Memory
from ..graph import kinds_of_epoch
from ..tolerances import DUST_OF_ADDEND, DUST_OF_LARGEST
from .nested import Nested
from .steps import effective_steps, fitted_step

_MOST_DIGITS = 10  # of a lattice, from the largest addend's first; a finer one is lost in the dust
_MOST_PARTS = 1000  # a unit may be split into thirds, sevenths and the like, up to this many parts
_MOST_DRIFT = 32.0  # times its spread, that a product may move with time before its step is lengthened
_STRAY = 0.1  # the weight of all pairs alike, beside the visits of a policy that may yet change
_QUANTILES, _EPOCHS = 20, 5  # the sample of its addends to which a product's step is fitted


@dataclass(frozen=True, eq=False)
class Total:
    """A running total: of the addends of a table, or of the logarithms of its factors other than 0."""

    name: str
    table: Tabulated
    visits: Sequence[np.ndarray] | None = field(default=None, kw_only=True)  # of each epoch's pairs, if known

    @cached_property
    def kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """One epoch of each kind, and the kind of each epoch. Those of a kind have the same addends."""
        return kinds_of_epoch(self.table.mdp, self.table.table_of, self.table.weights)

    @property
    def title(self) -> str:
        """Its name, without the number that tells it from others of that name."""
        return re.sub(r" #\d+$", "", self.name)

    @property
    def tilt(self) -> float:
        """A product is exp of this times the total."""
        return self.table.kind.theta or 1.0

    @cached_property
    def _nested(self) -> Nested | None:
        """Its addends, where they read other totals, with those as fine as they can be."""
        inner = [Total(*named).axis(math.inf) for named in self.table.running_totals.items()]
        return nested_on(self.table, linked(inner))

    def addends(self, t: int, nested: Nested | None = None) -> np.ndarray:
        """What each outcome of an epoch adds. If that depends on other totals, it has their rows."""
        steps = (nested or self._nested or self.table).steps(t) / self.tilt
        return np.where(steps > -np.inf, steps, 0.0)

    @cached_property
    def spread(self) -> float:
        """No two paths' totals differ by more than this. It is an estimate if they read other totals."""
        examples, kind = self.kinds
        return float(np.array([np.ptp(self.addends(t)) for t in examples])[kind].sum())

    @cached_property
    def lattice(self) -> Fraction | None:
        """The largest step of which every addend is a multiple, but for the dust of rounding."""
        if self._nested and not (self._nested.whole and self._nested.exact):
            return None
        step = Fraction(0)
        for t in self.kinds[0]:
            if (own := _lattice(np.unique(np.abs(self.addends(t))))) is None:
                return None
            common = math.gcd(step.numerator * own.denominator, own.numerator * step.denominator)
            step = Fraction(common, step.denominator * own.denominator)
        largest = max(np.abs(self.addends(t)).max() for t in self.kinds[0])
        return None if largest > step * 10**_MOST_DIGITS else step or Fraction(1)

    @cached_property
    def size(self) -> float:
        """The length that its points divide. An axis holds the drift too, which counts if it is large."""
        examples, kind = self.kinds
        largest = np.array([np.abs(self.addends(t)).max() for t in examples])
        drift = float(largest[kind].sum()) / _MOST_DRIFT if is_product(self.table) else 0.0
        return max(self.spread, drift) or float(largest.max()) or 1.0

    def axis(self, points: float) -> Axis:
        """An axis of at most about this many points: the lattice, or else a fitted or a round step."""
        least = self.size / min(points, 10.0**_MOST_DIGITS)
        if self.lattice is not None and (self.lattice >= least or not self.spread):
            return Axis(self, self.lattice)
        if self.is_fitted:
            return Axis(self, fitted_step(self.usual_sizes, least))
        power = Fraction(10) ** math.floor(math.log10(least))
        return Axis(self, next(step for k in (1, 2, 2.5, 5, 10) if (step := Fraction(k) * power) >= least))

    @property
    def is_fitted(self) -> bool:
        """Whether its step is fitted to its addends."""
        return is_product(self.table) and not self.table.running_totals

    @cached_property
    def usual_sizes(self) -> np.ndarray:
        """Evenly spaced quantiles of the addends without their signs, over the outcomes of some epochs."""
        shares, mdp = (np.arange(_QUANTILES) + 0.5) / _QUANTILES, self.table.mdp
        found = []
        for t in np.unique(((np.arange(_EPOCHS) + 0.5) * mdp.horizon / _EPOCHS).astype(int)):
            order = np.argsort(sizes := np.abs(self.addends(t)))
            stage = mdp.stage(t)
            visits = _STRAY / len(stage.action) + (self.visits[t] if self.visits else 0 * stage.action)
            below = np.cumsum((stage.probability * stage.spread(visits, Level.PAIR, Level.OUTCOME))[order])
            found.append(sizes[order[np.searchsorted(below, shares * below[-1])]])
        return np.concatenate(found)


@dataclass(frozen=True, eq=False)
class Ratio(Total):
    """One total plus a multiple of another, which is how a policy remembers the ratio of two products."""

    first: Total
    base: Total
    multiple: float

    @classmethod
    def of(cls, first: Total, base: Total) -> Ratio:
        """The total that stands for one product over another."""
        multiple = -base.tilt / first.tilt
        name = f"{first.name} {'-' if multiple < 0 else '+'} {abs(multiple)!r} * {base.name}"
        return cls(name, first.table, first, base, multiple)

    @cached_property
    def kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """One epoch of each kind, and the kind of each epoch."""
        return kinds_of_epoch(self.table.mdp, self.first.kinds[1], self.base.kinds[1])

    def addends(self, t: int, nested: Nested | None = None) -> np.ndarray:
        """What each outcome of an epoch adds."""
        return self.first.addends(t) + self.multiple * self.base.addends(t)


def _lattice(sizes: np.ndarray) -> Fraction | None:
    """The lattice of some rising sizes, which is 0 if they all are."""
    if not sizes[-1]:
        return Fraction(0)
    dust, first = DUST_OF_ADDEND * sizes + DUST_OF_LARGEST * sizes[-1], math.floor(math.log10(sizes[-1]))
    units = [Fraction(10) ** (first - digits) for digits in range(_MOST_DIGITS)]
    parts = (Fraction(size).limit_denominator(_MOST_PARTS).denominator for size in sizes[:_MOST_PARTS])
    for unit in [*units, None]:
        unit = unit or Fraction(1, min(math.lcm(*parts), _MOST_PARTS))
        counts = np.rint(sizes / float(unit))
        if counts[-1] <= 10**_MOST_DIGITS and (np.abs(sizes - counts * float(unit)) <= dust).all():
            return unit * int(np.gcd.reduce(counts.astype(np.int64))) or None
    return None


@dataclass(frozen=True, eq=False)
class Axis:
    """A total whose addends are each rounded to a multiple of a step. Point k stands for k · step."""

    total: Total
    step: Fraction
    nested: Nested | None = None  # the addends by the points of the axes that they read, once it is `linked`

    @cached_property
    def exact(self) -> bool:
        """Whether nothing is rounded."""
        if self.nested and not self.nested.exact:
            return False
        return self.total.lattice is not None and (self.total.lattice / self.step).denominator == 1

    @cached_property
    def effective_step(self) -> float:
        """How coarse it is in effect: less than its step, if that is fitted to the addends."""
        step = float(self.step)
        return float(effective_steps(self.total.usual_sizes, [step])[0]) if self.total.is_fitted else step

    def shifts(self, t: int) -> np.ndarray:
        """How many points each outcome of an epoch moves."""
        return np.rint(self.total.addends(t, self.nested) / float(self.step)).astype(np.int64)

    @cached_property
    def ends(self) -> tuple[int, int]:
        """No path has a point below the first or above the second when it takes a decision."""
        examples, kind = self.total.kinds
        extremes = np.array([(it.min(), it.max()) for it in map(self.shifts, examples)])
        points = np.cumsum(extremes[kind[:-1]], axis=0)
        return int(points.min(initial=0)), int(points.max(initial=0))

    def values(self, points: np.ndarray) -> np.ndarray:
        """The totals of some points, each the double that its decimal would be read as."""
        return points * float(self.step.numerator) / float(self.step.denominator)

    @cached_property
    def errors(self) -> np.ndarray:
        """(T + 1, 2): how far the true total can lie below and above the point's, at each epoch."""
        examples, kind = self.total.kinds
        if self.exact:
            return np.zeros((len(kind) + 1, 2))
        ends = []
        for t in examples:
            addends = self.total.addends(t, self.nested)
            left, dust = addends - self.values(self.shifts(t)), DUST_OF_ADDEND * np.abs(addends).max()
            dust += self.nested.radius(t) / abs(self.total.tilt) if self.nested else 0.0
            ends.append((left.min() - dust, left.max() + dust))
        return np.vstack((np.zeros(2), np.cumsum(np.array(ends)[kind], axis=0)))

    def between(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """The point below each outcome's true shift, and the weight on the one above that keeps E exp."""
        exact = self.total.addends(t, self.nested) / float(self.step)
        below, power = np.floor(exact), self.total.tilt * float(self.step)
        part = exact - below
        scale = np.exp(power * (part - 1)) if power > 0 else 1.0
        return below.astype(np.int64), scale * np.expm1(-abs(power) * part) / np.expm1(-abs(power))


def nested_on(table: Tabulated, axes: Sequence[Axis]) -> Nested | None:
    """A term's steps by the points of those among some linked axes that it reads, if it reads any."""
    if not isinstance(table, OfTotals):
        return None
    by_name = {axis.total.name: axis for axis in axes}
    return Nested(table, [by_name[name] for name in table.addends])


def linked(axes: Sequence[Axis]) -> list[Axis]:
    """Some axes, where each that reads others has its addends by their points."""
    found: dict[Axis, Axis] = {}
    for axis in sorted(axes, key=depth):
        nested = nested_on(axis.total.table, list(found.values()))
        found[axis] = replace(axis, nested=nested) if nested else axis
    return [found[axis] for axis in axes]


def depth(axis: Axis) -> int:
    """A number that is larger than that of every axis that this one reads."""
    return len(axis.total.table.running_totals)


def is_product(table: Tabulated) -> bool:
    """Whether a term is a product with general factors."""
    return table.kind.memory in (Memory.PRODUCT, Memory.TOTAL)


def is_sum(table: Tabulated) -> bool:
    """Whether a term is the mean of a total."""
    written = table.kind.as_written if table.running_totals else table.kind
    return written.expectation is Expectation.SUM and table.final is None
