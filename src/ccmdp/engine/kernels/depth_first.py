"""The compiled depth-first search over "this action" and "not this action"."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...solvers.bounds.grid import Grid
from ..graph import Graph
from .grid_backward import bound_backward
from .grid_forward import round_forward
from .grid_layout import LEAST, ROUNDED, WORK, Costs, Work, pairs_of
from .jit import lean_kernel, part

THIS, NOT_THIS = 0, 1


@part
def _restrict(graph: Graph, banned: Any, decision: Any, change: int) -> None:
    t, x, action, side = decision[0], decision[1], decision[2], decision[3]
    first, end = pairs_of(graph, t, x)
    for pair in range(first, end):
        if (pair - first == action) == (side == NOT_THIS):
            banned[t, pair] += change


@lean_kernel
def dive(
    graph: Graph,
    grid: Grid,
    costs: Costs,
    work: Work,
    floor: Any,
    hint: Any,
    path: Any,
    fixed: int,
    depth: int,
    threshold: float,
    budget: float,
) -> int:
    """Search depth first for a deterministic Markov policy whose Lagrangian is below the threshold.

    `path[:depth]` holds the decisions (t, x, action, side) that lead to the first node. The search never
    undoes the first `fixed`, and comes back for the other side of each later THIS whose fifth entry is 1.
    It stops when it finds such a policy or has spent its budget, and returns the depth to go on from, or
    -1 if nothing is left. `result` gets the least bound of a node it cut off, and the last Lagrangian.
    """
    result, top = work.result, len(grid.starts) - 1
    result[LEAST], result[ROUNDED], result[WORK] = np.inf, np.inf, 0.0
    for level in range(depth):
        _restrict(graph, work.banned, path[level], 1)
    exhausted = False
    while not exhausted:
        bound = bound_backward(graph, grid, costs, work, floor, hint, top)
        loss = round_forward(graph, grid, costs, work) if -np.inf < bound < threshold else np.nan
        if bound + loss < threshold:
            result[ROUNDED] = bound + loss
            result[LEAST] = min(result[LEAST], bound)
            break
        if loss > 0 and depth < len(path):
            for k in range(3):
                path[depth, k] = work.branch[k]
            path[depth, 3], path[depth, 4], top = THIS, 1, work.branch[0]
            depth += 1
        else:
            result[LEAST], top = min(result[LEAST], bound if bound < np.inf else -np.inf), 0
            while depth > fixed and path[depth - 1, 4] == 0:
                depth -= 1
                top = max(top, path[depth, 0])
                _restrict(graph, work.banned, path[depth], -1)
            exhausted = depth == fixed
            if exhausted:
                break
            _restrict(graph, work.banned, path[depth - 1], -1)
            path[depth - 1, 3], path[depth - 1, 4], top = NOT_THIS, 0, max(top, path[depth - 1, 0])
        _restrict(graph, work.banned, path[depth - 1], 1)
        top = top if bound > -np.inf else len(grid.starts) - 1
        if result[WORK] >= budget:
            break
    for level in range(depth):
        _restrict(graph, work.banned, path[level], -1)
    return -1 if exhausted else depth
