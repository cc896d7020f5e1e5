"""The transitions of one epoch, in two levels of compressed rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TypeVar, cast

import numpy as np

from .labels import Coded, Values

STAY = -1
"""The action code of the self-loop of a state with no rows, which gives every state a pair."""

V = TypeVar("V", np.ndarray, Coded, Values)


class Level(IntEnum):
    """What an array has one entry for. Data stays at the coarsest level that holds it."""

    STATE = 0
    PAIR = 1
    OUTCOME = 2


@dataclass(frozen=True, eq=False)
class Column:
    """Named data of the transitions."""

    level: Level
    values: Values


@dataclass(frozen=True, eq=False)
class Menu:
    """The actions of each state. State x owns the pairs `state_ptr[x]:state_ptr[x + 1]`, by rising action."""

    state_ptr: np.ndarray  # (S + 1,) uint32
    action: np.ndarray  # (pairs,) int32: a position among the action labels, or STAY

    def pair_state(self) -> np.ndarray:
        """The state of each pair."""
        return np.repeat(np.arange(len(self.state_ptr) - 1, dtype=np.uint32), np.diff(self.state_ptr))

    def idle(self) -> np.ndarray:
        """Whether each state has no action of its own."""
        return self.action[self.state_ptr[:-1]] == STAY


@dataclass(frozen=True, eq=False)
class Stage(Menu):
    """A menu with its outcomes. Pair k owns the outcomes `pair_ptr[k]:pair_ptr[k + 1]`.

    Every state has a pair, every pair has an outcome, and a pair's probabilities are positive and sum to 1.
    """

    pair_ptr: np.ndarray  # (pairs + 1,) uint32
    next_state: np.ndarray  # (outcomes,) uint32
    probability: np.ndarray  # (outcomes,) float64
    columns: Mapping[str, Column] = field(default_factory=dict)
    rows: np.ndarray | None = None  # (outcomes,) the row of the source that each outcome came from

    def size(self, level: Level) -> int:
        """The number of states, pairs or outcomes."""
        return (len(self.state_ptr) - 1, len(self.action), len(self.next_state))[level]

    def spread(self, values: V, source: Level, target: Level) -> V:
        """Repeat values from a coarser level to a finer one."""
        if source == target:
            return values
        if isinstance(values, Coded):
            return cast(V, Coded(values.labels, self.spread(values.codes, source, target)))
        starts = self.pair_ptr if source == Level.PAIR else self.state_ptr
        if (source, target) == (Level.STATE, Level.OUTCOME):
            starts = self.pair_ptr[starts]
        return cast(V, np.repeat(values, np.diff(starts)))

    def expected(self, values: np.ndarray, level: Level) -> np.ndarray:
        """The mean of the values over each pair's outcomes."""
        if level < Level.OUTCOME:
            return self.spread(values, level, Level.PAIR)
        return np.add.reduceat(self.probability * values, self.pair_ptr[:-1])

    def successors(self, pairs: np.ndarray) -> np.ndarray:
        """Which states the pairs in a mask can lead to."""
        reached = np.zeros(self.size(Level.STATE), bool)
        reached[self.next_state[self.spread(pairs, Level.PAIR, Level.OUTCOME)]] = True
        return reached
