"""Transition arrays in any layout, as one matrix with a row for each state and action."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..model.errors import ModelError

_LAYOUTS = {
    "sas": "(S, A, S), or (S·A, S) with the rows of a state together",
    "ass": "(A, S, S), a list of A matrices (S, S), or (A·S, S) with the rows of an action together",
    "ssa": "(S, S, A), or a list of A matrices (S, S)",
}
_STATE_AXES = {"sas": (0, 2), "ass": (1, 2), "ssa": (0, 1)}
"""Where each layout keeps the state and the next state. The remaining axis is the action's."""


def dense(values: Any, what: str) -> np.ndarray:
    """An array of real numbers, not copied if it is one already."""
    try:
        array = np.asarray(values.toarray() if sp.issparse(values) else values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        return array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be an array of real numbers, with rows of equal length.") from None


def is_list(values: Any) -> bool:
    """Whether something is a Python sequence of parts, and not one array of numbers."""
    if isinstance(values, np.ndarray):
        return values.dtype == object and values.ndim > 0
    return isinstance(values, list | tuple)


def shape_of(values: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists of arrays as their first entries tell it."""
    if is_list(values):
        return (len(values), *(shape_of(values[0]) if len(values) else ()))
    return tuple(getattr(values, "shape", ()))


def holds_sparse(values: Any) -> bool:
    """Whether something is a sparse matrix, or a list with one in it."""
    return sp.issparse(values) or (is_list(values) and any(map(sp.issparse, values)))


def epochs_of(P: Any, axes: str) -> list[Any] | None:
    """One P for each epoch, or None where a single P holds at every epoch."""
    if not isinstance(axes, str) or axes not in _LAYOUTS:
        raise ModelError(f"`axes` is 'sas' (state, action, next state), 'ass' or 'ssa'; it is {axes!r}.")
    shape = shape_of(P)
    matrices = len(shape) == 3 and shape[1] > shape[2] and is_list(P) and holds_sparse(P)
    return list(P) if len(shape) == 4 or matrices else None


def sizes(P: Any, axes: str) -> tuple[int, int]:
    """The numbers of states and of actions of one epoch's P."""
    shape = shape_of(P)
    if len(shape) == 2 and min(shape) > 0 and shape[0] % shape[1] == 0:
        return shape[1], shape[0] // shape[1]
    fitting = fitting_axes(P)
    if axes in fitting:
        size = shape[_STATE_AXES["ass" if lists_matrices(P) else axes][0]]
        return size, math.prod(shape) // size**2
    hint = f'It looks like axes="{fitting[0]}".' if fitting else "For one P an epoch, put the epoch first."
    raise ModelError(f'P has the shape {shape}, and with axes="{axes}" it must be {_LAYOUTS[axes]}. {hint}')


def lists_matrices(values: Any) -> bool:
    """Whether something is a list of square arrays, and neither one array nor nested lists of numbers."""
    shape = shape_of(values)
    return len(shape) == 3 and shape[1] == shape[2] and is_list(values) and not is_list(values[0])


def fitting_axes(P: Any) -> list[str]:
    """The layouts that the shape of a P with three axes allows."""
    shape = shape_of(P)
    if len(shape) != 3 or not min(shape):
        return []
    if lists_matrices(P):
        by_state = shape[0] == shape[2] and (shape[2] == 1 or not holds_sparse(P))
        return ["sas"] * by_state + ["ass", "ssa"]
    return [axes for axes, (state, following) in _STATE_AXES.items() if shape[state] == shape[following]]


def action_first(values: Any, what: str) -> Any:
    """Data laid out as (S, S, A), in the layout (A, S, S). Data of any other form is left as it is."""
    if len(shape_of(values)) != 3 or lists_matrices(values):
        return values
    return values.transpose((2, 0, 1)) if sp.issparse(values) else np.moveaxis(dense(values, what), 2, 0)


def stacked(values: Any, what: str) -> tuple[sp.csr_array, bool]:
    """The leading axes folded into rows, and whether the matrix is ours to change."""
    if is_list(values) and holds_sparse(values):
        parts = [stacked(part, what)[0] for part in values]
        if len({part.shape for part in parts}) > 1:
            raise ModelError(f"the matrices of {what} differ in shape: {sorted({p.shape for p in parts})}.")
        return sp.vstack(parts, format="csr"), len(parts) > 1
    if not sp.issparse(values):
        values = dense(values, what)
        return sp.csr_array(values.reshape(-1, values.shape[-1]), dtype=np.float64), True
    if values.dtype.kind not in "biuf":
        raise ModelError(f"{what} must hold real numbers; it holds {values.dtype}.")
    if values.ndim == 3:
        values = values.reshape(-1, values.shape[-1])
    return sp.csr_array(values), values.format != "csr"


def repeats_entries(values: Any) -> bool:
    """Whether a sparse matrix stores two values at one position, which SciPy would add up."""
    if is_list(values):
        return any(map(repeats_entries, values))
    if not sp.issparse(values) or getattr(values, "has_canonical_format", True):
        return False
    merged = values.tocoo(copy=True)
    merged.sum_duplicates()
    return bool(merged.nnz < values.nnz)
