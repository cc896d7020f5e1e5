"""The totals that a problem can remember, and the axes of evenly spaced points that hold them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from ...model.errors import ModelError
from ...model.formulas.criteria import parse_criterion
from ...model.formulas.syntax import TOTAL, parse, unparse
from ...model.problem import Problem
from ...model.stage import Level
from ...model.tabulate import OfTotals, Tabulated, tabulate
from ...model.terms import Expectation, Memory, Term
from ...model.terms.kind import text_of
from ...model.totals import total_name
from ..graph import kinds_of_epoch
from ..tolerances import DUST_OF_ADDEND, DUST_OF_LARGEST
from .nested import Nested
from .steps import effective_steps, fitted_step

_MOST_DIGITS = 10  # of a lattice, from the largest addend's first; a finer one is lost in the dust
_MOST_PARTS = 1000  # a unit may be split into thirds, sevenths and the like, up to this many parts
_LOG = "log "
_PLUS_MULTIPLE = re.compile(r" ([+-]) (\d+(?:\.\d+)?(?:e[+-]\d+)?) \* ")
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

    def axis(self, points: float) -> Axis:
        """An axis of at most about this many points: the lattice, or else a fitted or a round step."""
        size = self.spread or max(float(np.abs(self.addends(t)).max()) for t in self.kinds[0]) or 1.0
        least = size / min(points, 10.0**_MOST_DIGITS)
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


class Catalogue:
    """What a problem can remember, under the names by which a policy knows it."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.mdp = problem, problem.indexed.mdp
        self._totals: dict[str, Total] = {}
        self._total_of: dict[Tabulated, Total] = {}
        self.events: dict[str, Tabulated] = {}
        for table in problem.indexed.tables:
            self._note_totals(table)
        for table in sorted(problem.indexed.tables, key=is_product):
            if table.kind.expectation is Expectation.RISK or is_product(table):
                self.total_of(table)
            if table.kind.as_written.memory.is_event or table.kind.memory is Memory.PRODUCT:
                self.events[_unused(self._spelling(table), self.events)] = table

    def _note_totals(self, table: Tabulated) -> None:
        for name, addends in table.running_totals.items():
            self._totals.setdefault(name, Total(name, addends))

    def total_of(self, table: Tabulated) -> Total:
        """The total that a sum, a risk measure or a product is a function of. A product has its own."""
        if table not in self._total_of:
            kind = table.kind
            name = total_name(self._quantities(table), kind.discount)
            if kind.memory is Memory.PRODUCT:
                name = _LOG + self._spelling(table)
            if is_product(table) or not isinstance(kind.quantity, str):
                alike = (it for known, it in self._total_of.items() if _same_total(known, table))
                name = next((it.name for it in alike), None) or _unused(name, self._totals)
            self._total_of[table] = self._totals.setdefault(name, Total(name, table))
        return self._total_of[table]

    def totals_of(self, tables: Iterable[Tabulated]) -> list[Total]:
        """The totals that some terms need an axis for, apart from products."""
        found = []
        for table in tables:
            found += [self._totals[name] for name in table.running_totals]
            found += [self.total_of(table)] if table.kind.expectation is Expectation.RISK else []
        return list(dict.fromkeys(found))

    def total(self, name: str) -> Total:
        """The total that a policy remembers under a name."""
        if name not in self._totals and (ratio := self._ratio(name)):
            self._totals[name] = ratio
        if name not in self._totals:
            formula = "sum" + name.removeprefix(TOTAL) if name.startswith(TOTAL) else name.removeprefix(_LOG)
            table = self._tabulated(formula, name)
            if not is_sum(table) and table.kind.memory is not Memory.PRODUCT:
                raise ModelError(f"the policy remembers {name}, which is no total such as total(cost).")
            self._note_totals(table)
            self._totals[name] = Total(name, table)
        return self._totals[name]

    def _ratio(self, name: str) -> Ratio | None:
        """A name of the form `total + number * total`. Inside a formula, such a sign leaves no two totals."""
        for sign in _PLUS_MULTIPLE.finditer(name):
            with suppress(ModelError):
                first, base = self.total(name[: sign.start()]), self.total(name[sign.end() :])
                if not (first.table.running_totals or base.table.running_totals):
                    return Ratio(name, first.table, first, base, float(sign[1] + sign[2]))
        return None

    def event(self, name: str) -> Tabulated:
        """The event that a policy remembers under a name."""
        if name not in self.events:
            table = self._tabulated(name, name)
            if not (table.kind.as_written.memory.is_event or table.kind.memory is Memory.PRODUCT):
                raise ModelError(f"the policy remembers {name}, which is no event such as ever(cost > 5).")
            self._note_totals(table)
            self.events[name] = table
        return self.events[name]

    def _tabulated(self, formula: str, name: str) -> Tabulated:
        try:
            term = parse_criterion(formula, self.problem.parameters)
            if isinstance(term, Term):
                return tabulate(term, self.mdp, self.problem.parameters)
            cause = "It is not one term."
        except ModelError as error:
            cause = f"It cannot be worked out from this problem: {error.defects[0]}"
        raise ModelError(f"the policy remembers {name}. {cause}")

    def _quantities(self, table: Tabulated) -> str:
        columns = (*self.mdp.columns, *self.mdp.joined)
        return ", ".join(
            unparse(parse(f"`{it}`" if it in columns else it)) if isinstance(it, str) else text_of(it)
            for it in table.kind.as_written.quantities
        )

    def _spelling(self, table: Tabulated) -> str:
        name = repr(table.term).partition("(")[0]
        return f"{name}({self._quantities(table)})"


def _same_total(first: Tabulated, second: Tabulated) -> bool:
    """Whether two terms on arrays or functions, neither of them a product, add up the same values."""
    apart = any(is_product(table) or table.running_totals for table in (first, second))
    if apart or not np.array_equal(first.weights, second.weights):
        return False
    alike = first.level == second.level and np.array_equal(first.table_of, second.table_of)
    return alike and all(map(np.array_equal, first.tables, second.tables))


def _unused(name: str, taken: Iterable[str]) -> str:
    """The name, numbered if it is taken. A formula ends at #, so the number does not change its meaning."""
    taken = set(taken)
    return next(
        it for k in range(1, len(taken) + 2) if (it := f"{name} #{k}".removesuffix(" #1")) not in taken
    )
