"""Backward induction on the grid, a forward sweep that rounds it to a Markov policy, and the tree on both.

The value is concave in the running product y. So a chord between two points lies below it, and so does the
line from the last point with the slope at y = ∞. Each stored number is therefore a lower bound.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..engine.graph import Graph, epoch
from ..engine.jit import lean_kernel, part
from ..engine.quads import lesser, load, splat, store, total
from .grid import SLOPE, WINDOW, ZERO, Grid

THIS, NOT_THIS = 0, 1
LEAST, ROUNDED, NODES, WORK = range(4)
"""The places in `Work.result`."""

# A slope is multiplied up again later, so it is cut off only toward lower values, which keeps the bound.
_TINY, _HUGE, _LOST = 1e-100, 1e100, -1e150


class Costs(NamedTuple):
    """The Lagrangian for some multipliers, and the mixed actions that stand in for a few states' own."""

    stage: np.ndarray  # (groups, T, pairs)
    final: np.ndarray  # (S, places)
    falling: np.ndarray  # (groups,): whether the value may fall as y grows
    blend_of: np.ndarray  # (T, S): 0, or 1 + a position in `blends`
    blends: np.ndarray  # (blends, actions, actions): each row is a mixed action


class Work(NamedTuple):
    """One thread's buffers. For a bound alone, `values` may hold two epochs, and `q` and `fresh` one."""

    values: np.ndarray  # (T + 1, S, places)
    q: np.ndarray  # (T, pairs, places)
    fresh: np.ndarray  # (T, pairs): whether q was computed
    banned: np.ndarray  # (T, pairs): how many branches rule the pair out
    masses: np.ndarray  # (2, S, places)
    scratch: np.ndarray  # (actions, places)
    rounded: np.ndarray  # (T, S): the last node's policy
    branch: np.ndarray  # (3,): the (t, x, action) to branch on
    result: np.ndarray  # (4,)


@part
def _ratio(grid: Grid, g: int, shift: int, upper: float, falling: bool) -> float:
    """An outcome's factor, times y_0 here, over y_0 in the next state."""
    middle = grid.powers.shape[1] // 2
    whole = grid.powers[g, middle + shift] if abs(shift) < middle else math.exp(shift * grid.spacing[g])
    ratio = whole * (1 + upper * (grid.powers[g, middle + 1] - 1))
    return max(ratio, _TINY) if falling else min(ratio, _HUGE)


@part
def _shifted(
    out: Any, row: Any, p: float, shift: int, upper: float, ratio: float, points: int, powers: Any
) -> None:
    """Add p times the next state's values, read at each point's y · factor."""
    out[SLOPE] += p * ratio * row[SLOPE]
    lower_share, upper_share = splat(p - p * upper), splat(p * upper)
    for k in range(0, points, 4):
        j = k + shift
        if j < -4:
            more = splat(p * row[ZERO]) + splat(p * ratio * (row[WINDOW] - row[ZERO])) * load(powers, k)
        elif j >= points:
            beyond = splat(ratio) * load(powers, k) - splat(powers[np.uint64(points - 1)])
            more = splat(p * row[np.uint64(WINDOW + points - 1)]) + splat(p * row[SLOPE]) * beyond
        else:
            more = lower_share * load(row, WINDOW + j) + upper_share * load(row, WINDOW + j + 1)
        store(out, WINDOW + k, load(out, WINDOW + k) + more)


@part
def _back_up(graph: Graph, grid: Grid, costs: Costs, t: int, x: int, pair: int, ahead: Any, q: Any) -> float:
    """One pair's Q-values on every grid. Returns the work, or NaN if a slope left the range of doubles."""
    _, pair_ptr, next_state, probability = epoch(graph, t)
    moves, first, end, work = grid.moves[grid.starts[t] :], pair_ptr[pair], pair_ptr[pair + 1], 0.0
    for g in range(len(grid.shape)):
        offset, copies, points, stride = (
            grid.shape[g, 0],
            grid.shape[g, 1],
            grid.shape[g, 2],
            grid.shape[g, 3],
        )
        cost, falling, powers = (
            costs.stage[g, t, pair],
            costs.falling[g],
            grid.powers[g, grid.powers.shape[1] // 2 :],
        )
        work += copies * (3 + (end - first) * (5 + 0.25 * points if points else 1.0))
        for copy in range(copies):
            out, plain = q[offset + copy * stride :], cost
            if not points:
                for o in range(first, end):
                    plain += (
                        probability[o]
                        * ahead[next_state[o], np.uint64(offset + (copy & np.int64(moves[o, g, 0])))]
                    )
                out[ZERO] = plain
                continue
            out[SLOPE] = 0.0
            for k in range(0, points, 4):
                store(out, WINDOW + k, splat(cost))
            for o in range(first, end):
                row = ahead[next_state[o], offset + (copy & np.int64(moves[o, g, 0])) * stride :]
                p, upper = probability[o], moves[o, g, 2]
                plain += p * row[ZERO]
                if upper < 0:
                    for k in range(0, points, 4):
                        store(out, WINDOW + k, load(out, WINDOW + k) + splat(p * row[ZERO]))
                else:
                    shift = np.int64(moves[o, g, 1]) + grid.base[g, t, x] - grid.base[g, t + 1, next_state[o]]
                    _shifted(
                        out, row, p, shift, upper, _ratio(grid, g, shift, upper, falling), points, powers
                    )
            out[ZERO] = plain
            if not out[SLOPE] > _LOST:
                return np.nan
            out[SLOPE] = min(out[SLOPE], -_TINY if falling else _HUGE)
    return work


@part
def _margins(grid: Grid, value: Any, fold: bool) -> None:
    """Extend each window's values by four points each way. Or, the reverse, fold masses there back in."""
    middle = grid.powers.shape[1] // 2
    for g in range(len(grid.shape)):
        points = grid.shape[g, 2]
        for copy in range(grid.shape[g, 1] if points else 0):
            row, last = value[grid.shape[g, 0] + copy * grid.shape[g, 3] :], WINDOW + points - 1
            below = load(grid.powers[g], middle - 4)
            beyond = load(grid.powers[g], middle + points) - splat(grid.powers[g, middle + points - 1])
            if fold:
                under, over = load(row, WINDOW - 4), load(row, last + 1)
                row[ZERO] += total(under - under * below)
                row[WINDOW] += total(under * below)
                row[last] += total(over)
                row[SLOPE] += total(over * beyond)
                store(row, WINDOW - 4, splat(0.0))
                store(row, last + 1, splat(0.0))
            else:
                store(row, WINDOW - 4, splat(row[ZERO]) + splat(row[WINDOW] - row[ZERO]) * below)
                store(row, last + 1, splat(row[last]) + splat(row[SLOPE]) * beyond)


@part
def _blend(blend: Any, q: Any, scratch: Any, count: int) -> None:
    for k in range(0, q.shape[1], 4):
        for a in range(count):
            mean = splat(0.0)
            for b in range(count):
                mean += splat(blend[a, b]) * load(q[b], k)
            store(scratch[a], k, mean)
        for a in range(count):
            store(q[a], k, load(scratch[a], k))


@part
def _could_win(floor: Any, value: Any) -> bool:
    gain = splat(0.0)
    for k in range(0, len(value), 4):
        gain += load(value, k) - lesser(load(floor, k), load(value, k))
    return total(gain) > 0


@part
def _backward(graph: Graph, grid: Grid, costs: Costs, work: Work, floor: Any, hint: Any, top: int) -> float:
    """The bound, with the epochs after `top` kept.

    Branching only raises Q-values. So where the root's, in `floor`, cannot win, they are not computed again.
    """
    horizon, states, width = len(grid.starts), len(grid.start), work.values.shape[2]
    for x in range(states if top == horizon - 1 else 0):
        for k in range(0, width, 4):
            store(work.values[horizon % len(work.values), x], k, load(costs.final[x], k))
        _margins(grid, work.values[horizon % len(work.values), x], False)
    effort = 0.0
    for t in range(top, -1, -1):
        state_ptr, banned = graph.state_ptr[graph.starts[t, 0] :], work.banned[t]
        now, ahead = work.values[t % len(work.values)], work.values[(t + 1) % len(work.values)]
        q, fresh = work.q[t % len(work.q)], work.fresh[t % len(work.q)]
        for x in range(states):
            if not grid.reach[t, x]:
                continue
            first, end, value, blend = (
                np.int64(state_ptr[x]),
                np.int64(state_ptr[x + 1]),
                now[x],
                costs.blend_of[t, x],
            )
            for k in range(0, width, 4):
                store(value, k, splat(np.inf))
            favourite = first + (hint[t, x] if len(floor) else 0)
            for turn in range(first, end):
                pair = favourite if turn == first else first if turn == favourite else turn
                fresh[pair] = blend > 0 or (
                    banned[pair] == 0 and (len(floor) == 0 or _could_win(floor[t, pair], value))
                )
                if fresh[pair]:
                    effort += _back_up(graph, grid, costs, t, x, pair, ahead, q[pair])
                    for k in range(0, 0 if blend else width, 4):
                        store(value, k, lesser(load(q[pair], k), load(value, k)))
            if blend:
                _blend(costs.blends[blend - 1], q[first:], work.scratch, end - first)
                for pair in range(first, end):
                    fresh[pair] = banned[pair] == 0
                    for k in range(0, width if fresh[pair] else 0, 4):
                        store(value, k, lesser(load(q[pair], k), load(value, k)))
            effort += 8 + (end - first) * (2 + 0.1 * width)
            _margins(grid, value, False)
    if math.isnan(effort):
        return -np.inf
    work.result[WORK] += effort
    bound = 0.0
    for x in range(states):
        for g in range(len(grid.shape) if grid.start[x] > 0 else 0):
            bound += grid.start[x] * work.values[0, x, _entrance(grid, g)]
    return bound


@part
def _entrance(grid: Grid, g: int) -> int:
    """The place where every product is 1."""
    points = grid.shape[g, 2]
    return (
        grid.shape[g, 0] + (grid.shape[g, 1] - 1) * grid.shape[g, 3] + (WINDOW + points // 2 if points else 0)
    )


@part
def _carry(
    graph: Graph, grid: Grid, costs: Costs, t: int, x: int, pair: int, chance: float, mass: Any, ahead: Any
) -> float:
    """Send a state's masses through one pair: the transpose of `_back_up`. Returns the work."""
    _, pair_ptr, next_state, probability = epoch(graph, t)
    moves, first, end, work = grid.moves[grid.starts[t] :], pair_ptr[pair], pair_ptr[pair + 1], 0.0
    for g in range(len(grid.shape)):
        offset, copies, points, stride = (
            grid.shape[g, 0],
            grid.shape[g, 1],
            grid.shape[g, 2],
            grid.shape[g, 3],
        )
        powers = grid.powers[g, grid.powers.shape[1] // 2 - 1 :]
        work += copies * (3 + (end - first) * (8 + 0.4 * points if points else 1.5))
        for copy in range(copies):
            here = mass[offset + copy * stride :]
            for o in range(first, end):
                row = ahead[next_state[o], offset + (copy & np.int64(moves[o, g, 0])) * stride :]
                p, upper = chance * probability[o], moves[o, g, 2]
                row[ZERO] += p * here[ZERO]
                if not points:
                    continue
                shift = np.int64(moves[o, g, 1]) + grid.base[g, t, x] - grid.base[g, t + 1, next_state[o]]
                ratio = 0.0 if upper < 0 else min(_ratio(grid, g, shift, upper, False), _HUGE)
                row[SLOPE] = min(row[SLOPE] + p * ratio * here[SLOPE], _HUGE)
                for k in range(0, points + 4, 4):
                    j = -5 if upper < 0 else k + shift
                    lower, higher = splat(p - p * max(upper, 0.0)), splat(p * max(upper, 0.0))
                    flow = lower * load(here, WINDOW + k) + higher * load(here, WINDOW + k - 1)
                    if -4 <= j <= points:
                        store(row, WINDOW + j, load(row, WINDOW + j) + flow)
                        continue
                    scaled = (
                        total(flow * load(powers, k + 1))
                        * ratio
                        / (1 + upper * (powers[2] - 1) * (upper > 0))
                    )
                    if j < 0:
                        row[ZERO] += total(flow) - scaled
                        row[WINDOW] += scaled
                    else:
                        row[WINDOW + points - 1] += total(flow)
                        row[SLOPE] += scaled - total(flow) * powers[points]
    return work


@part
def _forward(graph: Graph, grid: Grid, costs: Costs, work: Work) -> float:
    """Round the relaxed policy: each state takes the one action that costs least over the y that reach it.

    Returns what that costs in all, which makes the bound into the rounded policy's own Lagrangian, and
    notes the state where it costs most.
    """
    states, width, loss, most, effort = len(grid.start), work.values.shape[2], 0.0, 0.0, 0.0
    for t in range(-1, len(grid.starts)):
        now, ahead = work.masses[t % 2], work.masses[(t + 1) % 2]
        for k in range(0, states * width, 4):
            store(ahead, k, splat(0.0))
        for x in range(states):
            if t < 0:
                for g in range(len(grid.shape)):
                    ahead[x, _entrance(grid, g)] = grid.start[x]
                continue
            if not grid.reach[t, x]:
                continue
            state_ptr, mass, value = graph.state_ptr[graph.starts[t, 0] :], now[x], work.values[t, x]
            first, end, least, best = np.int64(state_ptr[x]), np.int64(state_ptr[x + 1]), np.inf, -1
            _margins(grid, mass, True)
            whole = splat(0.0)
            for k in range(0, width, 4):
                whole += load(mass, k)
            for pair in range(first, end):
                if work.fresh[t, pair]:
                    regret = splat(0.0)
                    for k in range(0, width, 4):
                        regret += load(mass, k) * (load(work.q[t, pair], k) - load(value, k))
                    cost = total(regret) if total(whole) > 0 else work.q[t, pair, _entrance(grid, 0)]
                    if cost < least or best < 0:
                        least, best = cost, int(pair - first)
            work.rounded[t, x] = best
            effort += 10 + (end - first) * (2 + 0.1 * width)
            if not total(whole) > 0:
                continue
            loss += least
            if least > most:
                most, work.branch[0], work.branch[1], work.branch[2] = least, t, x, best
            blend = costs.blend_of[t, x]
            for a in range(0 if blend else best, end - first if blend else best + 1):
                chance = costs.blends[blend - 1, best, a] if blend else 1.0
                effort += _carry(graph, grid, costs, t, x, first + a, chance, mass, ahead)
    work.result[WORK] += effort
    return loss if most > 0 else 0.0


@part
def _restrict(graph: Graph, banned: Any, decision: Any, change: int) -> None:
    t, x, action, side = decision[0], decision[1], decision[2], decision[3]
    state_ptr = graph.state_ptr[graph.starts[t, 0] :]
    for pair in range(np.int64(state_ptr[x]), np.int64(state_ptr[x + 1])):
        if (pair - state_ptr[x] == action) == (side == NOT_THIS):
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
    result[LEAST], result[ROUNDED], result[NODES], result[WORK] = np.inf, np.inf, 0.0, 0.0
    for level in range(depth):
        _restrict(graph, work.banned, path[level], 1)
    exhausted = False
    while not exhausted:
        bound = _backward(graph, grid, costs, work, floor, hint, top)
        result[NODES] += 1
        loss = _forward(graph, grid, costs, work) if -np.inf < bound < threshold else np.nan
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
