"""Passes on the grid whose only costs are regrets, which `solvers/branch_and_bound/merging.py` explains.

No regret is below 0, and some action has none at each place. So every value is 0, until a branch raises the
costs of one state. Only the states that can lead to a raised one are computed.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .graph import Graph
from .grid_backward import back_up, could_be_best
from .grid_layout import POINT_WORK, Costs, Grid, extend_windows, initial_place, outcomes_of, pairs_of
from .jit import inlined, kernel
from .simd import at, load, maximum, minimum, splat, store, total

_LOOK_WORK = 0.6  # nominal nanoseconds to see whether an outcome leads to a raised state


class Branch(NamedTuple):
    """The values in one branch."""

    values: np.ndarray  # (T, S, places), which are 0 in every state that is not raised
    raised: np.ndarray  # (T, S) of bytes
    q: np.ndarray  # (2, pairs, places): buffers
    work: np.ndarray  # (1,): what the last pass took


@inlined
def _leads_to(graph: Graph, raised: Any, t: int, first: int, end: int) -> bool:
    """Whether some pairs, which lie side by side, can lead to a raised state."""
    ahead, found = raised[t + 1], 0
    for o in range(outcomes_of(graph, t, first)[0], outcomes_of(graph, t, end - 1)[1]):
        found |= at(ahead, at(graph.next_state, o))
    return found != 0


@inlined
def _expect(
    graph: Graph, grid: Grid, costs: Costs, branch: Branch, t: int, x: int, pair: int, q: Any
) -> float:
    """Put a pair's mean of the next values into `q`, and return the work."""
    if _leads_to(graph, branch.raised, t, pair, pair + 1):
        return back_up(graph, grid, costs, t, x, pair, branch.values[t + 1], q)
    for k in range(pair * q.shape[1], (pair + 1) * q.shape[1], 4):
        store(q, k, splat(0.0))
    return 0.0


@kernel
def bound_branch(
    graph: Graph, grid: Grid, costs: Costs, branch: Branch, usual: Any, epoch: int, state: int, cost: Any
) -> float:
    """The least regret of all, if one state has an extra cost. It tries each state's `usual` action first."""
    (_, states, width), q, work = branch.values.shape, branch.q[0], 0.0
    for cell in range(branch.raised.size):
        for k in range(cell * width, (cell + 1) * width if at(branch.raised, cell) else 0, 4):
            store(branch.values, k, splat(0.0))
        branch.raised[cell // states, cell % states] = 0
    for k in range(0, width, 4):
        store(branch.values[epoch], state * width + k, load(cost, k))
    extend_windows(grid, branch.values[epoch], state)
    branch.raised[epoch, state] = 1
    for t in range(epoch - 1, -1, -1):
        now, regrets = branch.values[t], costs.by_place[t]
        work += _LOOK_WORK * (
            outcomes_of(graph, t, pairs_of(graph, t, states - 1)[1] - 1)[1] - at(graph.starts, t).outcome
        )
        for x in range(states):
            first, end = pairs_of(graph, t, x)
            if not (grid.reachable[t, x] and _leads_to(graph, branch.raised, t, first, end)):
                continue
            for k in range(x * width, (x + 1) * width, 4):
                store(now, k, splat(np.inf))
            for turn in range(first, end):
                pair = (
                    first + usual[t, x] if turn == first else first if turn == first + usual[t, x] else turn
                )
                work += POINT_WORK * width
                if could_be_best(now, x, regrets, pair):
                    work += _expect(graph, grid, costs, branch, t, x, pair, q)
                    for k in range(0, width, 4):
                        value = load(q, pair * width + k) + load(regrets, pair * width + k)
                        store(now, x * width + k, minimum(value, load(now, x * width + k)))
            extend_windows(grid, now, x)
            size = splat(0.0)
            for k in range(x * width, (x + 1) * width, 4):
                size += maximum(load(now, k), splat(0.0) - load(now, k))
            branch.raised[t, x] = total(size) != 0
    bound, branch.work[0] = 0.0 * work, work  # the work is NaN after an overflow
    for x in range(states):
        for g in range(len(grid.groups) if branch.raised[0, x] else 0):
            bound += at(grid.start, x) * at(branch.values, x * width + initial_place(grid, g))
    return bound


@kernel
def merge_branches(
    graph: Graph, grid: Grid, costs: Costs, one: Branch, other: Branch, shares: Any, epochs: Any, q: Any
) -> float:
    """At some epochs, give each pair the lesser of its regrets in two branches. Returns the work.

    Only a share of each branch's values counts, and `q` is a buffer for each.
    """
    (_, states, width), work = one.values.shape, 0.0
    for t in epochs:
        regrets = costs.by_place[t]
        for x in range(states):
            first, end = pairs_of(graph, t, x)
            if not grid.reachable[t, x]:
                continue
            work += 2 * _LOOK_WORK * (outcomes_of(graph, t, end - 1)[1] - outcomes_of(graph, t, first)[0])
            if not (
                _leads_to(graph, one.raised, t, first, end) or _leads_to(graph, other.raised, t, first, end)
            ):
                continue
            for pair in range(first, end):
                work += _expect(graph, grid, costs, one, t, x, pair, q[0]) + POINT_WORK * width
                work += _expect(graph, grid, costs, other, t, x, pair, q[1])
                for k in range(0, width, 4):
                    own, here = pair * width + k, (t * states + x) * width + k
                    change = minimum(
                        splat(shares[0]) * (load(q[0], own) - load(one.values, here)),
                        splat(shares[1]) * (load(q[1], own) - load(other.values, here)),
                    )
                    store(regrets, own, maximum(load(regrets, own) + change, splat(0.0)))
    return work
