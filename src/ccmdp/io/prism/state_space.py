"""States, choices and branches as a model checker numbers them, and the model that they make."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...model.build import assembled, pointers, rescale, run_starts
from ...model.errors import Defects, ModelError
from ...model.formulas.scope import BUILT_IN
from ...model.indexed_mdp import IndexedMDP
from ...model.labels import Coded, Labels
from ...model.stage import Column, Level
from ...model.start import start_distribution

UNLABELLED = "choice"
"""The name of a choice whose command has no label."""

_MOST_SHOWN = 2  # initial states in a message, each with all its variables
_PARTLY = "only the states that a horizon of {:,} can reach"


class Rewards(NamedTuple):
    """The parts of one reward structure. One that it does not have is None."""

    state: np.ndarray | None = None
    choice: np.ndarray | None = None
    branch: np.ndarray | None = None


def unnamed_reward(count: int) -> str:
    """The key of the `count`-th structure with no name. A space in front keeps it apart from every name."""
    return " reward" if count == 1 else f" reward_{count}"


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpace:
    """State x owns the choices from `state_ptr[x]` on, and choice k the branches from `choice_ptr[k]` on."""

    name: str  # of the user's file
    state_ptr: np.ndarray
    choice_ptr: np.ndarray
    target: np.ndarray  # of each branch
    probability: np.ndarray  # of each branch
    commands: Coded  # the label of each choice
    variables: Mapping[str, np.ndarray]  # whole numbers or Booleans
    labels: Mapping[str, np.ndarray]  # masks of states, with "init" among them
    rewards: Mapping[str, Rewards]
    unexplored: np.ndarray  # the states that were found, and whose choices are not known
    out_of_range: np.ndarray  # the state that stands for every update out of a variable's range
    reading: tuple[tuple[str, str], ...] = ()  # what was made of each file, for `ccmdp check`

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.state_ptr) - 1

    @cached_property
    def _states(self) -> Labels:
        return Labels(range(self.size)).with_variables(self.variables)

    @cached_property
    def _attributes(self) -> dict[str, np.ndarray]:
        """Variables, labels and state rewards. Of two with one name, the later gets a suffix."""
        attributes = dict(sorted(self.variables.items()))
        for label, mask in sorted(self.labels.items()):
            attributes[_free(label, "_label", attributes)] = mask
        for name, rewards in self._named_rewards.items():
            if rewards.state is not None:
                attributes[_free(name, "_reward", attributes)] = rewards.state
        return {name: values.astype(np.float64) for name, values in attributes.items()}

    @cached_property
    def _named_rewards(self) -> dict[str, Rewards]:
        """The reward structures by the names of their columns."""
        named: dict[str, Rewards] = {}
        for key, rewards in sorted(self.rewards.items()):
            name = key.strip() or "reward"
            if name != key and name in self.rewards:
                name = f"unnamed_{name}"
            named[_free(name, "_reward", {*BUILT_IN, *named, *(self.rewards.keys() - {key})})] = rewards
        return named

    def start(self, given: Any, parameters: Mapping[str, Any]) -> np.ndarray:
        """The probability of each state at time 0: as given, or else 1 for the only initial state."""
        initial = np.flatnonzero(self.labels["init"])
        if given is None and len(initial) != 1:
            some = "; ".join(map(self._states.shown, initial[:_MOST_SHOWN]))
            raise ModelError(
                f"{self.name} has {len(initial):,} initial states{f', such as {some}' if some else ''}. "
                'Give `start` (--start): a number, or a condition such as "state.init and state.x == 0".'
            )
        start = initial[0] if given is None else given
        try:
            return start_distribution(start, self._states, attributes=self._attributes, parameters=parameters)
        except ModelError as error:
            if not self.unexplored.any():
                raise
            searched = f"Only the first {self.size:,} states were searched: `init` in the file can name any."
            raise ModelError(f"{error} {searched}") from None

    def distances(self, start: np.ndarray, horizon: int) -> np.ndarray:
        """The least number of steps from the start to each state, or infinity past the horizon."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        lengths = np.where(self.probability != 0, 1.0, np.inf)
        indices = self.target.astype(np.int32), self.choice_ptr[self.state_ptr].astype(np.int32)
        steps = csr_array((lengths, *indices), shape=(self.size, self.size))
        return dijkstra(steps, indices=np.flatnonzero(start), min_only=True, limit=horizon)

    def model(self, horizon: int, start: np.ndarray, distance: np.ndarray | None = None) -> IndexedMDP:
        """The checked model. Given `distances`, it has only the states that the horizon reaches."""
        kept = np.ones(self.size, bool) if distance is None else distance <= horizon
        source = np.repeat(np.arange(self.size), np.diff(self.state_ptr))
        # Actions are named from all that is known, so that their names depend little on the horizon.
        choices = np.flatnonzero(~(self.unexplored | self.out_of_range)[source])
        actions = _actions(self.commands[choices], source[choices])
        order = np.lexsort((actions.codes, source[choices]))
        order = order if distance is None else order[distance[source[choices[order]]] < horizon]
        choices, actions = choices[order], actions[order]
        bounds, branches = self._branches(choices)
        probability, state = self.probability[branches], source[choices]

        def place(outcome: int) -> str:
            pair = np.searchsorted(bounds, outcome, "right") - 1
            action = actions.labels[actions.codes[pair]]
            return f"{self.name}: state {self._states.shown(state[pair])}, action {action!r}"

        defects = Defects()
        rescale(probability, bounds, False, defects, place)
        for outcome in np.flatnonzero(self.out_of_range[self.target[branches]] & (probability > 0))[:1]:
            mend = "Widen it, or add a guard."
            defects.add(f"{place(outcome)}: an update takes a variable out of its range. {mend}")
        if defects.found:  # the advice to normalize is for tables
            raise ModelError(
                *(defect.partition(", or rescale")[0].rstrip(".") + "." for defect in defects.found)
            )
        if not probability.all():
            possible = probability > 0
            bounds = np.append(0, np.cumsum(possible))[bounds]
            branches, probability = branches[possible], probability[possible]

        def column(rewards: Rewards) -> Column:
            by_state = np.zeros(self.size) if rewards.state is None else rewards.state
            if rewards.choice is None and rewards.branch is None:
                return Column(Level.STATE, by_state[kept])
            by_pair = by_state[state] + (0 if rewards.choice is None else rewards.choice[choices])
            if rewards.branch is None:
                return Column(Level.PAIR, by_pair)
            return Column(Level.OUTCOME, np.repeat(by_pair, np.diff(bounds)) + rewards.branch[branches])

        columns = {name: column(rewards) for name, rewards in self._named_rewards.items()}
        columns.setdefault("command", Column(Level.PAIR, self.commands[choices]))
        position, numbers = np.cumsum(kept) - 1, np.flatnonzero(kept)
        following = position[self.target[branches]]
        stage = assembled(
            len(numbers), position[state], actions.codes, bounds, following, probability, columns
        )
        variables = {name: values[kept] for name, values in self.variables.items()}
        return IndexedMDP(
            horizon,
            Labels(numbers).with_variables(variables, partial=distance is not None),
            actions.labels,
            (stage,),
            start[kept],
            np.zeros(len(numbers), bool),
            attributes={name: values[kept] for name, values in self._attributes.items()},
            source=self.name,
            reading=self.reading + (() if distance is None else (("built", _PARTLY.format(horizon)),)),
        )

    def _branches(self, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of some choices' branches when they are laid end to end, and those branches."""
        lengths = np.diff(self.choice_ptr)[choices]
        if not lengths.all():
            state = np.searchsorted(self.state_ptr, choices[np.argmin(lengths)], "right") - 1
            raise ModelError(
                f"{self.name}: state {self._states.shown(state)} has a choice with no transitions."
            )
        bounds = pointers(lengths).astype(np.int64)
        return bounds, np.repeat(self.choice_ptr[choices] - bounds[:-1], lengths) + np.arange(bounds[-1])


def _free(name: str, suffix: str, taken: Any) -> str:
    while name in taken:
        name += suffix
    return name


def _actions(commands: Coded, source: np.ndarray) -> Coded:
    """A name for each choice that no other choice of its state has, in the order of first appearance."""
    keys = source * len(commands.labels) + commands.codes
    order = np.argsort(keys, kind="stable")
    starts = run_starts(keys[order])
    rank = np.empty(len(keys), np.int64)
    rank[order] = np.arange(len(keys)) - np.repeat(starts, np.diff(starts, append=len(keys)))
    _, first, codes = np.unique(
        rank * len(commands.labels) + commands.codes, return_index=True, return_inverse=True
    )
    repeated = np.bincount(commands.codes[rank > 0], minlength=len(commands.labels)) > 0
    names = [
        commands.labels[commands.codes[k]] + (f"#{rank[k] + 1}" if repeated[commands.codes[k]] else "")
        for k in np.sort(first)
    ]
    return Coded(Labels(names), np.argsort(np.argsort(first))[codes])
