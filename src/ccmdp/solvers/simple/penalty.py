"""The ℓ1 merit function of the searches: c_0 plus a penalty on each constraint's excess."""

from __future__ import annotations

import numpy as np

from ...reductions.standard_form import Standard

_OVER_MULTIPLIER = 2.0  # then unused slack and an excess of the same size cost alike
_LEAST = 0.05  # times the ratio of a typical change of the objective to one of the row
_RISE, _MOST_RISES = 4.0, 25  # together they span the digits of a double


class Penalty:
    """The penalties start near the multipliers, and rise on the constraints that stay broken."""

    def __init__(self, standard: Standard, multipliers: np.ndarray, slopes: np.ndarray) -> None:
        sizes = np.abs(slopes).sum(axis=0)
        sizes = np.where(sizes > 0, sizes, 1.0)
        self.weights = (_OVER_MULTIPLIER * multipliers + _LEAST * sizes[0] / sizes)[1:]
        self._edges, self._rises = standard.edges[1:], 0

    def merit(self, values: np.ndarray) -> np.ndarray:
        """The merit of the rows' values, which lie along the last axis."""
        return values[..., 0] + np.maximum(values[..., 1:] - self._edges, 0) @ self.weights

    def rise(self, values: np.ndarray) -> bool:
        """Weigh the broken constraints more. Says whether there are any, and whether it is still of use."""
        broken = values[1:] > self._edges
        self.weights[broken] *= _RISE
        self._rises += 1
        return bool(broken.any()) and self._rises <= _MOST_RISES
