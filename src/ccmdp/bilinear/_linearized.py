"""The local step that moves: the ordinary occupancy LP, with each product linearized at the current policy.

The stage cost of (t, x, a) is its advantage  (Q − V) + α y_t(x) (Qᶠ − Vᶠ),  where y is the mean product so
far in x. Summed over another policy's occupancy, that is the change of a sum exactly, and of a product to
first order. The iterate then moves the share ε of the way to the LP's solution, as in (6).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..engine.evaluation import LIMIT_TOLERANCE
from ..solvers.highs import basis_of
from ..solvers.run import Run
from ._iterates import Iterates
from ._steps import StepPrograms

_TREMBLE = 1e-9  # every action gets this chance while linearizing, so that y is defined off the policy's path
_PENALTY = 1e4  # for a broken limit, where both it and the objective are scaled to about 1
_STEEPEST = 1e6


class Linearized:
    """Its point is a policy's weights."""

    restarts_when_infeasible = False

    def __init__(self, iterates: Iterates, run: Run) -> None:
        self._judge, self._programs = iterates, StepPrograms(run)
        balance, self._start = iterates.layers.balance()
        self._limits = iterates.standard.constraint_count
        self._flows = sparse.hstack(
            (balance, sparse.csr_array((len(self._start), self._limits))), format="csr"
        )
        self._uniform = 1 / np.bincount(iterates.states)[iterates.states]

    def point(self, weights: np.ndarray) -> np.ndarray:
        """The point of a policy."""
        return weights

    def weights(self, point: np.ndarray) -> np.ndarray:
        """The policy of a point."""
        return point

    def step(self, point: np.ndarray, share: float) -> np.ndarray | None:
        """The next point, or None if the LP has no answer."""
        iterates = self._judge
        values, costs, visits = self._linearized(point)
        # Iterates that aim at a limit can near it from outside for ever. Aiming so that the next iterate is
        # as far inside as this one is outside brings them in, with no margin to tune.
        outside = np.maximum(values[1:], 0.0)
        aims = -outside * (2 / share - 1) if share < 1 else 0.0
        target = self._target(costs, aims - values[1:])
        if target is None:
            return None
        iterates.consider(target)
        return iterates.normalized((1 - share) * visits * point + share * iterates.visits() * target, target)

    def _linearized(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each criterion's value and stage costs, and the policy's visits."""
        iterates, readout = self._judge, self._judge.standard.readout
        readout.passes.forward(iterates.rules(weights))
        visits, rules = iterates.visits(), iterates.rules(weights + _TREMBLE * (self._uniform - weights))
        totals = readout.passes.forward(rules)
        gradient = readout.passes.gradient(rules, readout.slopes(totals), np.eye(self._limits + 1)[0])
        trembling, (t, _, pair) = iterates.visits(), iterates.layers.places
        tilt = np.divide(
            gradient.weights.ravel()[iterates.states], trembling, out=0 * visits, where=trembling > 1e-280
        )
        costs = gradient.advantages[t, pair].T * np.minimum(tilt, _STEEPEST)
        return readout.values(totals), costs, visits

    def _target(self, costs: np.ndarray, rooms: np.ndarray) -> np.ndarray | None:
        """The LP's policy. Limits are elastic, so where they cannot hold it comes as near as it can."""
        iterates = self._judge
        sizes = np.abs(costs).max(axis=1)
        sizes[sizes == 0] = 1.0
        # A limit far below its row's costs, such as a tiny chance, would be lost in the LP's tolerance.
        limits = iterates.standard.tolerances / LIMIT_TOLERANCE
        sizes = np.where(limits > 0, np.clip(100 * limits, sizes / _STEEPEST, sizes), sizes)
        costs = costs / sizes[:, None]
        rows = sparse.csr_array(np.hstack((costs[1:], -np.eye(self._limits))))
        if self._programs.basis is None:
            variables = np.append(self._greedy(costs[0]), np.zeros(self._limits))
            self._programs.basis = basis_of(
                variables, np.arange(len(self._start) + self._limits) >= len(self._start)
            )
        result = self._programs.solve(
            np.append(costs[0], np.full(self._limits, _PENALTY)),
            sparse.vstack((self._flows, rows), format="csr"),
            np.append(self._start, np.full(self._limits, -np.inf)),
            np.append(self._start, np.clip(rooms / sizes[1:], -_STEEPEST, _STEEPEST)),
        )
        if result is None:
            return None
        # Where the LP sends no mass, its reduced costs still say which action is best.
        occupancy, reduced = (part[: len(iterates.states)] for part in (result.values, result.reduced_costs))
        return iterates.normalized(np.maximum(occupancy, 0.0), self._cheapest(reduced))

    def _greedy(self, costs: np.ndarray) -> np.ndarray:
        """The policy that is best with no limits. Its basis saves the simplex method most of its pivots."""
        layers, totals = self._judge.layers, costs.copy()
        to_go = np.zeros(len(layers.start))
        for t in reversed(range(layers.mdp.horizon)):
            epoch = slice(*layers.first_pair[t : t + 2])
            totals[epoch] += layers.flows[t].T @ to_go
            to_go = np.minimum.reduceat(totals[epoch], layers.mdp.stage(t).state_ptr[:-1])
        return self._cheapest(totals)

    def _cheapest(self, costs: np.ndarray) -> np.ndarray:
        """The policy that takes each state's cheapest action."""
        weights = np.zeros(len(costs))
        weights[np.lexsort((costs, self._judge.states))[self._judge.firsts]] = 1.0
        return weights
