"""A model from a file of PRISM's family, explored as far as its horizon needs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..._files import AnyPath
from ...model.errors import ModelError
from ...model.indexed_mdp import IndexedMDP, checked_horizon
from ...model.mdp import MDP
from ...model.numbers import check_count
from ...model.recipe import Recipe
from ..formats import EXPLICIT, format_of, not_read, suffix_of
from ..text import read_bytes
from .explicit import read_explicit
from .jani import jani_program
from .language import prism_program
from .program import Program, drn_program, umb_program
from .storm import explore

KEPT_WHOLE = 100_000
"""A model of up to this many states is kept whole. That takes about a second, and serves every horizon."""

MAX_STATES = 5_000_000
"""The default cap on the states that Storm explores. That many take a gigabyte of memory or more."""

_LEAST_GROWTH, _MOST_GROWTH = 3, 20
"""Storm cannot resume, so each try starts afresh with this many times the states of the one before."""

_PROGRAMS = {".jani": jani_program, ".drn": drn_program, ".umb": umb_program}


def from_prism(
    path: AnyPath,
    *,
    horizon: int,
    constants: Mapping[str, Any] | None = None,
    start: Any = None,
    parameters: Mapping[str, Any] | None = None,
    max_states: int = MAX_STATES,
) -> MDP:
    """The model of an MDP or a Markov chain in a format of PRISM or Storm.

    States are Storm's numbers, and variables and labels are their attributes: `state.x`, `state.done`.
    Each reward structure is a column, with state and action rewards added. Unnamed ones are `reward`,
    `reward_2` and so on. Actions take their commands' labels, or `choice` for none. A label that some state
    offers twice is numbered (`send#1`, `send#2`), and the column `command` holds the plain label.
    Of a program with more than 100,000 states, only those that the horizon can reach are built.

    Args:
        path: A file in the PRISM language, or one whose name ends in .jani, .drn or .umb. These need the
            extra `prism`. Or an explicit .pexp file, or a .tra file with its other files beside it.
        horizon: The number of decisions.
        constants: The values of the constants that the file leaves undefined. `Problem.with_values` and
            `sweep` can vary them.
        start: A state, a condition that one state meets, or a mapping from states to probabilities.
            It is needed only where the model has several initial states.
        parameters: A problem's parameters. One that is named like an undefined constant gives it its value.
        max_states: Stop with an error if the horizon needs more states than this to be explored.

    Example:
        >>> import ccmdp, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "coin.tra")
        ...     _ = path.write_text("2 2 3\\n0 0 0 0.5 toss\\n0 0 1 0.5 toss\\n1 0 1 1 stop")
        ...     ccmdp.from_prism(path, horizon=3).actions
        ('toss', 'stop')
    """
    name, horizon = Path(path).name, checked_horizon(horizon)
    check_count(max_states, "max_states")
    if not isinstance(constants or {}, Mapping):
        raise ModelError(f"`constants` maps names to values, as in {{'N': 3}}; it is {constants!r}.")
    if format_of(path) is EXPLICIT:
        if constants:
            raise ModelError(f"{name} lists its transitions, so it has no constants. Leave them out.")
        space = read_explicit(path)
        return MDP(space.model(horizon, space.start(start, parameters or {})))
    data = read_bytes(path)
    if b"module" not in data.replace(b"\0", b"") and (refusal := not_read(path)):
        raise ModelError(refusal)
    program = _PROGRAMS.get(suffix_of(path), prism_program)(data, name)
    values = program.typed({**program.offered(parameters or {}), **(constants or {})})
    recipe = ProgramRecipe(values=values, program=program, start=start, max_states=max_states)
    return MDP(recipe.model(horizon))


@dataclass(frozen=True, eq=False, kw_only=True)
class ProgramRecipe(Recipe):
    """Builds a program's model again for other constants, or for a horizon that reaches other states."""

    program: Program
    start: Any
    max_states: int
    whole: tuple[Mapping[str, Any], IndexedMDP] | None = None  # some constants, and their whole model

    follows_parameters = False

    def model(self, horizon: int) -> IndexedMDP:
        if self.whole is not None and self.whole[0] == self.values:
            return replace(self.whole[1], horizon=horizon, recipe=self)
        built = self.build(horizon)
        whole = None if built.states.partial else (self.values, built)
        return replace(built, recipe=replace(self, whole=whole))

    def build(self, horizon: int) -> IndexedMDP:
        values, limit = self.program.typed(self.values), min(KEPT_WHOLE, self.max_states)
        while True:
            space = explore(self.program, values, limit + 1)
            if not space.unexplored.any() and space.size > self.max_states:
                raise self._too_large("has")
            growth = float(_MOST_GROWTH)
            if not (space.unexplored.any() and _names_later_state(self.start, space.size)):
                start = space.start(self.start, values)
                small = space.size <= KEPT_WHOLE or not self.program.is_explored
                if small and not (space.unexplored | space.out_of_range).any():
                    return space.model(horizon, start)
                distance = space.distances(start, horizon)
                if not (space.unexplored & (distance <= horizon)).any():
                    return space.model(horizon, start, distance)
                growth = _growth(distance, space.unexplored, horizon)
            if limit >= self.max_states:
                raise self._too_large(f"needs, for a horizon of {horizon:,},")
            limit = min(int(limit * growth), self.max_states)

    def _too_large(self, verb: str) -> ModelError:
        return ModelError(
            f"{self.program.name} {verb} more than the limit of {self.max_states:,} states. Shorten the "
            "horizon, shrink the model, or raise `max_states` (--max-states)."
        )


def _names_later_state(start: Any, count: int) -> bool:
    """Whether a start names, or lists probabilities for, states after the first `count`."""
    if np.ndim(start) == 1 and not hasattr(start, "items"):
        return len(start) > count
    labels = start.keys() if hasattr(start, "items") else [start]
    return any((isinstance(x, Integral) or str(x).isdecimal()) and int(x) >= count for x in labels)


def _growth(distance: np.ndarray, unexplored: np.ndarray, horizon: int) -> float:
    """How many times more states to try: twice the need, if states grow as a power of their distance."""
    depth = distance[unexplored].min()
    if depth < 2:
        return _LEAST_GROWTH
    power = math.log2(np.count_nonzero(distance <= depth) / np.count_nonzero(distance <= depth / 2))
    log_need = min(power * math.log((horizon + 1) / depth), math.log(_MOST_GROWTH))
    return min(max(2 * math.exp(log_need), _LEAST_GROWTH), _MOST_GROWTH)
