"""A model's transitions as flat arrays, and the states that can be reached at each epoch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..model.build import pointers
from ..model.errors import ModelError, require_memory
from ..model.indexed_mdp import IndexedMDP
from ..model.stage import Stage
from .kernels.chosen import ChosenOutcomes
from .kernels.graph import EPOCH_STARTS, Graph, mark_reachable
from .kernels.jit import COMPILER_OFF, compiler_is_off
from .kernels.simd import aligned

_COPY_CHOSEN_FROM = 200_000  # outcomes; a smaller model stays in the processor's cache


class Sizes(NamedTuple):
    """The horizon, and the largest counts over the epochs."""

    horizon: int
    states: int
    pairs: int
    outcomes: int
    actions: int  # of one state


def joined(arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The arrays end to end, with no copy if there is only one, and where each begins."""
    if len(arrays) == 1:
        return np.require(arrays[0], requirements=("C", "W")), np.zeros(1, np.int64)
    return np.concatenate(arrays), np.cumsum([0, *(len(array) for array in arrays[:-1])])


def kinds_of_epoch(mdp: IndexedMDP, *keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort the epochs into kinds, which agree in their stage and in each key, a (T,) array.

    Returns:
        One epoch of each kind, and the kind of each epoch.
    """
    varying = [key for key in (mdp.stage_of, *keys) if (key != key[0]).any()]
    if not varying:
        return np.zeros(1, np.int64), np.zeros(mdp.horizon, np.int64)
    _, examples, kind = np.unique(np.column_stack(varying), axis=0, return_index=True, return_inverse=True)
    return examples, kind.ravel()


def by_epoch(
    mdp: IndexedMDP, keys: Sequence[np.ndarray], build: Callable[[int], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate something once for each kind of epoch, so that data that does not change is held only once.

    Returns:
        The tables `build(t)` end to end, and the row at which each epoch's table begins.
    """
    examples, kind = kinds_of_epoch(mdp, *keys)
    first = build(int(examples[0]))
    require_memory(2.0 * first.nbytes * (len(examples) - 1), "data that changes with time")
    flat, starts = joined([first, *(build(int(t)) for t in examples[1:])])
    return flat, starts[kind]


def graph_of(mdp: IndexedMDP) -> Graph:
    """The model's arrays. A model that does not change with time is not copied."""
    if compiler_is_off():
        raise ModelError(COMPILER_OFF)
    starts = np.empty(len(mdp.stages), EPOCH_STARTS)
    state_ptr, starts["state"] = joined([stage.state_ptr for stage in mdp.stages])
    pair_ptr, starts["pair"] = joined([stage.pair_ptr for stage in mdp.stages])
    next_state, starts["outcome"] = joined([stage.next_state for stage in mdp.stages])
    probability, _ = joined([stage.probability for stage in mdp.stages])
    return Graph(starts.take(mdp.stage_of), state_ptr, pair_ptr, next_state, probability)


def first_pairs(graph: Graph, epochs: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The first pair of each of some (t, x), counted within its epoch."""
    return graph.state_ptr[graph.starts["state"][epochs] + states]


def sizes_of(mdp: IndexedMDP) -> Sizes:
    """What the kernels' buffers must hold."""
    return Sizes(
        mdp.horizon,
        len(mdp.states),
        max(len(stage.action) for stage in mdp.stages),
        max(len(stage.next_state) for stage in mdp.stages),
        max(int((stage.state_ptr[1:] - stage.state_ptr[:-1]).max()) for stage in mdp.stages),
    )


def row_length(stage: Stage) -> int:
    """The number of outcomes that every pair has, or 0 if they differ."""
    length, rest = divmod(len(stage.next_state), len(stage.action))
    return 0 if rest or (stage.pair_ptr[1:] - stage.pair_ptr[:-1]).max() > length else length


def reachable(mdp: IndexedMDP, graph: Graph) -> np.ndarray:
    """A (T + 1, S) mask that holds every state that some policy can reach at each epoch, and few others."""
    mask = np.zeros((mdp.horizon + 1, len(mdp.states)), np.bool_)
    mask[0] = mdp.start > 0
    mark_reachable(graph, mask)
    return mask


def room_for_chosen(mdp: IndexedMDP, width: int, *, wanted: bool) -> ChosenOutcomes:
    """An empty copy of the chosen outcomes. It has no states unless the model is large and stationary."""
    stage = mdp.stage(0)
    longest = np.zeros(0, np.uint32)
    if len(stage.next_state) >= _COPY_CHOSEN_FROM and wanted and not np.ptp(mdp.stage_of):
        if length := row_length(stage):
            longest = np.full(len(mdp.states), length, np.uint32)
        else:
            longest = np.maximum.reduceat(np.diff(stage.pair_ptr), stage.state_ptr[:-1])
    ptr = pointers(longest)
    return ChosenOutcomes(
        action=np.full(len(longest), -1, np.int32),
        ptr=ptr,
        next_state=np.empty(ptr[-1], np.uint32),
        weight=np.empty(ptr[-1]),
        data=aligned(len(longest), width),
    )
