"""The bound before any branching: a fitted grid, and its multipliers optimized by cutting planes.

This is the method of Kelley (1960), steadied as in the level method of Lemaréchal, Nemirovskii and Nesterov
(1995).
"""

from __future__ import annotations

import numpy as np

from ..bounds.relaxation import Relaxation
from ..incumbent import MANY_CONSTRAINTS
from .regions import Region
from .target import ProofTarget, toward

_MOST_CUTS = 40  # by then the bound rises more slowly than branching would raise it
_WORTH_A_CUT = 0.03  # the share of the gap that the cuts so far must leave room for
_LEVEL = 0.6  # the share of that room which the next multipliers aim at
_NUDGE = 1e-7  # of the Lagrangian's amounts: half a double's digits, as suits a finite difference
_CHEAP_PASS = 1e6  # nominal nanoseconds; below this, even a multiplier of 0 is tried for a rise


def bound_at_root(target: ProofTarget, relaxation: Relaxation, top: Region, allowed: float) -> bool:
    """Raise the bound of all policies, with `allowed` work for each stage. Says if branching can follow."""
    run, multipliers = target.incumbent.run, top.multipliers
    target.incumbent.report("bounding")
    root = None if run.stopped else relaxation.root(multipliers, {})
    if root is None:
        return False
    root = relaxation.fit(multipliers, root, target.goal, allowed)
    cuts, deadline = [column.values for column in top.columns], run.work + allowed
    for _ in range(_MOST_CUTS):
        bound = root.bound + root.offset
        if bound > top.bound:
            top.bound, top.multipliers, target.support = bound, multipliers, multipliers.copy()
            target.publish(bound, "bounding")
        if target.settled or run.work >= deadline or len(multipliers) == 1:
            break
        if (
            np.count_nonzero(multipliers) > MANY_CONSTRAINTS
        ):  # each costs a pass, and one cut would tell little
            break
        cuts.append(_cut(target, relaxation, multipliers, bound))
        mixed, ceiling = target.mix(np.array(cuts))
        room = min(ceiling, target.upper) - top.bound
        if room < _WORTH_A_CUT * (target.goal - top.bound) or run.stopped or run.work >= deadline:
            break
        multipliers = toward(top.multipliers, mixed, np.array(cuts), top.bound + _LEVEL * room)
        trial = relaxation.root(multipliers, {})
        if trial is None:
            break
        root = trial
    return root.relaxed.branches


def _cut(target: ProofTarget, relaxation: Relaxation, multipliers: np.ndarray, bound: float) -> np.ndarray:
    """The relaxed policy's rows, from how the bound moves with each multiplier. They are only a guide."""
    values, magnitudes = np.zeros(len(multipliers)), target.lagrangian.magnitudes
    costly = target.incumbent.pass_cost > _CHEAP_PASS or len(values) > MANY_CONSTRAINTS
    for i in range(1, len(values)):
        if target.incumbent.run.stopped or (multipliers[i] == 0 and costly):
            continue
        nudged = multipliers.copy()
        nudged[i] += _NUDGE * (multipliers @ magnitudes + 1e-30) / max(magnitudes[i], target.scales[i - 1])
        if root := relaxation.root(nudged, {}):
            values[i] = (root.bound + root.offset - bound) / (nudged[i] - multipliers[i])
    values[0] = 0 if target.infeasibility else bound - multipliers @ values
    return np.nan_to_num(values)
