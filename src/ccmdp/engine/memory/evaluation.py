"""The exact value of a policy that remembers numbers, and of terms on running totals under any policy.

Where a total has to be rounded, a term is known only within a bracket, and its *safe* end is given: the one
that is worse for the objective, or nearer to breaking the constraint.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from ...model.errors import ModelError
from ...model.frozen import FrozenMap
from ...model.problem import Problem
from ...model.range_policy import Counter, Ranges
from ...model.rules import Rules, rules_from_weights
from ...model.solution import Evaluation, TermValue
from ...model.tabulate import Tabulated
from ...model.terms import Expectation
from ...model.terms.risk import EVaRKind, RiskKind
from ..evaluation import Evaluator, as_one
from ..goals import Goal, by_name
from ..recursion import Recursion
from ..tolerances import LARGEST_LOG
from .axes import Axis, Total, is_product, linked
from .catalogue import Catalogue
from .events import Bit, Measure, distinct
from .passes import Flow, Passes
from .plans import breaks_of, plan_of_ranges, plan_of_rules
from .resolution import finest
from .space import Space

_MOST_EXACT, _MOST_ROUNDED = 3e10, 1e9  # nominal nanoseconds of a pass, on the lattices and off them
_GOLDEN, _NARROWINGS = (math.sqrt(5) - 1) / 2, 40  # leave 1e-7 of log s, and its square of the value


class Placed:
    """A policy on a space that holds what it remembers, and what some terms and other totals need.

    `sides` holds each term with the side of its bracket that is wanted, and `whole` the totals whose whole
    distribution is. `work` limits the nominal nanoseconds of a pass, by rounding the totals.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        policy: Rules | Ranges,
        sides: Sequence[tuple[Tabulated, float]] = (),
        whole: Sequence[Total] = (),
        work: float | None = None,
    ) -> None:
        mdp, ranges = catalogue.mdp, policy if isinstance(policy, Ranges) else None
        own_bits = [Bit.named(name, catalogue) for name in ranges.events] if ranges else []
        counters = [(catalogue.total(name), step) for name, step in ranges.counters] if ranges else []
        for total in (total for total, step in counters if step is None and total.lattice is None):
            raise ModelError(
                f"the policy remembers {total.name}, whose addends have no common step. Say how it rounds "
                f"them, with a heading such as '{Counter(total.name, Fraction(1, 100)).heading}'."
            )
        tables = [table for table, _ in sides if table.running_totals or not is_product(table)]
        linear = [(table, side) for table, side in sides if not (is_product(table) or _is_risk(table))]
        given = {total.name: Axis(total, step) for total, step in counters if step is not None}
        needed = [
            *(total for total, _ in counters),
            *catalogue.totals_of(tables + [it.table for it in own_bits]),
        ]
        needed += [catalogue.total(name) for it in (*needed, *whole) for name in it.table.running_totals]
        names = list(dict.fromkeys(total.name for total in [*needed, *whole]))
        free = [total for total in dict.fromkeys([*needed, *whole]) if total.name not in given]
        breaks = breaks_of(ranges, mdp.horizon) if ranges else None
        if whole:
            breaks = np.tile([-np.inf, np.inf], (mdp.horizon + 1, 1))

        def build(chosen: list[Axis]) -> Space:
            axes = linked([({axis.total.name: axis for axis in chosen} | given)[name] for name in names])
            measures = [Measure.on(axes, *pair) for pair in linear]
            bits = distinct([*own_bits, *(it.bit for it in measures if it.is_event)])
            return Space(mdp, axes, bits, tables, breaks=breaks)

        exact = all(total.lattice is not None for total in free)
        self.space = space = finest(build, free, math.inf, work or (_MOST_EXACT if exact else _MOST_ROUNDED))
        self.plan = (
            plan_of_ranges(policy, space) if isinstance(policy, Ranges) else plan_of_rules(mdp, policy)
        )
        self.passes = Passes(space, list(dict.fromkeys(Measure.on(space.axes, *pair) for pair in linear)))

    @cached_property
    def flow(self) -> Flow:
        """The forward pass."""
        return self.passes.forward(self.plan)

    def distribution(self, total: Total) -> tuple[np.ndarray, np.ndarray, float]:
        """The rising totals at the horizon, their probabilities, and how far each total may be off."""
        k = self.space.axis_of(total.name)
        errors, masses = self.space.axes[k].errors[-1], self.space.marginal(k, self.flow.last)
        return self.space.totals(k)[masses > 0] + errors.mean(), masses[masses > 0], float(np.ptp(errors)) / 2


def _is_risk(table: Tabulated) -> bool:
    return table.kind.expectation is Expectation.RISK


def is_markov_evar(table: Tabulated) -> bool:
    """Whether a term is an entropic value at risk that inductions over the states alone can find."""
    return isinstance(table.kind, EVaRKind) and not table.running_totals


def markov_rules(problem: Problem, policy: Rules | Ranges) -> Rules:
    """The Markov rules that take each action in each state as often as a policy does."""
    if isinstance(policy, Rules):
        return policy
    mdp = problem.indexed.mdp
    return rules_from_weights(
        map(mdp.stage, range(mdp.horizon)), Placed(Catalogue(problem), policy).flow.pairs
    )


def tilted(recursion: Recursion, table: Tabulated, scale: float, how: Rules | float) -> tuple[float, Rules]:
    """s · log E exp(Z / s), for the total of a risk measure turned so that its upper tail is the bad one."""
    kind = table.kind
    assert isinstance(kind, RiskKind)
    log, rules = recursion.log_product(replace(table, weights=table.weights * (kind.turn / scale)), how)
    return scale * log, rules


def markov_evar(recursion: Recursion, total: Total, table: Tabulated, rules: Rules) -> tuple[float, float]:
    """An entropic value at risk, turned, and its s. Golden-section search finds it with nothing rounded."""
    kind = table.kind
    assert isinstance(kind, EVaRKind)

    def value(log_scale: float) -> float:
        return tilted(recursion, table, math.exp(log_scale), rules)[0] + math.exp(log_scale) * kind.surprise

    least, most = kind.scales(total.spread)
    low, high = math.log(least), math.log(most)
    inner = low + _GOLDEN * (high - low)
    best = value(inner)
    for _ in range(_NARROWINGS):  # `inner` is always the point nearer to `high`, whichever end that is
        other = high - _GOLDEN * (high - low)
        if (found := value(other)) < best:
            low, high, inner, best = low, inner, other, found
        else:
            low, high = high, other
    # As s vanishes the term tends to the worst total, which it never passes.
    return min(best, tilted(recursion, table, least, rules)[0]), math.exp(inner)


class Valuation:
    """Some goals under one policy. The terms that need no memory are left to the plain evaluator."""

    def __init__(self, catalogue: Catalogue, policy: Rules | Ranges, goals: Sequence[Goal]) -> None:
        self.catalogue, self.goals = catalogue, goals
        self.plain = Evaluator(policy, Recursion(catalogue.mdp)) if isinstance(policy, Rules) else None
        sides = dict.fromkeys(
            pair for goal in goals for pair in safe_sides(goal).items() if not self._is_plain(pair[0])
        )
        self._placed = Placed(catalogue, policy, list(sides)) if sides else None
        self._known: dict[tuple[Tabulated, float], tuple[np.ndarray, np.ndarray]] = {}

    @property
    def cost(self) -> float:
        """The nominal nanoseconds of its pass over what is remembered."""
        return self._placed.space.cost if self._placed else 0.0

    def _is_plain(self, table: Tabulated) -> bool:
        """Whether the passes over states alone can find a term."""
        return self.plain is not None and (not table.needs_totals or is_markov_evar(table))

    def evaluator(self, goal: Goal) -> Evaluator:
        """An evaluator for one goal, which knows the safe side of each of its terms."""
        sides = safe_sides(goal)
        return _Sided(self.catalogue.mdp.horizon, lambda table, epoch: self._term(table, sides[table], epoch))

    def _term(self, table: Tabulated, side: float, epoch: int | None) -> tuple[float, float]:
        """A term's value and its gross amount."""
        if self.plain is not None and not table.needs_totals:
            return self.plain.term(table, epoch), abs(self.plain.term(table.unsigned, epoch))
        if (table, side) not in self._known:
            self._known[table, side] = self._computed(table, side)
        value, gross = (it[epoch] if table.by_epoch else math.fsum(it) for it in self._known[table, side])
        return (min(float(value), 1.0) if table.kind.is_probability else float(value)), float(gross)

    def _computed(self, table: Tabulated, side: float) -> tuple[np.ndarray, np.ndarray]:
        kind, placed = table.kind, self._placed
        if self.plain is not None and isinstance(kind, RiskKind) and is_markov_evar(table):
            total = self.catalogue.total_of(table)
            value = kind.turn * markov_evar(self.plain.recursion, total, table, self.plain.rules)[0]
            return np.array([value]), np.array([abs(value) + total.spread])
        assert placed is not None
        if isinstance(kind, RiskKind):
            z, p, error = placed.distribution(self.catalogue.total_of(table))
            return np.array([kind.value(z, p, side * error)]), np.array([kind.gross(z)])
        if is_product(table):
            log = placed.passes.log_product(placed.plan, table)
            log += side * math.copysign(placed.space.slack(table), kind.theta or 1.0)
            size = math.inf if log > LARGEST_LOG else math.exp(log)
            return np.array([log / kind.theta if kind.theta else table.sign * size]), np.array([size])
        m = placed.passes.measures.index(Measure.on(placed.space.axes, table, side))
        return placed.flow.values[:, m], placed.flow.gross[:, m]

    def evaluation(self) -> Evaluation:
        """The objective and each constraint."""
        objective, first = self.goals[0].criterion, self.evaluator(self.goals[0])
        constraints = {
            name: as_one([self.evaluator(goal).constraint(goal) for goal in goals])
            for name, goals in by_name(self.goals[1:]).items()
        }
        terms = tuple(TermValue(str(table.term), c, first.term(table)) for c, table in objective.parts)
        tables = (
            table for goal in self.goals for _, table in goal.criterion.parts if not self._is_plain(table)
        )
        names = {total.name for total in self.catalogue.totals_of(tables)}
        axes = self._placed.space.axes if self._placed else ()
        steps = {it.total.name: float(it.step) for it in axes if not it.exact and it.total.name in names}
        return Evaluation(first.criterion(objective), FrozenMap(constraints), terms, FrozenMap(steps) or None)


def safe_sides(goal: Goal) -> dict[Tabulated, float]:
    """The safe side of each term of a goal, and of the complement of each probability."""
    weights: dict[Tabulated, float] = {}
    for coefficient, table in goal.criterion.parts:
        weights[table] = weights.get(table, 0.0) + goal.direction * coefficient
    sides = {table: 1.0 if weight >= 0 else -1.0 for table, weight in weights.items()}
    return sides | {table.complement: -side for table, side in sides.items() if table.kind.is_probability}


class _Sided(Evaluator):
    """The rules of the plain evaluator, on values and gross amounts that come from elsewhere."""

    def __init__(self, horizon: int, term: Callable[[Tabulated, int | None], tuple[float, float]]) -> None:
        self.horizon, self._term = horizon, term

    def _computed(self, table: Tabulated, epoch: int | None) -> float:
        return self._term(table, epoch)[0]

    def _gross(self, table: Tabulated, epoch: int | None) -> float:
        return self._term(table, epoch)[1]
