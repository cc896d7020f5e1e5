"""A model from QuantEcon's DiscreteDP."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.build import assembled
from ..model.errors import Defects, ModelError
from ..model.indexed_mdp import IndexedMDP
from ..model.labels import Labels
from ..model.mdp import MDP
from ..model.stage import Column, Level
from ..model.start import start_distribution
from .arrays import PairReader, from_arrays
from .matrices import stacked


def from_quantecon(ddp: Any, *, horizon: int, start: Any, normalize: bool = False) -> MDP:
    """The model of a `DiscreteDP`, in either of its layouts, with its rewards as the column `reward`.

    An action whose reward is -inf is unavailable. The discount is not part of a model: for QuantEcon's
    objective, maximize `Sum("reward", discount=ddp.beta)`.

    Args:
        ddp: A `quantecon.markov.DiscreteDP`.
        horizon: The number of decisions.
        start: A state, a mapping from states to probabilities, or an array (S,) of them.
        normalize: Rescale probabilities that do not sum to 1.

    Example:
        >>> import ccmdp
        >>> from quantecon.markov import DiscreteDP
        >>> ddp = DiscreteDP([[5, 10], [-1, 0]], [[[0.5, 0.5], [0, 1]], [[0, 1], [0.5, 0.5]]], 0.95)
        >>> ccmdp.from_quantecon(ddp, horizon=10, start=0).columns
        ('reward',)
    """
    if not all(hasattr(ddp, name) for name in ("R", "Q", "s_indices", "a_indices")):
        raise ModelError(f"from_quantecon takes a quantecon.markov.DiscreteDP; it got {type(ddp).__name__}.")
    offered = -np.inf != ddp.R
    if ddp.s_indices is None:
        return from_arrays(
            ddp.Q,
            horizon=horizon,
            start=start,
            axes="sas",
            available=offered,
            columns={"reward": ddp.R},
            normalize=normalize,
        )
    states, actions = Labels(range(ddp.Q.shape[1])), Labels(range(ddp.a_indices.max() + 1))
    initial = start_distribution(start, states, normalize=normalize)
    rows = np.flatnonzero(offered)
    rows = rows[np.lexsort((ddp.a_indices[rows], ddp.s_indices[rows]))]
    state, action = ddp.s_indices[rows], ddp.a_indices[rows]
    reader = PairReader(states, actions, normalize, Defects())
    outcomes = reader.outcomes(stacked(ddp.Q, "Q")[0][rows], True, state, action)
    stage = assembled(len(states), state, action, *outcomes, {"reward": Column(Level.PAIR, ddp.R[rows])})
    return MDP(IndexedMDP(horizon, states, actions, (stage,), initial, np.zeros(len(states), bool)))
