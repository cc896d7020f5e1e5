"""The dual of a problem with only sums, made smooth.

The dual function is g(λ) = the least of c_0 + Σ λ_i c_i over all policies. It is concave, but has a kink
wherever the best action changes. With a soft minimum of temperature τ in the backward induction, which is the
same as a reward of τ for the policy's entropy, it is smooth (Nesterov, Mathematical Programming 103, 2005):

    its gradient is the constraints' excess c_i under the softmin policy d, and
    its Hessian is  −Σ_t Σ_x μ_t(x) / τ_t · Cov_{a ~ d_t(x)} (the advantages of a for each constraint).

Only rules that still randomize add to that sum. A discounted objective has a temperature that falls alike.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...engine.effects import Effects, mixed_moves
from ...engine.kernels.effects import Moves
from ...engine.kernels.softmin import softmin
from ...model.errors import require_memory
from ...model.rules import Rules
from ..incumbent import Incumbent

_COLDEST = 1e-6  # the least share of the first epoch's temperature; later epochs hardly count anyway
_NEGLIGIBLE = 1e-12  # a row with less than this share of its curvature in a batch of moves is left out of it
_MOVES_PER_ROW = 1000  # a sample of this size gives the curvature to a few per cent
_LEAST_PROBABILITY = 1e-9  # a rarer action adds nothing that a step would notice


class SmoothedDual:
    """Values and derivatives of the smoothed dual. Each vector has an entry for the objective too."""

    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent, self.standard = incumbent, incumbent.standard
        self.readout, (horizon, states, _, _, actions) = self.standard.readout, self.standard.sizes
        self.effects = Effects.on_sums(self.readout.passes, self.readout.coefficients)
        require_memory(64.0 * horizon * states * actions, "a randomized rule for every state and epoch")
        self._mix = np.empty((horizon * states, actions))
        discount = max((table.kind.discount for _, table in self.standard.goals[0].parts), default=1.0)
        logs = np.log(discount or _COLDEST) * np.arange(horizon)
        self.warmth = np.maximum(np.exp(logs - logs.max()), _COLDEST)  # τ_t / τ

    def solve(self, multipliers: np.ndarray, temperature: float) -> tuple[float, Rules]:
        """The value, and the softmin rules. They are overwritten by the next call."""
        passes, (horizon, states, _, _, actions) = self.readout.passes, self.standard.sizes
        lanes, prices = passes.lanes, passes.epoch_prices(multipliers @ self.readout.coefficients)
        values, choice = np.zeros((2, states)), np.zeros((horizon, states), np.int32)
        values[horizon % 2] = lanes.final[:, : passes.linear] @ prices[-1]
        costs = lanes.data, lanes.starts["data"].copy(), prices, temperature * self.warmth
        mixed = softmin(passes.graph, *costs, passes.reach, choice, self._mix, values, np.empty(actions))
        self.incumbent.spend(passes=1, calls=15)
        value = multipliers @ self.readout.constant + (self.standard.mdp.start * values[0]).sum()
        return float(value), Rules(choice, self._mix[:mixed])

    def spreads(self, rules: Rules) -> np.ndarray:
        """The square roots of the diagonal of `covariance`, from every rule and not from a sample."""
        squares = np.zeros(self.effects.count)
        for low, block in self._blocks(rules, mixed_moves(rules)):
            squares[self.effects.order[low:]] += np.einsum("mk,mk->k", block, block)
        return np.sqrt(squares)

    def covariance(self, rules: Rules) -> np.ndarray:
        """Minus τ times the Hessian, at the rules of the last forward pass. Many rules are only sampled."""
        effects, moves = self.effects, mixed_moves(rules, _LEAST_PROBABILITY)
        if (stride := 1 + len(moves.cell) // (_MOVES_PER_ROW * effects.count)) > 1:
            sampled = np.cumsum(np.diff(moves.cell, prepend=-1) > 0) % stride == 0
            moves = Moves(moves.cell[sampled], moves.action[sampled], stride * moves.scale[sampled])
        total, products = np.zeros((effects.count,) * 2), 0.0
        for low, block in self._blocks(rules, moves):
            # An action's effect on a far epoch fades where the process forgets its state.
            squares = np.einsum("mk,mk->k", block, block)
            kept = np.flatnonzero(squares > _NEGLIGIBLE * total.diagonal()[low:])
            if len(kept) > block.shape[1] // 2:
                total[low:, low:] += block.T @ block
            else:
                block = block[:, kept]
                total[np.ix_(low + kept, low + kept)] += block.T @ block
            products += block.size * block.shape[1]
        self.incumbent.spend(products=products)
        places = np.argsort(effects.order)
        return total[np.ix_(places, places)]

    def _blocks(self, rules: Rules, moves: Moves) -> Iterator[tuple[int, np.ndarray]]:
        """The moves' advantages, each times the root of its flow over τ_t / τ, until the time is up."""
        passes = self.readout.passes
        visits = passes.masses.reshape(-1, passes.width)[moves.cell, 0]
        moves.scale[:] = np.sqrt(moves.scale * visits / self.warmth[moves.cell // passes.sizes.states])
        self.incumbent.spend(passes=self.effects.passes_each, calls=40)
        for _, low, block in self.effects.batches(rules, moves):
            if self.incumbent.run.stopped:
                return
            yield low, block
