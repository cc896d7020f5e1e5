"""Linear programs in HiGHS. This is the only module that talks to it.

A `LinearProgram` holds

    minimize  costs @ v   subject to   row_lower <= matrix @ v <= row_upper   and   lower <= v <= upper.

It is solved by the simplex method. After columns or rows are added, or costs or bounds are changed, the next
solve starts from the last basis. Results hold only to HiGHS's tolerances, so a caller that proves anything
must check them itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any, TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from scipy import sparse

    Matrix: TypeAlias = np.ndarray | sparse.sparray

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "solver": "simplex",
    "presolve": "off",  # it cannot be interrupted, and a starting basis makes it useless
    "small_matrix_value": 1e-12,  # HiGHS reads smaller coefficients as 0, and allows no lower setting
}
_NO_ITERATION_LIMIT = 2**31 - 1
_BY_COLUMN, _MINIMIZE = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize)


class Status(Enum):
    """How a solve ended."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STOPPED = "stopped by the time limit, the iteration limit or the caller"
    FAILED = "HiGHS refused the data or reached no conclusion"


_STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
    highspy.HighsModelStatus.kTimeLimit: Status.STOPPED,
    highspy.HighsModelStatus.kIterationLimit: Status.STOPPED,
    highspy.HighsModelStatus.kInterrupt: Status.STOPPED,
}


@dataclass(frozen=True)
class Result:
    """The outcome of one solve. Its figures mean something only if it is optimal."""

    status: Status
    objective: float
    _solution: highspy.HighsSolution

    @property
    def optimal(self) -> bool:
        """Whether an optimum was found."""
        return self.status is Status.OPTIMAL

    @property
    def values(self) -> np.ndarray:
        """The value of each variable."""
        return np.array(self._solution.col_value)

    @property
    def row_duals(self) -> np.ndarray:
        """The change of the optimum per unit rise of each row's active bound: at most 0 at an upper one."""
        return np.array(self._solution.row_dual)

    @property
    def reduced_costs(self) -> np.ndarray:
        """costs − matrix.T @ row_duals."""
        return np.array(self._solution.col_dual)


class LinearProgram:
    """One linear program at a time. A matrix is dense or SciPy sparse, and one number can stand for a vector.

    If HiGHS refuses some data, such as a coefficient past 1e15, every solve fails until the next `load`.

    Args:
        tolerance: The primal and dual feasibility tolerance, which is absolute. HiGHS takes 1e-10 or more.
        stop: Asked between pivots. The solve ends when it returns True.
    """

    def __init__(self, *, tolerance: float = 1e-9, stop: Callable[[], bool] | None = None) -> None:
        self._highs: Any = highspy.Highs()
        self._refused, self._limits = False, (math.inf, _NO_ITERATION_LIMIT)
        tolerances = {"primal_feasibility_tolerance": tolerance, "dual_feasibility_tolerance": tolerance}
        for name, value in (_OPTIONS | tolerances).items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise ValueError(f"HiGHS does not take {value!r} for {name}.")
        if stop is not None:
            self._highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(bool(stop())))

    def load(
        self,
        costs: np.ndarray,
        matrix: Matrix,
        row_lower: ArrayLike,
        row_upper: ArrayLike,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = math.inf,
        *,
        basis: Basis | None = None,
    ) -> None:
        """Replace the whole program. `basis` is where to start, and may come from another of this shape."""
        (rows, columns), (count, *entries) = matrix.shape, _by_row(matrix.T)
        vectors = (*_vectors(columns, costs, lower, upper), *_vectors(rows, row_lower, row_upper))
        head, continuous = (columns, rows, count, _BY_COLUMN, _MINIMIZE, 0.0), np.zeros(columns, np.int32)
        self._refused = False
        self._check(self._highs.passModel(*head, *vectors, *entries, continuous))
        if basis is not None:
            self._highs.setBasis(basis)

    def add_columns(
        self, costs: ArrayLike, matrix: Matrix, lower: ArrayLike = 0.0, upper: ArrayLike = math.inf
    ) -> None:
        """Append variables. `matrix` is (rows, new variables)."""
        count = matrix.shape[1]
        self._check(self._highs.addCols(count, *_vectors(count, costs, lower, upper), *_by_row(matrix.T)))

    def add_rows(self, matrix: Matrix, lower: ArrayLike, upper: ArrayLike) -> None:
        """Append rows. `matrix` is (new rows, variables)."""
        count = matrix.shape[0]
        self._check(self._highs.addRows(count, *_vectors(count, lower, upper), *_by_row(matrix)))

    def set_costs(self, columns: ArrayLike, costs: ArrayLike) -> None:
        """Change the costs of the variables at some positions."""
        self._check(self._highs.changeColsCost(*_at(columns, costs)))

    def set_bounds(self, columns: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        """Change the bounds of the variables at some positions."""
        self._check(self._highs.changeColsBounds(*_at(columns, lower, upper)))

    def set_row_bounds(self, rows: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        """Change the bounds of the rows at some positions."""
        for row in zip(*(part.tolist() for part in _at(rows, lower, upper)[1:]), strict=True):
            self._check(self._highs.changeRowBounds(*row))

    def basis(self) -> Basis:
        """A copy of the basis at which the last solve ended."""
        return self._highs.getBasis()

    def solve(self, *, time_limit: float | None = None, iteration_limit: int | None = None) -> Result:
        """Solve the program as it stands, within so many seconds and pivots."""
        if self._refused:
            return Result(Status.FAILED, math.nan, highspy.HighsSolution())
        highs = self._highs
        # HiGHS holds its time limit against a clock that runs on from one solve to the next.
        deadline = math.inf if time_limit is None else highs.getRunTime() + max(time_limit, 0.0)
        pivots = _NO_ITERATION_LIMIT if iteration_limit is None else min(iteration_limit, _NO_ITERATION_LIMIT)
        if self._limits != (deadline, pivots):  # setting an option is slow beside a tiny solve
            self._limits = deadline, pivots
            highs.setOptionValue("time_limit", deadline)
            highs.setOptionValue("simplex_iteration_limit", int(pivots))
        highs.run()
        status = _STATUSES.get(highs.getModelStatus(), Status.FAILED)
        return Result(status, highs.getObjectiveValue(), highs.getSolution())

    def _check(self, status: highspy.HighsStatus) -> None:
        self._refused |= status == highspy.HighsStatus.kError


Basis = highspy.HighsBasis


def basis_of(columns: np.ndarray, rows: np.ndarray) -> Basis:
    """The basis with these masks of basic variables and rows.

    The other variables sit at their lower bounds, and the other rows at their upper bounds.
    """
    status, basis = highspy.HighsBasisStatus, Basis()
    basis.col_status = [status.kBasic if basic else status.kLower for basic in columns]
    basis.row_status = [status.kBasic if basic else status.kUpper for basic in rows]
    return basis


def _by_row(matrix: Matrix) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The number of entries, where each row begins, and each entry's column and value."""
    if isinstance(matrix, np.ndarray):  # dense callers are spared the time that importing SciPy takes
        height, width = matrix.shape
        starts, places = np.arange(height, dtype=np.int32) * width, np.arange(matrix.size, dtype=np.int32)
        return matrix.size, starts, places % max(width, 1), matrix.ravel()
    compressed = matrix.tocsr()
    if not compressed.has_canonical_format:  # HiGHS refuses an entry that is given twice
        compressed = compressed.copy()
        compressed.sum_duplicates()
    return compressed.nnz, compressed.indptr[:-1], compressed.indices, compressed.data


def _vectors(length: int, *given: Any) -> list[np.ndarray]:
    """Each as `length` numbers. HiGHS reads that many, however long an array is."""
    return [v if getattr(v, "shape", None) == (length,) else np.full(length, v, float) for v in given]


def _at(positions: ArrayLike, *given: ArrayLike) -> tuple[Any, ...]:
    """The number of some positions, the positions, and the values for them."""
    places = np.array(positions, np.int32, ndmin=1)
    return len(places), places, *_vectors(len(places), *given)
