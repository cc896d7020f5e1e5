"""The model: labelled states and actions, transitions for each epoch, a horizon and a start."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, cast

import numpy as np

from .display import Printable, counted
from .errors import ModelError, listed, require_memory
from .labels import Labels, Values
from .stage import Level, Stage

SUM_TOLERANCE = 1e-6
"""Probabilities that sum to 1 within this much are rescaled silently."""


@dataclass(frozen=True, eq=False, repr=False)
class MDP(Printable):
    """A finite-horizon Markov decision process. Make one with `read_table` or a `from_...` function."""

    horizon: int
    _states: Labels
    _actions: Labels
    _stages: tuple[Stage, ...]
    _start: np.ndarray  # (S,) float64
    _terminal: np.ndarray  # (S,) bool
    _timed: Mapping[int, int] = field(default_factory=dict)  # the stage of each epoch that has its own
    _usual: int | None = 0  # the stage of every other epoch
    _attributes: Mapping[str, Values] = field(default_factory=dict)  # each (S,)
    _source: str = ""  # the file's name, for messages

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", checked_horizon(self.horizon))
        require_memory(
            self.horizon * (len(self._states) + 64.0),
            f"a policy for {len(self._states):,} states over {self.horizon:,} epochs",
        )
        self._check_coverage()

    @cached_property
    def states(self) -> tuple[Any, ...]:
        """The state labels, in the order that arrays follow."""
        return tuple(self._states)

    @cached_property
    def actions(self) -> tuple[Any, ...]:
        """The action labels, in the order that arrays follow."""
        return tuple(self._actions)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the outcomes' columns."""
        return tuple(self._stages[0].columns)

    @property
    def attributes(self) -> tuple[str, ...]:
        """The names of the states' attributes."""
        return tuple(self._attributes)

    @property
    def start(self) -> dict[Any, float]:
        """The chance of each state that the process can start in."""
        return {self._states[x]: float(self._start[x]) for x in np.flatnonzero(self._start)}

    @property
    def terminal(self) -> tuple[Any, ...]:
        """The states where the process ends."""
        return tuple(self._states[x] for x in np.flatnonzero(self._terminal))

    @cached_property
    def _stage_of(self) -> np.ndarray:
        """The position in `_stages` of each epoch's transitions."""
        stage_of = np.full(self.horizon, -1 if self._usual is None else self._usual, np.int64)
        for t, stage in self._timed.items():
            if t < self.horizon:
                stage_of[t] = stage
        return stage_of

    def _stage(self, t: int) -> Stage:
        return self._stages[self._stage_of[t]]

    def _with_horizon(self, horizon: int) -> MDP:
        return replace(self, horizon=horizon)

    def _place(self, t: int, level: Level, index: int, *, timed: bool = False) -> str:
        """Where an entry of epoch t's data is, in the user's words."""
        stage = self._stage(min(t, self.horizon - 1))
        words = [f"time {t}"] if timed or self._timed else []
        if level == Level.STATE:
            return ", ".join([*words, f"state {self._states[index]!r}"])
        pair = index if level == Level.PAIR else int(np.searchsorted(stage.pair_ptr, index, "right")) - 1
        state = int(np.searchsorted(stage.state_ptr, pair, "right")) - 1
        words += [f"state {self._states[state]!r}", f"action {self._actions[stage.action[pair]]!r}"]
        if level == Level.OUTCOME:
            words.append(f"next state {self._states[stage.next_state[index]]!r}")
            if stage.rows is not None:
                return f"{self._source or 'the table'}, row {stage.rows[index]} ({', '.join(words)})"
        return ", ".join(words)

    def _check_coverage(self) -> None:
        """Every epoch needs transitions, and so does every state that can be reached in it."""
        source = f"{self._source}: " if self._source else ""
        if (self._stage_of < 0).any():
            mend = "Add them, or change the horizon."
            if self._stage_of[0] < 0:
                mend = "Count the times from 0. If `time` holds durations, rename the column."
            raise ModelError(
                f"{source}there are no transitions for time {int(np.argmin(self._stage_of))}, and a horizon "
                f"of {self.horizon} needs times 0 to {self.horizon - 1}. {mend}"
            )
        stranded = [stage.idle() & ~self._terminal for stage in self._stages]
        if not any(stranded[k].any() for k in set(self._stage_of.tolist())):
            return
        reached = self._start > 0
        for t, k in enumerate(self._stage_of):
            stuck = np.flatnonzero(reached & stranded[k])
            if len(stuck):
                messages = (
                    f"{source}state {self._states[x]!r} can be reached at time {t} but has no actions then. "
                    "Give it transitions for that time, or list it under `terminal`."
                    for x in stuck
                )
                raise ModelError(*listed(messages, len(stuck)))
            stage = self._stages[k]
            following = stage.successors(stage.spread(reached, Level.STATE, Level.PAIR))
            if not self._timed and not (following & ~reached).any():
                return
            reached = following if self._timed else following | reached

    def __repr__(self) -> str:
        outcomes = sum(int(stage.size(Level.OUTCOME) - stage.idle().sum()) for stage in self._stages)
        parts = [counted(len(self._states), "state"), counted(len(self._actions), "action")]
        parts += [counted(outcomes, "outcome"), f"horizon {self.horizon:,}"]
        if self._timed:
            parts.append("changes with time")
        if self.columns:
            parts.append("columns: " + ", ".join(self.columns))
        return f"MDP({', '.join(parts)})"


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
