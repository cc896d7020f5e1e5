"""The local step of Algorithm 1 as the paper prints it, in equations (5) and (6).

W₁ holds the occupancies where every bit is 1, and W₂ the others. With either block fixed the program is
linear in the other, so the step solves two linear programs and moves toward their solutions.

Where every layer has mass, fixing either block fixes the policy, and with it the other block. So this step
stands still, and Algorithm 1 with it is random sampling.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..model.problem import Problem
from ..solvers.run import Run
from ._forms import program
from ._program import construction_of, weights_of
from ._steps import StepPrograms


class Alternating:
    """Its point is the printed program's W."""

    restarts_when_infeasible = True

    def __init__(self, problem: Problem, run: Run) -> None:
        self._program = program(problem, "printed")
        self._layers = construction_of(self._program).layers
        ones = self._layers.places[1] == 0
        self._blocks = [(free, StepPrograms(run)) for free in (ones, ~ones) if free.any()]
        size = np.abs(self._program.objective).max() or 1.0
        self._costs = self._program.objective / (size if problem.sense == "minimize" else -size)

    def point(self, weights: np.ndarray) -> np.ndarray:
        """The point of a policy."""
        return self._layers.occupancy(weights)

    def weights(self, point: np.ndarray) -> np.ndarray:
        """The policy of a point, in proportion."""
        return weights_of(self._program, point)

    def step(self, point: np.ndarray, share: float) -> np.ndarray:
        """W + ε (Ψ(W) − W). A block stays as it is if its over-determined LP is called infeasible."""
        target = point.copy()
        for (free, _), values in zip(self._blocks, self.solutions(point), strict=True):
            if values is not None:
                target[free] = values
        return point + share * (target - point)

    def solutions(self, point: np.ndarray) -> list[np.ndarray | None]:
        """A solution from L₁(W₂), and one from L₂(W₁)."""
        return [self._solution(point, free, programs) for free, programs in self._blocks]

    def _solution(self, point: np.ndarray, free: np.ndarray, programs: StepPrograms) -> np.ndarray | None:
        linear, ties = self._program.linear, self._program.bilinear
        # Each term has one variable from each block, so it is the fixed one's value times the free one.
        moving, held = np.where(free[ties.first], (ties.first, ties.second), (ties.second, ties.first))
        slopes = sparse.csr_array((point[held], (np.arange(len(held)), moving)), (len(held), len(point)))
        taken, zeros = linear.matrix @ np.where(free, 0.0, point), np.zeros(len(ties))
        result = programs.solve(
            self._costs[free],
            sparse.vstack((linear.matrix, ties.terms @ slopes), format="csr")[:, free],
            np.append(linear.lower - taken, zeros),
            np.append(linear.upper - taken, zeros),
        )
        return None if result is None else np.maximum(result.values, 0.0)
