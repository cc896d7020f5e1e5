"""The linear problem on a space, solved by column generation (Dantzig and Wolfe, 1960).

A column is a deterministic plan. It keeps the distribution of each total, so it serves at every threshold.

A product that lies between two points of its axis is shared between them in the backward induction, so that
its mean is kept. The least cost is concave in the running product, so by Jensen's inequality that gives a
lower bound for every policy. The plan itself goes to the nearest point, and is valued with the true factors.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...engine.goals import Goal
from ...engine.memory.axes import Axis, Ratio, is_product, linked
from ...engine.memory.catalogue import Catalogue
from ...engine.memory.events import Measure, distinct, zero_bit
from ...engine.memory.passes import Passes
from ...engine.memory.plans import Plan
from ...engine.memory.space import Space
from ...engine.recursion import Recursion
from ...engine.tolerances import (
    ACCEPTED_ROUNDING,
    ACCEPTED_TOLERANCE,
    COVERED_ROUNDING,
    LEEWAY_IGNORED,
    rounding_share,
)
from ...model.tabulate import Tabulated
from ...model.terms.risk import Costs, QuantileKind, RiskKind, Threshold
from ..master import Master, Mixture
from .nearby import Box

_LARGEST_POWER = 500.0  # a product is cut off at exp of this, which leaves room for its multiplier
_NO_GAIN = 1e-13  # a column that gains less than this share of the Lagrangian's amounts gains only rounding
_ROUGHLY = 0.3  # a problem that will be branched on is solved to this share of its distance from the target
_MOST_ROUNDS = 2000  # a safeguard: a dozen constraints take a few hundred
_POOL, _POOL_POINTS = 30, 1_000_000  # columns carried from one threshold to the next, and their points in all
_VALUING = 15_000.0  # nominal nanoseconds to value a column, besides one for each point
# A plan of more ranges than this is found again from its prices when it is needed, unless it is the last few.
_MOST_KEPT, _LATEST = 200_000, 4
_SMOOTHING, _SMOOTHED_FROM = 0.5, 3  # as for problems with only sums
_OF_GRID_GAP = 0.03  # once multipliers can gain only this share of the gap, a finer grid gains more
_NUDGE = 1e-12  # of a total: more than the rounding of a pass, and less than a gap that is reported as 0
_MENDS = 6  # tries to bring a merged plan back within the limits
_FORWARD, _MASTER = 2.5, 6e5  # the work of a forward pass, in actions of a backward one, and of a master


@dataclass
class Risk:
    """A risk measure whose total is turned so that its upper tail is the bad one."""

    table: Tabulated
    kind: RiskKind
    weights: dict[int, float] = field(default_factory=dict)  # by row, each above 0
    tail_row: int | None = None
    axis: int = 0
    totals: np.ndarray = field(default_factory=lambda: np.zeros(0))  # rising
    error: float = 0.0

    def turned(self, values: np.ndarray) -> np.ndarray:
        """Values by the points of the axis as values by `totals`, or the other way."""
        return values[:: int(self.kind.turn)]


class _Product(NamedTuple):
    """weight · exp(log P − level), in a row."""

    row: int
    table: Tabulated
    weight: float
    level: float


class Column(NamedTuple):
    """A plan's rows without the risk measures, their gross amounts, and each measure's distribution."""

    values: np.ndarray
    gross: np.ndarray
    masses: list[np.ndarray]
    plan: Callable[[], Plan]


class Solved(NamedTuple):
    """A bound, which is infinite if nothing is feasible, and the best mixture found."""

    bound: float
    columns: list[Column]
    mixture: Mixture | None
    values: np.ndarray  # (columns, rows)
    multipliers: np.ndarray  # those of the bound
    converged: bool = False

    @property
    def feasible(self) -> bool:
        """Whether some mixture meets the constraints."""
        return self.mixture is not None and self.mixture.feasible

    def masses(self, r: int) -> np.ndarray:
        """The mixture's distribution for one risk measure."""
        assert self.mixture is not None
        members = zip(self.mixture.weights, self.columns, strict=True)
        return np.sum([weight * column.masses[r] for weight, column in members if weight], axis=0)


class Program:
    """Some goals as rows on some axes. Row 0 is minimized, and the others must be at most 0.

    A `side` of 1 takes each rounded total at its safe end, and -1 at the other, which gives a relaxation.
    `spend` counts work, and may raise to stop.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        goals: Sequence[Goal],
        axes: Sequence[Axis],
        side: int,
        spend: Callable[[float], None],
        start: tuple[int, int] = (0, 0),
    ) -> None:
        self.catalogue, self.goals, self._spend, self._side = catalogue, goals, spend, side
        self._share, axes = rounding_share(catalogue.mdp.horizon), linked(axes)
        self.constant = np.array([goal.direction * goal.offset for goal in goals])
        self.tolerances = np.array([0.0, *(goal.tolerance for goal in goals[1:])])
        self._linear: list[tuple[int, Measure, float]] = []
        self._products: list[_Product] = []
        self._risks: dict[tuple[Tabulated, float], Risk] = {}
        self._stretch: tuple[float, float] | None = None
        for i, goal in enumerate(goals):
            for coefficient, table in goal.parts:
                self._add(i, goal.direction * coefficient, table, axes)
        self.risks = list(self._risks.values())
        self._measures = list(dict.fromkeys(measure for _, measure, _ in self._linear))
        own = [axis for axis in axes if is_product(axis.total.table)]
        base = next((axis.total.base for axis in own if isinstance(axis.total, Ratio)), None)
        zeros = [zero_bit(it.table, axes) for it in (*(axis.total for axis in own), base) if it]
        bits = [*(it.bit for it in self._measures if it.is_event), *zeros]
        tables = [table for goal in goals for _, table in goal.parts]
        split = [axis for axis in own if not axis.exact]
        self.space = Space(catalogue.mdp, axes, distinct(bits), tables, split=split, base=base, start=start)
        self.pool: list[Column] = []
        self._latest: deque[tuple[Callable[[], Plan], Plan]] = deque(maxlen=_LATEST)
        self.proved = -math.inf  # the last bound that `solve` found, which outlasts its being cut short
        self.used: list[np.ndarray] = []  # the multipliers of the last mixture, for a finer program to try

    def _add(self, i: int, weight: float, table: Tabulated, axes: Sequence[Axis]) -> None:
        kind = table.kind
        if isinstance(kind, RiskKind):
            kind = replace(kind, tail="upper" if weight > 0 else "lower") if kind.by_tail else kind
            if (table, kind.turn) not in self._risks:
                self._risks[table, kind.turn] = risk = Risk(table, kind)
                if isinstance(kind, QuantileKind):
                    risk.tail_row, self.constant = len(self.constant), np.append(self.constant, 0.0)
                    self.tolerances = np.append(self.tolerances, kind.tolerance)
            self._risks[table, kind.turn].weights[i] = weight * kind.turn
        elif not is_product(table):
            self._linear.append((i, Measure.on(axes, table, self._side * weight), weight))
        elif not kind.theta:
            self._products.append(_Product(i, table, weight * table.sign, 0.0))
        elif i:  # (exp(θ (entropic − limit)) − 1) / θ has the sign of the excess, and its slope at the limit
            self._products.append(
                _Product(i, table, weight / kind.theta, -kind.theta * self.constant[i] / weight)
            )
            self.constant[i] = -weight / kind.theta
        else:
            slope = weight / kind.theta
            self._products.append(_Product(0, table, slope, 0.0))
            self._stretch, self.constant[0] = (self.constant[0], slope), 0.0

    def prepare(self) -> Program:
        """Lay the terms out, once it is known that the space fits."""
        self.passes = Passes(self.space, self._measures, partial(self._spend, 0.0))
        self.edges = ACCEPTED_TOLERANCE * self.tolerances
        for risk in self.risks:
            risk.axis = self.space.axis_of(self.catalogue.total_of(risk.table).name)
            errors = self.space.axes[risk.axis].errors[-1]
            risk.totals = risk.turned(risk.kind.turn * (self.space.totals(risk.axis) + errors.mean()))
            risk.error = self._side * float(np.ptp(errors)) / 2
            for i, weight in risk.weights.items():
                self.tolerances[i] += bool(i) * self._share * weight * risk.kind.gross(risk.totals)
        actions = len(self.space.mdp.stage(0).action) / self.space.states  # of which a plan takes one
        self.forward_cost = min(_FORWARD / actions, 1.0) * self.space.cost / 2 ** len(self.space.split)
        self.column_cost = self.forward_cost * (1 + len(self._products))
        self._master = Master(self.edges)
        self._products = [
            it._replace(level=it.level - self._side * math.copysign(self.space.slack(it.table), it.weight))
            for it in self._products
        ]
        if self._stretch is not None:
            self._scale_objective()
        return self

    def _scale_objective(self) -> None:
        """Divide an entropic objective's product by its best with no constraint, which brings it near 1."""
        _, table, slope, _ = self._products[0]

        def divide(log: float) -> None:
            assert self._stretch is not None
            self._products[0] = self._products[0]._replace(level=self._products[0].level + log)
            self._stretch = self._stretch[0] + slope * log, slope

        if not table.running_totals:
            return divide(Recursion(table.mdp).log_product(table, math.copysign(1, slope))[0])
        total = self.catalogue.total_of(table)
        divide(total.tilt * float(self.space.totals(self.space.axis_of(total.name)).mean()))
        costs = self.costs_at([it.kind.box(it.totals, it.error)[1] for it in self.risks])
        plan = self.backward(np.eye(1, len(self.constant))[0], costs)[1]
        return divide(self.passes.log_product(plan, table) - self._products[0].level)

    def objective(self, value: float) -> float:
        """The objective that is minimized, in the user's units, given row 0."""
        if self._stretch is None or not math.isfinite(value):
            return value
        constant, slope = self._stretch
        if value / slope > math.exp(-_LARGEST_POWER):
            return constant + slope * math.log(value / slope)
        return min(-math.inf * slope, constant - slope * _LARGEST_POWER)  # the product may have underflowed

    def row(self, objective: float) -> float:
        """Row 0, given the objective."""
        if self._stretch is None or not math.isfinite(objective):
            return objective
        constant, slope = self._stretch
        return slope * math.exp(min((objective - constant) / slope, _LARGEST_POWER))

    def rate(self, value: float) -> float:
        """The change of the objective for one unit of row 0."""
        return 1.0 if self._stretch is None else self._stretch[1] / value

    def costs_at(self, thresholds: Sequence[Threshold]) -> list[Costs]:
        """What the risk measures cost at some thresholds."""
        return [it.kind.at(at, it.totals, it.error) for it, at in zip(self.risks, thresholds, strict=True)]

    def backward(self, multipliers: np.ndarray, costs: Sequence[Costs]) -> tuple[np.ndarray, Plan]:
        """The least Lagrangian from each starting point, with every addend lowered to cover rounding."""
        space, share = self.space, COVERED_ROUNDING * self._share
        self._spend(space.cost)
        prices, lowering = np.zeros((2, space.mdp.horizon + 1, len(self._measures)))
        for i, measure, weight in self._linear:
            at = self._epochs(i, measure), self._measures.index(measure)
            prices[at] += multipliers[i] * weight
            lowering[at] += share * multipliers[i] * abs(weight)
        last, valid = np.zeros((space.layers, space.width)), True
        for risk, own in zip(self.risks, costs, strict=True):
            weight = sum(multipliers[i] * weight for i, weight in risk.weights.items())
            # Many plans tie on a tail. This lowers the costs a little, most where the total is best.
            nudge = _NUDGE * (risk.totals - risk.totals[-1]) * bool(risk.kind.level)
            amounts = weight * (own.value - share * np.abs(own.value) + nudge * (own.tail is None))
            if own.tail is not None:
                amounts = amounts + multipliers[risk.tail_row] * (
                    own.tail
                    - share * np.abs(own.tail)
                    + nudge * abs(own.tail[0]) / (np.ptp(risk.totals) or 1.0)
                )
            last += space.spread(risk.axis, risk.turned(amounts))
        for i, table, weight, level in self._products:
            powers = self._logs(table) - level
            valid &= multipliers[i] * weight >= 0 or powers.max() <= _LARGEST_POWER
            amounts = (
                multipliers[i] * (weight - share * abs(weight)) * np.exp(powers.clip(max=_LARGEST_POWER))
            )
            last += space.unsettled(zero_bit(table, space.axes))[:, None] * amounts
        least, plan = self.passes.backward(prices, lowering, last)
        constant = multipliers @ (self.constant - share * np.abs(self.constant))
        return least + (constant if valid else -math.inf), plan

    def _logs(self, table: Tabulated) -> np.ndarray:
        """The logarithm of a product in each column at the horizon, but for what weighs the outcomes."""
        space, logs = self.space, np.zeros(self.space.width)
        for k, axis in enumerate(space.axes):
            if axis.total.table is table:
                logs = space.spread(k, axis.total.tilt * space.totals(k))
        return logs + space.weighing[1] if space.weighing else logs

    def _epochs(self, i: int, measure: Measure) -> slice:
        epoch = self.goals[i].epoch
        return slice(epoch, epoch + 1) if epoch is not None and measure.table.by_epoch else slice(None)

    def column(self, plan: Plan, again: Callable[[], Plan] | None = None) -> Column:
        """A plan's exact values. `again` can find it once more."""
        self._spend(self.column_cost)
        flow, logs = self.passes.with_products(plan, list(dict.fromkeys(it.table for it in self._products)))
        values, gross = self.constant.copy(), np.zeros(len(self.constant))
        for i, measure, weight in self._linear:
            at = self._epochs(i, measure), self._measures.index(measure)
            values[i] += weight * flow.values[at].sum()
            gross[i] += abs(weight) * flow.gross[at].sum()
        for i, table, weight, level in self._products:
            amount = weight * math.exp(min(logs[table] - level, _LARGEST_POWER))
            values[i], gross[i] = values[i] + amount, gross[i] + abs(amount) * (not (i and table.kind.theta))
        masses = [risk.turned(self.space.marginal(risk.axis, flow.last)) for risk in self.risks]
        if again is None or sum(len(epoch.pairs) for epoch in plan) <= _MOST_KEPT:
            return Column(values, gross, masses, lambda: plan)
        self._latest.append((again, plan))
        return Column(values, gross, masses, partial(self._recalled, again))

    def _recalled(self, again: Callable[[], Plan]) -> Plan:
        if not any(known is again for known, _ in self._latest):
            self._latest.append((again, again()))
        return next(plan for known, plan in self._latest if known is again)

    def values(self, column: Column, costs: Sequence[Costs]) -> np.ndarray:
        """A column's rows. A constraint's is 0 where it differs from 0 only by rounding."""
        values, gross = column.values.copy(), column.gross.copy()
        for risk, own, masses in zip(self.risks, costs, column.masses, strict=True):
            mean = masses @ own.value
            for i, weight in risk.weights.items():
                values[i], gross[i] = values[i] + weight * mean, gross[i] + weight * abs(mean)
            if own.tail is not None:
                values[risk.tail_row] += masses @ own.tail
        values[1:] *= np.abs(values[1:]) > ACCEPTED_ROUNDING * self._share * gross[1:]
        return values

    def _mixture(self, values: np.ndarray) -> Mixture:
        if values.shape[1] == 1:
            return Mixture(np.eye(1, len(values), int(values.argmin()))[0], np.ones(1), float(values.min()))
        self._spend(_MASTER)
        return self._master.best(values)

    def solve(
        self, costs: Sequence[Costs], target: float, precision: float, *, rough: bool = False
    ) -> Solved:
        """Generate columns until the bound reaches a target, or is within a share of the objective."""
        count, points = len(self.constant), 1 + sum(len(risk.totals) for risk in self.risks)
        columns = self.pool[-max(min(_POOL, _POOL_POINTS // points), 2 * count) :]
        self._spend(len(columns) * (_VALUING + points))
        values = np.array([self.values(column, costs) for column in columns]).reshape(-1, count)
        mixed = self._mixture(values) if columns else None
        on_grid = bool(self.space.split) and not self.risks  # then no number of columns closes the gap
        box = Box() if on_grid and self.used else None
        hints = [] if columns else self.used[-1:] if box else [np.eye(1, count)[0], *self.used]
        bound, centre, converged, smoothed = -math.inf, np.eye(1, count)[0], False, False
        priced: list[np.ndarray] = [centre] * len(columns)
        for _ in range(_MOST_ROUNDS):
            hinted = bool(hints) or mixed is None
            multipliers = hints.pop() if hinted or mixed is None else mixed.multipliers
            multipliers = multipliers + smoothed * _SMOOTHING * (centre - multipliers)
            if box and not hinted:
                edge = box.edge(centre, multipliers, np.abs(self.constant) + columns[-1].gross)
                multipliers, hinted = (multipliers, False) if edge is None else (edge, True)
            (least,), plan = self.backward(multipliers, costs)
            leeway = float(multipliers @ self.tolerances)
            if multipliers[0] == 0 and least > leeway:
                return Solved(math.inf, columns, None, values, multipliers)
            proved = least - max(leeway - LEEWAY_IGNORED * abs(least), 0.0)
            if multipliers[0] > 0 and proved > bound:
                self.proved, bound, centre = proved, proved, multipliers
            if bound >= target:
                break
            columns.append(self.column(plan, partial(self._again, multipliers, costs)))
            values, priced = np.vstack((values, self.values(columns[-1], costs))), [*priced, multipliers]
            noise = _NO_GAIN * float(
                multipliers @ (np.abs(values[-1]) + columns[-1].gross + np.abs(self.constant))
            )
            gains = (
                mixed is None
                or (values[:-1] @ mixed.multipliers).min() - values[-1] @ mixed.multipliers > noise
            )
            if gains or mixed is None:
                mixed = self._mixture(values)
            else:
                mixed = mixed._replace(weights=np.append(mixed.weights, 0.0))
            if hints:
                continue
            if mixed.feasible:
                size, left = (
                    abs(self.objective(mixed.value) / self.rate(mixed.value or 1.0)),
                    mixed.value - bound,
                )
                converged = left <= precision * size + noise
                if converged or (rough and left <= _ROUGHLY * min(target - mixed.value, _ROUGHLY * size)):
                    break
                if on_grid and mixed.value - (values @ centre).min() <= _OF_GRID_GAP * left < math.inf:
                    break
            if count == 1 or not (gains or smoothed or hinted):
                converged = mixed.feasible and not self.space.split
                break
            smoothed = mixed.feasible and gains and count > _SMOOTHED_FROM and bound > -math.inf
        if mixed is not None:
            self.pool = [columns[k] for k in np.argsort(mixed.weights > 0, kind="stable")]
            self.used = [priced[k] for k in np.flatnonzero(mixed.weights)]
            self.used += [mixed.multipliers] * (on_grid and mixed.feasible)
        return Solved(bound, columns, mixed, values, centre, converged)

    def _again(self, multipliers: np.ndarray, costs: Sequence[Costs]) -> Plan:
        return self.backward(multipliers, costs)[1]

    def narrowed(self, solved: Solved, costs: Sequence[Costs]) -> Solved:
        """A mixture of two plans as one of two that differ in a single cell, so that only it randomizes.

        One plan holds up to some cell and the other from there on. Bisection finds the cell at which the
        constraint that binds changes its sign. Both plans are nearly best for its multiplier, and so is this.
        """
        assert solved.mixture is not None
        ends = [solved.columns[k] for k in np.flatnonzero(solved.mixture.weights)]
        row, (late, early) = 1 + int(solved.mixture.multipliers[1:].argmax()), (end.plan() for end in ends)
        width, cells = self.space.width, self.space.layers * self.space.states * self.space.width
        low, high, over = 0, len(late) * cells, self.values(ends[0], costs)[row] > 0
        while high - low > 1:
            t, cell = divmod(middle := (low + high) // 2, cells)
            column = self.column([*early[:t], early[t].spliced(late[t], cell, width), *late[t + 1 :]])
            if (self.values(column, costs)[row] > 0) == over:
                low, ends[0] = middle, column
            else:
                high, ends[1] = middle, column
        values = np.array([self.values(column, costs) for column in ends])
        return solved._replace(columns=ends, values=values, mixture=self._mixture(values))

    def merged(self, solved: Solved, costs: Sequence[Costs]) -> Plan:
        """One plan that does what a mixture does.

        That keeps all but the true products, which a plan knows only roughly. Where one then passes its
        limit, the mixture is chosen again with the limit tightened by as much.
        """
        mixed, margins, plan = solved.mixture, np.zeros(len(self.constant)), []
        for attempt in range(_MENDS):
            assert mixed is not None
            used = np.argsort(-mixed.weights, kind="stable")[: np.count_nonzero(mixed.weights)]
            self._spend((self.forward_cost + self.space.cost / 2) * (len(used) - 1))
            plan = self.passes.merged([solved.columns[k].plan() for k in used], mixed.weights[used].tolist())
            if len(used) == 1 or not self.space.split:
                break
            excess = self.values(self.column(plan), costs)
            if (excess <= self.edges)[1:].all():
                break
            margins[1:] += np.maximum(excess[1:], 0) * (1.1 + attempt)
            if not (mixed := self._mixture(solved.values + margins)).feasible:
                break
        return plan
