"""A model by position, as the package's own code reads it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, cast

import numpy as np

from .errors import ModelError, listed, require_memory
from .labels import Labels, Values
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
        return replace(self, horizon=horizon)

    def place(self, t: int, level: Level, index: int, *, timed: bool = False) -> str:
        """Where an entry of epoch t's data is, in the user's words."""
        stage = self.stage(min(t, self.horizon - 1))
        words = [f"time {t}"] if timed or self.timed else []
        if level == Level.STATE:
            return ", ".join([*words, f"state {self.states[index]!r}"])
        pair = index if level == Level.PAIR else int(np.searchsorted(stage.pair_ptr, index, "right")) - 1
        state = int(np.searchsorted(stage.state_ptr, pair, "right")) - 1
        words += [f"state {self.states[state]!r}", f"action {self.actions[stage.action[pair]]!r}"]
        if level == Level.OUTCOME:
            words.append(f"next state {self.states[stage.next_state[index]]!r}")
            if stage.rows is not None:
                return f"{self.source or 'the table'}, row {stage.rows[index]} ({', '.join(words)})"
        return ", ".join(words)

    def _check_coverage(self) -> None:
        """Every epoch needs transitions, and so does every state that can be reached in it."""
        source = f"{self.source}: " if self.source else ""
        if (self.stage_of < 0).any():
            mend = "Add them, or change the horizon."
            if self.stage_of[0] < 0:
                mend = "Count the times from 0. If `time` holds durations, rename the column."
            raise ModelError(
                f"{source}there are no transitions for time {int(np.argmin(self.stage_of))}, and a horizon "
                f"of {self.horizon} needs times 0 to {self.horizon - 1}. {mend}"
            )
        stranded = [stage.idle() & ~self.terminal for stage in self.stages]
        if not any(stranded[k].any() for k in set(self.stage_of.tolist())):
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


def start_distribution(start: Any, states: Labels, *, normalize: bool = False) -> np.ndarray:
    """The chance of each state, from one label, a mapping of labels to chances, or one chance a state."""
    chances = np.zeros(len(states))
    if isinstance(start, np.ndarray) and start.ndim == 0:
        start = start.item()
    if start is None:
        raise ModelError("the model needs a start: one state, or a mapping from states to chances.")
    is_label = not isinstance(start, tuple) or isinstance(states[0], tuple) or states.find(start) is not None
    if isinstance(start, Hashable) and is_label:
        chances[states.locate(start, "start state")] = 1.0
        return chances
    try:
        if hasattr(start, "items"):
            for label, chance in start.items():
                chances[states.locate(label, "start state")] += float(chance)
        else:
            chances = np.array(start, float)
    except ModelError:
        raise
    except (TypeError, ValueError):
        raise ModelError(f"the start {start!r} is neither a state nor a set of chances.") from None
    if chances.shape != (len(states),):
        raise ModelError(
            f"a start given as chances needs one for each of the {len(states):,} states; it has the shape "
            f"{chances.shape}. To name states, use a mapping from states to chances."
        )
    for x in np.flatnonzero(~(np.isfinite(chances) & (chances >= 0)))[:1]:
        raise ModelError(f"the start chance of state {states[x]!r} is {chances[x]}; it must be from 0 to 1.")
    total = chances.sum()
    if total == 0 or (abs(total - 1) > SUM_TOLERANCE and not normalize):
        raise ModelError(f"the start chances sum to {total:.9g}, not 1. Mend them, or set `normalize`.")
    return chances / total
