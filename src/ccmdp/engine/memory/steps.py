"""The step of a product's axis, fitted to its addends.

The bound shares each addend between the two nearest points, and loses in proportion to the variance that this
adds. A factor such as 1 + 0.01 * action has no lattice in logarithms, but lies near one. A step of which most
addends are nearly multiples is then as good as a round step that is several times finer.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

_ROUND = "1", "1.2", "1.5", "2", "2.5", "3", "4", "5", "6", "8", "10"  # near enough to waste few points
_MOST_TRIED, _DIGITS = 400, 5  # steps, which take under a millisecond, and the digits that keep one's fit
_WORTH_FITTING = 1.5  # a step that is not round must be this much better
_LEEWAY = (
    1.5  # the factor by which a step may in effect be coarser than was asked, and up to which finer counts
)
_MOST_GAIN = 8.0  # a sample may miss rare addends, so no step counts as more than this much finer than it is


def effective_steps(sizes: np.ndarray, steps: Sequence[float] | np.ndarray) -> np.ndarray:
    """For each step, the one that would add as much variance if the addends fell anywhere between points."""
    lengths = np.asarray(steps)
    rest = sizes / lengths[:, None] % 1
    return lengths * np.sqrt(6 * (rest * (1 - rest)).mean(axis=1)).clip(min=1 / _MOST_GAIN)


def fitted_step(sizes: np.ndarray, least: float) -> Fraction:
    """A long step that does about as well as `least` does on average, for addends of some sizes."""
    power = Fraction(10) ** math.floor(math.log10(least))
    plain = next(step for k in _ROUND if float(step := Fraction(k) * power) >= least)
    distinct = np.unique(sizes)  # the variance is least where some addend is a multiple
    lengths = least * np.geomspace(1, _MOST_GAIN, _MOST_TRIED // len(distinct))
    parts = np.rint(distinct[:, None] / lengths)
    steps = np.append(float(plain), np.unique((distinct[:, None] / parts.clip(min=1))[parts > 0]))
    effective = effective_steps(sizes, steps)
    scores = effective.clip(min=least / _LEEWAY) ** 2 / steps  # the variance, times the number of points
    best = np.where((effective <= _LEEWAY * least) & (steps >= least), scores, np.inf).argmin()
    return Fraction(f"{steps[best]:.{_DIGITS}g}") if _WORTH_FITTING * scores[best] < scores[0] else plain
