"""What the two local steps of Algorithm 1 share: a series of linear programs of one shape.

The programs of successive iterations differ little, so each starts from the optimal basis of the last.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..solvers.highs import Basis, LinearProgram, Result
from ..solvers.run import Run

# The simplex method seldom needs more than a few pivots for each row and column. Past that it is stalling.
_BASE_PIVOTS, _PIVOTS_PER_LINE = 1000, 5


class StepPrograms:
    """Solves  minimize costs @ v  over v >= 0  with  lower <= matrix @ v <= upper,  again and again."""

    def __init__(self, run: Run) -> None:
        self._program = LinearProgram(stop=lambda: run.stopped)
        self.basis: Basis | None = None

    def solve(
        self, costs: np.ndarray, matrix: sparse.csr_array, lower: np.ndarray, upper: np.ndarray
    ) -> Result | None:
        """The optimum, or None if none is found or the run is stopped."""
        self._program.load(costs, matrix, lower, upper, basis=self.basis)
        result = self._program.solve(iteration_limit=_BASE_PIVOTS + _PIVOTS_PER_LINE * sum(matrix.shape))
        self.basis = self._program.basis() if result.optimal else None
        return result if result.optimal else None
