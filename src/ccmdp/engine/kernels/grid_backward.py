"""Backward induction on the grid.

The value is concave in the running product y. So a chord between two points lies below it, and so does the
line from the last point with the slope at y = ∞. Each stored number is therefore a lower bound.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .graph import Graph
from .grid_layout import (
    BIT_WORK,
    HUGE,
    LOWEST_SLOPE,
    OUTCOME_WORK,
    PAIR_WORK,
    POINT_WORK,
    SLOPE,
    STATE_WORK,
    TINY,
    WINDOW,
    ZERO,
    ZERO_FACTOR,
    Costs,
    Grid,
    Workspace,
    extend_windows,
    initial_place,
    layout,
    origins_of,
    outcomes_of,
    pairs_of,
    ratio_of,
    shift_of,
)
from .jit import inlined
from .simd import add, at, load, minimum, splat, store, total


@inlined
def back_up(graph: Graph, grid: Grid, costs: Costs, t: int, x: int, pair: int, ahead: Any, q: Any) -> float:
    """One pair's Q-values on every grid. Returns the work, or NaN if a slope left the range of doubles."""
    first, end, origin = outcomes_of(graph, t, pair)
    moves, powers, groups, width, work = grid.moves, grid.powers, len(grid.groups), ahead.shape[1], 0.0
    for g in range(groups):
        offset, copies, points, stride, one = layout(grid, g)
        cost = at(costs.stage, (g * costs.stage.shape[1] + t) * costs.stage.shape[2] + pair)
        first_move, bases = origins_of(grid, g, t, origin)
        work += copies * (
            PAIR_WORK + (end - first) * (OUTCOME_WORK + POINT_WORK * points if points else BIT_WORK)
        )
        for copy in range(copies):
            out, plain, slope = pair * width + offset + copy * stride, cost, 0.0
            for k in range(0, points, 4):
                store(q, out + WINDOW + k, splat(cost))
            for o in range(first, end):
                move, target, p = (
                    at(moves, first_move + groups * o),
                    at(graph.next_state, o),
                    at(graph.probability, o),
                )
                row = target * width + offset + (copy & move.kept_bits) * stride
                zero, upper = at(ahead, row + ZERO), move.upper_share
                plain += p * zero
                if not points:
                    continue
                shift, ratio = -points - 8, 0.0  # a factor of 0 sends every point to y = 0
                if upper != ZERO_FACTOR:
                    shift = shift_of(grid, move, bases, x, target)
                    ratio = ratio_of(powers, one, at(grid.spacing, g), shift, upper)
                    ratio = max(ratio, TINY) if costs.decreasing[g] else min(ratio, HUGE)
                    slope += p * ratio * at(ahead, row + SLOPE)
                window, lower_share, upper_share = row + WINDOW, splat(p - p * upper), splat(p * upper)
                for k in range(0, points, 4):
                    j = k + shift
                    if -4 <= j < points:  # within the window or its extension
                        more = lower_share * load(ahead, window + j) + upper_share * load(
                            ahead, window + j + 1
                        )
                    elif j < 0:  # on the chord from y = 0
                        more = splat(p * zero) + splat(p * ratio * (at(ahead, window) - zero)) * load(
                            powers, one + k
                        )
                    else:  # on the line from the last point
                        beyond = splat(ratio) * load(powers, one + k) - splat(at(powers, one + points - 1))
                        more = (
                            splat(p * at(ahead, window + points - 1))
                            + splat(p * at(ahead, row + SLOPE)) * beyond
                        )
                    add(q, out + WINDOW + k, more)
            store(q, out + ZERO, plain)
            if not slope > LOWEST_SLOPE:
                return np.nan
            if points:
                store(q, out + SLOPE, min(slope, -TINY if costs.decreasing[g] else HUGE))
    return work


@inlined
def _to_vertices(simplex: Any, q: Any, first: int, count: int, scratch: Any) -> None:
    """Replace the Q-values of a state's actions by those of the vertices of its simplex."""
    width = q.shape[1]
    for k in range(0, width, 4):
        for a in range(count):
            mean = splat(0.0)
            for b in range(count):
                mean += splat(at(simplex, a * len(simplex) + b)) * load(q, (first + b) * width + k)
            store(scratch, 4 * a, mean)
        for a in range(count):
            store(q, (first + a) * width + k, load(scratch, 4 * a))


@inlined
def _take_minimum(now: Any, x: int, q: Any, pair: int) -> None:
    """Lower a state's values to a pair's Q-values, wherever those are less."""
    width = now.shape[1]
    for k in range(0, width, 4):
        store(now, x * width + k, minimum(load(q, pair * width + k), load(now, x * width + k)))


@inlined
def could_be_best(now: Any, x: int, root_q: Any, row: int) -> bool:
    """Whether a pair's Q-value at the root is anywhere below the state's best so far."""
    gain, width = splat(0.0), now.shape[1]
    for k in range(0, width, 4):
        value = load(now, x * width + k)
        gain += value - minimum(load(root_q, row * width + k), value)
    return total(gain) > 0


@inlined
def bound_backward(
    graph: Graph, grid: Grid, costs: Costs, space: Workspace, root_q: Any, root_policy: Any, stale: int
) -> float:
    """The lower bound of a node, or -inf on overflow. The values of the epochs after `stale` are kept.

    Branching only raises Q-values. So the root's action is tried first, and a pair whose Q-values at the root
    are nowhere better than the best so far is not computed again.
    """
    horizon, states, pairs, width = len(grid.starts), len(grid.start), space.q.shape[1], space.q.shape[2]
    now, work = space.values[(stale + 1) % len(space.values)], 0.0
    for x in range(states if stale == horizon - 1 else 0):
        for k in range(x * width, (x + 1) * width, 4):
            store(now, k, load(costs.final, k))
        extend_windows(grid, now, x)
    for t in range(stale, -1, -1):
        now, ahead = space.values[t % len(space.values)], now
        q, computed = space.q[t % len(space.q)], space.computed[t % len(space.q)]
        for x in range(states):
            if not grid.reachable[t, x]:
                continue
            (first, end), simplex = pairs_of(graph, t, x), at(costs.simplex_of, t * states + x)
            for k in range(0, width, 4):
                store(now, x * width + k, splat(np.inf))
            favourite = first + (at(root_policy, t * states + x) if len(root_q) else 0)
            for turn in range(first, end):
                pair = favourite if turn == first else first if turn == favourite else turn
                allowed = at(space.forbidden, t * pairs + pair) == 0
                if allowed and len(root_q) and turn > first and not simplex:
                    allowed = could_be_best(now, x, root_q, t * pairs + pair)
                computed[pair] = allowed
                if allowed or simplex:
                    work += back_up(graph, grid, costs, t, x, pair, ahead, q)
                for k in range(pair * width, (pair + 1) * width if allowed and len(costs.by_place) else 0, 4):
                    add(q, k, load(costs.by_place, t * pairs * width + k))
                if allowed and not simplex:
                    _take_minimum(now, x, q, pair)
            if simplex:
                _to_vertices(costs.simplices[simplex - 1], q, first, end - first, space.scratch)
                for pair in range(first, end):
                    if computed[pair]:
                        _take_minimum(now, x, q, pair)
            work += STATE_WORK + (end - first) * (PAIR_WORK + POINT_WORK * width / 4)
            extend_windows(grid, now, x)
    if math.isnan(work):
        return -np.inf
    space.status[0].work += work
    bound = 0.0
    for x in range(states):
        for g in range(len(grid.groups) if at(grid.start, x) > 0 else 0):
            bound += at(grid.start, x) * at(now, x * width + initial_place(grid, g))
    return bound
