"""A model from NumPy or SciPy arrays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.build import assembled, rescale, terminal_mask
from ..model.errors import Defects, ModelError, listed
from ..model.formulas.scope import BUILT_IN
from ..model.indexed_mdp import IndexedMDP, checked_horizon, start_distribution
from ..model.labels import Labels
from ..model.mdp import MDP
from ..model.stage import Column, Level, Stage
from .matrices import dense, epochs_of, holds_sparse, repeats_entries, shape_of, sizes, stacked


def from_arrays(
    P: Any,
    *,
    horizon: int,
    start: Any,
    axes: str = "sas",
    available: Any = None,
    columns: Mapping[str, Any] | None = None,
    states: Sequence[Any] | None = None,
    actions: Sequence[Any] | None = None,
    terminal: Iterable[Any] = (),
    normalize: bool = False,
) -> MDP:
    """A model from transition probabilities, dense or sparse. The arrays are copied, once.

    Args:
        P: With axes="sas", an array (S, A, S) or a matrix (S·A, S) whose row is state · A + action.
            With axes="ass", as in pymdptoolbox, an array (A, S, S) or a list of A matrices (S, S).
            A list of those gives each epoch its own.
        horizon: The number of decisions.
        start: A state, a mapping from states to chances, or an array (S,) of chances.
        available: Booleans (S, A): the actions that each state has. The others' rows are ignored.
        columns: Named data for formulas, each (S,), (S, A) or laid out like P.
            A column, or `available`, may be a function that gives the array for the epoch t.
        states: Labels in place of 0 ... S - 1.
        actions: Labels in place of 0 ... A - 1.
        terminal: States where the process ends. Their rows are ignored.
        normalize: Rescale probabilities that do not sum to 1.
    """
    horizon, epochs = checked_horizon(horizon), epochs_of(P, axes)
    if epochs is not None and len(epochs) < horizon:
        raise ModelError(
            f"P has {len(epochs):,} epochs, and the horizon is {horizon:,}. Give one P an epoch."
        )
    if not isinstance(columns or {}, Mapping):
        raise ModelError("`columns` maps names to arrays, as in {'reward': R}.")
    size, width = sizes(P if epochs is None else epochs[0], axes)
    labels, defects = _labels(states, size, "states"), Defects()
    reader = PairReader(labels, _labels(actions, width, "actions"), normalize, defects)
    ends = terminal_mask(terminal, labels, defects)
    with defects.collecting():
        chances = start_distribution(start, labels, normalize=normalize)
    data = [available, *(columns or {}).values()]
    varies = any(map(callable, data))
    stages: list[Stage] = []
    timed, known = {}, {}
    for t, matrix in enumerate(epochs or [P] * (horizon if varies else 1)):
        if varies or id(matrix) not in known:
            mask, *values = (part(t) if callable(part) else part for part in data)
            with defects.collecting(f"time {t}" if epochs or varies else ""):
                named = dict(zip(columns or {}, values, strict=True))
                stages.append(_stage(reader, matrix, axes, _offered(mask, ends, width), named))
            defects.check()
            known[id(matrix)] = len(stages) - 1
        timed[t] = known[id(matrix)]
    if epochs is None and not varies:
        return MDP(IndexedMDP(horizon, labels, reader.actions, tuple(stages), chances, ends))
    return MDP(IndexedMDP(horizon, labels, reader.actions, tuple(stages), chances, ends, timed, None))


def _labels(given: Sequence[Any] | None, count: int, what: str) -> Labels:
    if given is None:
        return Labels(range(count))
    try:
        labels = Labels(given)
        repeated = [label for label, times in Counter(labels).items() if times > 1]
    except TypeError:
        raise ModelError(f"`{what}` must be a list of labels, such as text, numbers or tuples.") from None
    if len(labels) != count:
        raise ModelError(f"`{what}` has {len(labels):,} labels, and P has {count:,} {what}.")
    if repeated:
        raise ModelError(f"`{what}` has the label {repeated[0]!r} more than once. Make them distinct.")
    return labels


def _offered(available: Any, terminal: np.ndarray, width: int) -> np.ndarray:
    """Which actions each state has."""
    shape = (len(terminal), width)
    mask = np.ones(shape, bool) if available is None else dense(available, "`available`")
    if mask.shape != shape or not ((mask == 0) | (mask == 1)).all():
        raise ModelError(f"`available` must be booleans of the shape {shape}; it has the shape {mask.shape}.")
    return (mask != 0) & ~terminal[:, None]


def _stage(reader: PairReader, P: Any, axes: str, offered: np.ndarray, columns: Mapping[str, Any]) -> Stage:
    size, width = offered.shape
    if sizes(P, axes) != (size, width):
        raise ModelError(
            f"P has the shape {shape_of(P)}, and the first epoch has {size} states, {width} actions."
        )
    pairs = np.flatnonzero(offered).astype(np.uint32)
    state, action = pairs // width, (pairs % width).astype(np.int32)
    rows = pairs if axes == "sas" else action.astype(np.int64) * size + state
    matrix, ours = stacked(P, "P")
    if axes != "sas" or len(pairs) < offered.size:
        matrix, ours = matrix[rows], True
    bounds, following, probability = reader.outcomes(matrix, ours, state, action)
    fine = (size, width, size) if axes == "sas" else (width, size, size)

    def column(name: str, values: Any) -> Column:
        what, shape = f"the column {name!r}", shape_of(values)
        if name in BUILT_IN or not isinstance(name, str):
            raise ModelError(f"{what} needs another name: text other than {', '.join(BUILT_IN)}.")
        if shape in ((), (size,)):
            return Column(Level.STATE, np.full(size, dense(values, what), np.float64))
        if shape in ((size, width), (size * width,)):
            return Column(Level.PAIR, dense(values, what).reshape(-1)[pairs if len(shape) == 2 else rows])
        if shape not in (fine, (size * width, size)):
            raise ModelError(
                f"{what} has the shape {shape}, and must be {(size,)}, {(size, width)} or {fine}. "
                "For data that changes with time, give a function of t."
            )
        if repeats_entries(values):
            raise ModelError(f"{what} has two values at one position. For repeated outcomes, use read_table.")
        table = stacked(values, what)[0] if holds_sparse(values) else dense(values, what).reshape(-1, size)
        return Column(Level.OUTCOME, table[np.repeat(rows, np.diff(bounds)), following])

    named = {}
    for name, values in columns.items():
        with reader.defects.collecting():
            named[name] = column(name, values)
    return assembled(size, state, action, bounds, following, probability, named)


@dataclass(frozen=True)
class PairReader:
    """Checks and copies a matrix that has one row for each state and action."""

    states: Labels
    actions: Labels
    normalize: bool
    defects: Defects

    def outcomes(
        self, matrix: Any, ours: bool, state: np.ndarray, action: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs' bounds, the next states and the probabilities. The matrix changes only if `ours`."""
        if not len(state):
            raise ModelError("no state has an action. Look at `available` and `terminal`.")
        if not matrix.data.all():
            matrix, ours = matrix if ours else matrix.copy(), True
            matrix.eliminate_zeros()
        bounds, found = matrix.indptr.astype(np.uint32), Defects()

        def place(pair: Any) -> str:
            return f"state {self.states[state[pair]]!r}, action {self.actions[action[pair]]!r}"

        empty = np.flatnonzero(bounds[1:] == bounds[:-1])
        mend = "Mend them, or leave the action out with `available=` or `terminal=`."
        found.add(*listed((f"{place(k)}: the probabilities are all 0. {mend}" for k in empty), len(empty)))
        probability = matrix.data[: matrix.nnz].astype(np.float64, copy=not ours)
        if matrix.nnz:
            filled = np.delete(bounds, empty) if len(empty) else bounds
            rescale(
                probability,
                filled,
                self.normalize,
                found,
                lambda k: place(int(np.searchsorted(bounds, k, "right")) - 1),
            )
        found.check()
        indices = matrix.indices[: matrix.nnz]
        following = (
            indices.view(np.uint32) if ours and indices.dtype == np.int32 else indices.astype(np.uint32)
        )
        if following.max() >= len(self.states):
            raise ModelError(
                f"P has a column index outside 0 ... {len(self.states) - 1}. Build the matrix again."
            )
        return bounds, following, probability
