"""The backward sweep over all lanes: Q-values, the best actions for some prices, and advantages."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..graph import Graph, epoch
from ..lanes import Lanes
from .averages import chance_of, log_blend, log_expected
from .jit import lean_kernel, part
from .quads import lesser, load, pick, splat, store, total, totals
from .threads import claim, release

PRICES, UNITS, TILT, COEFFICIENTS = range(4)
"""The rows of `pricing`. There is one row of coefficients for each criterion."""

_STEEPEST = 1e30
_LIGHTEST = 1e-290
_LARGEST_LOG = 300.0


@part
def _visited(mass: Any, linear: int, logged: int) -> bool:
    found = mass[0] > 0
    if not found:
        for lane in range(linear + logged):
            found |= mass[lane] > (0 if lane < linear else -np.inf)
    return found


@part
def _term(o: int, next_state: Any, probability: Any, ahead: Any, width: int) -> Any:
    return splat(probability[np.uint64(o)]) * load(ahead, np.int64(next_state[np.uint64(o)]) * width)


@part
def _mean(o: int, end: int, next_state: Any, probability: Any, ahead: Any, width: int) -> Any:
    """Σ p V' for the quad that `ahead` starts with. Adding in pairs hides the latency of long rows."""
    mean = splat(0.0)
    while o + 4 <= end:
        left = _term(o, next_state, probability, ahead, width) + _term(
            o + 1, next_state, probability, ahead, width
        )
        right = _term(o + 2, next_state, probability, ahead, width) + _term(
            o + 3, next_state, probability, ahead, width
        )
        mean += left + right
        o += 4
    if o + 2 <= end:
        mean += _term(o, next_state, probability, ahead, width) + _term(
            o + 1, next_state, probability, ahead, width
        )
        o += 2
    return mean + _term(o, next_state, probability, ahead, width) if o < end else mean


@part
def _products(left: Any, row: int, right: Any, other: int, width: int) -> Any:
    products = load(left, row * width) * load(right, other * width)
    for k in range(4, width, 4):
        products += load(left, row * width + k) * load(right, other * width + k)
    return products


@part
def _follow(
    rule: int, mix: Any, count: int, q: Any, weighed: Any, value: Any, linear: int, logged: int, width: int
) -> None:
    """The rule's mean of Q, into `value`, and of mass · Q, into the last row of `weighed`."""
    last = (len(weighed) - 1) * width
    for k in range(0, width, 4):
        if rule >= 0:
            plain, heavy = load(q, rule * width + k), load(weighed, rule * width + k)
        else:
            plain, heavy = splat(0.0), splat(0.0)
            for a in range(count):
                plain += splat(chance_of(rule, mix, a)) * load(q, a * width + k)
                heavy += splat(chance_of(rule, mix, a)) * load(weighed, a * width + k)
        store(value, k, plain)
        store(weighed, last + k, heavy)
    for lane in range(linear, linear + logged if rule < 0 else 0):
        share = 0.0
        for a in range(count):
            chance = chance_of(rule, mix, a)
            if chance > 0:
                value[lane] = log_blend(share, value[lane], chance, q[a, lane])
                share += chance


@part
def _differences(
    count: int, weighed: Any, pricing: Any, scale: float, out: Any, criteria: int, width: int
) -> None:
    """Each pair's advantage over the rule, for each criterion."""
    last = (len(weighed) - 1) * width
    for a in range(count):
        for k in range(0, width, 4):
            store(weighed, a * width + k, load(weighed, a * width + k) - load(weighed, last + k))
        for i in range(0, criteria, 4):
            top = min(criteria - 1, i + 3)
            four = totals(
                _products(pricing, COEFFICIENTS + i, weighed, a, width),
                _products(pricing, COEFFICIENTS + min(i + 1, top), weighed, a, width),
                _products(pricing, COEFFICIENTS + min(i + 2, top), weighed, a, width),
                _products(pricing, COEFFICIENTS + top, weighed, a, width),
            )
            capped = lesser(splat(0.0) - lesser(four * splat(scale), splat(_STEEPEST)), splat(_STEEPEST))
            for j in range(top + 1 - i):
                out[np.uint64(a), np.uint64(i + j)] = -pick(capped, j)


@lean_kernel
def backward(
    graph: Graph,
    lanes: Lanes,
    counts: Any,
    reach: Any,
    choice: Any,
    mix: Any,
    masses: Any,
    typical: Any,
    pricing: Any,
    greedy: bool,
    values: Any,
    weights: Any,
    advantages: Any,
    scratch: Any,
    tickets: Any,
) -> None:
    """`counts` has the lengths of the linear lanes, the log lanes, all lanes, and the criteria.

    A state that is not visited is weighed by `typical`, the epoch's whole mass, which gives it the mean
    running product. `scratch` holds one state's Q-values, then mass · Q, then the rule's mean of those.
    """
    linear, logged, width, criteria = len(counts[0]), len(counts[1]), len(counts[2]), len(counts[3])
    most = len(scratch) // 2
    q, weighed = scratch, scratch[most:]
    while True:
        t, low, high = claim(tickets, choice.shape[0], choice.shape[1])
        if t < 0:
            return
        state_ptr, pair_ptr, next_state, probability = epoch(graph, t)
        now, ahead, affine, rules = values[t % 2], values[1 - t % 2], lanes.affine[t], choice[t]
        data, weight = lanes.data[lanes.starts[t, 0] :], lanes.weight[lanes.starts[t, 1] :]
        for x in range(max(low, 0), high):
            if len(reach) and not reach[t, x]:
                continue
            first, count = np.int64(state_ptr[x]), np.int64(state_ptr[x + 1]) - np.int64(state_ptr[x])
            visited = len(masses) > 0 and _visited(masses[t, x], linear, logged)
            mass = masses[t, x] if visited else typical[t]
            for k in range(0, linear, 4):
                scale, offset, heft = load(affine, k), load(affine, linear + k), load(mass, k)
                factor_scale, factor_offset = load(affine, 2 * linear + k), load(affine, 3 * linear + k)
                for a in range(count):
                    pair = first + a
                    begin, end = np.int64(pair_ptr[pair]), np.int64(pair_ptr[pair + 1])
                    if len(weight):
                        mean = splat(0.0)
                        for o in range(begin, end):
                            mean += load(weight, o * linear + k) * load(
                                ahead, np.int64(next_state[o]) * width + k
                            )
                    else:
                        mean = _mean(begin, end, next_state, probability, ahead[0, k:], width)
                    entry = load(data, pair * linear + k)
                    mean = mean * (factor_scale * entry + factor_offset) + (scale * entry + offset)
                    store(q, a * width + k, mean)
                    store(weighed, a * width + k, mean * heft)
            for j in range(logged):
                lane, log_scale, logs = linear + j, lanes.log_scale[t, j], lanes.logs[j, lanes.starts[t, 2] :]
                for a in range(count):
                    begin, end = np.int64(pair_ptr[first + a]), np.int64(pair_ptr[first + a + 1])
                    q[a, lane] = log_expected(
                        begin, end, next_state, probability, log_scale, logs, ahead[:, lane]
                    )
                    weighed[a, lane] = math.exp(
                        min(mass[lane] + q[a, lane] - pricing[UNITS, lane], _LARGEST_LOG)
                    )
            if greedy or not visited:
                least, best = np.inf, 0
                for a in range(count):
                    score = total(_products(pricing, PRICES, weighed, a, width))
                    best = a if score < least else best
                    least = score if score < least else least
                rules[x] = best
            _follow(rules[x], mix, count, q, weighed, now[x], linear, logged, width)
            if criteria and visited:
                tilted = total(_products(pricing, TILT, weighed, most, width))
                weights[t, x] = max(mass[0] + tilted, _LIGHTEST)
                _differences(
                    count, weighed, pricing, 1 / weights[t, x], advantages[t, first:], criteria, width
                )
            elif criteria:
                weights[t, x] = 0.0
        release(tickets)
