"""One LP after another in HiGHS, each started from the basis of the last."""

from __future__ import annotations

from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from ..solvers.run import Run

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "solver": "simplex",
    "presolve": "off",  # it cannot be interrupted, and a basis makes it useless
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


class Vertex(NamedTuple):
    """An optimal solution."""

    values: np.ndarray
    reduced_costs: np.ndarray


class Simplex:
    """Solves LPs of one shape:  minimize costs @ v  over v >= 0  with  lower <= matrix @ v <= upper."""

    def __init__(self, run: Run) -> None:
        self._highs = highspy.Highs()
        self._basis: highspy.HighsBasis | None = None
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)

        def stop_if_asked(event: Any) -> None:
            if run.stopped:
                event.interrupt()

        self._highs.cbSimplexInterrupt.subscribe(stop_if_asked)

    @property
    def cold(self) -> bool:
        """Whether there is no basis to start from."""
        return self._basis is None

    def start_from(self, variables: np.ndarray, rows: np.ndarray) -> None:
        """Set the next basis: masks of the basic variables and rows. The others sit at their finite bound."""
        status = highspy.HighsBasisStatus
        self._basis = highspy.HighsBasis()
        self._basis.col_status = [status.kBasic if basic else status.kLower for basic in variables]
        self._basis.row_status = [status.kBasic if basic else status.kUpper for basic in rows]

    def solve(
        self, costs: np.ndarray, matrix: sparse.csr_array, lower: np.ndarray, upper: np.ndarray
    ) -> Vertex | None:
        """The optimum, or None if HiGHS finds none or the run is stopped."""
        highs, (height, width) = self._highs, matrix.shape
        highs.clearModel()
        highs.addVars(width, np.zeros(width), np.full(width, np.inf))
        highs.changeColsCost(width, np.arange(width, dtype=np.int32), costs)
        highs.addRows(height, lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        highs.setOptionValue("simplex_iteration_limit", 1000 + 5 * (height + width))
        if self._basis is not None:
            highs.setBasis(self._basis)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._basis = None
            return None
        self._basis, solution = highs.getBasis(), highs.getSolution()
        return Vertex(np.maximum(solution.col_value, 0.0), np.array(solution.col_dual))
