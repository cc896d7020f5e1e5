"""States that lie on a line or in a plane, by their numeric attributes, and sets of them as rectangles."""

from __future__ import annotations

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..model.indexed_mdp import IndexedMDP
from ..reductions.memory.labels import MemoryLabels
from .amounts import figure

_FEWEST_STATES, _FEWEST_VALUES = 13, 3  # fewer states are best named, and two values make a flag
_MOST_ATTRIBUTES = 8  # the first so many are tried in pairs
_SEEDS = 4  # cells from which the next rectangle is grown, of which the best is kept
_SPARSEST = 4  # cells for each state; with more, the attributes are no grid


class Plane(NamedTuple):
    """The one or two attributes that tell a model's states apart. Memory may put several in a cell."""

    names: tuple[str, ...]
    ticks: tuple[np.ndarray, ...]  # the rising values of each attribute
    cells: np.ndarray  # (S,): each state's place in the flattened grid

    @property
    def shape(self) -> tuple[int, int]:
        """The size of the grid. A line has one column."""
        return len(self.ticks[0]), len(self.ticks[1]) if self.ticks[1:] else 1

    def place(self, x: int) -> str:
        """One state, as in "x 5, y 5"."""
        return self.described(np.array([x]), np.arange(0), 1)

    def described(self, members: np.ndarray, others: np.ndarray, most: int) -> str:
        """Some states as rectangles that hold none of the others, as in "x 3–7, y 0–4; x 9, y 2"."""
        left, barred = np.zeros(self.shape, np.bool_), np.zeros(self.shape, np.bool_)
        left.flat[self.cells[members]], barred.flat[self.cells[others]] = True, True
        boxes: list[str] = []
        while len(seeds := np.argwhere(left)) and len(boxes) < most:
            tried = seeds[:: len(seeds) // _SEEDS + 1].tolist()
            grown = [box for i, j in tried for box in (_grown(barred, i, j), _grown(barred.T, j, i)[::-1])]
            box = max(grown, key=lambda box: np.count_nonzero(left[box]))
            places = (at + span.start for at, span in zip(np.nonzero(left[box]), box, strict=True))
            spans = zip(self.names, self.ticks, places, strict=False)
            boxes.append(
                ", ".join(f"{name} {_span(ticks[at.min()], ticks[at.max()])}" for name, ticks, at in spans)
            )
            left[box] = False
        return "; ".join(boxes) + (f" and {left.sum():,} more" if left.any() else "")


def plane_of(mdp: IndexedMDP) -> Plane | None:
    """The plane of a model's states or, if they have no numbers of their own, their line."""
    labels = mdp.states
    origin = labels.origin if isinstance(labels, MemoryLabels) else np.arange(len(labels))
    own, count = labels.original if isinstance(labels, MemoryLabels) else labels, len(np.unique(origin))
    if count < _FEWEST_STATES:
        return None
    numbers = {
        name: it
        for name, it in mdp.attributes.items()
        if isinstance(it, np.ndarray) and np.isfinite(it).all()
    }
    if not own.whole and all(
        type(it) is tuple and len(it) == 2 and {*map(type, it)} <= {int, float} for it in own
    ):
        numbers |= dict(zip(("state[0]", "state[1]"), np.array(list(own), float)[origin].T, strict=True))
    ranked = {
        name: np.unique(it, return_inverse=True) for name, it in list(numbers.items())[:_MOST_ATTRIBUTES]
    }
    names = [name for name, (ticks, _) in ranked.items() if len(ticks) >= _FEWEST_VALUES]
    for chosen in [*combinations(names, 2), *combinations(names * (not own.whole), 1)]:
        ticks, places = zip(*(ranked[name] for name in chosen), strict=True)
        sizes = [len(it) for it in ticks]
        if (
            np.prod(sizes) <= _SPARSEST * count
            and len(np.unique(cells := np.ravel_multi_index(places, sizes))) == count
        ):
            return Plane(chosen, ticks, np.asarray(cells))
    return None


def _grown(barred: np.ndarray, i: int, j: int) -> tuple[slice, ...]:
    """The rectangle around a cell that is as wide as it can be, and then as long."""
    columns = _run(barred[i], j)
    return _run(barred[:, columns].any(axis=1), i), columns


def _run(barred: Any, at: int) -> slice:
    """The longest range around a place in which nothing is barred."""
    walls = np.concatenate(([-1], np.flatnonzero(barred), [len(barred)]))
    after = int(np.searchsorted(walls, at))
    return slice(int(walls[after - 1]) + 1, int(walls[after]))


def _span(first: float, last: float) -> str:
    ends = figure(first).replace(",", ""), figure(last).replace(",", "")
    return ends[0] if first == last else (" to " if first < 0 else "–").join(ends)
