"""A policy by position, and how it is laid on a model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .errors import ModelError, listed, suggestion
from .indexed_mdp import IndexedMDP
from .labels import Labels
from .rules import Rules, rules_from_weights
from .stage import STAY, Level, Menu


@dataclass(frozen=True, eq=False, repr=False)
class IndexedPolicy:
    """Rules with the labels and the actions that they choose among, so that they stand without a model."""

    horizon: int | None
    states: Labels
    actions: Labels
    menus: tuple[Menu, ...]  # one for each row of the rules; with no horizon, the last holds ever after
    rules: Rules  # a state whose only pair is STAY has no rule

    def entries(self, row: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The state, action and probability of everything that one row of the rules can do."""
        menu = self.menus[row]
        weights = self.rules.weights(row, menu)
        used = (weights > 0) & (menu.action != STAY)
        return menu.pair_state()[used], menu.action[used], weights[used]

    def rules_on(self, mdp: IndexedMDP, *, lenient: bool = False) -> Rules:
        """These rules by the model's positions. Only states that the policy reaches need a rule.

        `lenient` is for a warm start: what does not fit the model is dropped, and the last rule is repeated.
        """
        if self._is_on(mdp):
            return self.rules
        # A file has no rows for the last epochs of a model with memory, if every path has ended by then.
        later = range(len(self.menus), mdp.horizon)
        ended = len(later) > 0 and all(mdp.stage(t).idle().all() for t in later)
        if self.horizon not in (None, mdp.horizon) and not (lenient or ended):
            raise ModelError(
                f"the policy has rules for times 0 to {len(self.menus) - 1}, but a horizon of {mdp.horizon} "
                f"needs 0 to {mdp.horizon - 1}. Leave out `time` for a rule that holds at every epoch."
            )
        states, actions = self.states.positions_in(mdp.states), self.actions.positions_in(mdp.actions)
        weights, reached = [], mdp.start > 0
        for t in range(mdp.horizon):
            stage, row = mdp.stage(t), min(t, len(self.menus) - 1)
            state, action, probability = self.entries(row)
            keys = stage.pair_state().astype(np.int64) * (len(mdp.actions) + 1) + stage.action + 1
            wanted = states[state] * (len(mdp.actions) + 1) + actions[action] + 1
            pair = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            known = (states[state] >= 0) & (actions[action] >= 0)
            fits = known & (keys[pair] == wanted)
            weights.append(np.bincount(pair[fits], probability[fits], len(keys)))
            if lenient:
                continue
            needed = (states[state] >= 0) & (reached & ~stage.idle())[states[state]]
            # A model that was built only as far as its horizon lacks states that a policy may have.
            wrong = np.flatnonzero(~fits & (needed if mdp.states.partial else needed | ~known))
            if len(wrong):
                messages = (self._misfit(mdp, t, state[k], states[state[k]], action[k]) for k in wrong)
                raise ModelError(*listed(messages, len(wrong)))
            taken = (weights[t] > 0) | (stage.action == STAY)
            lost = np.flatnonzero(reached & ~np.logical_or.reduceat(taken, stage.state_ptr[:-1]))
            if len(lost):
                messages = (
                    f"the policy reaches state {mdp.states.shown(x, repr)} at time {t} but has no rule "
                    "there. Add one."
                    for x in lost
                )
                raise ModelError(*listed(messages, len(lost)))
            reached = stage.successors(taken & stage.spread(reached, Level.STATE, Level.PAIR))
        return rules_from_weights((mdp.stage(t) for t in range(mdp.horizon)), weights)

    def _is_on(self, mdp: IndexedMDP) -> bool:
        if self.horizon != mdp.horizon:
            return False
        if not (self.states.same_as(mdp.states) and self.actions.same_as(mdp.actions)):
            return False
        return all(
            np.array_equal(menu.state_ptr, mdp.stages[k].state_ptr)
            and np.array_equal(menu.action, mdp.stages[k].action)
            for menu, k in set(zip(self.menus, mdp.stage_of.tolist(), strict=True))
        )

    def _misfit(self, mdp: IndexedMDP, t: int, state: int, x: int, action: int) -> str:
        label, act = self.states.shown(state, repr), self.actions[action]
        if x < 0:
            hint = "" if self.states.variables else f" {mdp.states.hint(self.states[state])}"
            return f"the policy has a state {label}, and the model does not.{hint}"
        stage = mdp.stage(t)
        offered = [
            mdp.actions[a] for a in stage.action[stage.state_ptr[x] : stage.state_ptr[x + 1]] if a >= 0
        ]
        return f"time {t}, state {label}: the model has no action {act!r} there. {suggestion(act, offered)}"
