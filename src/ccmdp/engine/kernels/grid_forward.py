"""The forward pass on the grid, which rounds the relaxed policy to a Markov one."""

from __future__ import annotations

from typing import Any

import numpy as np

from .graph import Graph
from .grid_layout import (
    BIT_WORK,
    HUGE,
    OUTCOME_WORK,
    PAIR_WORK,
    POINT_WORK,
    SLOPE,
    STATE_WORK,
    WINDOW,
    ZERO,
    ZERO_FACTOR,
    Costs,
    Grid,
    Workspace,
    fold_windows,
    initial_place,
    layout,
    origins_of,
    outcomes_of,
    pairs_of,
    ratio_of,
    shift_of,
)
from .jit import inlined
from .simd import add, at, load, splat, store, total

_FORWARD_WORK = 1.3  # scattering masses takes this many times as long as gathering values


@inlined
def _carry(graph: Graph, grid: Grid, t: int, x: int, pair: int, taken: float, now: Any, ahead: Any) -> float:
    """Send a state's masses through one pair: the transpose of the backward step. Returns the work."""
    first, end, origin = outcomes_of(graph, t, pair)
    moves, powers, groups, width, work = grid.moves, grid.powers, len(grid.groups), ahead.shape[1], 0.0
    for g in range(groups):
        offset, copies, points, stride, one = layout(grid, g)
        first_move, bases = origins_of(grid, g, t, origin)
        work += copies * (
            PAIR_WORK
            + (end - first) * _FORWARD_WORK * (OUTCOME_WORK + POINT_WORK * points if points else BIT_WORK)
        )
        for copy in range(copies):
            here = x * width + offset + copy * stride
            for o in range(first, end):
                move, target = at(moves, first_move + groups * o), at(graph.next_state, o)
                row = target * width + offset + (copy & move.kept_bits) * stride
                p, upper = taken * at(graph.probability, o), move.upper_share
                add(ahead, row + ZERO, p * at(now, here + ZERO))
                if not points:
                    continue
                shift, whole = -points - 12, 0.0  # a factor of 0 sends every point to y = 0
                if upper != ZERO_FACTOR:
                    shift = shift_of(grid, move, bases, x, target)
                    whole = min(ratio_of(powers, one, at(grid.spacing, g), shift, 0.0), HUGE)
                    ratio = whole * (1 + upper * (at(powers, one + 1) - 1))
                    add(ahead, row + SLOPE, min(p * ratio * at(now, here + SLOPE), HUGE))
                lower, higher = splat(p - p * max(upper, 0.0)), splat(p * max(upper, 0.0))
                for k in range(0, points + 4, 4):
                    j = k + shift
                    flow = lower * load(now, here + WINDOW + k) + higher * load(now, here + WINDOW + k - 1)
                    if -4 <= j <= points:
                        add(ahead, row + WINDOW + j, flow)
                        continue
                    plain, scaled = total(flow), total(flow * load(powers, one + k)) * whole
                    if j < 0:
                        add(ahead, row + ZERO, plain - scaled)
                        add(ahead, row + WINDOW, scaled)
                    else:
                        add(ahead, row + WINDOW + points - 1, plain)
                        add(ahead, row + SLOPE, scaled - plain * at(powers, one + points - 1))
    return work


@inlined
def round_forward(graph: Graph, grid: Grid, costs: Costs, space: Workspace) -> float:
    """Round the relaxed policy: each state takes the one action that costs least over the y that reach it.

    Returns what that costs in all, which makes the bound into the rounded policy's own Lagrangian, and
    notes the state where it costs most, which is the one to branch on.
    """
    states, width, loss, most, work = len(grid.start), space.values.shape[2], 0.0, 0.0, 0.0
    ahead, status = space.masses[0], space.status[0]
    for k in range(0, states * width, 4):
        store(ahead, k, splat(0.0))
    for x in range(states):
        for g in range(len(grid.groups)):
            store(ahead, x * width + initial_place(grid, g), at(grid.start, x))
    for t in range(len(grid.starts)):
        now, ahead, q, values = ahead, space.masses[(t + 1) % 2], space.q[t], space.values[t]
        for k in range(0, states * width, 4):
            store(ahead, k, splat(0.0))
        for x in range(states):
            if not grid.reachable[t, x]:
                continue
            fold_windows(grid, now, x)
            (first, end), least, best, whole = pairs_of(graph, t, x), np.inf, -1, splat(0.0)
            for k in range(x * width, (x + 1) * width, 4):
                whole += load(now, k)
            visited = total(whole) > 0
            for pair in range(first, end):
                if space.computed[t, pair]:
                    regret = splat(0.0)
                    for k in range(x * width, (x + 1) * width, 4):
                        regret += load(now, k) * (load(q, (pair - x) * width + k) - load(values, k))
                    cost = total(regret) if visited else at(q, pair * width + initial_place(grid, 0))
                    if cost < least or best < 0:
                        least, best = cost, pair - first
            space.rounded[t, x], space.losses[t, x] = best, least if visited else 0.0
            work += STATE_WORK + (end - first) * (PAIR_WORK + POINT_WORK * width / 4)
            if not visited:
                continue
            loss += least
            if least > most:
                most, status.branch_epoch, status.branch_state, status.branch_action = least, t, x, best
            simplex = at(costs.simplex_of, t * states + x)
            for a in range(0 if simplex else best, end - first if simplex else best + 1):
                taken = costs.simplices[simplex - 1, best, a] if simplex else 1.0
                work += _carry(graph, grid, t, x, first + a, taken, now, ahead)
    status.work += work
    return loss if most > 0 else 0.0
