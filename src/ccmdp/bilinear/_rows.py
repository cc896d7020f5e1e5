"""Sparse rows of a bilinear program, over variables that all lie in [0, 1]."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..model.frozen import FrozenMap


@dataclass(frozen=True, eq=False)
class LinearRows:
    """lower <= matrix @ v <= upper. `blocks` gives the rows of each kind, such as "flow" and "limit"."""

    matrix: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    blocks: Mapping[str, slice]

    def __len__(self) -> int:
        return len(self.lower)

    def violations(self, point: np.ndarray) -> np.ndarray:
        """How far each row is from holding."""
        values = self.matrix @ point
        return np.maximum(np.maximum(self.lower - values, values - self.upper), 0.0)


@dataclass(frozen=True, eq=False)
class BilinearRows:
    """linear @ v + terms @ (v[first] * v[second]) = 0."""

    linear: sparse.csr_array  # (rows, variables)
    terms: sparse.csr_array  # (rows, products of two variables)
    first: np.ndarray
    second: np.ndarray

    def __len__(self) -> int:
        return int(self.terms.shape[0])

    def violations(self, point: np.ndarray) -> np.ndarray:
        """How far each row is from holding."""
        return np.abs(self.linear @ point + self.terms @ (point[self.first] * point[self.second]))


Block = tuple[sparse.csr_array, np.ndarray | float, np.ndarray | float]


def stacked(blocks: Mapping[str, Block], variables: int) -> LinearRows:
    """Blocks of (matrix, lower, upper) as one set of rows. A narrow matrix covers the first variables."""
    matrices = [shifted(matrix, 0, variables) for matrix, _, _ in blocks.values()]
    heights = [matrix.shape[0] for matrix in matrices]
    lower, upper = (
        np.concatenate([np.broadcast_to(block[side], block[0].shape[0]) for block in blocks.values()])
        for side in (1, 2)
    )
    ends = np.cumsum([0, *heights]).tolist()
    matrix = sparse.vstack(matrices, format="csr")
    matrix.eliminate_zeros()
    return LinearRows(
        matrix, lower, upper, FrozenMap(dict(zip(blocks, map(slice, ends, ends[1:]), strict=True)))
    )


def shifted(matrix: sparse.csr_array, first: int, variables: int) -> sparse.csr_array:
    """A matrix whose columns stand for the variables from `first` on, widened to all of them."""
    return sparse.csr_array(
        (matrix.data, matrix.indices + first, matrix.indptr), (matrix.shape[0], variables)
    )
