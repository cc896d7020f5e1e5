"""Exact values, from the engine, of the policies that Algorithm 1 meets."""

from __future__ import annotations

import numpy as np

from ..model.problem import Problem
from ..model.rules import Rules
from ..reductions.standard_form import standardize
from ._layers import compact_layers


class Iterates:
    """Evaluates policies and keeps the incumbent. A policy is one weight for each (epoch, pair)."""

    def __init__(self, problem: Problem) -> None:
        self.standard, self.layers = standardize(problem), compact_layers(problem.mdp.indexed, [])
        self.states = self.layers.rule_states
        self.firsts = np.flatnonzero(np.diff(self.states, prepend=-1))
        self._offsets = np.arange(len(self.states)) - self.firsts[self.states]
        self.best, self._best_weights = np.inf, np.empty(0)

    @property
    def value(self) -> float | None:
        """The incumbent's value, in the user's units."""
        return self.standard.in_user_units(self.best) if len(self._best_weights) else None

    def best_rules(self) -> Rules | None:
        """The incumbent, which is the best feasible policy so far."""
        return self.layers.rules(self._best_weights) if len(self._best_weights) else None

    def normalized(self, amounts: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """The policy in proportion to some amounts, and another policy where a state has none."""
        totals = np.add.reduceat(amounts, self.firsts)[self.states]
        return np.divide(amounts, totals, out=otherwise.copy(), where=totals > 0)

    def rules(self, weights: np.ndarray) -> Rules:
        """A policy as the engine reads it, with every rule stored as a randomized one."""
        mix = np.zeros((len(self.firsts), self.standard.sizes.actions))
        mix[self.states, self._offsets] = weights
        return Rules(-1 - np.arange(len(mix), dtype=np.int32).reshape(self.layers.mdp.horizon, -1), mix)

    def visits(self) -> np.ndarray:
        """μ_t(x) of the last forward pass, for each (epoch, pair)."""
        return self.standard.readout.passes.masses[:-1, :, 0].ravel()[self.states]

    def consider(self, weights: np.ndarray) -> bool:
        """Evaluate a policy, keep it if it beats the incumbent, and say whether it is feasible."""
        readout = self.standard.readout
        values = readout.values(readout.passes.forward(self.rules(weights)))
        feasible = self.standard.meets(values)
        if feasible and values[0] < self.best:
            self.best, self._best_weights = float(values[0]), weights
        return feasible
