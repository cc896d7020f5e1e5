"""A policy run step by step on the original model, with its memory kept up to date."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..engine.memory.tracker import Tracker
from ..model.arguments import AnyPolicy
from ..model.display import Printable
from ..model.errors import MOST_LISTED, ModelError, suggestion
from ..model.labels import Coded
from ..model.mdp import unpickled
from ..model.numbers import number
from ..model.policy import policy_on
from ..model.problem import Problem
from ..model.rules import Rules
from ..model.stage import Stage
from ..reductions.memory.labels import MemoryLabels
from ..reductions.memory.lifting import rules_for

_ROUNDING = 1e-6  # an observed value matches the nearest outcome's if they agree to about six digits


class Controller(Printable):
    """Runs a policy one epoch at a time: `act` gives an action, and `observe` takes what came of it.

    States are always the original model's. The controller keeps any memory up to date.

    Args:
        problem: The problem to run the policy on.
        policy: A policy, a solution that has one, or a dict, a function or a formula.
        start: The first state. Where the model can start in several, give it here or to `reset`.
        seed: A NumPy generator or a seed, for randomized rules.

    Example:
        >>> import ccmdp
        >>> problem = ccmdp.examples.reservoir()
        >>> controller = ccmdp.Controller(problem, ccmdp.solve(problem))
        >>> controller.t, controller.state, controller.done
        (0, 4, False)
    """

    def __init__(
        self,
        problem: Problem,
        policy: AnyPolicy,
        *,
        start: Any = None,
        seed: np.random.Generator | int | None = None,
    ) -> None:
        lifted, rules = rules_for(problem, policy, "a controller")
        self._mdp = lifted.indexed.mdp
        self._policy = policy_on(self._mdp, rules) if isinstance(rules, Rules) else None
        self._tracker = None if isinstance(rules, Rules) else Tracker(lifted, rules, 1)
        labels = self._mdp.states
        self._remembered = labels if isinstance(labels, MemoryLabels) else None
        self._states = labels.original if isinstance(labels, MemoryLabels) else labels
        self._origin = labels.origin if isinstance(labels, MemoryLabels) else np.arange(len(labels))
        self._starts = np.flatnonzero(self._mdp.start)
        self._rng = np.random.default_rng(seed)
        self._t = 0
        self._x: int | None = None
        self._action: int | None = None
        if start is not None or len(self._starts) == 1:
            self.reset(start)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_tracker": None} | state, _mdp=unpickled(state["_mdp"]))

    @property
    def t(self) -> int:
        """The epoch, from 0 to the horizon."""
        return self._t

    @property
    def state(self) -> Any:
        """The current state of the original model."""
        return self._states[self._origin[self._position()]]

    @property
    def memory(self) -> dict[str, Any]:
        """What is remembered of each product or total, by its formula. It is empty for a Markov policy."""
        if self._tracker is not None:
            return self._tracker.memory(0)
        if self._remembered is None:
            return {}
        return dict(zip(self._remembered.names, self._remembered[self._position()][1:], strict=True))

    @property
    def done(self) -> bool:
        """Whether the horizon or a terminal state has been reached."""
        return self._t == self._mdp.horizon or bool(self._mdp.terminal[self._position()])

    def reset(self, start: Any = None) -> None:
        """Begin a new episode at time 0.

        Args:
            start: The first state, which is needed where the model can start in several.

        Example:
            >>> import ccmdp
            >>> hold = ccmdp.Policy.load({"state": range(7), "action": ["hold"] * 7})
            >>> controller = ccmdp.Controller(ccmdp.examples.reservoir(), hold)
            >>> controller.reset(4)
        """
        starts = self._starts
        if start is not None:
            starts = starts[self._origin[starts] == self._states.locate(start, "state")]
        if len(starts) != 1:
            fault = (
                "the model has several start states" if start is None else f"{start!r} is not a start state"
            )
            raise ModelError(f"{fault}. {self._choices(self._starts)}")
        self._t, self._x, self._action = 0, int(starts[0]), None
        if self._tracker is not None:
            self._tracker.reset()

    def probabilities(self) -> dict[Any, float]:
        """The probability of each action now. It is empty once the episode is done.

        Example:
            >>> import ccmdp
            >>> hold = ccmdp.Policy.load({"state": range(7), "action": ["hold"] * 7})
            >>> ccmdp.Controller(ccmdp.examples.reservoir(), hold).probabilities()
            {'hold': 1.0}
        """
        if self.done:
            return {}
        if self._policy is not None:
            return self._policy.probabilities(self._t, self._mdp.states[self._position()])
        assert self._tracker is not None
        actions, rule = self._mdp.stage(self._t).action, self._tracker.rule(self._t, self._position())
        return {self._mdp.actions[actions[pair]]: share for pair, share in rule.items()}

    def act(self) -> Any:
        """Draw this epoch's action. Until `observe` is called, asking again gives the same one.

        Example:
            >>> import ccmdp
            >>> hold = ccmdp.Policy.load({"state": range(7), "action": ["hold"] * 7})
            >>> ccmdp.Controller(ccmdp.examples.reservoir(), hold).act()
            'hold'
        """
        if self._action is None:
            self._require_running()
            rule = self.probabilities()
            drawn = self._rng.choice(len(rule), p=list(rule.values())) if len(rule) > 1 else 0
            self._action = self._mdp.actions.find(list(rule)[drawn])
        return self._mdp.actions[self._action]

    def observe(self, next_state: Any, /, **columns: Any) -> None:
        """Move on to the next epoch.

        Args:
            next_state: The state that the action led to.
            columns: Where outcomes that share the next state leave different memories, the columns of the
                one that happened, as in `observe(0, cost=10)`.

        Example:
            >>> import ccmdp
            >>> hold = ccmdp.Policy.load({"state": range(7), "action": ["hold"] * 7})
            >>> controller = ccmdp.Controller(ccmdp.examples.reservoir(), hold)
            >>> action = controller.act()
            >>> controller.observe(5)
            >>> controller.t, controller.state
            (1, 5)
        """
        self._require_running()
        x, stage = self._position(), self._mdp.stage(self._t)
        if self._action is None:
            raise ModelError("there is no action to observe the outcome of. Call act() first.")
        first = int(stage.state_ptr[x])
        pair = first + int(np.searchsorted(stage.action[first : stage.state_ptr[x + 1]], self._action))
        possible = np.arange(stage.pair_ptr[pair], stage.pair_ptr[pair + 1])
        outcomes = possible[
            self._origin[stage.next_state[possible]] == self._states.locate(next_state, "state")
        ]
        place = f"time {self._t}, state {self.state!r}, action {self._mdp.actions[self._action]!r}"
        if not len(outcomes):
            choices = self._choices(stage.next_state[possible])
            raise ModelError(f"{place}: the model cannot go to state {next_state!r} from there. {choices}")
        for name, value in columns.items():
            outcomes = outcomes[_matching(stage, name, value, (x, pair, outcomes))]
            if not len(outcomes):
                raise ModelError(f"{place}: no outcome that leads to {next_state!r} has {name} = {value!r}.")
        targets = stage.next_state[outcomes]
        changes = self._tracker.changes(self._t, np.array([x]), outcomes) if self._tracker else targets[None]
        if (changes != changes[:, :1]).any():
            raise ModelError(
                f"{place}: several outcomes lead to {next_state!r}, and the policy needs to know which one "
                f"happened. Pass its values of the columns that tell them apart: {', '.join(stage.columns)}."
            )
        if self._tracker is not None:
            self._tracker.advance(self._t, np.array([x]), outcomes[:1])
        self._t, self._x, self._action = self._t + 1, int(targets[0]), None

    def _position(self) -> int:
        if self._x is None:
            raise ModelError(
                "the model has several start states. Call reset(state) with the one that came up."
            )
        return self._x

    def _require_running(self) -> None:
        if self.done:
            raise ModelError(f"the episode ended at time {self._t}, in state {self.state!r}. Call reset().")

    def _choices(self, positions: np.ndarray) -> str:
        states = np.unique(self._origin[positions])
        more = ", ..." if len(states) > MOST_LISTED else "."
        return "It can be " + ", ".join(repr(self._states[x]) for x in states[:MOST_LISTED]) + more

    def __repr__(self) -> str:
        if self._x is None:
            return "Controller(waiting for a start state)"
        held = "" if self._remembered is None else f", {self._remembered.recollection(self._x)}"
        if self._tracker is not None:
            held = "".join(f", {name}: {value}" for name, value in self.memory.items())
        return f"Controller(time {self._t} of {self._mdp.horizon}, state {self.state!r}{held})"


def _matching(stage: Stage, name: str, value: Any, places: tuple[int, int, np.ndarray]) -> np.ndarray:
    """Which of some outcomes of one state and pair have this value in a column."""
    if name not in stage.columns:
        raise ModelError(f"there is no column {name!r}. {suggestion(name, list(stage.columns))}")
    column = stage.columns[name]
    at = np.broadcast_to(places[column.level], len(places[2]))
    if isinstance(column.values, Coded):
        return column.values.codes[at] == column.values.labels.find(value)
    distance = np.abs(column.values[at] - number(value, f"the value of {name!r}"))
    return distance <= min(np.fmin.reduce(distance), _ROUNDING * abs(value))
