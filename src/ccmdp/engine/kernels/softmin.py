"""Backward induction with a soft minimum, for one priced sum."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .graph import Graph, epoch
from .jit import kernel
from .simd import at, load, splat, total

_NEGLIGIBLE = 30.0  # an action this many temperatures behind the best has a probability below 1e-13


@kernel
def softmin(
    graph: Graph,
    data: Any,
    starts: Any,
    prices: Any,
    temperatures: Any,
    reachable: Any,
    choice: Any,
    mix: Any,
    values: Any,
    q: Any,
) -> int:
    """V_t = −τ_t log Σ_a exp(−Q_t / τ_t), with the rules in proportion to exp(−Q_t / τ_t).

    A pair costs prices[t] · data[starts[t] + pair]. `values[t % 2]` holds V_t. It fills `choice` and `mix`,
    and returns the number of randomized rules.
    """
    lanes, mixed = data.shape[1], 0
    for t in range(len(choice) - 1, -1, -1):
        state_ptr, pair_ptr, next_state, probability = epoch(graph, t)
        now, ahead, temperature = values[t % 2], values[1 - t % 2], temperatures[t]
        for x in range(choice.shape[1]):
            if not reachable[t, x]:
                continue
            first, count = at(state_ptr, x), at(state_ptr, x + 1) - at(state_ptr, x)
            least, best = np.inf, 0
            for a in range(count):
                cost, value = splat(0.0), 0.0
                for k in range(0, lanes, 4):
                    cost += load(prices, t * lanes + k) * load(data, (starts[t] + first + a) * lanes + k)
                for o in range(at(pair_ptr, first + a), at(pair_ptr, first + a + 1)):
                    value += at(probability, o) * at(ahead, at(next_state, o))
                q[a] = value = value + total(cost)
                best = a if value < least else best
                least = value if value < least else least
            others = 0.0
            for a in range(count):
                behind = (q[a] - least) / temperature
                q[a] = math.exp(-behind) if behind < _NEGLIGIBLE and a != best else 0.0
                others += q[a]
            now[x], choice[t, x] = least, best
            if others > 0:
                q[best] = 1.0
                for a in range(mix.shape[1]):
                    mix[mixed, a] = q[a] / (1 + others) if a < count else 0.0
                mixed += 1
                now[x], choice[t, x] = least - temperature * math.log1p(others), -mixed
    return mixed
