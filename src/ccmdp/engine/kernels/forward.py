"""The forward pass: each lane's mass at each (t, x), and its total.

The mass of a sum is the probability μ_t(x). That of a product is ν_t(x) = E[1{X_t = x} · product so far].
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .averages import action_probability
from .chosen import ChosenOutcomes, copy_outcomes
from .graph import Graph, epoch
from .jit import inlined, kernel
from .lanes import FACTOR_OFFSET, FACTOR_SCALE, GAIN, MASS, REWARD_OFFSET, REWARD_SCALE, Counts, Lanes
from .simd import load, splat, store, total

_NEGLIGIBLE_LOG = -40  # exp(-40) is less than the rounding of a double


@inlined
def _log_add(left: float, right: float) -> float:
    """log(exp(left) + exp(right))."""
    top, bottom = max(left, right), min(left, right)
    return (
        top
        if bottom - top < _NEGLIGIBLE_LOG or bottom == -np.inf
        else top + math.log1p(math.exp(bottom - top))
    )


@inlined
def _scatter(
    flow: Any, first: Any, end: Any, next_state: Any, probability: Any, ahead: Any, width: int
) -> None:
    """Add a quad of flows to the next states of a range of outcomes."""
    o = np.uint64(first)
    while o < np.uint64(end):
        target = np.int64(next_state[o]) * width
        store(ahead, target, load(ahead, target) + flow * splat(probability[o]))
        o += np.uint64(1)


@kernel
def forward(
    graph: Graph,
    lanes: Lanes,
    counts: Counts,
    chosen: ChosenOutcomes,
    choice: Any,
    mix: Any,
    masses: Any,
    by_epoch: Any,
    totals: Any,
) -> None:
    """Given the start in `masses[0]`, fill in the later masses and `by_epoch`, and add to `totals`."""
    horizon, states = choice.shape
    linear, logged, width = len(counts.linear), len(counts.logged), len(counts.width)
    for t in range(horizon):
        state_ptr, pair_ptr, next_state, probability = epoch(graph, t)
        now, affine, rules = masses[t], lanes.affine[t], choice[t]
        data, weight = lanes.data[lanes.starts[t].data :], lanes.weight[lanes.starts[t].weight :]
        for k in range(0, linear, 4):
            whole, gained, ahead = splat(0.0), splat(0.0), masses[t + 1, 0, k:]
            scale, offset = load(affine, REWARD_SCALE * linear + k), load(affine, REWARD_OFFSET * linear + k)
            factor_scale = load(affine, FACTOR_SCALE * linear + k)
            factor_offset = load(affine, FACTOR_OFFSET * linear + k)
            for x in range(states):
                store(ahead, x * width, splat(0.0))
            for x in range(states):
                mass, rule = load(now, x * width + k), rules[x]
                if total(mass) == 0:
                    continue
                whole += mass
                if rule >= 0 and len(chosen.action):
                    if chosen.action[x] != rule:
                        pair = np.int64(state_ptr[x]) + rule
                        copy_outcomes(chosen, x, rule, pair, pair_ptr, next_state, probability)
                        for lane in range(0, linear, 4):
                            store(chosen.data, x * linear + lane, load(data, pair * linear + lane))
                    entry = load(chosen.data, x * linear + k)
                    gained += mass * (scale * entry + offset)
                    flow = mass * (factor_scale * entry + factor_offset)
                    _scatter(
                        flow, chosen.ptr[x], chosen.ptr[x + 1], chosen.next_state, chosen.weight, ahead, width
                    )
                    continue
                first = np.int64(state_ptr[x])
                for a in range(max(rule, 0), rule + 1 if rule >= 0 else state_ptr[x + 1] - first):
                    taken, pair = action_probability(rule, mix, a), first + a
                    if taken == 0:
                        continue
                    flow, entry = mass * splat(taken), load(data, pair * linear + k)
                    gained += flow * (scale * entry + offset)
                    flow = flow * (factor_scale * entry + factor_offset)
                    if not len(weight):
                        _scatter(
                            flow, pair_ptr[pair], pair_ptr[pair + 1], next_state, probability, ahead, width
                        )
                        continue
                    for o in range(pair_ptr[pair], pair_ptr[pair + 1]):
                        target = np.int64(next_state[o]) * width
                        store(
                            ahead, target, load(ahead, target) + flow * load(weight, np.int64(o) * linear + k)
                        )
            store(by_epoch[t], MASS * width + k, whole)
            store(by_epoch[t], GAIN * width + k, gained)
            store(totals, k, load(totals, k) + gained)
        for j in range(logged):
            lane, log_scale, logs = linear + j, lanes.log_scale[t, j], lanes.logs[j, lanes.starts[t].logs :]
            by_epoch[t, MASS, lane], after = -np.inf, masses[t + 1]
            for x in range(states):
                after[x, lane] = -np.inf
            for x in range(states):
                by_epoch[t, MASS, lane] = _log_add(by_epoch[t, MASS, lane], now[x, lane])
                for pair in range(np.int64(state_ptr[x]), np.int64(state_ptr[x + 1])):
                    taken = action_probability(rules[x], mix, pair - state_ptr[x])
                    if taken > 0 and now[x, lane] > -np.inf:
                        for o in range(pair_ptr[pair], pair_ptr[pair + 1]):
                            arriving = now[x, lane] + math.log(taken * probability[o]) + log_scale * logs[o]
                            after[next_state[o], lane] = _log_add(after[next_state[o], lane], arriving)
    for lane in range(linear + logged):
        last = 0.0 if lane < linear else -np.inf
        for x in range(states):
            ending, value = masses[horizon, x, lane], lanes.final[x, lane]
            last = last + ending * value if lane < linear else _log_add(last, ending + value)
        totals[lane] += last
