"""Keeping a grid's multipliers near those of the coarser grid, as in the box-step method.

A few columns leave the master's multipliers far off, and each pass that follows them there is wasted. See
Marsten, Hogan and Blankenship, Operations Research 23, 1975.
"""

from __future__ import annotations

import numpy as np

_FIRST_RADIUS, _WIDER, _WIDEST = 0.03, 2.5, 5.0  # shares of a multiplier; past the last, it may go anywhere
_LEAST_SIZE = 0.03  # of all the multipliers, so that one can rise from 0


class Box:
    """It widens each time that it holds the multipliers back."""

    def __init__(self) -> None:
        self._radius = _FIRST_RADIUS

    def edge(self, centre: np.ndarray, wanted: np.ndarray, scales: np.ndarray) -> np.ndarray | None:
        """Where the way from its centre to some multipliers leaves it, if it does.

        Multipliers with no weight on the objective are a direction. `scales` are the sizes of the rows.
        """
        sizes, step, radius = centre[1:] * scales[1:], wanted - centre * wanted[0], self._radius
        if radius > _WIDEST or not sizes.any():
            return None
        length = float((np.abs(step[1:]) * scales[1:] / (sizes + _LEAST_SIZE * sizes.sum())).max())
        if length <= radius * wanted[0]:
            return None
        self._radius *= _WIDER
        return centre + step * (radius / length)
