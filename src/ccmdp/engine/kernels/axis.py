"""One epoch of the passes in which a policy remembers a number, as a point on a dense axis.

Values and masses have a row for each state under each set of settled events, and a column for each point.
An outcome shifts the point, so it adds one stretch of a row to another, which vectorizes. Only the points in
a state's *window* are computed, and a shift that leaves the next window stops at its edge.

An outcome settles the events in `settles[o]`. Where that depends on the point, `marks[mark_of[o]]` holds
them for each point. Likewise a pair's cost is `cost[settled, pair]`, plus some weighted `curves`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import inlined, kernel

BLOCK = 512
"""So many points are taken at a time, so that the values of a state's actions stay in the nearest cache."""

_TIE = 1e-14  # a range goes on while its action is within this share of the best, so rounding cannot split it


@inlined
def _add(target: Any, source: Any, weight: float) -> None:
    for k in range(len(target)):
        target[k] += weight * source[k]


@inlined
def _add_four(target: Any, a: Any, b: Any, c: Any, d: Any, weights: Any) -> None:
    first, second, third, fourth = weights[0], weights[1], weights[2], weights[3]
    for k in range(len(target)):
        target[k] += (first * a[k] + second * b[k]) + (third * c[k] + fourth * d[k])


@inlined
def _inside(start: int, count: int, low: int, high: int) -> Any:
    """Which of `count` points from `start` lie from `low` to `high`, as the ends of a slice."""
    begin = min(max(low - start, 0), count)
    return begin, max(min(high + 1 - start, count), begin)


@kernel
def best_ranges(
    state_ptr: Any,
    pair_ptr: Any,
    next_state: Any,
    probability: Any,
    shift: Any,
    settles: Any,
    mark_of: Any,
    marks: Any,
    curve_of: Any,
    curves: Any,
    windows: Any,
    cost: Any,
    curve_weights: Any,
    ahead: Any,
    now: Any,
    q: Any,
    range_ptr: Any,
    ranges: Any,
) -> None:
    """Backward induction. Each row's ranges, as (first point, pair), go into `ranges` from `range_ptr[row]`.

    `windows` is (2, 2, S): now and ahead, the first and the last point. `curve_weights[0]` multiplies each
    curve, and `curve_weights[1]` its size, which is then taken off to cover rounding.
    """
    states, count = windows.shape[2], 0
    lows, highs = windows[1, 0], windows[1, 1]
    for row in range(len(now)):
        settled, x = row // states, row % states
        first, actions, held = np.int64(state_ptr[x]), np.int64(state_ptr[x + 1] - state_ptr[x]), -1
        range_ptr[row] = count
        for start in range(windows[0, 0, x], windows[0, 1, x] + 1, BLOCK):
            size = min(BLOCK, windows[0, 1, x] + 1 - start)
            best = now[row, start : start + size]
            for a in range(actions):
                pair, own = first + a, q[a, :size]
                constant = cost[settled, pair]
                for k in range(size):
                    own[k] = constant
                for m in range(len(curve_of)):
                    if curve_of[m, pair] >= 0:
                        curve = curves[curve_of[m, pair], start:]
                        weight, lowering = curve_weights[0, settled, m], curve_weights[1, settled, m]
                        for k in range(size):
                            own[k] += weight * curve[k] - lowering * abs(curve[k])
                o, last = np.int64(pair_ptr[pair]), np.int64(pair_ptr[pair + 1])
                while o < last:
                    plain = 0  # outcomes in a row that stay inside their windows, and can be added at once
                    while plain < 4 and o + 3 < last and mark_of[o + plain] < 0:
                        y, point = next_state[o + plain], start + shift[o + plain]
                        if point < lows[y] or point + size > highs[y] + 1:
                            break
                        plain += 1
                    if plain == 4:
                        _add_four(
                            own,
                            ahead[(settled | settles[o]) * states + next_state[o], start + shift[o] :],
                            ahead[
                                (settled | settles[o + 1]) * states + next_state[o + 1],
                                start + shift[o + 1] :,
                            ],
                            ahead[
                                (settled | settles[o + 2]) * states + next_state[o + 2],
                                start + shift[o + 2] :,
                            ],
                            ahead[
                                (settled | settles[o + 3]) * states + next_state[o + 3],
                                start + shift[o + 3] :,
                            ],
                            probability[o:],
                        )
                        o += 4
                        continue
                    y, point, p = np.int64(next_state[o]), start + shift[o], probability[o]
                    if mark_of[o] >= 0:
                        for k in range(size):
                            target = (settled | settles[o] | marks[mark_of[o], start + k]) * states + y
                            own[k] += p * ahead[target, min(max(point + k, lows[y]), highs[y])]
                    else:
                        values = ahead[(settled | settles[o]) * states + y]
                        begin, end = _inside(point, size, lows[y], highs[y])
                        below, above, beyond = p * values[lows[y]], p * values[highs[y]], own[end:]
                        for k in range(begin):
                            own[k] += below
                        _add(own[begin:end], values[point + begin :], p)
                        for k in range(len(beyond)):
                            beyond[k] += above
                    o += 1
                for k in range(size):
                    best[k] = own[k] if a == 0 or own[k] < best[k] else best[k]
            for k in range(size):
                if held < 0 or q[held, k] > best[k] + _TIE * abs(best[k]):
                    held = 0
                    while held < actions - 1 and q[held, k] > best[k]:
                        held += 1
                    ranges[count, 0], ranges[count, 1] = start + k, first + held
                    count += 1
    range_ptr[len(now)] = count


@kernel
def push_masses(
    pair_ptr: Any,
    next_state: Any,
    weight: Any,
    shift: Any,
    settles: Any,
    mark_of: Any,
    marks: Any,
    curve_of: Any,
    curves: Any,
    windows: Any,
    range_ptr: Any,
    starts: Any,
    pairs: Any,
    shares: Any,
    now: Any,
    ahead: Any,
    flows: Any,
    on_curves: Any,
) -> int:
    """Carry the masses one epoch on, under some ranges. Returns a row that has mass and no rule, or -1.

    Ranges with the same start make a randomized rule. If there are more rows than the ranges have, they are
    used again, since the events that the policy does not know of have the higher bits. `flows[settled, pair]`
    gains each pair's mass, and `on_curves` each curve's mean and that of its size.
    """
    states, known = windows.shape[2], len(range_ptr) - 1
    lows, highs = windows[1, 0], windows[1, 1]
    for row in range(len(ahead)):
        cleared = ahead[row, lows[row % states] : highs[row % states] + 1]
        for k in range(len(cleared)):
            cleared[k] = 0.0
    for row in range(len(now)):
        settled, x, masses = row // states, row % states, now[row]
        low, high = np.int64(windows[0, 0, x]), np.int64(windows[0, 1, x]) + 1
        while low < high and masses[low] == 0:
            low += 1
        while low < high and masses[high - 1] == 0:
            high -= 1
        first, last = range_ptr[row % known], range_ptr[row % known + 1]
        if low < high and first == last:
            return row
        for entry in range(first, last):
            following = entry + 1
            while following < last and starts[following] == starts[entry]:
                following += 1
            start = low if starts[entry] == starts[first] else max(low, starts[entry])
            size = (high if following == last else min(high, starts[following])) - start
            own, pair, share, mass = masses[start : start + max(size, 0)], pairs[entry], shares[entry], 0.0
            for k in range(size):
                mass += own[k]
            if mass == 0:
                continue
            if pair < 0:
                return row
            flows[settled, pair] += share * mass
            for m in range(len(curve_of)):
                if curve_of[m, pair] >= 0:
                    for k in range(size):
                        amount = share * own[k] * curves[curve_of[m, pair], start + k]
                        on_curves[0, settled, m] += amount
                        on_curves[1, settled, m] += abs(amount)
            for o in range(pair_ptr[pair], pair_ptr[pair + 1]):
                y, point, p = np.int64(next_state[o]), start + shift[o], share * weight[o]
                if mark_of[o] >= 0:
                    for k in range(size):
                        target = (settled | settles[o] | marks[mark_of[o], start + k]) * states + y
                        ahead[target, min(max(point + k, lows[y]), highs[y])] += p * own[k]
                    continue
                into = ahead[(settled | settles[o]) * states + y]
                begin, end = _inside(point, size, lows[y], highs[y])
                for k in range(begin):
                    into[lows[y]] += p * own[k]
                if begin < end:
                    _add(into[point + begin : point + end], own[begin:], p)
                for k in range(end, size):
                    into[highs[y]] += p * own[k]
    return -1
