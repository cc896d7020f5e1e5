"""A model's transitions as flat arrays, and the states that can be reached at each epoch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.errors import require_memory
from ..model.indexed_mdp import IndexedMDP
from ..model.stage import Stage
from .kernels.jit import lean_kernel, part

_NEARLY_ALL = 0.9


class Graph(NamedTuple):
    """The stages of a model, end to end. Pointers count from the start of their own stage."""

    starts: np.ndarray  # (T, 3) int64: where epoch t begins in state_ptr, pair_ptr and the outcomes
    state_ptr: np.ndarray
    pair_ptr: np.ndarray
    next_state: np.ndarray
    probability: np.ndarray


class Sizes(NamedTuple):
    """The largest counts over the epochs."""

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
    """One epoch for each combination of stage and keys, and the combination that each epoch has."""
    varying = [key for key in (mdp.stage_of, *keys) if (key != key[0]).any()]
    if not varying:
        return np.zeros(1, np.int64), np.zeros(mdp.horizon, np.int64)
    _, examples, kind = np.unique(np.column_stack(varying), axis=0, return_index=True, return_inverse=True)
    return examples, kind.ravel()


def by_epoch(
    mdp: IndexedMDP, keys: Sequence[np.ndarray], build: Callable[[int], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """`build(t)` once for each kind of epoch, end to end, and the row where each epoch's begins."""
    examples, kind = kinds_of_epoch(mdp, *keys)
    first = build(int(examples[0]))
    require_memory(2.0 * first.nbytes * (len(examples) - 1), "data that changes with time")
    flat, starts = joined([first, *(build(int(t)) for t in examples[1:])])
    return flat, starts[kind]


def graph_of(mdp: IndexedMDP) -> Graph:
    """The model's arrays. A model that does not change with time is not copied."""
    state_ptr, pair_ptr, next_state, probability = (
        joined([getattr(stage, name) for stage in mdp.stages]) for name in Graph._fields[1:]
    )
    starts = np.column_stack((state_ptr[1], pair_ptr[1], next_state[1]))[mdp.stage_of]
    return Graph(starts, state_ptr[0], pair_ptr[0], next_state[0], probability[0])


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


@part
def epoch(graph: Graph, t: int) -> Any:
    """Epoch t's state_ptr, pair_ptr, next_state and probability. Each runs on past the epoch's end."""
    first = graph.starts[t, 2]
    return (
        graph.state_ptr[graph.starts[t, 0] :],
        graph.pair_ptr[graph.starts[t, 1] :],
        graph.next_state[first:],
        graph.probability[first:],
    )


def reachable(mdp: IndexedMDP, graph: Graph) -> np.ndarray:
    """A (T + 1, S) mask that holds every state that some policy can reach at each epoch, and few others."""
    mask = np.zeros((mdp.horizon + 1, len(mdp.states)), np.bool_)
    mask[0] = mdp.start > 0
    _spread(graph, mask)
    return mask


@lean_kernel
def _spread(graph: Graph, mask: np.ndarray) -> None:
    settled = False
    for t in range(len(graph.starts)):
        now, ahead = mask[t], mask[t + 1]
        if not (settled and graph.starts[t, 0] == graph.starts[t - 1, 0]):
            state_ptr, pair_ptr, next_state, _ = epoch(graph, t)
            for x in range(len(now)):
                if now[x]:
                    for o in range(pair_ptr[state_ptr[x]], pair_ptr[state_ptr[x + 1]]):
                        ahead[next_state[o]] = True
            before = after = new = 0
            for x in range(len(now)):
                before += now[x]
                after += ahead[x]
                new += ahead[x] > now[x]
            # A set that leads only into itself can stand for all later ones.
            settled = new == 0 and after >= _NEARLY_ALL * before
        if settled:
            for x in range(len(now)):
                ahead[x] = now[x]
