"""The corrected local step of Algorithm 1: the occupancy LP, with each product linearized at the iterate.

The stage cost of (t, x, a) is its advantage  (Q − V) + α y_t(x) (Qᶠ − Vᶠ),  where y is the mean product so
far in x. Summed over another policy's occupancy, that is the change of a sum exactly, and of a product to
first order. The iterate then moves the share ε of the way to the LP's solution, as in the paper's equation
(6). This is the conditional gradient method of Frank and Wolfe (Naval Research Logistics Quarterly 3, 1956),
with the constraints linearized too.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..engine.tolerances import LIMIT_TOLERANCE
from ..solvers.highs import basis_of
from ..solvers.run import Run
from ._iterates import Iterates
from ._steps import StepPrograms

# While linearizing, this share of the uniform policy is mixed in, so that y is defined in every state.
_PERTURBATION = 1e-9
_LEAST_MASS = 1e-280  # dividing by a smaller probability could overflow
_PENALTY = 1e4  # for a unit of violation, where the constraint and the objective are both scaled to about 1
_LARGEST_RATIO = 1e6  # between scaled coefficients, which leaves three digits above HiGHS's tolerance
_ROW_SIZE = 100  # a row is divided by at most this many times its limit, so that the limit keeps its digits


class Linearized:
    """Its point is a policy's weights."""

    restarts_when_infeasible = False

    def __init__(self, iterates: Iterates, run: Run) -> None:
        self._iterates, self._programs = iterates, StepPrograms(run)
        balance, self._start = iterates.layers.balance()
        self._constraints = iterates.standard.constraint_count
        self._flows = sparse.hstack(
            (balance, sparse.csr_array((len(self._start), self._constraints))), format="csr"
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
        iterates = self._iterates
        values, costs, visits = self._linearized(point)
        # Iterates that aim at a limit can near it from outside for ever. Aiming so that the next iterate is
        # as far inside as this one is outside brings them in, with no margin to tune.
        outside = np.maximum(values[1:], 0.0)
        goals = -outside * (2 / share - 1) if share < 1 else 0.0
        target = self._target(costs, goals - values[1:])
        if target is None:
            return None
        iterates.consider(target)
        return iterates.normalized((1 - share) * visits * point + share * iterates.visits() * target, target)

    def _linearized(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each criterion's value and stage costs, and the policy's visits."""
        iterates, readout = self._iterates, self._iterates.standard.readout
        readout.passes.forward(iterates.rules(weights))
        visits, rules = iterates.visits(), iterates.rules(weights + _PERTURBATION * (self._uniform - weights))
        totals = readout.passes.forward(rules)
        gradient = readout.passes.gradient(rules, readout.slopes(totals), np.eye(self._constraints + 1)[0])
        perturbed, (t, _, pair) = iterates.visits(), iterates.layers.places
        ratio = np.divide(
            gradient.weights.ravel()[iterates.states],
            perturbed,
            out=0 * visits,
            where=perturbed > _LEAST_MASS,
        )
        costs = gradient.advantages[t, pair].T * np.minimum(ratio, _LARGEST_RATIO)
        return readout.values(totals), costs, visits

    def _target(self, costs: np.ndarray, slacks: np.ndarray) -> np.ndarray | None:
        """The LP's policy. The constraints are elastic: where they cannot hold, it comes nearest."""
        iterates = self._iterates
        sizes = np.abs(costs).max(axis=1)
        sizes[sizes == 0] = 1.0
        # A limit far below its row's costs, such as a tiny probability, would be lost in the LP's tolerance.
        limits = iterates.standard.tolerances / LIMIT_TOLERANCE
        sizes = np.where(limits > 0, np.clip(_ROW_SIZE * limits, sizes / _LARGEST_RATIO, sizes), sizes)
        costs = costs / sizes[:, None]
        rows = sparse.csr_array(np.hstack((costs[1:], -np.eye(self._constraints))))
        if self._programs.basis is None:
            variables = np.append(self._greedy(costs[0]), np.zeros(self._constraints))
            self._programs.basis = basis_of(
                variables, np.arange(len(self._start) + self._constraints) >= len(self._start)
            )
        result = self._programs.solve(
            np.append(costs[0], np.full(self._constraints, _PENALTY)),
            sparse.vstack((self._flows, rows), format="csr"),
            np.append(self._start, np.full(self._constraints, -np.inf)),
            np.append(self._start, np.clip(slacks / sizes[1:], -_LARGEST_RATIO, _LARGEST_RATIO)),
        )
        if result is None:
            return None
        # Where the LP sends no mass, its reduced costs still say which action is best.
        occupancy, reduced = (part[: len(iterates.states)] for part in (result.values, result.reduced_costs))
        return iterates.normalized(np.maximum(occupancy, 0.0), self._cheapest(reduced))

    def _greedy(self, costs: np.ndarray) -> np.ndarray:
        """The policy that is best with no constraints. Its basis saves the simplex method most pivots."""
        layers, totals = self._iterates.layers, costs.copy()
        to_go = np.zeros(len(layers.start))
        for t in reversed(range(layers.mdp.horizon)):
            epoch = slice(*layers.first_pair[t : t + 2])
            totals[epoch] += layers.flows[t].T @ to_go
            to_go = np.minimum.reduceat(totals[epoch], layers.mdp.stage(t).state_ptr[:-1])
        return self._cheapest(totals)

    def _cheapest(self, costs: np.ndarray) -> np.ndarray:
        """The policy that takes each state's cheapest action."""
        weights = np.zeros(len(costs))
        weights[np.lexsort((costs, self._iterates.states))[self._iterates.firsts]] = 1.0
        return weights
