"""A model by position, as the package's own code reads it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, cast

import numpy as np

from .data import Data
from .errors import ModelError, listed, require_memory
from .labels import Labels, Values
from .recipe import Recipe
from .stage import Level, Stage

SUM_TOLERANCE = 1e-6
"""Probabilities that sum to 1 within this much are rescaled silently."""


@dataclass(frozen=True, eq=False, repr=False)
class IndexedMDP:
    """States and actions by their positions among the labels, and the transitions of each epoch."""

    horizon: int
    states: Labels
    actions: Labels
    stages: tuple[Stage, ...]
    start: np.ndarray  # (S,) float64
    terminal: np.ndarray  # (S,) bool
    timed: Mapping[int, int] = field(default_factory=dict)  # the stage of each epoch that has its own
    usual: int | None = 0  # the stage of every other epoch
    attributes: Mapping[str, Values] = field(default_factory=dict)  # each (S,)
    source: str = ""  # the file's name, for messages
    data: tuple[Data, ...] = ()  # the joined tables
    recipe: Recipe | None = None  # where the transitions depend on parameters or on the horizon
    reading: tuple[tuple[str, str], ...] = ()  # what the reader made of each part of the source, for `check`

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", checked_horizon(self.horizon))
        require_memory(
            self.horizon * (len(self.states) + 64.0),
            f"a policy for {len(self.states):,} states over {self.horizon:,} epochs",
        )
        self._check_coverage()

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the outcomes' columns."""
        return tuple(self.stages[0].columns)

    @cached_property
    def joined(self) -> dict[str, Data]:
        """The table that holds each joined column."""
        return {name: table for table in self.data for name in table.columns}

    @cached_property
    def stage_of(self) -> np.ndarray:
        """The position in `stages` of each epoch's transitions."""
        stage_of = np.full(self.horizon, -1 if self.usual is None else self.usual, np.int64)
        for t, stage in self.timed.items():
            if t < self.horizon:
                stage_of[t] = stage
        return stage_of

    def stage(self, t: int) -> Stage:
        """The transitions of epoch t."""
        return self.stages[self.stage_of[t]]

    def with_horizon(self, horizon: int) -> IndexedMDP:
        """The same transitions over another number of epochs."""
        if self.recipe is None:
            return replace(self, horizon=horizon)
        return self.with_values({}, horizon)

    @property
    def values(self) -> Mapping[str, Any]:
        """The parameters that the transitions depend on. None is a value that has not been given."""
        return {} if self.recipe is None else self.recipe.values

    def with_values(self, values: Mapping[str, Any], horizon: int | None = None) -> IndexedMDP:
        """The model, built and checked again where the horizon or one of its own parameters differs."""
        horizon = self.horizon if horizon is None else checked_horizon(horizon)
        if self.recipe is None:
            return self if horizon == self.horizon else self.with_horizon(horizon)
        own = {name: values.get(name, value) for name, value in self.values.items()}
        if own == self.values and horizon == self.horizon:
            return self
        return replace(self.recipe, values=own).model(horizon)

    def place(self, t: int, level: Level, index: int, *, timed: bool = False) -> str:
        """Where an entry of epoch t's data is, in the user's words."""
        stage = self.stage(min(t, self.horizon - 1))
        words = [f"time {t}"] if timed or self.timed else []
        if level == Level.STATE:
            return ", ".join([*words, f"state {self.states.shown(index, repr)}"])
        pair = index if level == Level.PAIR else int(np.searchsorted(stage.pair_ptr, index, "right")) - 1
        state = int(np.searchsorted(stage.state_ptr, pair, "right")) - 1
        words += [f"state {self.states.shown(state, repr)}", f"action {self.actions[stage.action[pair]]!r}"]
        if level == Level.OUTCOME:
            words.append(f"next state {self.states.shown(stage.next_state[index], repr)}")
            if stage.rows is not None:
                return f"{self.source or 'the table'}, row {stage.rows[index]} ({', '.join(words)})"
        return ", ".join(words)

    def _within(self, steps: int) -> np.ndarray:
        """The states that some steps can reach in a model that does not change, each expanded only once."""
        stage, reached = self.stage(0), self.start > 0
        firsts, fresh = stage.pair_ptr[stage.state_ptr].astype(np.int64), np.flatnonzero(reached)
        for _ in range(steps):
            lengths = firsts[fresh + 1] - firsts[fresh]
            outcomes = np.repeat(firsts[fresh] - np.cumsum(lengths) + lengths, lengths) + np.arange(
                lengths.sum()
            )
            following = stage.next_state[outcomes]
            fresh = np.unique(following[~reached[following]]).astype(np.int64)
            if not len(fresh):
                break
            reached[fresh] = True
        return reached

    def _check_coverage(self) -> None:
        """Every epoch needs transitions, and so does every state that can be reached in it."""
        source = f"{self.source}: " if self.source else ""
        if (self.stage_of < 0).any():
            mend = "Add them, or change the horizon."
            if self.stage_of[0] < 0:
                mend = (
                    "Count the times from 0, or name the first, as in `time = { time = 1 }` (--time time=1). "
                    "If `time` holds durations, rename the column."
                )
            raise ModelError(
                f"{source}there are no transitions for time {int(np.argmin(self.stage_of))}, and a horizon "
                f"of {self.horizon} needs times 0 to {self.horizon - 1}. {mend}"
            )
        stranded = [stage.idle() & ~self.terminal for stage in self.stages]
        if not any(stranded[k].any() for k in set(self.stage_of.tolist())):
            return
        if not self.timed and not (stranded[self.stage_of[0]] & self._within(self.horizon - 1)).any():
            return
        reached = self.start > 0
        for t, k in enumerate(self.stage_of):
            stuck = np.flatnonzero(reached & stranded[k])
            if len(stuck):
                messages = (
                    f"{source}state {self.states[x]!r} can be reached at time {t} but has no actions then. "
                    "Give it transitions for that time, or list it under `terminal`."
                    for x in stuck
                )
                raise ModelError(*listed(messages, len(stuck)))
            stage = self.stages[k]
            following = stage.successors(stage.spread(reached, Level.STATE, Level.PAIR))
            if not self.timed and not (following & ~reached).any():
                return
            reached = following if self.timed else following | reached


def checked_horizon(horizon: Any) -> int:
    """The horizon as an int, or an error."""
    if isinstance(horizon, bool) or not isinstance(horizon, Real) or not 1 <= cast(float, horizon) < 2**53:
        raise ModelError(f"the horizon must be a whole number of epochs, 1 or more; it is {horizon!r}.")
    if float(horizon) % 1:
        raise ModelError(f"the horizon must be a whole number of epochs; it is {horizon!r}.")
    return int(float(horizon))
