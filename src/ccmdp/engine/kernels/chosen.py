"""A compact copy of the outcomes of each state's chosen pair.

Following a policy reads one pair in each state, and skipping through a large model like that is slower than
reading all of it. Rules seldom change from one epoch to the next, so the copy is mended only where they do.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...model.build import pointers
from ...model.indexed_mdp import IndexedMDP
from ..graph import row_length
from .jit import part
from .quads import aligned

_WORTH_IT_FROM = 200_000  # outcomes; a smaller model stays in the processor's cache


class Chosen(NamedTuple):
    """Each state has room for its longest pair. What is left over has a weight of 0."""

    held: np.ndarray  # (S,): the action whose outcomes are here, or -1
    ptr: np.ndarray  # (S + 1,)
    next_state: np.ndarray
    weight: np.ndarray
    data: np.ndarray  # (S, width): the pair's own numbers


def room_for_chosen(mdp: IndexedMDP, width: int, *, wanted: bool) -> Chosen:
    """The empty copy. It has no states unless the model is large and does not change with time."""
    stage = mdp.stage(0)
    longest = np.zeros(0, np.uint32)
    if len(stage.next_state) >= _WORTH_IT_FROM and wanted and not np.ptp(mdp.stage_of):
        if length := row_length(stage):
            longest = np.full(len(mdp.states), length, np.uint32)
        else:
            longest = np.maximum.reduceat(np.diff(stage.pair_ptr), stage.state_ptr[:-1])
    ptr = pointers(longest)
    held = np.full(len(longest), -1, np.int32)
    return Chosen(held, ptr, np.empty(ptr[-1], np.uint32), np.empty(ptr[-1]), aligned(len(held), width))


@part
def hold(chosen: Chosen, x: Any, action: Any, pair: Any, pair_ptr: Any, next_state: Any, weight: Any) -> None:
    """Copy a pair's outcomes to its state's place."""
    first, count = np.int64(pair_ptr[pair]), np.int64(pair_ptr[np.int64(pair) + 1]) - np.int64(pair_ptr[pair])
    place = np.int64(chosen.ptr[x])
    for k in range(np.int64(chosen.ptr[np.int64(x) + 1]) - place):
        chosen.next_state[place + k] = next_state[first + k if k < count else first]
        chosen.weight[place + k] = weight[first + k] if k < count else 0.0
    chosen.held[x] = action
