"""The model as users see it: labelled states and actions, a horizon and a start."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .display import Printable, counted
from .indexed_mdp import IndexedMDP
from .stage import Level


@dataclass(frozen=True, eq=False, repr=False)
class MDP(Printable):
    """A finite-horizon Markov decision process. Make one with `read_table` or a `from_...` function.

    At each epoch t = 0 … T−1, an action in a state leads to one of several outcomes. Each outcome has a
    probability, a next state and named columns, such as a cost.

    Example:
        >>> import ccmdp
        >>> table = {"state": [0], "action": ["wait"], "next_state": [1], "probability": [1.0]}
        >>> ccmdp.read_table(table, horizon=5, start=0, terminal=[1]).states
        (0, 1)
    """

    indexed: IndexedMDP
    """The model by position, for the package's own code. It is not part of the public interface."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "indexed" not in state:  # version 0.1 held the fields itself
            indexed = object.__new__(self._indexed_type)
            for field in fields(IndexedMDP):
                old = field.name if field.name == "horizon" else f"_{field.name}"
                if old in state:
                    indexed.__dict__[field.name] = state[old]
            state = {"indexed": indexed}
        self.__dict__.update(state)

    _indexed_type = IndexedMDP

    @property
    def horizon(self) -> int:
        """The number T of decision epochs."""
        return self.indexed.horizon

    @cached_property
    def states(self) -> tuple[Any, ...]:
        """The state labels, in the order that arrays follow."""
        return tuple(self.indexed.states)

    @cached_property
    def actions(self) -> tuple[Any, ...]:
        """The action labels, in the order that arrays follow."""
        return tuple(self.indexed.actions)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that formulas can use: those of the outcomes, then those of `data`."""
        return (*self.indexed.columns, *self.indexed.joined)

    @property
    def attributes(self) -> tuple[str, ...]:
        """The names of the states' attributes."""
        return tuple(self.indexed.attributes)

    @property
    def start(self) -> dict[Any, float]:
        """The probability of each state that the process can start in."""
        return {
            self.indexed.states[x]: float(self.indexed.start[x]) for x in np.flatnonzero(self.indexed.start)
        }

    @property
    def terminal(self) -> tuple[Any, ...]:
        """The states where the process ends."""
        return tuple(self.indexed.states[x] for x in np.flatnonzero(self.indexed.terminal))

    def __repr__(self) -> str:
        outcomes = sum(int(stage.size(Level.OUTCOME) - stage.idle().sum()) for stage in self.indexed.stages)
        parts = [counted(len(self.indexed.states), "state"), counted(len(self.indexed.actions), "action")]
        parts += [counted(outcomes, "outcome"), f"horizon {self.horizon:,}"]
        if self.indexed.timed:
            parts.append("changes with time")
        if self.columns:
            parts.append("columns: " + ", ".join(self.columns))
        return f"MDP({', '.join(parts)})"


def unpickled(mdp: MDP | IndexedMDP) -> IndexedMDP:
    """The model inside a pickled object. Version 0.1 held the public one in every place."""
    return mdp.indexed if isinstance(mdp, MDP) else mdp
