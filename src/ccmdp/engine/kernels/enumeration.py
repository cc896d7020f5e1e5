"""The inner loop of the enumeration of deterministic policies: one decision after another, in time order."""

from __future__ import annotations

from typing import Any

import numpy as np

from .graph import Graph, epoch
from .jit import inlined, kernel

STEP = np.dtype([("epoch", np.int64), ("state", np.int64), ("turn", np.int64)], align=True)
"""One decision on the path, and how many of its actions have been tried. A turn of -1 has no place yet."""

CURSOR = np.dtype([("depth", np.int64), ("least_bound", np.float64), ("work", np.float64)], align=True)
"""Where the enumeration stands, the least bound of the nodes that it has closed, and the last call's work."""

_NODE_WORK, _ENTRY_WORK = 10.0, 1.0  # nominal nanoseconds for a node, and for a bound or an outcome


@inlined
def _carry(graph: Graph, t: int, masses: Any, choice: Any, floor: float) -> float:
    """The probability of each state after epoch t, from the states above the floor. Returns the work."""
    state_ptr, pair_ptr, next_state, probability = epoch(graph, t)
    now, ahead, work = masses[t], masses[t + 1], 2.0 * masses.shape[1]
    for x in range(len(ahead)):
        ahead[x] = 0.0
    for x in range(len(now)):
        if now[x] > floor:
            pair = np.int64(state_ptr[x]) + choice[t, x]
            for o in range(pair_ptr[pair], pair_ptr[pair + 1]):
                ahead[next_state[o]] += now[x] * probability[o]
                work += _ENTRY_WORK
    return work


@kernel
def next_policy(
    graph: Graph,
    regrets: Any,
    order: Any,
    objectives: int,
    masses: Any,
    totals: Any,
    path: Any,
    choice: Any,
    cursor: Any,
    threshold: float,
    floor: float,
    budget: float,
) -> bool:
    """Go on to the next policy, in `choice`, that no bound rules out. Says whether one was reached.

    `totals[depth]` holds a node's bounds. The first `objectives` of them close it when they reach the
    threshold, and the others when they pass 0. The depth is negative once no node is left. A state whose
    probability is at most the floor is not followed, and takes its first action in `order`.
    """
    (horizon, states), at = masses.shape, cursor[0]
    depth, work, found = at.depth, 0.0, False
    while depth >= 0 and work < budget and not found:
        step, here = path[depth], totals[depth]
        if step.turn < 0:
            t, x = (path[depth - 1].epoch, path[depth - 1].state + 1) if depth else (0, 0)
            while t < horizon and (x == states or masses[t, x] <= floor):
                if x < states:
                    choice[t, x] = order[t, graph.state_ptr[graph.starts[t].state + x]]
                x += 1
                if x > states:
                    work += _carry(graph, t, masses, choice, floor) if t + 1 < horizon else 0.0
                    t, x = t + 1, 0
            step.epoch, step.state, step.turn = t, x, 0
        t, x = step.epoch, step.state
        if t == horizon:
            bound = -np.inf
            for m in range(objectives):
                bound = max(bound, here[m])
            at.least_bound, depth, found = min(at.least_bound, bound), depth - 1, True
            continue
        state_ptr = graph.state_ptr[graph.starts[t].state :]
        first, count = np.int64(state_ptr[x]), np.int64(state_ptr[x + 1]) - np.int64(state_ptr[x])
        if step.turn == count:
            depth -= 1
            continue
        action, mass, below = order[t, first + step.turn], masses[t, x], totals[depth + 1]
        regret, bound, broken = regrets[t, first + action], -np.inf, False
        step.turn += 1
        for m in range(len(here)):
            below[m] = here[m] + mass * regret[m]
        work += _NODE_WORK + _ENTRY_WORK * len(here)
        if below[0] >= threshold:  # the actions that are left have larger regrets
            at.least_bound, step.turn = min(at.least_bound, below[0]), count
            continue
        for m in range(objectives):
            bound = max(bound, below[m])
        for m in range(objectives, len(here)):
            broken |= below[m] > 0
        if not broken and bound >= threshold:
            at.least_bound = min(at.least_bound, bound)
        elif not broken:
            choice[t, x], depth = action, depth + 1
            path[depth].turn = -1
    at.depth, at.work = depth, work
    return found
