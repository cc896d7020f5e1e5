"""A model from NumPy or SciPy arrays."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..model.build import Rows, build_mdp
from ..model.labels import Labels
from ..model.mdp import MDP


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
    """A model from transition probabilities P[state, action, next_state]."""
    import scipy.sparse as sp

    time = None
    if sp.issparse(P):
        matrix = P.tocoo()
        size = P.shape[1]
        width = P.shape[0] // size
        (state, action), following, chance = np.divmod(matrix.row, width), matrix.col, matrix.data
    else:
        dense = np.array([m.toarray() if sp.issparse(m) else m for m in P], float)
        if dense.ndim == 2:
            dense = dense.reshape(dense.shape[1], -1, dense.shape[1])
        elif axes == "ass":
            dense = dense.swapaxes(-3, -2)
        size, width = dense.shape[-3:-1]
        *times, state, action, following = np.nonzero(dense)
        time, chance = times[0] if times else None, dense[dense != 0]
    labels = Labels(range(size) if states is None else states)
    kept = np.ones((size, width), bool) if available is None else np.array(available, bool)
    kept[[labels.locate(label, "terminal state") for label in terminal]] = False
    keep = kept[state, action]
    index = (state[keep], action[keep], following[keep])
    data = {name: np.asarray(v, float)[index[: np.ndim(v)]] for name, v in (columns or {}).items()}
    names = Labels(range(width) if actions is None else actions)
    rows = Rows(labels, names, *index, chance[keep], data, None if time is None else time[keep])
    return build_mdp(rows, horizon=horizon, start=start, terminal=terminal, normalize=normalize)
