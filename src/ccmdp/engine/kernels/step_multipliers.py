"""The multipliers of a proximal step: Newton's method on a concave, piecewise quadratic function in a box."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .jit import lean_kernel, part

_MOST_PASSES = 120
_BALANCED = 1e-13  # a limit's residual, as a share of the changes that were added to it


class Open(NamedTuple):
    """The rules that may still change, with one row an action."""

    starts: np.ndarray  # (rules + 1,)
    weights: np.ndarray  # (rules,)
    rows: np.ndarray  # (actions, 2 + K): d − η q·λ at the present λ, and then q
    chances: np.ndarray  # (actions,): the result


def balance(
    rules: Open, length: float, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The shift of λ, within [low, high], at which the linearized limits hold, or come nearest.

    Returns it with the change of each row and the number of passes, and fills in `rules.chances`.
    """
    count = len(values)
    vectors, matrices = np.zeros((7, count)), np.zeros((2, count, count))
    passes = _newton(rules, length, values, low, high, vectors, matrices)
    return vectors[0], vectors[1], passes


@part
def _project(
    rules: Open, length: float, shift: Any, change: Any, gross: Any, curvature: Any, mean: Any
) -> None:
    """Every rule's projection at one λ, with the rows' changes, their sizes, and minus their derivative."""
    count = len(shift)
    for i in range(count):
        change[i] = gross[i] = 0.0
        for j in range(count):
            curvature[i, j] = 0.0
    for n in range(len(rules.weights)):
        first, end = rules.starts[n], rules.starts[n + 1]
        rows, chances, top = rules.rows[first:end], rules.chances[first:end], -np.inf
        for a in range(len(rows)):
            score = rows[a, 0]
            for i in range(1, count):
                score -= length * shift[i] * rows[a, 1 + i]
            chances[a], top = score, max(top, score)
        level, used = -1.0, len(rows) + 1
        while True:
            above, whole = 0, 0.0
            for a in range(len(rows)):
                if chances[a] - top > level:
                    above, whole = above + 1, whole + (chances[a] - top)
            if above >= used or above == 0:
                break
            level, used = max(level, (whole - 1) / above), above
            if used == 1:
                break
        weight = rules.weights[n]
        for i in range(count):
            mean[i] = 0.0
        for a in range(len(rows)):
            chances[a] = max(chances[a] - top - level, 0.0)
            if chances[a] > 0:
                for i in range(count):
                    change[i] += weight * chances[a] * rows[a, 1 + i]
                    gross[i] += weight * chances[a] * abs(rows[a, 1 + i])
                    mean[i] += rows[a, 1 + i]
        for a in range(len(rows) if used > 1 else 0):
            for i in range(1, count if chances[a] > 0 else 0):
                deviation = length * weight * (rows[a, 1 + i] - mean[i] / used)
                for j in range(1, count):
                    curvature[i, j] += deviation * (rows[a, 1 + j] - mean[j] / used)


@part
def _direction(
    residual: Any, shift: Any, low: Any, high: Any, curvature: Any, system: Any, free: Any, out: Any
) -> None:
    """Newton's direction in the multipliers that the box does not hold back."""
    count = len(shift)
    for i in range(count):
        held = (shift[i] <= low[i] and residual[i] <= 0) or (shift[i] >= high[i] and residual[i] >= 0)
        free[i] = i > 0 and not held
    blocked = True
    while blocked:
        for i in range(count):
            out[i] = residual[i] * free[i]
            for j in range(count):
                system[i, j] = curvature[i, j] * free[i] * free[j]
            # Where the function is flat, this sends the step across the box, for the line search to cut.
            flat = abs(residual[i]) / (high[i] - low[i]) if free[i] else 1.0
            system[i, i] += 1e-12 * system[i, i] + 1e-3 * flat + 1e-300
        for i in range(count):
            for j in range(count):
                factor = system[j, i] / system[i, i] if j != i else 0.0
                out[j] -= factor * out[i]
                for k in range(count):
                    system[j, k] -= factor * system[i, k]
        blocked = False
        for i in range(count):
            out[i] /= system[i, i]
            if not blocked and ((shift[i] <= low[i] and out[i] < 0) or (shift[i] >= high[i] and out[i] > 0)):
                free[i], blocked = 0.0, True


@lean_kernel
def _newton(rules: Open, length: float, values: Any, low: Any, high: Any, vectors: Any, matrices: Any) -> int:
    shift, change, gross, residual = vectors[0], vectors[1], vectors[2], vectors[3]
    origin, direction, spare, curvature = vectors[4], vectors[5], vectors[6], matrices[0]
    count, passes = len(values), 0
    step = short = long = start_slope = short_slope = long_slope = 0.0
    while True:
        _project(rules, length, shift, change, gross, curvature, spare)
        passes += 1
        slope, bend, balanced = 0.0, 0.0, True
        for i in range(1, count):
            residual[i] = values[i] + change[i]
            slope += residual[i] * direction[i]
            for j in range(1, count):
                bend += direction[i] * curvature[i, j] * direction[j]
            noise = _BALANCED * (gross[i] + abs(values[i]))
            balanced &= (residual[i] <= noise or shift[i] >= high[i]) and (
                residual[i] >= -noise or shift[i] <= low[i]
            )
        if balanced or passes >= _MOST_PASSES:
            return passes
        if passes == 1 or abs(slope) <= 0.1 * start_slope or (slope > 0 and step >= long):
            _direction(residual, shift, low, high, curvature, matrices[1], spare, direction)
            start_slope, long = 0.0, np.inf
            for i in range(1, count):
                origin[i], start_slope = shift[i], start_slope + residual[i] * direction[i]
                if direction[i] != 0:
                    long = min(long, ((high[i] if direction[i] > 0 else low[i]) - shift[i]) / direction[i])
            if not start_slope > 0:
                return passes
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
                step = short + (long - short) * min(max(share, 0.2), 0.8)
        moved = False
        for i in range(1, count):
            edge = high[i] if direction[i] > 0 else low[i]
            reached = direction[i] != 0 and step >= (edge - origin[i]) / direction[i]
            target = edge if reached else origin[i] + step * direction[i]
            moved |= target != shift[i]
            shift[i] = target
        if not moved:
            return passes
