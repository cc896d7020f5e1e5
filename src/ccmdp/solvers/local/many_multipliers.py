"""The multipliers of a proximal step, where there are many constraints.

The problem is that of `engine/kernels/step_multipliers.py`: maximize a concave, piecewise quadratic dual over
a box. That kernel lets one multiplier at a time reach the box's edge, and does its own linear algebra. Here
each direction solves the quadratic model over the whole box, by the primal-dual active set method
(Hintermüller, Ito and Kunisch, 2002), and BLAS does the work. The model is damped as by Levenberg and
Marquardt, since a constraint that no randomized rule affects has no curvature.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...engine.kernels.step_multipliers import OpenRules, project_rules

_MOST_STEPS, _MOST_TRIALS, _MOST_ACTIVE_SETS = 60, 20, 12  # safeguards against cycling through rounding
_SOLVED = 1e-12  # a residual is rounding when it is this share of the numbers that were added to make it
_FLAT_ENOUGH = 0.3  # a line search ends when the slope has fallen to this share of its first value
_LEAST_SHARE = 0.1  # a secant step stays this far inside its bracket, so that it shrinks
_RADIUS_GROWTH = 4.0  # after a full step; the radius counts changes of a rule's probability
_RIDGE = 1e-12  # keeps the system regular where constraints repeat each other


def solve_many_multipliers(
    rules: OpenRules,
    length: float,
    values: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    stop: Callable[[], bool],
) -> tuple[np.ndarray, np.ndarray, int]:
    """As `solve_multipliers`. It ends early, at the best shift so far, once `stop` is true."""
    q, shift, evaluations = rules.advantages[: rules.starts[-1]], np.zeros(len(values)), 0
    weights, d = np.repeat(rules.weights, np.diff(rules.starts)), rules.probabilities[: len(q)]
    working = box[0] != 0  # the multipliers above 0, and then any constraint that the step would break
    working[0] = True
    while True:
        part = rules._replace(advantages=q if working.all() else q[:, working])
        shift[working], used = _maximize(
            part, length, values[working], shift[working], box[0][working], box[1][working], stop
        )
        change, evaluations = (weights * d) @ q, evaluations + 1 + used * working.mean()
        broken = ~working & (values + change > 0)
        if not broken.any() or stop():
            return shift, change, math.ceil(evaluations)
        working |= broken


def _maximize(
    rules: OpenRules,
    length: float,
    values: np.ndarray,
    shift: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    stop: Callable[[], bool],
) -> tuple[np.ndarray, int]:
    """Newton's method from a shift. It leaves the step in `rules`, and returns its shift and evaluations."""
    size, counts = rules.starts[-1], np.diff(rules.starts)
    q, d, weights = rules.advantages[:size], rules.probabilities[:size], np.repeat(rules.weights, counts)
    owner, squares = np.repeat(np.arange(len(counts)), counts), q * q
    typical = np.sqrt((weights @ (squares * squares) + 1e-300) / (weights @ squares + 1e-300))
    evaluations = 0

    def change_at(shift: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        d[:], evaluations = rules.scores[:size] - length * (q @ shift), evaluations + 1
        project_rules(rules.starts, d)
        return (weights * d) @ q

    radius = 1.0
    change, noise = change_at(shift), _SOLVED * ((weights * d) @ np.abs(q) + np.abs(values))
    for _ in range(_MOST_STEPS):
        residual = values + change
        open_ = ((residual > noise) & (shift < high)) | ((residual < -noise) & (shift > low))
        if not open_[1:].any() or stop():
            break
        support = np.bincount(owner, d > 0)[owner] * (d > 0)
        mixed = np.flatnonzero(support > 1)
        firsts = np.flatnonzero(np.diff(owner[mixed], prepend=-1))
        means = np.add.reduceat(q[mixed], firsts) if len(mixed) else q[:0]
        spread = (
            q[mixed] - np.repeat(means, np.diff(firsts, append=len(mixed)), axis=0) / support[mixed, None]
        )
        spread *= np.sqrt(length * weights[mixed])[:, None]
        curvature = spread.T @ spread
        damping = (
            (np.abs(residual) + noise) * length * typical / radius + _RIDGE * curvature.diagonal() + 1e-300
        )
        target = _box_maximum(curvature + np.diag(damping), residual, shift, low, high)
        first_slope = float(residual @ (target - shift))
        if not first_slope > 0:
            break
        (short, short_slope), (long, long_slope), step = (0.0, first_slope), (1.0, 0.0), 1.0
        for _ in range(_MOST_TRIALS):
            trial = target if step == 1 else shift + step * (target - shift)
            change = change_at(trial)
            slope = float((values + change) @ (target - shift))
            if abs(slope) <= _FLAT_ENOUGH * first_slope or (slope > 0 and step == 1):
                break
            if slope > 0:
                short, short_slope = step, slope
            else:
                long, long_slope = step, slope
            share = short_slope / (short_slope - long_slope)
            step = short + (long - short) * min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
        shift, radius = trial, max(radius * (_RADIUS_GROWTH if step == 1 else step**0.5), 1.0)
    return shift, evaluations


def _box_maximum(
    curvature: np.ndarray, gradient: np.ndarray, origin: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Where  gradient · s − s · curvature · s / 2  is greatest, for origin + s in the box, or else rises."""
    diagonal, step = curvature.diagonal(), np.zeros(len(origin))
    best, best_gain, held = np.clip(origin + gradient / diagonal / len(origin), low, high), 0.0, None
    for _ in range(_MOST_ACTIVE_SETS):
        ahead = origin + step + (gradient - curvature @ step) / diagonal
        sides = (ahead >= high).astype(np.int8) - ((ahead <= low) & (ahead < high))
        if held is not None and np.array_equal(sides, held):
            break
        held, free = sides, np.flatnonzero(sides == 0)
        step = np.where(sides > 0, high - origin, low - origin) * (sides != 0)
        scales = diagonal[free] ** -0.5
        system = curvature[np.ix_(free, free)] * scales * scales[:, None]
        step[free] = scales * np.linalg.solve(system, scales * (gradient - curvature @ step)[free])
        point = np.where(sides > 0, high, np.where(sides < 0, low, np.clip(origin + step, low, high)))
        gain = (point - origin) @ (gradient - curvature @ (point - origin) / 2)
        if gain > best_gain:
            best, best_gain = point, gain
    return best
