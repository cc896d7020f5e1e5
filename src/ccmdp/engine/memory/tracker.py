"""A policy that remembers numbers, followed through single episodes."""

from __future__ import annotations

import numpy as np

from ...model.problem import Problem
from ...model.range_policy import Ranges
from .catalogue import Catalogue
from .evaluation import Placed


class Tracker:
    """What some episodes remember, and the rules that follow from it."""

    def __init__(self, problem: Problem, ranges: Ranges, episodes: int) -> None:
        placed = Placed(Catalogue(problem), ranges)
        self.space, self._plan, self._ranges = placed.space, placed.plan, ranges
        self.points = np.zeros((len(self.space.axes), episodes), np.int64)
        self.settled = np.zeros(episodes, np.int64)

    def reset(self) -> None:
        """Forget everything."""
        self.points[:], self.settled[:] = 0, 0

    def memory(self, episode: int) -> dict[str, bool | float]:
        """What one episode remembers, by name."""
        events = [bool(self.settled[episode] >> bit & 1) for bit in range(len(self._ranges.events))]
        totals = [
            float(it.values(points[episode])) for it, points in zip(self.space.axes, self.points, strict=True)
        ]
        return dict(zip(self._ranges.names, [*events, *totals], strict=False))

    def _columns(self, t: int, states: np.ndarray) -> np.ndarray:
        space = self.space
        columns = np.array(space.strides, np.int64) @ (
            self.points - np.array(space.origins, np.int64)[:, None]
        )
        return np.clip(columns, *space.windows[t][:, states])

    def rules(self, t: int, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first of the epoch's ranges that make each episode's rule, and the one after the last."""
        rows = self.settled * self.space.states + states
        return self._plan[t].holding(self.space, t, rows, self._columns(t, states))

    def rule(self, t: int, state: int) -> dict[int, float]:
        """The probability of each pair, in a lone episode."""
        own = slice(*(int(end[0]) for end in self.rules(t, np.array([state]))))
        return dict(zip(self._plan[t].pairs[own].tolist(), self._plan[t].shares[own].tolist(), strict=True))

    def draw(self, t: int, states: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Each episode's pair, by inverting its rule's cumulative probabilities."""
        (firsts, ends), shares = self.rules(t, states), self._plan[t].shares
        cumulative = np.cumsum(shares)
        drawn = np.searchsorted(cumulative, cumulative[firsts] - shares[firsts] + uniforms, "right")
        return self._plan[t].pairs[np.clip(drawn, firsts, ends - 1)]

    def changes(self, t: int, states: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """What some outcomes do: a row for the events then settled, and one for each axis's shift."""
        columns = np.broadcast_to(self._columns(t, states), len(outcomes))
        settles = self.space.moves(t).settled_by(outcomes, columns)
        shifts = (self.space.shifts(axis, t, columns, outcomes) for axis in self.space.axes)
        return np.array([settles | self.settled, *shifts])

    def advance(self, t: int, states: np.ndarray, outcomes: np.ndarray) -> None:
        """Remember each episode's outcome."""
        changes = self.changes(t, states, outcomes)
        self.settled, self.points = changes[0], self.points + changes[1:]
