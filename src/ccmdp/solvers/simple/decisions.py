"""What a simple policy has to choose: one *option* for each *decision*.

A decision is a (time, state), or for a stationary policy a state. Its options are the actions there. Those
of a stationary policy are the actions that the state has at every epoch at which it has any.
"""

from __future__ import annotations

import numpy as np

from ...model.errors import ModelError, listed, require_memory
from ...model.indexed_mdp import IndexedMDP
from ...model.rules import Rules, pure_rules, rules_from_weights
from ...model.stage import STAY
from ..incumbent import Incumbent, Point

_FORCED, _BARRED = -2, -1  # in place of an option: the pair of a state with no choice, and one of no use
_TREMBLE = 1e-9  # a probability for each option, so that the gradient follows the policy into every state


class Decisions:
    """The options of all decisions, end to end. *Picks* name one for each, and *shares* weigh them all.

    Attributes:
        first: (decisions + 1,) where each decision's options begin.
        owner: (options,) the decision of each.
        option_at: (T, pairs) the option that each pair stands for, or a negative code.
    """

    def __init__(self, mdp: IndexedMDP, *, deterministic: bool, stationary: bool) -> None:
        self.mdp, self.deterministic, self.stationary = mdp, deterministic, stationary
        used, self._kind = np.unique(mdp.stage_of, return_inverse=True)
        self._stages = [mdp.stages[k] for k in used]
        pairs = max(len(stage.action) for stage in mdp.stages)
        require_memory(64.0 * mdp.horizon * pairs, "the search for a simple policy")
        self._state_at = np.zeros((len(used), pairs), np.int32)
        for row, stage in zip(self._state_at, self._stages, strict=True):
            row[: len(stage.action)] = stage.pair_state()
        if stationary:
            self._lay_out_by_state()
        else:
            counts = np.array([np.diff(stage.state_ptr) for stage in self._stages], np.int64)[self._kind]
            self.first, real = np.append(0, np.cumsum(counts)), np.arange(pairs) < counts.sum(axis=1)[:, None]
            self.option_at = np.where(real, np.cumsum(real).reshape(real.shape) - 1, _BARRED)
        self.owner = np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    def _lay_out_by_state(self) -> None:
        mdp, stages, width = self.mdp, self._stages, len(self.mdp.actions) + 1
        keys = [stage.pair_state().astype(np.int64) * width + stage.action + 1 for stage in stages]
        active = np.sum([~stage.idle() for stage in stages], axis=0)
        options, counts = np.unique(np.concatenate(keys), return_counts=True)
        needed = active[options // width]
        options = options[np.where(options % width == 0, needed == 0, counts == needed)]
        self.first = np.searchsorted(options // width, np.arange(len(mdp.states) + 1))
        if len(lacking := np.flatnonzero(np.diff(self.first) == 0)):
            messages = (
                f"state {mdp.states.shown(x, repr)} has no action that is available at every epoch, so no "
                "policy is stationary. Give it one, or leave `stationary` out."
                for x in lacking
            )
            raise ModelError(*listed(messages, len(lacking)))
        self._by_stage = np.full(self._state_at.shape, _BARRED)
        self._offsets = np.zeros(
            (len(stages), len(options)), np.int32
        )  # of each option among its state's pairs
        for row, offsets, stage, key in zip(self._by_stage, self._offsets, stages, keys, strict=True):
            at = np.minimum(np.searchsorted(options, key), len(options) - 1)
            pairs = np.flatnonzero(options[at] == key)
            row[: len(key)][stage.action == STAY] = _FORCED
            row[pairs], offsets[at[pairs]] = at[pairs], pairs - stage.state_ptr[key[pairs] // width]
        self.option_at = self._by_stage[self._kind]

    def decision_at(self, t: int, x: int) -> int:
        """The decision that settles one rule."""
        return x if self.stationary else t * len(self.mdp.states) + x

    def rules(self, picks: np.ndarray) -> Rules:
        """The deterministic rules of some picks."""
        if self.stationary:
            return pure_rules(np.ascontiguousarray(self._offsets[:, picks][self._kind]))
        return pure_rules((picks - self.first[:-1]).astype(np.int32).reshape(self.mdp.horizon, -1))

    def mixed_rules(self, shares: np.ndarray) -> Rules:
        """The stationary rules that draw each option with its share."""
        weights = np.append(shares, (1.0, 0.0))[self._by_stage]
        own = (row[: len(stage.action)] for row, stage in zip(weights, self._stages, strict=True))
        choice, mix = rules_from_weights(self._stages, own)
        return Rules(choice[self._kind], mix).widened()

    def forbidden(self, allowed: np.ndarray) -> np.ndarray:
        """(T, pairs): the pairs that a mask of options rules out."""
        return ~np.append(allowed, (True, False))[self.option_at]

    def simplices(self, vertices: dict[int, np.ndarray], actions: int) -> dict[tuple[int, int], np.ndarray]:
        """Mixtures of some states' options, one a row, as mixtures of their pairs at each epoch."""
        found: dict[tuple[int, int], np.ndarray] = {}
        for x, mixtures in vertices.items():
            for k, stage in enumerate(self._stages):
                if stage.action[stage.state_ptr[x]] != STAY:
                    simplex, offsets = np.eye(actions), self._offsets[k, self.first[x] : self.first[x + 1]]
                    simplex[np.ix_(offsets, offsets)] = mixtures
                    found |= {(t, x): simplex for t in np.flatnonzero(self._kind == k).tolist()}
        return found

    def flows(self, rules: Rules, visits: np.ndarray) -> np.ndarray:
        """(options,): how often some rules take each option, given how often they visit each (t, x)."""
        t, x = np.nonzero(visits[: self.mdp.horizon])
        choice, first = rules.choice[t, x], np.array([it.state_ptr for it in self._stages])[self._kind[t], x]
        pure, mixed = np.flatnonzero(choice >= 0), np.flatnonzero(choice < 0)
        rule, offset = np.nonzero(mixes := rules.mix[-1 - choice[mixed]])
        cells, offsets = np.append(pure, mixed[rule]), np.append(choice[pure], offset)
        amounts = visits[t, x][cells] * np.append(np.ones(len(pure)), mixes[rule, offset])
        options = self.option_at[t[cells], first[cells] + offsets]
        return np.bincount(options[options >= 0], amounts[options >= 0], len(self.owner))

    def largest(self, weights: np.ndarray) -> np.ndarray:
        """The picks of each decision's first option with the largest weight."""
        top = np.flatnonzero(weights == np.maximum.reduceat(weights, self.first[:-1])[self.owner])
        return top[np.searchsorted(top, self.first[:-1])]

    def normalized(self, weights: np.ndarray) -> np.ndarray:
        """Shares in proportion to some weights, of which each decision must have some."""
        return weights / np.add.reduceat(weights, self.first[:-1])[self.owner]

    def shares_of(self, picks: np.ndarray) -> np.ndarray:
        """The shares that are 1 at some picks."""
        return np.bincount(picks, minlength=len(self.owner)) * 1.0

    def slopes(self, incumbent: Incumbent, shares: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """(options, rows): each row's derivative as a decision moves from its shares toward an option."""
        if self.stationary:
            rules = self.mixed_rules(self.normalized(shares + _TREMBLE))
        else:
            rules = self.rules(self.largest(shares))
        return self.slopes_at(incumbent, incumbent.measure(rules), multipliers)

    def slopes_at(self, incumbent: Incumbent, point: Point, multipliers: np.ndarray) -> np.ndarray:
        """The same at the point of the last forward pass, whose unvisited rules become the best ones."""
        readout = incumbent.standard.readout
        weights, advantages = readout.passes.gradient(point.rules, readout.slopes(point.totals), multipliers)
        incumbent.spend(
            passes=readout.passes.gradient_passes(len(multipliers)), calls=30, products=60 * advantages.size
        )
        weights = np.take_along_axis(weights, self._state_at[self._kind], axis=1)
        used = (weights > 0) & (self.option_at >= 0)
        slopes, effects = (
            np.zeros((len(self.owner), len(multipliers))),
            advantages[used] * weights[used, None],
        )
        if self.stationary:
            np.add.at(slopes, self.option_at[used], effects)
        else:
            slopes[self.option_at[used]] = effects
        return np.nan_to_num(slopes)
