"""A compact copy of the outcomes of each state's chosen pair.

Following a policy reads one pair in each state, and skipping through a large model like that is slower than
reading all of it. Rules seldom change from one epoch to the next, so the copy is mended only where they do.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .jit import inlined


class ChosenOutcomes(NamedTuple):
    """Each state has room for its longest pair. What is left over has a weight of 0."""

    action: np.ndarray  # (S,): the action whose outcomes are here, or -1
    ptr: np.ndarray  # (S + 1,): where each state's outcomes begin
    next_state: np.ndarray
    weight: np.ndarray
    data: np.ndarray  # (S, width): the pair's own numbers


@inlined
def copy_outcomes(
    chosen: ChosenOutcomes, x: Any, action: Any, pair: Any, pair_ptr: Any, next_state: Any, weight: Any
) -> None:
    """Copy a pair's outcomes to its state's place."""
    first, count = np.int64(pair_ptr[pair]), np.int64(pair_ptr[np.int64(pair) + 1]) - np.int64(pair_ptr[pair])
    place = np.int64(chosen.ptr[x])
    for k in range(np.int64(chosen.ptr[np.int64(x) + 1]) - place):
        chosen.next_state[place + k] = next_state[first + k if k < count else first]
        chosen.weight[place + k] = weight[first + k] if k < count else 0.0
    chosen.action[x] = action
