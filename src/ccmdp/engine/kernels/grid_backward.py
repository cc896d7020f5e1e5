"""Backward induction on the grid.

The value is concave in the running product y. So a chord between two points lies below it, and so does the
line from the last point with the slope at y = ∞. Each stored number is therefore a lower bound.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...solvers.bounds.grid import SLOPE, WINDOW, ZERO, Grid
from ..graph import Graph
from .grid_layout import (
    BIT_WORK,
    HUGE,
    LOST,
    OUTCOME_WORK,
    PAIR_WORK,
    POINT_WORK,
    STATE_WORK,
    TINY,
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
from .quads import add, at, lesser, load, splat, store, total


@part
def _back_up(graph: Graph, grid: Grid, costs: Costs, t: int, x: int, pair: int, ahead: Any, q: Any) -> float:
    """One pair's Q-values on every grid. Returns the work, or NaN if a slope left the range of doubles."""
    first, end, origin = outcomes_of(graph, t, pair)
    moves, powers, groups, width, work = grid.moves, grid.powers, len(grid.shape), ahead.shape[1], 0.0
    for g in range(groups):
        offset, copies, points, stride, one = layout(grid, g)
        cost = at(costs.stage, (g * costs.stage.shape[1] + t) * costs.stage.shape[2] + pair)
        table, bases = places_of(grid, g, t, origin)
        work += copies * (
            PAIR_WORK + (end - first) * (OUTCOME_WORK + POINT_WORK * points if points else BIT_WORK)
        )
        for copy in range(copies):
            out, plain, slope = pair * width + offset + copy * stride, cost, 0.0
            for k in range(0, points, 4):
                store(q, out + WINDOW + k, splat(cost))
            for o in range(first, end):
                move, target, p = table + 3 * groups * o, at(graph.next_state, o), at(graph.probability, o)
                row = target * width + offset + (copy & np.int64(at(moves, move))) * stride
                zero, upper = at(ahead, row + ZERO), at(moves, move + 2)
                plain += p * zero
                if not points:
                    continue
                shift, ratio = -points - 8, 0.0  # a factor of 0 sends every point to y = 0
                if upper >= 0:
                    shift = shift_of(grid, move, bases, x, target)
                    ratio = ratio_of(powers, one, at(grid.spacing, g), shift, upper)
                    ratio = max(ratio, TINY) if costs.falling[g] else min(ratio, HUGE)
                    slope += p * ratio * at(ahead, row + SLOPE)
                window, lower_share, upper_share = row + WINDOW, splat(p - p * upper), splat(p * upper)
                for k in range(0, points, 4):
                    j = k + shift
                    if -4 <= j < points:
                        more = lower_share * load(ahead, window + j) + upper_share * load(
                            ahead, window + j + 1
                        )
                    elif j < 0:
                        more = splat(p * zero) + splat(p * ratio * (at(ahead, window) - zero)) * load(
                            powers, one + k
                        )
                    else:
                        beyond = splat(ratio) * load(powers, one + k) - splat(at(powers, one + points - 1))
                        more = (
                            splat(p * at(ahead, window + points - 1))
                            + splat(p * at(ahead, row + SLOPE)) * beyond
                        )
                    add(q, out + WINDOW + k, more)
            store(q, out + ZERO, plain)
            if not slope > LOST:
                return np.nan
            if points:
                store(q, out + SLOPE, min(slope, -TINY if costs.falling[g] else HUGE))
    return work


@part
def _blend(blend: Any, q: Any, first: int, count: int, scratch: Any) -> None:
    width = q.shape[1]
    for k in range(0, width, 4):
        for a in range(count):
            mean = splat(0.0)
            for b in range(count):
                mean += splat(at(blend, a * len(blend) + b)) * load(q, (first + b) * width + k)
            store(scratch, 4 * a, mean)
        for a in range(count):
            store(q, (first + a) * width + k, load(scratch, 4 * a))


@part
def _lower(now: Any, x: int, q: Any, pair: int) -> None:
    width = now.shape[1]
    for k in range(0, width, 4):
        store(now, x * width + k, lesser(load(q, pair * width + k), load(now, x * width + k)))


@part
def _could_win(now: Any, x: int, floor: Any, row: int) -> bool:
    gain, width = splat(0.0), now.shape[1]
    for k in range(0, width, 4):
        value = load(now, x * width + k)
        gain += value - lesser(load(floor, row * width + k), value)
    return total(gain) > 0


@part
def bound_backward(
    graph: Graph, grid: Grid, costs: Costs, work: Work, floor: Any, hint: Any, top: int
) -> float:
    """The bound, with the epochs after `top` kept.

    Branching only raises Q-values. So where the root's, in `floor`, cannot win, they are not computed again.
    """
    horizon, states, pairs, width = len(grid.starts), len(grid.start), work.q.shape[1], work.q.shape[2]
    now, effort = work.values[(top + 1) % len(work.values)], 0.0
    for x in range(states if top == horizon - 1 else 0):
        for k in range(x * width, (x + 1) * width, 4):
            store(now, k, load(costs.final, k))
        margins(grid, now, x, False)
    for t in range(top, -1, -1):
        now, ahead = work.values[t % len(work.values)], now
        q, fresh = work.q[t % len(work.q)], work.fresh[t % len(work.q)]
        for x in range(states):
            if not grid.reach[t, x]:
                continue
            (first, end), blend = pairs_of(graph, t, x), at(costs.blend_of, t * states + x)
            for k in range(0, width, 4):
                store(now, x * width + k, splat(np.inf))
            favourite = first + (at(hint, t * states + x) if len(floor) else 0)
            for turn in range(first, end):
                pair = favourite if turn == first else first if turn == favourite else turn
                allowed = at(work.banned, t * pairs + pair) == 0
                if allowed and len(floor) and turn > first and not blend:
                    allowed = _could_win(now, x, floor, t * pairs + pair)
                fresh[pair] = allowed
                if allowed or blend:
                    effort += _back_up(graph, grid, costs, t, x, pair, ahead, q)
                if allowed and not blend:
                    _lower(now, x, q, pair)
            if blend:
                _blend(costs.blends[blend - 1], q, first, end - first, work.scratch)
                for pair in range(first, end):
                    if fresh[pair]:
                        _lower(now, x, q, pair)
            effort += STATE_WORK + (end - first) * (PAIR_WORK + POINT_WORK * width / 4)
            margins(grid, now, x, False)
    if math.isnan(effort):
        return -np.inf
    add(work.result, WORK, effort)
    bound = 0.0
    for x in range(states):
        for g in range(len(grid.shape) if at(grid.start, x) > 0 else 0):
            bound += at(grid.start, x) * at(now, x * width + entrance(grid, g))
    return bound
