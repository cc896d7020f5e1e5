"""Branch and bound on the thresholds of the risk measures. With none, it is one linear problem.

A node is a box of thresholds. Its bound holds for every policy whose own best thresholds lie in the box, and
the thresholds that suit its mixture best are tried for a policy. The node with the least bound is next.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...engine.memory.plans import ranges_of
from ...engine.tolerances import EXACT_GAP
from ...model.range_policy import Ranges
from ...model.terms.risk import Costs, Threshold
from ..run import Prices
from .best import Best
from .program import Program, Risk, Solved

Box = tuple[tuple[Threshold, Threshold], ...]
"""For each risk measure, the low and the high corner."""

_NARROWEST = 1e-13  # of the totals' range: a box this narrow is not split
_UNDERSTATED = 1e-10  # of a measure's gross amount: less is rounding
_MOST_RETRIES = 8  # of a policy's own thresholds, each of which is at least as good as the last
_PURIFYING, _ALWAYS_PURIFIED = 60, 1e9  # the passes that it takes, and nominal nanoseconds that are not felt
_WORK_A_SECOND = 3e8  # nominal nanoseconds that forward passes on a large space surely get through
_LEAST_WEIGHT, _BINDING = 1e-9, 1e3  # a member of a mixture, and the tolerances within which a row binds


class Thresholds:
    """One search, with bounds from a relaxed program and policies from a safe one, which may be the same."""

    def __init__(self, best: Best, relaxed: Program, safe: Program) -> None:
        self.best, self.relaxed, self.safe = best, relaxed, safe
        self._tried: set[tuple[Threshold, ...]] = set()
        self._root: Box = tuple(it.kind.box(it.totals, it.error) for it in relaxed.risks)

    def search(self) -> None:
        """Go on until the gap is met, or until a box that cannot be split holds the bound down."""
        best, order, closed = self.best, itertools.count(), math.inf
        heap: list[tuple[float, int, Box]] = [(best.bound, next(order), self._root)]
        while heap and heap[0][0] < best.target:
            bound, _, box = heapq.heappop(heap)
            solved, costs = self._bound(box)
            bound = max(bound, self.relaxed.objective(solved.bound))
            best.raise_bound(min(bound, closed, heap[0][0] if heap else math.inf))
            halves = self._halves(box, solved, costs) if bound < best.target else []
            if solved.feasible and (bound < best.target or not box):
                self._look_for_policy(solved, costs, is_leaf=not halves)
            for half in halves:
                heapq.heappush(heap, (bound, -next(order), half))
            if not halves:
                closed = min(closed, bound)
            if closed < best.target and self.relaxed is not self.safe:
                return  # finer axes follow
            if best.policy is not None and best.bound >= closed:
                return

    def _bound(self, box: Box) -> tuple[Solved, Sequence[Costs]]:
        """The relaxation of a box."""
        program, best, sides = self.relaxed, self.best, zip(self.relaxed.risks, box, strict=True)
        costs = [it.kind.within(*ends, it.totals, it.error) for it, ends in sides]
        rough = any(self._widths(r, box).any() for r in range(len(box)))
        try:
            solved = program.solve(costs, program.row(best.target), best.precision, rough=rough)
        finally:
            if not box:
                best.raise_bound(program.objective(program.proved))
        if solved.bound == math.inf:
            weights = zip(program.goals[1:], solved.multipliers[1:], strict=False)
            best.conflict |= {goal.name for goal, weight in weights if weight > 0}
        return solved, costs

    def _widths(self, r: int, box: Box) -> np.ndarray:
        """The sides of one measure's box, as shares of the totals' range. Those not worth splitting are 0."""
        risk, (low, high) = self.relaxed.risks[r], box[r]
        span, widths = np.ptp(risk.totals) or 1.0, np.subtract(high, low)
        least = max(_NARROWEST * span * (not risk.kind.on_lattice), abs(risk.error) / 2)
        return widths * (widths > least) / span

    def _halves(self, box: Box, solved: Solved, costs: Sequence[Costs]) -> list[Box]:
        """Split the widest side, among the measures that the relaxation understates if there are any."""
        sides = []
        for r, risk in enumerate(self.relaxed.risks):
            understated = solved.feasible and _understated(risk, solved.masses(r), costs[r])
            sides += [(understated, width, r, k) for k, width in enumerate(self._widths(r, box)) if width]
        if not sides:
            return []
        _, _, r, k = max(sides)
        risk, (low, high) = self.relaxed.risks[r], box[r]
        below = above = (low[k] + high[k]) / 2
        if risk.kind.on_lattice:
            points = risk.totals + risk.error
            middle = (np.searchsorted(points, low[k]) + np.searchsorted(points, high[k])) // 2
            below, above = points[middle], points[middle + 1]
        halves = ((*low[:k], above, *low[k + 1 :]), high), (low, (*high[:k], below, *high[k + 1 :]))
        return [(*box[:r], half, *box[r + 1 :]) for half in halves]

    def _look_for_policy(self, solved: Solved, costs: Sequence[Costs], *, is_leaf: bool) -> None:
        best, safe = self.best, self.safe
        if safe is self.relaxed and is_leaf and all(it.kind.on_lattice for it in safe.risks):
            self._offer(solved, costs)
        if safe is self.relaxed and not safe.risks:
            return
        for attempt in range(_MOST_RETRIES):
            thresholds = tuple(
                it.kind.best(it.totals, solved.masses(r), it.error) for r, it in enumerate(safe.risks)
            )
            costs = safe.costs_at(thresholds)
            if thresholds in self._tried or not (attempt or is_leaf or self._promises(solved, costs)):
                return
            self._tried.add(thresholds)
            before, safe.used = best.value, safe.used or self.relaxed.used
            solved = safe.solve(costs, safe.row(best.value), best.precision)
            if not self._offer(solved, costs) or before - best.value <= best.precision * abs(best.value):
                return

    def _promises(self, solved: Solved, costs: Sequence[Costs]) -> bool:
        """Whether a relaxation's mixture, at its true risk, beats the incumbent."""
        assert solved.mixture is not None
        members = zip(solved.mixture.weights, solved.columns, strict=True)
        value = sum(weight * self.safe.values(column, costs)[0] for weight, column in members if weight)
        return self.safe.objective(value) < self.best.target

    def _offer(self, solved: Solved, costs: Sequence[Costs]) -> bool:
        best, safe = self.best, self.safe
        if (
            solved.mixture is None
            or not solved.feasible
            or safe.objective(solved.mixture.value) >= best.value
        ):
            return False
        policy = ranges_of(safe.merged(solved, costs), safe.space, best.catalogue)
        if better := best.offer(policy, self._prices(solved)):
            pair = np.count_nonzero(solved.mixture.weights) == 2 and (policy.probability < 1).sum() > 2
            seconds = math.inf if best.run.seconds_left is None else best.run.seconds_left
            allowed = min(max(best.work_done, _ALWAYS_PURIFIED), _WORK_A_SECOND * seconds)
            affordable = _PURIFYING * safe.column_cost < allowed
            best.purer = partial(self._purer, solved, costs) if pair and affordable else None
        return better

    def _purer(self, solved: Solved, costs: Sequence[Costs]) -> Ranges | None:
        narrow = self.safe.narrowed(solved, costs)
        return (
            ranges_of(self.safe.merged(narrow, costs), self.safe.space, self.best.catalogue)
            if narrow.feasible
            else None
        )

    def _prices(self, solved: Solved) -> Prices:
        """The multipliers, where they are the slopes: at a vertex that is not degenerate, or if all are 0."""
        program, mixed = self.safe, solved.mixture
        assert mixed is not None
        closed = mixed.value - solved.bound <= EXACT_GAP * (
            abs(mixed.value) + np.abs(solved.values[:, 0]).max()
        )
        if self.best.finer or not closed or any(it.kind.by_tail for it in program.risks):
            return {}
        binding = (mixed.weights @ solved.values >= -_BINDING * program.tolerances)[1:]
        if mixed.multipliers[1:].any() and np.count_nonzero(mixed.weights > _LEAST_WEIGHT) <= binding.sum():
            return {}
        prices: dict[tuple[str, int | None], float] = {}
        rate = -program.goals[0].direction * program.rate(mixed.value)
        for goal, multiplier in zip(program.goals[1:], mixed.multipliers[1:], strict=True):
            for key in {(goal.name, None), (goal.name, goal.epoch)}:
                prices[key] = prices.get(key, 0.0) + float(rate * goal.direction * multiplier)
        return prices


def _understated(risk: Risk, masses: np.ndarray, costs: Costs) -> bool:
    """Whether a distribution's true risk is more than its relaxed cost, by more than rounding."""
    own = risk.kind.at(risk.kind.best(risk.totals, masses, risk.error), risk.totals, risk.error)
    return bool(masses @ own.value - masses @ costs.value > _UNDERSTATED * risk.kind.gross(risk.totals))
