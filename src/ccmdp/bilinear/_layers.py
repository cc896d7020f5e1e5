"""Copies of the state space through which probability flows: the linear part of every occupancy program.

An occupancy w_t(x, a) is the probability of being in x and taking a at epoch t, and a mass is its sum over
the actions. What leaves a state at one epoch is what arrived there from the epoch before. These are the flow
rows of the paper's program (1).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..model.indexed_mdp import IndexedMDP
from ..model.mdp import unpickled
from ..model.rules import Rules, rules_from_weights
from ..model.stage import Level
from ._bits import bit_outcomes, outcome_pairs, patterns
from ._criteria import Costs
from ._products import Factors


@dataclass(frozen=True, eq=False)
class Layers:
    """L copies of the states. Occupancies are ordered by epoch, layer and pair, and masses likewise."""

    mdp: IndexedMDP
    start: np.ndarray  # (L · S,)
    flows: list[sparse.csr_array]  # for each epoch, (L · S, L · pairs): the mass that each occupancy sends on
    pays_sums: np.ndarray  # (L,) 1 where a layer is part of the plain probability
    pays_product: np.ndarray  # (L, M) 1 where a layer's last mass is part of the product

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, mdp=unpickled(state["mdp"]))

    def __len__(self) -> int:
        return len(self.pays_sums)

    @cached_property
    def first_pair(self) -> np.ndarray:
        """(T + 1,) the number of pairs before each epoch, in one layer."""
        return np.cumsum([0, *(flow.shape[1] // len(self) for flow in self.flows)])

    @cached_property
    def places(self) -> np.ndarray:
        """(3, occupancies) the epoch, layer and pair of each."""
        widths = np.diff(self.first_pair)
        t = np.repeat(np.arange(len(widths)), widths * len(self))
        return np.stack((t, *np.divmod(np.arange(len(t)) - self.first_pair[t] * len(self), widths[t])))

    @cached_property
    def rule_of(self) -> np.ndarray:
        """The position of each occupancy's (epoch, pair) among those of one layer."""
        return self.first_pair[self.places[0]] + self.places[2]

    @cached_property
    def rule_states(self) -> np.ndarray:
        """t · S + x for each (epoch, pair) of one layer."""
        states = len(self.mdp.states)
        epochs = range(self.mdp.horizon)
        return np.concatenate([self.mdp.stage(t).pair_state().astype(np.int64) + t * states for t in epochs])

    @cached_property
    def mass_of(self) -> np.ndarray:
        """The position of the mass that each occupancy is a part of."""
        (t, layer, _), states = self.places, len(self.mdp.states)
        return (t * len(self) + layer) * states + self.rule_states[self.rule_of] % states

    @cached_property
    def totals(self) -> sparse.csr_array:
        """(masses, occupancies) the sum over actions."""
        return summing(self.mass_of)

    def balance(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The flow rows of (1):  Σ_a w_t(x, a) − Σ Q w_{t−1} = the start at t = 0, and 0 after."""
        masses, occupancies = self.totals.shape
        before = sparse.csr_array((len(self.start), 0))
        inflow = sparse.block_diag([before, *self.flows[:-1]], format="csr")
        inflow.resize((masses, occupancies))
        return self.totals - inflow, np.pad(self.start, (0, masses - len(self.start)))

    def coefficients(self, costs: Costs) -> np.ndarray:
        """A criterion's coefficient of each occupancy. The last mass, Φ in (1), is substituted out."""
        parts = [np.outer(self.pays_sums, stage_costs).ravel() for stage_costs in costs.stages]
        final = np.outer(self.pays_sums, costs.final) + (self.pays_product @ costs.alphas)[:, None]
        parts[-1] += self.flows[-1].T @ final.ravel()
        return np.concatenate(parts)

    def coefficients_by_epoch(self, costs: Costs) -> sparse.csr_array:
        """(epochs, occupancies) the coefficients of a criterion's `each` terms, one row for each epoch."""
        horizon, rows = self.mdp.horizon, [np.outer(self.pays_sums, part).ravel() for part in costs.by_epoch]
        blocks = [row[None, :] for row in rows[:horizon]]
        if len(rows) > horizon:
            blocks[-1] = np.vstack((blocks[-1], self.flows[-1].T @ rows[-1]))
        return sparse.csr_array(sparse.block_diag(blocks, format="csr"))

    def weights(self, rules: Rules) -> np.ndarray:
        """d_t(a | x) for each (epoch, pair)."""
        return np.concatenate([rules.weights(t, self.mdp.stage(t)) for t in range(self.mdp.horizon)])

    def rules(self, weights: np.ndarray) -> Rules:
        """The rules in proportion to some weights. A state with none takes its first action."""
        return rules_from_weights(map(self.mdp.stage, range(self.mdp.horizon)), self._by_epoch(weights))

    def occupancy(self, weights: np.ndarray) -> np.ndarray:
        """The occupancy when every layer follows the rules with these `weights`."""
        mass, parts = self.start, []
        for t, rule in enumerate(self._by_epoch(weights)):
            parts.append((mass.reshape(len(self), -1)[:, self.mdp.stage(t).pair_state()] * rule).ravel())
            mass = self.flows[t] @ parts[-1]
        return np.concatenate(parts)

    def _by_epoch(self, weights: np.ndarray) -> list[np.ndarray]:
        """Split what has one entry for each (epoch, pair)."""
        return np.split(weights, self.first_pair[1:-1])


def summing(groups: np.ndarray) -> sparse.csr_array:
    """The matrix that adds up the entries of each group."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def bit_layers(mdp: IndexedMDP, products: Sequence[Factors]) -> Layers:
    """The paper's 2^M layers, one for each z. The first is z = 1."""
    bits, states, flows = patterns(len(products)), len(mdp.states), []
    for t in range(mdp.horizon):
        stage = mdp.stage(t)
        pair, next_state, probability = bit_outcomes(stage, products, t)
        shape = (len(bits) * states, len(bits) * stage.size(Level.PAIR))
        flows.append(sparse.csr_array((probability, (next_state, pair)), shape))
    return Layers(mdp, np.pad(mdp.start, (0, (len(bits) - 1) * states)), flows, np.ones(len(bits)), bits)


def compact_layers(mdp: IndexedMDP, products: Sequence[Factors]) -> Layers:
    """M + 1 layers: the plain probability μ, then ν_j = E[1{X_t = x, A_t = a} · product j so far]."""
    flows = []
    for t in range(mdp.horizon):
        stage = mdp.stage(t)
        places, shape = (stage.next_state, outcome_pairs(stage)), (len(mdp.states), stage.size(Level.PAIR))
        rates = [stage.probability, *(np.exp(np.log(stage.probability) + f.logs[t]) for f in products)]
        flows.append(sparse.block_diag([sparse.csr_array((c, places), shape) for c in rates], format="csr"))
    with np.errstate(divide="ignore"):
        start = np.concatenate([mdp.start, *(np.exp(np.log(mdp.start) + f.start) for f in products)])
    layers = np.eye(len(products) + 1)
    return Layers(mdp, start, flows, layers[:, 0], layers[:, 1:])
