"""A Markov randomized policy, by the user's labels."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from .display import Printable, counted
from .errors import ModelError, listed, suggestion
from .labels import Labels
from .mdp import MDP
from .rules import Rules, rules_from_weights
from .stage import STAY, Level, Menu

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Policy(Printable):
    """A rule d_t(action | state) for each epoch and state. Get one from `solve` or `Policy.load`.

    `horizon` is None for a policy that has a rule for every epoch, however many there are.
    """

    horizon: int | None
    _states: Labels
    _actions: Labels
    _menus: tuple[Menu, ...]  # one for each row of the rules; with no horizon, the last holds ever after
    _rules: Rules  # a state whose only pair is STAY has no rule

    @classmethod
    def _on(cls, mdp: MDP, rules: Rules) -> Policy:
        """The policy that some rules spell on a model. It keeps the menus, and not the outcomes."""
        menus = [Menu(stage.state_ptr, stage.action) for stage in mdp._stages]
        return cls(mdp.horizon, mdp._states, mdp._actions, tuple(menus[k] for k in mdp._stage_of), rules)

    @property
    def states(self) -> tuple[Any, ...]:
        """The state labels."""
        return tuple(self._states)

    def probabilities(self, t: int, state: Any) -> dict[Any, float]:
        """The chance of each action that the rule uses. It is empty where there is nothing to decide."""
        row, x = self._row(t), self._states.locate(state, "state")
        menu, choice = self._menus[row], int(self._rules.choice[row, x])
        actions = menu.action[menu.state_ptr[x] : menu.state_ptr[x + 1]]
        if choice >= 0:
            return {} if actions[choice] == STAY else {self._actions[actions[choice]]: 1.0}
        chances = self._rules.mix[-1 - choice]
        return {self._actions[actions[k]]: float(chances[k]) for k in np.flatnonzero(chances)}

    def sample(self, t: int, state: Any, rng: np.random.Generator | int | None = None) -> Any:
        """Draw an action. `rng` is a NumPy generator or a seed."""
        chances = self.probabilities(t, state)
        if not chances:
            raise ModelError(f"the policy has no action for state {state!r} at time {t}; it may be terminal.")
        actions = list(chances)
        if len(actions) == 1:
            return actions[0]
        return actions[np.random.default_rng(rng).choice(len(actions), p=list(chances.values()))]

    def to_frame(self) -> pd.DataFrame:
        """A pandas frame with the columns time, state, action and probability."""
        import pandas as pd

        parts = [self._entries(row) for row in range(len(self._menus))]
        state, action, probability = (np.concatenate(column) for column in zip(*parts, strict=True))
        time: Any = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        if self.horizon is None:
            time = pd.Series(time, dtype="Int64").mask(time == len(parts) - 1)
        labelled = {"state": self._states.values[state], "action": self._actions.values[action]}
        return pd.DataFrame({"time": time, **labelled, "probability": probability})

    def save(self, path: str | PathLike[str]) -> None:
        """Write a policy file, whole or not at all."""
        from ..io.policy_file import write_policy

        write_policy(self, path)

    @staticmethod
    def load(path: Any) -> Policy:
        """Read a policy file, or a frame or a dict of columns in the same layout."""
        from ..io.policy_file import read_policy

        return read_policy(path)

    def _row(self, t: int) -> int:
        if not isinstance(t, Integral) or t < 0 or (self.horizon is not None and t >= self.horizon):
            span = "0 or more" if self.horizon is None else f"from 0 to {self.horizon - 1}"
            raise ModelError(f"the policy has no rule for time {t!r}: times are whole numbers, {span}.")
        return min(int(t), len(self._menus) - 1)

    def _entries(self, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The state, action and probability of everything that one row of the rules can do."""
        menu = self._menus[row]
        weights = self._rules.weights(row, menu)
        used = (weights > 0) & (menu.action != STAY)
        return menu.pair_state()[used], menu.action[used], weights[used]

    def _rules_for(self, mdp: MDP, *, lenient: bool = False) -> Rules:
        """These rules by the model's positions. Only states that the policy reaches need a rule.

        `lenient` is for a warm start: what does not fit the model is dropped, and the last rule is repeated.
        """
        if self._is_on(mdp):
            return self._rules
        # A file has no rows for the last epochs of a model with memory, if every path has ended by then.
        later = range(len(self._menus), mdp.horizon)
        ended = len(later) > 0 and all(mdp._stage(t).idle().all() for t in later)
        if self.horizon not in (None, mdp.horizon) and not (lenient or ended):
            raise ModelError(
                f"the policy has rules for times 0 to {len(self._menus) - 1}, but a horizon of {mdp.horizon} "
                f"needs 0 to {mdp.horizon - 1}. Leave out `time` for a rule that holds at every epoch."
            )
        states, actions = self._states.positions_in(mdp._states), self._actions.positions_in(mdp._actions)
        weights, reached = [], mdp._start > 0
        for t in range(mdp.horizon):
            stage, row = mdp._stage(t), min(t, len(self._menus) - 1)
            state, action, probability = self._entries(row)
            keys = stage.pair_state().astype(np.int64) * (len(mdp._actions) + 1) + stage.action + 1
            wanted = states[state] * (len(mdp._actions) + 1) + actions[action] + 1
            pair = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            known = (states[state] >= 0) & (actions[action] >= 0)
            fits = known & (keys[pair] == wanted)
            weights.append(np.bincount(pair[fits], probability[fits], len(keys)))
            if lenient:
                continue
            wrong = np.flatnonzero(~fits & (~known | (reached & ~stage.idle())[states[state]]))
            if len(wrong):
                messages = (self._misfit(mdp, t, state[k], action[k]) for k in wrong)
                raise ModelError(*listed(messages, len(wrong)))
            taken = (weights[t] > 0) | (stage.action == STAY)
            lost = np.flatnonzero(reached & ~np.logical_or.reduceat(taken, stage.state_ptr[:-1]))
            if len(lost):
                messages = (
                    f"the policy reaches state {mdp._states[x]!r} at time {t} but has no rule there. Add one."
                    for x in lost
                )
                raise ModelError(*listed(messages, len(lost)))
            reached = stage.successors(taken & stage.spread(reached, Level.STATE, Level.PAIR))
        return rules_from_weights((mdp._stage(t) for t in range(mdp.horizon)), weights)

    def _is_on(self, mdp: MDP) -> bool:
        if self.horizon != mdp.horizon:
            return False
        if not (self._states.same_as(mdp._states) and self._actions.same_as(mdp._actions)):
            return False
        return all(
            np.array_equal(menu.state_ptr, mdp._stages[k].state_ptr)
            and np.array_equal(menu.action, mdp._stages[k].action)
            for menu, k in set(zip(self._menus, mdp._stage_of.tolist(), strict=True))
        )

    def _misfit(self, mdp: MDP, t: int, state: int, action: int) -> str:
        label, act = self._states[state], self._actions[action]
        x = mdp._states.find(label)
        if x is None:
            return f"the policy has a state {label!r}, and the model does not. {mdp._states.hint(label)}"
        stage = mdp._stage(t)
        offered = [
            mdp._actions[a] for a in stage.action[stage.state_ptr[x] : stage.state_ptr[x + 1]] if a >= 0
        ]
        return f"time {t}, state {label!r}: the model has no action {act!r} there. {suggestion(act, offered)}"

    def __repr__(self) -> str:
        epochs = "any horizon" if self.horizon is None else f"horizon {self.horizon:,}"
        randomized = int((self._rules.choice < 0).sum())
        kind = counted(randomized, "randomized rule") if randomized else "deterministic"
        return f"Policy({counted(len(self._states), 'state')}, {epochs}, {kind})"
