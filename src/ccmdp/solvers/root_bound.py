"""The bound before any branching: a fitted grid, and its multipliers optimized by cutting planes."""

from __future__ import annotations

import numpy as np

from .aim import Aim, toward
from .regions import Region
from .relaxation import Relaxation

_MOST_CUTS = 40
_CHEAP_SWEEP = 1e6  # nominal nanoseconds; below this, even a multiplier of 0 is tried for a rise


def bound_at_root(aim: Aim, relaxation: Relaxation, top: Region, allowed: float) -> bool:
    """Raise the bound of all policies, with `allowed` work for each stage. Says if branching can follow."""
    run, multipliers = aim.search.run, top.multipliers
    aim.search.report("bounding")
    root = None if run.stopped else relaxation.root(multipliers, {})
    if root is None:
        return False
    root = relaxation.fit(multipliers, root, aim.goal, allowed)
    cuts, deadline = [column.values for column in top.columns], run.work + allowed
    for _ in range(_MOST_CUTS):
        bound = root.bound + root.offset
        if bound > top.bound:
            top.bound, top.multipliers, aim.support = bound, multipliers, multipliers.copy()
            aim.publish(bound, "bounding")
        if aim.settled or run.work >= deadline or len(multipliers) == 1:
            break
        cuts.append(_cut(aim, relaxation, multipliers, bound))
        mixed, ceiling = aim.mix(np.array(cuts))
        room = min(ceiling, aim.upper) - top.bound
        if room < 0.03 * (aim.goal - top.bound) or run.stopped or run.work >= deadline:
            break
        multipliers = toward(top.multipliers, mixed, np.array(cuts), top.bound + 0.6 * room)
        trial = relaxation.root(multipliers, {})
        if trial is None:
            break
        root = trial
    return root.relaxed.branches


def _cut(aim: Aim, relaxation: Relaxation, multipliers: np.ndarray, bound: float) -> np.ndarray:
    """The relaxed policy's rows, from how the bound moves with each multiplier. They are only a guide."""
    values, magnitudes = np.zeros(len(multipliers)), aim.lagrangian.magnitudes
    for i in range(1, len(values)):
        if aim.search.run.stopped or (multipliers[i] == 0 and aim.search.sweep_cost > _CHEAP_SWEEP):
            continue
        nudged = multipliers.copy()
        nudged[i] += 1e-7 * (multipliers @ magnitudes + 1e-30) / max(magnitudes[i], aim.scales[i - 1])
        if root := relaxation.root(nudged, {}):
            values[i] = (root.bound + root.offset - bound) / (nudged[i] - multipliers[i])
    values[0] = 0 if aim.refuting else bound - multipliers @ values
    return np.nan_to_num(values)
