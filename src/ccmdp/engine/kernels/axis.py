"""One epoch of the passes in which a policy remembers a number, as a point on a dense axis.

Values and masses have a row for each state under each set of settled events, and a column for each point.
An outcome shifts the point, so it adds one stretch of a row to another, which vectorizes. Only the points in
a state's *window* are computed, and a shift that leaves the next window stops at its edge.

An outcome settles the events in `settles[o]`. Where that depends on the point, `marks[mark_of[o]]` holds
them for each point. Likewise a pair's cost is `cost[settled, pair]`, plus some weighted `curves`. The
columns fall into segments of `span`, and each takes its probabilities and its shifts from row `row_of`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .jit import inlined, kernel
from .simd import BATCH, at, load, load_batch, minimum, splat, splat_batch, store, total

BLOCK = 512
"""So many points are taken at a time, so that the values of a state's actions stay in the nearest cache."""

MARGIN = BATCH
"""A row of values has so many more columns on each side. They repeat the values at the edges of its window,
so that a batch can be read across an edge."""

READ = np.dtype([("weight", float), ("first", np.int64), ("low", np.int64), ("high", np.int64)])
"""Where one outcome reads the values of a block: from `first` on, with each batch from `low` to `high`."""

_FAR = 1 << 62
_TIE = 1e-14  # a range goes on while its action is within this share of the best, so rounding cannot split it


@inlined
def _add(target: Any, source: Any, weight: float) -> None:
    for k in range(len(target)):
        target[k] += weight * source[k]


@inlined
def _sum(values: Any) -> float:
    whole, quads = len(values) // 4 * 4, splat(0.0)
    for k in range(0, whole, 4):
        quads += load(values, k)
    found = total(quads)
    for k in range(whole, len(values)):
        found += values[k]
    return found


@inlined
def _inside(start: int, count: int, low: int, high: int) -> Any:
    """Which of `count` points from `start` lie from `low` to `high`, as the ends of a slice."""
    begin = min(max(low - start, 0), count)
    return begin, max(min(high + 1 - start, count), begin)


@kernel
def next_windows(
    state_ptr: Any, pair_ptr: Any, next_state: Any, shifts: Any, edges: Any, windows: Any, reached: Any
) -> None:
    """Fill in `windows[1]` and `reached[1]`, given each outcome's least and greatest shift.

    Windows end at the two `edges`. A state that is not reached gets the one point in the middle of the rest.
    """
    lows, highs, least, most = windows[1, 0], windows[1, 1], _FAR, -_FAR
    for y in range(len(lows)):
        lows[y], highs[y] = _FAR, -_FAR
    for x in range(len(lows)):
        if reached[0, x]:
            low, high = windows[0, 0, x], windows[0, 1, x]
            for o in range(at(pair_ptr, at(state_ptr, x)), at(pair_ptr, at(state_ptr, x + 1))):
                y = at(next_state, o)
                lows[y], highs[y] = min(lows[y], low + shifts[0, o]), max(highs[y], high + shifts[1, o])
    for y in range(len(lows)):
        reached[1, y] = lows[y] < _FAR
        if reached[1, y]:
            lows[y], highs[y] = min(max(lows[y], edges[0]), edges[1]), min(max(highs[y], edges[0]), edges[1])
            least, most = min(least, lows[y]), max(most, highs[y])
    for y in range(len(lows)):
        if not reached[1, y]:
            lows[y] = highs[y] = (least + most) // 2


@inlined
def _trim(values: Any, stretches: Any, levels: Any, row: int, low: int, high: int) -> None:
    """Note where a row's values vary, and repeat those at the ends in the margins."""
    first = row * values.shape[1] + MARGIN
    while low < high and at(values, first + high - 1) == at(values, first + high):
        high -= 1
    while low < high and at(values, first + low + 1) == at(values, first + low):
        low += 1
    stretches[0, row], stretches[1, row], levels[row] = low, high, at(values, first + low)
    store(values, first + low - MARGIN, splat_batch(at(values, first + low)))
    store(values, first + high + 1, splat_batch(at(values, first + high)))


@kernel
def trim_rows(values: Any, stretches: Any, levels: Any) -> None:
    """Make the values at the horizon ready for `best_ranges`, given their windows as `stretches`."""
    for row in range(len(values)):
        _trim(values, stretches, levels, row, at(stretches, row), at(stretches, len(values) + row))


@inlined
def _add_reads(q: Any, own: int, size: int, constant: float, ahead: Any, reads: Any, used: int) -> None:
    """One action's values on a block. Most batches lie clear of every edge, and need no holding back."""
    clear_from, clear_to = 0, size
    for n in range(used):
        read = at(reads, n)
        clear_from, clear_to = max(clear_from, read.low - read.first), min(clear_to, read.high - read.first)
    for k in range(0, size, 2 * BATCH):
        left = right = splat_batch(constant)
        clear = clear_from <= k <= clear_to - BATCH
        for n in range(used if clear else 0):
            weight, place = splat_batch(at(reads, n).weight), at(reads, n).first + k
            left += weight * load_batch(ahead, place)
            right += weight * load_batch(ahead, place + BATCH)
        for n in range(0 if clear else used):
            read = at(reads, n)
            weight, place = splat_batch(read.weight), read.first + k
            left += weight * load_batch(ahead, min(max(place, read.low), read.high))
            right += weight * load_batch(ahead, min(max(place + BATCH, read.low), read.high))
        store(q, own + k, left)
        store(q, own + k + BATCH, right)


@kernel
def best_ranges(
    state_ptr: Any,
    pair_ptr: Any,
    next_state: Any,
    span: int,
    row_of: Any,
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
    stretches_ahead: Any,
    levels_ahead: Any,
    now: Any,
    stretches: Any,
    levels: Any,
    q: Any,
    reads: Any,
    first_row: int,
    end_row: int,
    sizes: Any,
    ranges: Any,
) -> None:
    """Backward induction on some rows. It lists their `ranges`, as (first point, pair), and their `sizes`.

    `windows` is (2, S): the first and the last point. `curve_weights[0]` multiplies each curve, and
    `curve_weights[1]` its size, which is then taken off to cover rounding.

    `stretches` is (2, rows): the points beyond which a row's values stay the same. A row is computed only
    where some outcome leads into such a stretch. One with a single value, as where a goal is settled or out
    of reach, has that in `levels` alone. `q` and `reads` are buffers: a block for each action, and a `READ`
    for each outcome of a pair.
    """
    states, stride, count = windows.shape[1], now.shape[1], 0
    lows, highs, irregular = stretches_ahead[0], stretches_ahead[1], len(marks) + len(curves) > 0
    settled, x = first_row // states, first_row % states - 1
    for row in range(first_row, end_row):
        settled, x = (settled, x + 1) if x + 1 < states else (settled + 1, 0)
        first, held = at(state_ptr, x), 0
        actions, whole, low, high, least = at(state_ptr, x + 1) - first, False, _FAR, -_FAR, np.inf
        for pair in range(first, first + actions):
            value = at(cost, settled * cost.shape[1] + pair)
            for o in range(at(pair_ptr, pair), at(pair_ptr, pair + 1)):
                y = (settled | at(settles, o)) * states + at(next_state, o)
                value += at(probability, o) * at(levels_ahead, y)
                whole |= at(mark_of, o) >= 0
                if at(lows, y) < at(highs, y):
                    low = min(low, at(lows, y) - at(shift, o))
                    high = max(high, at(highs, y) - at(shift, o))
            for m in range(len(curve_of) if len(curves) else 0):
                whole |= at(curve_of, m * curve_of.shape[1] + pair) >= 0
            if value < least:
                least, held = value, pair - first
        start, end, before = at(windows, x), at(windows, states + x), count
        if low == _FAR and not whole:
            stretches[0, row], stretches[1, row], levels[row] = start, start, least
            ranges[count, 0], ranges[count, 1] = start, first + held
            count, sizes[row] = count + 1, 1
            continue
        if not whole and len(row_of) == 1:
            start, end = min(max(low, start), end), min(max(high, start), end)
        computed_from, end, held = start, end + 1, -1
        while start < end:
            segment = start // span if len(row_of) > 1 else 0
            size = min(BLOCK, min(end, (segment + 1) * span) - start)
            weights = probability[min(at(row_of, segment), len(probability) - 1)]
            shifts, best = shift[min(at(row_of, segment), len(shift) - 1)], row * stride + MARGIN + start
            for a in range(actions):
                pair, own = first + a, a * BLOCK
                constant, used = at(cost, settled * cost.shape[1] + pair), 0
                begin, last = at(pair_ptr, pair), at(pair_ptr, pair + 1)
                for o in range(begin, last):
                    if irregular and at(mark_of, o) >= 0:
                        continue
                    y = (settled | at(settles, o)) * states + at(next_state, o)
                    if at(lows, y) == at(highs, y):
                        constant += at(weights, o) * at(levels_ahead, y)
                        continue
                    read, values, used = at(reads, used), y * stride + MARGIN, used + 1
                    read.weight, read.first = at(weights, o), values + start + at(shifts, o)
                    read.low, read.high = values + at(lows, y) - BATCH, values + at(highs, y)
                _add_reads(q, own, size, constant, ahead, reads, used)
                for m in range(len(curve_of) if irregular else 0):
                    if curve_of[m, pair] >= 0:
                        curve, target = curves[curve_of[m, pair], start:], q[a]
                        weight, lowering = curve_weights[0, settled, m], curve_weights[1, settled, m]
                        for k in range(size):
                            target[k] += weight * curve[k] - lowering * abs(curve[k])
                for o in range(begin, last if irregular else begin):
                    point, mark = start + at(shifts, o), at(mark_of, o)
                    for k in range(size if mark >= 0 else 0):
                        y = (settled | settles[o] | marks[mark, start + k]) * states + at(next_state, o)
                        cell = y * stride + MARGIN + min(max(point + k, lows[y]), highs[y])
                        value = levels_ahead[y] if lows[y] == highs[y] else at(ahead, cell)
                        q[a, k] += weights[o] * value
                for k in range(0, size, BATCH):
                    found = load_batch(q, own + k)
                    store(now, best + k, minimum(found, load_batch(now, best + k)) if a else found)
            for k in range(size):
                least = at(now, best + k)
                if held < 0 or at(q, held * BLOCK + k) > least + _TIE * abs(least):
                    held = 0
                    while held < actions - 1 and at(q, held * BLOCK + k) > least:
                        held += 1
                    ranges[count, 0], ranges[count, 1] = start + k, first + held
                    count += 1
            start += size
        _trim(now, stretches, levels, row, computed_from, end - 1)
        sizes[row] = count - before


@kernel
def push_masses(
    pair_ptr: Any,
    next_state: Any,
    span: int,
    row_of: Any,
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
    for settled in range(len(flows)):
        for y in range(states):
            first = (settled * states + y) * ahead.shape[1]
            for k in range(first + at(lows, y), first + at(highs, y) + 1):
                store(ahead, k, 0.0)
    settled, x = 0, -1
    for row in range(len(now)):
        settled, x = (settled, x + 1) if x + 1 < states else (settled + 1, 0)
        low, high, masses = at(windows, x), at(windows, states + x) + 1, now[row]
        while low < high and masses[low] == 0:
            low += 1
        while low < high and masses[high - 1] == 0:
            high -= 1
        if low == high:
            continue
        first, last = range_ptr[row % known], range_ptr[row % known + 1]
        if first == last:
            return row
        for entry in range(first, last):
            following = entry + 1
            while following < last and starts[following] == starts[entry]:
                following += 1
            start = low if starts[entry] == starts[first] else max(low, starts[entry])
            size = (high if following == last else min(high, starts[following])) - start
            own, pair, share = masses[start : start + max(size, 0)], pairs[entry], shares[entry]
            mass = _sum(own)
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
            stop = start + size
            while start < stop:
                segment = start // span if len(row_of) > 1 else 0
                size, own = min(stop, (segment + 1) * span) - start, masses[start:]
                weights = weight[min(row_of[segment], len(weight) - 1)]
                shifts = shift[min(row_of[segment], len(shift) - 1)]
                for o in range(pair_ptr[pair], pair_ptr[pair + 1]):
                    y, point, p = at(next_state, o), start + shifts[o], share * weights[o]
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
                start += size
    return -1
