"""The lower bound of `bounds`, over the policies that keep to some options.

This is all that the proof for simple policies asks of that package. Values are in its linear form.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...model.rules import Rules
from ..bounds.lagrangian import Lagrangian
from ..bounds.relaxation import Relaxation
from ..incumbent import Incumbent

_IN_PLAY = 1e-12  # a multiplier that only gives a row's products a place on the grid
_FITTING_WORK = 3e7  # nominal nanoseconds


class Least(NamedTuple):
    """A bound on Σ λ_i c_i, and a Markov policy that comes near to it."""

    bound: float
    corner: np.ndarray  # (T, S): the pair, or the vertex of a simplex, that it takes
    remembers_at: tuple[int, int] | None  # the (t, x) where the bound gains most from seeing the products


class Restricted:
    """One grid for all the nodes of a tree. It is `usable` unless the problem is too large to branch on."""

    def __init__(self, incumbent: Incumbent, reference: Rules, multipliers: np.ndarray) -> None:
        lagrangian = Lagrangian(incumbent.standard, reference)
        self.magnitudes, self.linear = lagrangian.magnitudes, lagrangian.linear
        self.linear_objective, self.standard_objective = (
            lagrangian.linear_objective,
            lagrangian.standard_objective,
        )
        relaxation, multipliers = Relaxation(incumbent, lagrangian), np.maximum(multipliers, _IN_PLAY)
        root = relaxation.root(multipliers, {}) if incumbent.standard.only_products else None
        if root and incumbent.best and incumbent.standard.products:
            root = relaxation.fit(multipliers, root, self.linear_objective(incumbent.target), _FITTING_WORK)
        self._relaxed = root.relaxed if root and root.relaxed.branches else None
        self.usable = self._relaxed is not None

    def least(
        self, multipliers: np.ndarray, forbidden: np.ndarray, simplices: dict[tuple[int, int], np.ndarray]
    ) -> Least | None:
        """The bound without the forbidden pairs, and with some rules held to a simplex. None on overflow."""
        if self._relaxed is None:
            return None
        work = self._relaxed.work
        work.forbidden[:] = forbidden
        root = self._relaxed.root(multipliers, simplices, rounding=True)
        if root is None or not math.isfinite(root.rounded):
            return None
        cell = int(work.status["branch_epoch"][0]), int(work.status["branch_state"][0])
        return Least(
            root.bound + root.offset, work.rounded.copy(), cell if root.rounded > root.bound else None
        )
