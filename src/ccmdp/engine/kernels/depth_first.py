"""The inner loop of branch and bound: a depth-first traversal of "this action" against "not this action"."""

from __future__ import annotations

from typing import Any

import numpy as np

from .graph import Graph
from .grid_backward import bound_backward
from .grid_forward import round_forward
from .grid_layout import Costs, Grid, Workspace, pairs_of
from .jit import inlined, kernel

DECISION = np.dtype(
    [
        ("epoch", np.int64),
        ("state", np.int64),
        ("action", np.int64),
        ("forbids", np.bool_),  # the first child requires the action, and the second forbids it
        ("second_child_pending", np.bool_),
    ],
    align=True,
)
"""One branching decision on the path from the root to a node."""

EXHAUSTED = -1
"""The depth of a traversal that has no node left."""

_IMPOSE, _LIFT = 1, -1


@inlined
def _apply(graph: Graph, forbidden: Any, decision: Any, change: int) -> None:
    """Impose or lift a decision, by counting it against each pair that it rules out."""
    first, end = pairs_of(graph, decision.epoch, decision.state)
    for pair in range(first, end):
        if (pair - first == decision.action) == decision.forbids:
            forbidden[decision.epoch, pair] += change


@kernel
def traverse(
    graph: Graph,
    grid: Grid,
    costs: Costs,
    space: Workspace,
    root_q: Any,
    root_policy: Any,
    path: Any,
    fixed: int,
    depth: int,
    threshold: float,
    budget: float,
) -> int:
    """Look for a deterministic Markov policy whose Lagrangian is below the threshold.

    A node is pruned when its lower bound reaches the threshold. The traversal stops when it finds such a
    policy or has spent its budget, and reports in `space.status`. It always bounds at least one node.

    Args:
        graph: The transitions.
        grid: The grid on the running products.
        costs: The Lagrangian.
        space: The buffers of this thread.
        root_q: The root's Q-values, or an empty array when bounding the root itself.
        root_policy: The root's rounded policy.
        path: Room for the decisions. A node that lies deeper than this is closed with the bound that it has.
        fixed: How many of the first decisions are never undone.
        depth: How many decisions lead to the first node.
        threshold: The bound to be proved.
        budget: The work allowed, in nominal nanoseconds.

    Returns:
        The depth to go on from, or EXHAUSTED.
    """
    status, last_epoch = space.status[0], len(grid.starts) - 1
    status.least_bound, status.policy_value, status.work = np.inf, np.inf, 0.0
    for level in range(depth):
        _apply(graph, space.forbidden, path[level], _IMPOSE)
    # A decision changes no value at a later epoch, so each node is computed only from this epoch back.
    stale, exhausted = last_epoch, False
    while not exhausted:
        bound = bound_backward(graph, grid, costs, space, root_q, root_policy, stale)
        loss = round_forward(graph, grid, costs, space) if -np.inf < bound < threshold else np.nan
        if bound + loss < threshold:
            status.policy_value, status.least_bound = bound + loss, min(status.least_bound, bound)
            break
        if loss > 0 and depth < len(path):
            decision, stale = path[depth], status.branch_epoch
            decision.epoch, decision.state = status.branch_epoch, status.branch_state
            decision.action = status.branch_action
            decision.forbids, decision.second_child_pending = False, True
            depth += 1
        else:
            # A bound of inf or NaN comes from overflow, and proves nothing.
            status.least_bound, stale = min(status.least_bound, bound if bound < np.inf else -np.inf), 0
            while depth > fixed and not path[depth - 1].second_child_pending:
                depth -= 1
                stale = max(stale, path[depth].epoch)
                _apply(graph, space.forbidden, path[depth], _LIFT)
            exhausted = depth == fixed
            if exhausted:
                break
            decision = path[depth - 1]
            _apply(graph, space.forbidden, decision, _LIFT)
            decision.forbids, decision.second_child_pending = True, False
            stale = max(stale, decision.epoch)
        _apply(graph, space.forbidden, path[depth - 1], _IMPOSE)
        stale = stale if bound > -np.inf else last_epoch
        if status.work >= budget:
            break
    for level in range(depth):
        _apply(graph, space.forbidden, path[level], _LIFT)
    return EXHAUSTED if exhausted else depth
