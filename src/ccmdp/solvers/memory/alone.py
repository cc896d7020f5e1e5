"""Shortcuts for a problem with no constraint."""

from __future__ import annotations

import heapq
import math

import numpy as np

from ...engine.memory.evaluation import markov_evar, tilted
from ...engine.memory.plans import ranges_of
from ...engine.recursion import Recursion
from ...engine.tolerances import COVERED_ROUNDING, rounding_share
from ...model.terms.risk import EVaRKind
from .best import Best
from .program import Program

_LOG_OUTCOME, _CALL = 12.0, 150_000.0  # nominal nanoseconds of an induction in logarithms
_MOST_RETRIES = 20


def solve_evar(best: Best) -> None:
    """An entropic value at risk alone, whose best policy is Markov (Hau, Petrik and Ghavamzadeh, 2023).

    It is the least over s of f(s) + s · surprise, where f(s) is the best entropic risk at θ = 1 / s. Since f
    falls, f(high) + low · surprise is a bound for all s from low to high.
    """
    goal, recursion = best.goals[0], Recursion(best.catalogue.mdp)
    ((coefficient, table),) = goal.parts
    kind = table.kind
    assert isinstance(kind, EVaRKind)
    total, weight, sizes = best.catalogue.total_of(table), abs(coefficient), recursion.sizes
    share, (least, most) = COVERED_ROUNDING * rounding_share(sizes.horizon), kind.scales(total.spread)

    def bound(scale: float) -> float:
        """The objective without the surprise. A scale that promises a better policy is followed up."""
        best.spend(_CALL + _LOG_OUTCOME * sizes.horizon * sizes.outcomes)
        risk, rules = tilted(recursion, table, scale, 1.0)
        value = goal.direction * goal.offset + weight * risk
        for _ in range(
            _MOST_RETRIES if value + weight * scale * kind.surprise < best.value - best.rounding else 0
        ):
            if not best.offer(rules):
                break
            rules = tilted(recursion, table, markov_evar(recursion, total, table, rules)[1], 1.0)[1]
        return value - share * weight * (abs(risk) + scale)

    best.offer(tilted(recursion, table, most, 1.0)[1])
    heap = [(top := bound(most), 0.0, most, top)]
    while heap[0][0] < best.target and heap[0][2] - heap[0][1] > least:
        best.raise_bound(heap[0][0])
        _, low, high, at_high = heapq.heappop(heap)
        at_middle = bound(middle := (low + high) / 2)
        heapq.heappush(heap, (at_middle + weight * low * kind.surprise, low, middle, at_middle))
        heapq.heappush(heap, (at_high + weight * middle * kind.surprise, middle, high, at_high))
    best.raise_bound(heap[0][0])


def solve_unconstrained(best: Best, program: Program) -> bool:
    """Solve by one backward induction, if that is enough. Returns whether it was.

    With one CVaR, the cost at a threshold u is u plus a function of Z − u. So an axis that starts at −u
    serves every threshold at once (Bäuerle and Ott, 2011).
    """
    space, risks = program.space, program.risks
    if len(program.constant) > 1:
        return False
    if not risks and all(axis.exact for axis in space.axes):
        (least,), plan = program.prepare().backward(np.ones(1), [])
        best.raise_bound(program.objective(least))
        best.offer(ranges_of(plan, space, best.catalogue))
        return True
    shared = len(space.axes) > 1 or any(table.running_totals for _, table in best.goals[0].parts)
    if len(risks) != 1 or not risks[0].kind.by_excess or shared:
        return False
    ends = space.windows[-1][:, space.reached[-1]] + space.origins[0]
    first, last = -int(ends.max()), -int(ends.min())
    wide = Program(best.catalogue, best.goals, space.axes, -1, best.spend, (first, last))
    if wide.space.cost == math.inf:
        return False
    (risk,) = wide.prepare().risks
    at_zero = risk.kind.turn * space.axes[0].errors[-1].mean() + risk.error  # what the point 0 stands for
    least, plan = wide.backward(np.ones(1), wide.costs_at([(at_zero,)]))
    thresholds = -risk.kind.turn * risk.weights[0] * space.axes[0].values(np.arange(first, last + 1))
    least += thresholds - COVERED_ROUNDING * rounding_share(space.mdp.horizon) * np.abs(thresholds)
    best.raise_bound(float(least.min()))
    best.offer(ranges_of(plan, wide.space, best.catalogue, -(first + int(least.argmin()))))
    return True
