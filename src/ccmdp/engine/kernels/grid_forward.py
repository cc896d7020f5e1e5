"""The forward sweep on the grid, which rounds the relaxed policy to a Markov one."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...solvers.bounds.grid import SLOPE, WINDOW, ZERO, Grid
from ..graph import Graph
from .grid_layout import (
    BIT_WORK,
    HUGE,
    OUTCOME_WORK,
    PAIR_WORK,
    POINT_WORK,
    STATE_WORK,
    WORK,
    Costs,
    Work,
    entrance,
    layout,
    margins,
    outcomes_of,
    pairs_of,
    places_of,
    ratio_of,
    shift_of,
)
from .jit import part
from .quads import add, at, load, splat, store, total


@part
def _carry(graph: Graph, grid: Grid, t: int, x: int, pair: int, chance: float, now: Any, ahead: Any) -> float:
    """Send a state's masses through one pair: the transpose of `_back_up`. Returns the work."""
    first, end, origin = outcomes_of(graph, t, pair)
    moves, powers, groups, width, work = grid.moves, grid.powers, len(grid.shape), ahead.shape[1], 0.0
    for g in range(groups):
        offset, copies, points, stride, one = layout(grid, g)
        table, bases = places_of(grid, g, t, origin)
        work += copies * (
            PAIR_WORK + (end - first) * 1.3 * (OUTCOME_WORK + POINT_WORK * points if points else BIT_WORK)
        )
        for copy in range(copies):
            here = x * width + offset + copy * stride
            for o in range(first, end):
                move, target = table + 3 * groups * o, at(graph.next_state, o)
                row = target * width + offset + (copy & np.int64(at(moves, move))) * stride
                p, upper = chance * at(graph.probability, o), at(moves, move + 2)
                add(ahead, row + ZERO, p * at(now, here + ZERO))
                if not points:
                    continue
                shift, whole = -points - 12, 0.0
                if upper >= 0:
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


@part
def round_forward(graph: Graph, grid: Grid, costs: Costs, work: Work) -> float:
    """Round the relaxed policy: each state takes the one action that costs least over the y that reach it.

    Returns what that costs in all, which makes the bound into the rounded policy's own Lagrangian, and
    notes the state where it costs most.
    """
    states, width, loss, most, effort = len(grid.start), work.values.shape[2], 0.0, 0.0, 0.0
    ahead = work.masses[0]
    for k in range(0, states * width, 4):
        store(ahead, k, splat(0.0))
    for x in range(states):
        for g in range(len(grid.shape)):
            store(ahead, x * width + entrance(grid, g), at(grid.start, x))
    for t in range(len(grid.starts)):
        now, ahead, q, values = ahead, work.masses[(t + 1) % 2], work.q[t], work.values[t]
        for k in range(0, states * width, 4):
            store(ahead, k, splat(0.0))
        for x in range(states):
            if not grid.reach[t, x]:
                continue
            margins(grid, now, x, True)
            (first, end), least, best, whole = pairs_of(graph, t, x), np.inf, -1, splat(0.0)
            for k in range(x * width, (x + 1) * width, 4):
                whole += load(now, k)
            visited = total(whole) > 0
            for pair in range(first, end):
                if work.fresh[t, pair]:
                    regret = splat(0.0)
                    for k in range(x * width, (x + 1) * width, 4):
                        regret += load(now, k) * (load(q, (pair - x) * width + k) - load(values, k))
                    cost = total(regret) if visited else at(q, pair * width + entrance(grid, 0))
                    if cost < least or best < 0:
                        least, best = cost, pair - first
            work.rounded[t, x] = best
            effort += STATE_WORK + (end - first) * (PAIR_WORK + POINT_WORK * width / 4)
            if not visited:
                continue
            loss += least
            if least > most:
                most, work.branch[0], work.branch[1], work.branch[2] = least, t, x, best
            blend = at(costs.blend_of, t * states + x)
            for a in range(0 if blend else best, end - first if blend else best + 1):
                chance = costs.blends[blend - 1, best, a] if blend else 1.0
                effort += _carry(graph, grid, t, x, first + a, chance, now, ahead)
    add(work.result, WORK, effort)
    return loss if most > 0 else 0.0
