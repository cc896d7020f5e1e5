"""A Markov randomized policy, by the user's labels."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from .display import Printable, counted
from .errors import ModelError
from .indexed_mdp import IndexedMDP
from .indexed_policy import IndexedPolicy
from .rules import Rules
from .services import service
from .stage import STAY, Menu

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Policy(Printable):
    """A rule d_t(action | state) for each epoch and state. Get one from `solve` or `Policy.load`.

    Example:
        >>> from ccmdp import Policy
        >>> policy = Policy.load({"state": ["good", "worn"], "action": ["run", "service"]})
        >>> policy.probabilities(t=3, state="worn")
        {'service': 1.0}
    """

    indexed: IndexedPolicy
    """The policy by position, for the package's own code. It is not part of the public interface."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "indexed" not in state:  # version 0.1 held the fields itself
            state = {"indexed": IndexedPolicy(**{name.lstrip("_"): value for name, value in state.items()})}
        self.__dict__.update(state)

    @property
    def horizon(self) -> int | None:
        """The number of epochs, or None for a policy that has a rule for every epoch, however many."""
        return self.indexed.horizon

    @property
    def states(self) -> tuple[Any, ...]:
        """The state labels."""
        return tuple(self.indexed.states)

    def probabilities(self, t: int, state: Any) -> dict[Any, float]:
        """The probability of each action that a rule uses. It is empty where there is nothing to decide.

        Args:
            t: The epoch, from 0.
            state: The state's label.

        Example:
            >>> import ccmdp
            >>> policy = ccmdp.Policy.load({"state": ["good", "worn"], "action": ["run", "service"]})
            >>> policy.probabilities(0, "good")
            {'run': 1.0}
        """
        row, x = self._row(t), self.indexed.states.locate(state, "state")
        menu, choice = self.indexed.menus[row], int(self.indexed.rules.choice[row, x])
        actions = menu.action[menu.state_ptr[x] : menu.state_ptr[x + 1]]
        if choice >= 0:
            return {} if actions[choice] == STAY else {self.indexed.actions[actions[choice]]: 1.0}
        rule = self.indexed.rules.mix[-1 - choice]
        return {self.indexed.actions[actions[k]]: float(rule[k]) for k in np.flatnonzero(rule)}

    def sample(self, t: int, state: Any, rng: np.random.Generator | int | None = None) -> Any:
        """Draw an action from a rule.

        Args:
            t: The epoch, from 0.
            state: The state's label.
            rng: A NumPy generator or a seed, for a randomized rule.

        Example:
            >>> import ccmdp
            >>> policy = ccmdp.Policy.load({"state": ["good", "worn"], "action": ["run", "service"]})
            >>> policy.sample(0, "worn", rng=1)
            'service'
        """
        probabilities = self.probabilities(t, state)
        if not probabilities:
            raise ModelError(f"the policy has no action for state {state!r} at time {t}; it may be terminal.")
        actions = list(probabilities)
        if len(actions) == 1:
            return actions[0]
        return actions[np.random.default_rng(rng).choice(len(actions), p=list(probabilities.values()))]

    def to_frame(self) -> pd.DataFrame:
        """A pandas frame with the columns time, state, action and probability, and any variables.

        Example:
            >>> import ccmdp
            >>> policy = ccmdp.Policy.load({"state": ["good", "worn"], "action": ["run", "service"]})
            >>> policy.to_frame()["action"].tolist()
            ['run', 'service']
        """
        import pandas as pd

        parts = [self.indexed.entries(row) for row in range(len(self.indexed.menus))]
        state, action, probability = (np.concatenate(column) for column in zip(*parts, strict=True))
        time: Any = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        if self.horizon is None:
            time = pd.Series(time, dtype="Int64").mask(time == len(parts) - 1)
        labelled = {"state": self.indexed.states.values[state], "action": self.indexed.actions.values[action]}
        variables = {name: values[state] for name, values in self.indexed.states.variable_columns().items()}
        return pd.DataFrame({"time": time, **labelled, "probability": probability, **variables})

    def save(self, path: str | PathLike[str]) -> None:
        """Write a policy file, whole or not at all.

        Args:
            path: The CSV file to write. Its probabilities read back exactly.

        Example:
            >>> import ccmdp
            >>> policy = ccmdp.Policy.load({"state": ["good", "worn"], "action": ["run", "service"]})
            >>> policy.save("policy.csv")
            >>> ccmdp.Policy.load("policy.csv").states
            ('good', 'worn')
        """
        service("write_policy")(self, path)

    @staticmethod
    def load(path: Any) -> Policy:
        """Read a policy.

        Args:
            path: A policy file, a frame or a dict, with the columns time, state, action and probability.
                With no time the rules hold at every epoch, and with no probability they are deterministic.

        Example:
            >>> import ccmdp
            >>> rule = {"state": [0, 0], "action": ["run", "rest"], "probability": [0.25, 0.75]}
            >>> ccmdp.Policy.load(rule).probabilities(0, 0)["rest"]
            0.75
        """
        return service("read_policy")(path)

    def _row(self, t: int) -> int:
        if not isinstance(t, Integral) or t < 0 or (self.horizon is not None and t >= self.horizon):
            span = "0 or more" if self.horizon is None else f"from 0 to {self.horizon - 1}"
            raise ModelError(f"the policy has no rule for time {t!r}: times are whole numbers, {span}.")
        return min(int(t), len(self.indexed.menus) - 1)

    def __repr__(self) -> str:
        epochs = "any horizon" if self.horizon is None else f"horizon {self.horizon:,}"
        randomized = int((self.indexed.rules.choice < 0).sum())
        kind = counted(randomized, "randomized rule") if randomized else "deterministic"
        return f"Policy({counted(len(self.indexed.states), 'state')}, {epochs}, {kind})"


def policy_on(mdp: IndexedMDP, rules: Rules) -> Policy:
    """The policy that some rules make on a model. It keeps each state's actions, and not the outcomes."""
    menus = [Menu(stage.state_ptr, stage.action) for stage in mdp.stages]
    return Policy(
        IndexedPolicy(mdp.horizon, mdp.states, mdp.actions, tuple(menus[k] for k in mdp.stage_of), rules)
    )
