"""The multipliers of a proximal step, by a projected Newton method on the step's dual.

The dual is concave and piecewise quadratic in λ, and its gradient is the linearized constraints' values.
Evaluating it means projecting each open rule on the simplex, which is done by the method of Michelot (1986),
"A finite algorithm for finding the projection of a point onto the canonical simplex of Rⁿ", Journal of
Optimization Theory and Applications 50. Entry 0 of each vector is the objective's, whose multiplier stays.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .jit import inlined, kernel

_MOST_EVALUATIONS = 120  # a safeguard against cycling through rounding
_SOLVED = 1e-13  # a residual is rounding when it is this share of the numbers that were added to make it
_FLAT_ENOUGH = 0.1  # a line search ends when the slope has fallen to this share of its first value
_LEAST_SHARE, _MOST_SHARE = 0.2, 0.8  # a secant step stays this far inside its bracket, so that it shrinks
_RIDGE, _LEAST_PIVOT = 1e-12, 1e-300  # a relative and an absolute addition that keep the system regular
_FLAT_CURVATURE = 1e-3  # where the dual is linear, a step is 1000 box widths, for the line search to cut


class OpenRules(NamedTuple):
    """The rules that may still change. Their actions lie end to end."""

    starts: np.ndarray  # (rules + 1,): where each rule's actions begin
    weights: np.ndarray  # (rules,)
    scores: np.ndarray  # (actions,): d − η q·λ at the present λ
    advantages: np.ndarray  # (actions, 1 + K): q
    probabilities: np.ndarray  # (actions,): the result


class _Newton(NamedTuple):
    """The state of Newton's method. Each vector has an entry for each criterion."""

    shift: np.ndarray  # of λ
    change: np.ndarray  # of each criterion, under the step at that λ
    gross: np.ndarray  # the same sum in absolute values
    residual: np.ndarray  # the linearized constraints, which are the dual's gradient
    origin: np.ndarray  # the shift at which the line search began
    direction: np.ndarray
    scratch: np.ndarray
    curvature: np.ndarray  # minus the dual's Hessian
    system: np.ndarray  # a matrix to eliminate in


def solve_multipliers(
    rules: OpenRules, length: float, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The shift of λ, within [low, high], at which the linearized constraints hold, or come nearest.

    Args:
        rules: The open rules, whose `probabilities` are filled in.
        length: The step length η.
        values: Each constraint's value before the open rules change. It holds at or below 0.
        low: The least shift of each multiplier.
        high: The greatest.

    Returns:
        The shift, the change of each criterion, and the number of times that the dual was evaluated.
    """
    count = len(values)
    state = _Newton(*np.zeros((7, count)), *np.zeros((2, count, count)))
    evaluations = _newton(rules, length, values, low, high, state)
    return state.shift, state.change, evaluations


@inlined
def project_rule(d: Any) -> int:
    """Project some scores on the simplex, in place. Returns about how many entries stay above 0."""
    top = -np.inf
    for a in range(len(d)):
        top = max(top, d[a])
    # Raise the level until the scores above it exceed it by 1 in all.
    level, support = -1.0, len(d) + 1
    while support > 1:
        above, whole = 0, 0.0
        for a in range(len(d)):
            if d[a] - top > level:
                above, whole = above + 1, whole + (d[a] - top)
        if above >= support or above == 0:
            break
        level, support = max(level, (whole - 1) / above), above
    for a in range(len(d)):
        d[a] = max(d[a] - top - level, 0.0)
    return support


@kernel
def project_rules(starts: Any, scores: Any) -> None:
    """Project the scores of each rule on the simplex, in place."""
    for n in range(len(starts) - 1):
        project_rule(scores[starts[n] : starts[n + 1]])


@inlined
def _project(rules: OpenRules, length: float, state: _Newton) -> None:
    """Project every rule at the present shift, and add up the criteria's changes and the curvature."""
    shift, change, gross, curvature = state.shift, state.change, state.gross, state.curvature
    count, support_sum = len(shift), state.scratch
    for i in range(count):
        change[i] = gross[i] = 0.0
        for j in range(count):
            curvature[i, j] = 0.0
    for n in range(len(rules.weights)):
        first, end = rules.starts[n], rules.starts[n + 1]
        q, scores, d = rules.advantages[first:end], rules.scores[first:end], rules.probabilities[first:end]
        for a in range(len(q)):
            score = scores[a]
            for i in range(1, count):
                score -= length * shift[i] * q[a, i]
            d[a] = score
        support, weight = project_rule(d), rules.weights[n]
        for i in range(count):
            support_sum[i] = 0.0
        for a in range(len(q)):
            if d[a] > 0:
                for i in range(count):
                    change[i] += weight * d[a] * q[a, i]
                    gross[i] += weight * d[a] * abs(q[a, i])
                    support_sum[i] += q[a, i]
        for a in range(len(q) if support > 1 else 0):
            for i in range(1, count if d[a] > 0 else 0):
                deviation = length * weight * (q[a, i] - support_sum[i] / support)
                for j in range(1, count):
                    curvature[i, j] += deviation * (q[a, j] - support_sum[j] / support)


@inlined
def _find_direction(state: _Newton, low: Any, high: Any) -> None:
    """Newton's direction in the multipliers that the box does not hold back, by Gauss-Jordan elimination."""
    shift, residual, direction, system = state.shift, state.residual, state.direction, state.system
    count, free = len(shift), state.scratch
    for i in range(count):
        held = (shift[i] <= low[i] and residual[i] <= 0) or (shift[i] >= high[i] and residual[i] >= 0)
        free[i] = i > 0 and not held
    blocked = True
    while blocked:
        for i in range(count):
            direction[i] = residual[i] * free[i]
            for j in range(count):
                system[i, j] = state.curvature[i, j] * free[i] * free[j]
            across_box = abs(residual[i]) / (high[i] - low[i]) if free[i] else 1.0
            system[i, i] += _RIDGE * system[i, i] + _FLAT_CURVATURE * across_box + _LEAST_PIVOT
        for i in range(count):
            for j in range(count):
                factor = system[j, i] / system[i, i] if j != i else 0.0
                direction[j] -= factor * direction[i]
                for k in range(count):
                    system[j, k] -= factor * system[i, k]
        blocked = False
        for i in range(count):
            direction[i] /= system[i, i]
            leaves = (shift[i] <= low[i] and direction[i] < 0) or (shift[i] >= high[i] and direction[i] > 0)
            if leaves and not blocked:
                free[i], blocked = 0.0, True


@kernel
def _newton(rules: OpenRules, length: float, values: Any, low: Any, high: Any, state: _Newton) -> int:
    """Along each direction, the steps `short` and `long` bracket the maximum of the dual."""
    shift, residual, origin, direction = state.shift, state.residual, state.origin, state.direction
    count, evaluations = len(values), 0
    step = short = long = start_slope = short_slope = long_slope = 0.0
    while True:
        _project(rules, length, state)
        evaluations += 1
        slope, bend, solved = 0.0, 0.0, True
        for i in range(1, count):
            residual[i] = values[i] + state.change[i]
            slope += residual[i] * direction[i]
            for j in range(1, count):
                bend += direction[i] * state.curvature[i, j] * direction[j]
            noise = _SOLVED * (state.gross[i] + abs(values[i]))
            solved &= (residual[i] <= noise or shift[i] >= high[i]) and (
                residual[i] >= -noise or shift[i] <= low[i]
            )
        if solved or evaluations >= _MOST_EVALUATIONS:
            return evaluations
        if evaluations == 1 or abs(slope) <= _FLAT_ENOUGH * start_slope or (slope > 0 and step >= long):
            _find_direction(state, low, high)
            start_slope, long = 0.0, np.inf
            for i in range(1, count):
                origin[i], start_slope = shift[i], start_slope + residual[i] * direction[i]
                if direction[i] != 0:
                    long = min(long, ((high[i] if direction[i] > 0 else low[i]) - shift[i]) / direction[i])
            if not start_slope > 0:
                return evaluations
            step, short, short_slope, long_slope = min(1.0, long), 0.0, start_slope, 0.0
        else:
            if slope > 0:
                short, short_slope = step, slope
            else:
                long, long_slope = step, slope
            step = step + slope / bend if bend > 0 else np.inf
            if long_slope == 0:
                step = min(step, long)
            elif not short < step < long:
                share = short_slope / (short_slope - long_slope)
                step = short + (long - short) * min(max(share, _LEAST_SHARE), _MOST_SHARE)
        moved = False
        for i in range(1, count):
            edge = high[i] if direction[i] > 0 else low[i]
            reached = direction[i] != 0 and step >= (edge - origin[i]) / direction[i]
            target = edge if reached else origin[i] + step * direction[i]
            moved |= target != shift[i]
            shift[i] = target
        if not moved:
            return evaluations
