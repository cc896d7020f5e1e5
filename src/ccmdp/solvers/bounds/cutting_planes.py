"""Many small searches side by side, each for the deepest point at which a concave function is not negative.

A point is some weights, none below 0, and a depth. The function's tangents so far leave a polyhedron, and the
next trial lies between its deepest vertex and the best point known. That is the in-out form (Ben-Ameur and
Neto, Networks 49, 2007) of Kelley's cutting planes. The tangents are only a guide: a depth counts as reached
when the function itself was seen not to be negative there.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Given (n,) the searches, (n, weights) and (n,) the depths, the function's (n,) values."""

_NUDGE = 1e-6  # of a variable's scale, for a finite difference
_BOX = 10.0  # times its first value, the most that a weight may grow to
_OUTWARD = 0.6  # the share of the way to the deepest vertex at which a trial lies
_FIRST_STEP, _LONGEST_STEP = 0.25, 2.0  # in depth
_WORTH = 0.15  # a search ends when the depth left is less than this share of what it has gained
_PRECISION = 0.01  # ... or less than this
_TRIALS_PER_WEIGHT, _MORE_TRIALS = 6, 2
_PIVOTS, _SLIGHT = 6, 1e-9  # after each cut, and what the simplex method takes as 0


class _Polyhedra:
    """For each search, rows · point <= sides, with its deepest vertex kept by the dual simplex method."""

    def __init__(self, highest: np.ndarray, cuts: int) -> None:
        count, size = highest.shape
        self.rows, self.sides = np.zeros((count, 2 * size + cuts, size)), np.zeros((count, 2 * size + cuts))
        self.rows[:, :size], self.sides[:, :size] = np.eye(size), highest
        self.rows[:, size : 2 * size - 1], self.filled = -np.eye(size)[:-1], 2 * size
        self.inverse, self.vertex = np.tile(np.eye(size), (count, 1, 1)), highest.copy()

    def cut(self, searches: np.ndarray, rows: np.ndarray, sides: np.ndarray) -> None:
        """Add a row to some of them. One that becomes empty gets a vertex of depth -inf."""
        sizes = np.abs(rows).max(axis=1) + 1e-300
        self.rows[searches, self.filled], self.sides[searches, self.filled] = (
            rows / sizes[:, None],
            sides / sizes,
        )
        self.filled += 1
        for _ in range(_PIVOTS):
            excess = (
                np.einsum("nrv,nv->nr", self.rows[searches], self.vertex[searches]) - self.sides[searches]
            )
            broken = excess.max(axis=1) > _SLIGHT
            searches, excess = searches[broken], excess[broken]
            if not len(searches):
                return
            inverse, each = self.inverse[searches], np.arange(len(searches))
            entering = np.einsum("nv,nvb->nb", self.rows[searches, excess.argmax(axis=1)], inverse)
            ratios = np.where(entering > _SLIGHT, (inverse[:, -1] + _SLIGHT) / entering, np.inf)
            leaving = ratios.argmin(axis=1)
            edge = inverse[each, :, leaving] / entering[each, leaving, None]
            inverse -= edge[:, :, None] * entering[:, None]
            inverse[each, :, leaving] = edge
            self.inverse[searches] = inverse
            self.vertex[searches] -= edge * excess.max(axis=1)[:, None]
            self.vertex[searches[np.isinf(ratios.min(axis=1))], -1] = -np.inf


def deepest(
    function: Function,
    weights: np.ndarray,
    depths: np.ndarray,
    stop: Callable[[], bool],
    worth: float = _WORTH,
) -> tuple[np.ndarray, np.ndarray]:
    """The best weights found, and the depths that they reach.

    Args:
        function: What must not be negative.
        weights: (searches, weights): where to begin, all above 0.
        depths: (searches, 2): the depth that is reached already, and the most that is of use. The answer is
            expected near 0, on a scale of 1.
        stop: Asked before each trial.
        worth: The share of what a search has gained, below which a further gain is not worth a trial.
    """
    (count, size), (first, most) = weights.shape, depths.T
    best, reached, trials = np.ones((count, size)), first.copy(), _TRIALS_PER_WEIGHT * size + _MORE_TRIALS
    polyhedra = _Polyhedra(np.column_stack([_BOX * best, most + (most - first).clip(max=1)]), trials)
    searches, vertex = np.arange(count), np.column_stack([best, np.maximum(first + _FIRST_STEP, 0)])
    nudges = _NUDGE * np.eye(size + 2, size + 1, -1)
    for _ in range(trials):
        if not len(searches) or stop():
            break
        room = np.minimum(
            vertex[:, -1] - reached[searches], _LONGEST_STEP * np.abs(vertex[:, -1]).clip(min=1)
        )
        trial = vertex - (1 - _OUTWARD) * np.column_stack([vertex[:, :-1] - best[searches], room])
        trial[:, :-1], trial[:, -1] = trial[:, :-1].clip(min=0), np.minimum(trial[:, -1], most[searches])
        trial[(vertex[:, :-1] < _SLIGHT).all(axis=1), :-1] = (
            0  # some depths are reached with no other weights
        )
        points, each = (trial[:, None] + nudges).reshape(-1, size + 1), searches.repeat(size + 2)
        values = function(each, points[:, :-1] * weights[each], points[:, -1]).reshape(-1, size + 2)
        slopes = (values[:, 1:] - values[:, :1]) / _NUDGE
        polyhedra.cut(searches, -slopes, values[:, 0] - (slopes * trial).sum(axis=1))
        passed = (values[:, 0] >= 0) & (trial[:, -1] > reached[searches])
        followed = passed | (reached[searches] == first[searches])
        best[searches[followed]], reached[searches[passed]] = trial[followed, :-1], trial[passed, -1]
        gained = np.minimum(reached - first, np.abs(reached).clip(min=1))[searches]
        left = np.minimum(polyhedra.vertex[searches, -1], most[searches]) - reached[searches]
        searches = searches[np.isfinite(values).all(axis=1) & (left > np.maximum(worth * gained, _PRECISION))]
        vertex = polyhedra.vertex[searches]
    return best * weights, reached
