"""The best mixture of some known policies: a linear program with one row a limit, in HiGHS."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import highspy
import numpy as np

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    "simplex_iteration_limit": 20_000,
}
_LARGEST = 1e150
_BY_COLUMN, _MINIMIZE = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize)


class Mixture(NamedTuple):
    """Weights on the policies, and multipliers under which none of them lies below `value`.

    If no mixture meets the limits, the objective's multiplier is 0 and `value` is the least violation.
    """

    weights: np.ndarray
    multipliers: np.ndarray
    value: float

    @property
    def feasible(self) -> bool:
        """Whether the mixture meets the limits."""
        return bool(self.multipliers[0] > 0)


class Master:
    """Mixes columns (c_0, c_1 … c_K). A limit's value up to its tolerance counts as 0."""

    def __init__(self, tolerances: np.ndarray) -> None:
        self.tolerances = tolerances
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)

    def best(self, columns: np.ndarray) -> Mixture:
        """The mixture with the least c_0 that meets the limits, or else the nearest to meeting them."""
        costs, limits = self._split(columns)
        # Each limit is measured by the room that it can have, and each column by its worst entry, since
        # a chance limit of 1e-8 meets policies that pass it a hundred million times over.
        room = np.maximum(-limits.min(axis=0), 0)
        scales = np.where(room > 0, room, np.where(limits > 0, limits, np.inf).min(axis=0))
        scales[np.isinf(scales)] = 1.0
        shrink = 1 / np.maximum(1, (limits / scales).max(axis=1, initial=0) * 1e-3)
        ranked = np.sort(costs)
        spread = ranked[len(costs) // 2] - ranked[0] or ranked[-1] - ranked[0] or 1.0
        scaled = np.minimum((costs - ranked[0]) / spread, 1e9)
        solved = None if (limits.min(axis=0) > 0).any() else self._solve(scaled, limits / scales, shrink)
        if solved is None:
            return self.nearest(
                columns, np.maximum(np.abs(limits).min(axis=0), np.maximum(room, 1e-6 * scales))
            )
        weights, duals = solved
        weights[(limits[:, room == 0] > 0).any(axis=1)] = 0
        if not weights.any():
            return self.nearest(columns, scales)
        weights /= weights.sum()
        value, multipliers = float(weights @ costs), duals * spread / scales
        for i in np.flatnonzero(limits.max(axis=0) > 1e3 * room):
            # A shrunken column may be priced loosely. If a limit has next to no room, mending that is free.
            far = limits[:, i] > 1e3 * room[i]
            short = max(((value - costs - limits @ multipliers)[far] / limits[far, i]).max(), 0.0)
            multipliers[i] = (multipliers[i] + short) * (1 + (room[i] == 0))
        return Mixture(weights, np.append(1.0, multipliers), value)

    def nearest(self, columns: np.ndarray, scales: np.ndarray) -> Mixture:
        """The mixture whose worst limit, in units of `scales`, is least. Then Σ multipliers · scales = 1."""
        limits = self._split(columns)[1] / scales
        shrink = 1 / np.maximum(1, np.abs(limits).max(axis=1) * 1e-3)
        solved = self._solve(np.zeros(len(limits)), limits, shrink, elastic=True)
        if solved is None or not (solved[0].any() and solved[1].any()):
            best = limits.max(axis=1).argmin()
            solved = 1.0 * (np.arange(len(limits)) == best), 1.0 * (limits[best] == limits[best].max())
        weights, duals = solved[0] / solved[0].sum(), solved[1] / solved[1].sum()
        return Mixture(weights, np.append(0.0, duals / scales), float((weights @ limits).max()))

    def _split(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = np.minimum(np.maximum(columns, -_LARGEST), _LARGEST)
        limits = columns[:, 1:]
        return columns[:, 0], np.where(np.abs(limits) <= self.tolerances[1:] / 2, 0.0, limits)

    def _solve(
        self, costs: np.ndarray, limits: np.ndarray, shrink: np.ndarray, *, elastic: bool = False
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Weights and the limits' duals. With `elastic`, one more variable lifts every limit."""
        count, rows = len(costs), limits.shape[1] + 1
        matrix, costs = np.column_stack((limits, np.ones(count))) * shrink[:, None], costs * shrink
        lower = np.zeros(count + elastic)
        if elastic:
            matrix, costs = np.vstack((matrix, [-1.0] * (rows - 1) + [0.0])), np.append(costs, 1.0)
            lower[-1] = -math.inf
        upper, ends = np.full(len(costs), math.inf), np.zeros((2, rows))
        ends[0], ends[:, -1] = -math.inf, 1.0
        starts = np.arange(0, matrix.size, rows, dtype=np.int32)
        places, kinds = np.arange(matrix.size, dtype=np.int32) % rows, np.zeros(len(costs), np.int32)
        head = len(costs), rows, matrix.size, _BY_COLUMN, _MINIMIZE, 0.0
        self._highs.passModel(
            *head, costs, lower, upper, ends[0], ends[1], starts, places, matrix.ravel(), kinds
        )
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = self._highs.getSolution()
        weights = np.maximum(solution.col_value[:count], 0) * shrink
        return weights, np.maximum(-np.array(solution.row_dual[:-1]), 0)
