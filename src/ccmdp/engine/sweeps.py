"""The forward and the backward sweep over all layers, which give every value and every gradient.

Forward, each lane carries a mass: μ_t(x) for a sum, and ν_t(x) = E[1{X_t = x} · product so far] for a
product. Backward, each has its Q-values. The derivative of a lane's total by d_t(a | x) is mass · Q.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..model.errors import require_memory
from ..model.rules import Rules, pure_rules
from .graph import Graph, epoch, reachable
from .jit import lean_kernel, part
from .lanes import Lanes, Layer, build_lanes
from .quads import aligned, load, splat, store, total
from .recursion import Recursion, log_mean
from .rule_parts import chance_of, log_blend, log_expected
from .threads import claim, release, share

_SINGLE_PRECISION_FROM = 1 << 23  # entries; a gradient this large is bound by memory traffic
_STEEPEST = 1e30
_LIGHTEST = 1e-290
_LARGEST_LOG = 300.0


class Slopes(NamedTuple):
    """How some criteria depend on the lanes, near one policy."""

    coefficients: np.ndarray  # (criteria, lanes): the derivative by each lane's total
    tilt: np.ndarray  # (lanes,): 1 / total, for the products that are taken in log form
    units: np.ndarray  # (lanes,): a log lane's total counts in units of exp(units)


class Gradient(NamedTuple):
    """Moving chance from the rule at (t, x) to a pair changes criterion i by weights · advantages."""

    weights: np.ndarray  # (T, S): μ_t(x) plus the tilted visit chances; 0 where the policy never comes
    advantages: np.ndarray  # (T, pairs, criteria)


class Sweeper:
    """Sweeps over some layers of one model. It keeps the masses of the last forward sweep."""

    def __init__(self, recursion: Recursion, layers: Sequence[Layer]) -> None:
        self.mdp, self.graph, self.sizes = recursion.mdp, recursion.graph, recursion.sizes
        self.lanes, self.lane_of = build_lanes(self.mdp, layers)
        self.linear, self.width = self.lanes.data.shape[1], self.lanes.final.shape[1]
        self.logged = range(self.linear, self.linear + len(self.lanes.logs))
        self.reach = reachable(self.mdp, self.graph)
        # For each epoch and lane: the whole mass, and what the epoch adds to a sum.
        self.by_epoch = aligned(self.sizes.horizon + 1, 2, self.width)
        self._values = aligned(2, self.sizes.states, self.width)
        self._gradient: Gradient | None = None

    @cached_property
    def masses(self) -> np.ndarray:
        """(T + 1, S, lanes), with logarithms in the log lanes. Lane 0 holds μ."""
        shape = (self.sizes.horizon + 1, self.sizes.states, self.width)
        require_memory(8.0 * math.prod(shape), "a forward sweep")
        masses = aligned(*shape)
        masses[0, :, : self.linear] = self.mdp._start[:, None]
        with np.errstate(divide="ignore"):
            masses[0, :, self.logged] = np.log(self.mdp._start)
        return masses

    def forward(self, rules: Rules) -> np.ndarray:
        """Each lane's total under some rules."""
        totals = np.zeros(self.width)
        _forward(self.graph, self.lanes, *rules, self.masses, self.by_epoch, totals)
        return totals

    def greedy(self, prices: np.ndarray, units: np.ndarray | None = None) -> tuple[Rules, np.ndarray]:
        """The rules that minimize Σ prices · lanes from the last epoch back, and their totals.

        For sums this is backward induction. With `units`, products are weighed by the last forward
        sweep's masses, which makes it one round of coordinate descent.
        """
        rules = pure_rules(np.zeros(self.sizes[:2], np.int32))
        self._backward(
            rules, self._pricing(prices, units), self.reach, massive=units is not None, greedy=True
        )
        totals = self.mdp._start @ self._values[0]
        for lane in self.logged:
            totals[lane] = log_mean(self._values[0, :, lane], self.mdp._start)
        return rules, totals

    def gradient(self, rules: Rules, slopes: Slopes, multipliers: np.ndarray) -> Gradient:
        """The gradient at the rules of the last forward sweep. It is overwritten by the next one.

        Where the rules never come, they are changed in place to the best action for these multipliers.
        That costs nothing now, and shows earlier states what going there is really worth.
        """
        shape = (self.sizes.horizon, self.sizes.pairs, len(slopes.coefficients))
        if self._gradient is None or self._gradient.advantages.shape != shape:
            kind = np.dtype(np.float32 if math.prod(shape) >= _SINGLE_PRECISION_FROM else np.float64)
            require_memory(kind.itemsize * math.prod(shape), "the gradient")
            self._gradient = Gradient(np.zeros(self.sizes[:2]), np.zeros(shape, kind))
        pricing = self._pricing(multipliers @ slopes.coefficients, slopes.units, slopes)
        self._backward(rules, pricing, self.reach, gradient=self._gradient)
        return self._gradient

    def complete(self, rules: Rules, prices: np.ndarray, units: np.ndarray) -> None:
        """Give every state that the last forward sweep did not visit its best action, in place."""
        self._backward(rules, self._pricing(prices, units), self.reach[:0])

    def _pricing(
        self, prices: np.ndarray, units: np.ndarray | None, slopes: Slopes | None = None
    ) -> np.ndarray:
        pricing = np.zeros((3 + (len(slopes.coefficients) if slopes else 0), self.width))
        pricing[0], pricing[1] = prices, 0 if units is None else units
        if slopes:
            pricing[2], pricing[3:] = slopes.tilt, slopes.coefficients
        return pricing

    def _backward(
        self,
        rules: Rules,
        pricing: np.ndarray,
        reach: np.ndarray,
        *,
        massive: bool = True,
        greedy: bool = False,
        gradient: Gradient | None = None,
    ) -> None:
        horizon, _, _, outcomes, actions = self.sizes
        self._values[horizon % 2] = self.lanes.final
        if massive:
            masses, typical = self.masses, np.ascontiguousarray(self.by_epoch[:, 0])
        else:
            masses, typical = np.zeros((0, 0, 0)), np.ones((horizon, self.width))
        out = gradient or self._gradient or Gradient(np.zeros((0, 0)), np.zeros((0, 0, 0)))
        given = (self.graph, self.lanes, reach, *rules, masses, typical, pricing, greedy, self._values, *out)
        share(
            lambda tickets: _backward(*given, aligned(2 * actions + 1, self.width), tickets),
            outcomes,
            horizon,
        )


@part
def _visited(mass: Any, linear: int, logged: int) -> bool:
    found = mass[0] > 0
    if not found:
        for lane in range(linear + logged):
            found |= mass[lane] > (0 if lane < linear else -np.inf)
    return found


@part
def _log_add(left: float, right: float) -> float:
    top, bottom = max(left, right), min(left, right)
    return top if bottom - top < -40 or bottom == -np.inf else top + math.log1p(math.exp(bottom - top))


@lean_kernel
def _forward(
    graph: Graph, lanes: Lanes, choice: Any, mix: Any, masses: Any, by_epoch: Any, totals: Any
) -> None:
    horizon, states = choice.shape
    linear, logged, width = lanes.data.shape[1], lanes.logs.shape[0], masses.shape[2]
    for t in range(horizon):
        state_ptr, pair_ptr, next_state, probability = epoch(graph, t)
        now, ahead, affine = masses[t], masses[t + 1], lanes.affine[t]
        data, weight = lanes.data[lanes.starts[t, 0] :], lanes.weight[lanes.starts[t, 1] :]
        for k in range(0, linear, 4):
            whole, gained = splat(0.0), splat(0.0)
            for x in range(states):
                store(ahead, x * width + k, splat(0.0))
            for x in range(states):
                mass, rule, first = load(now, x * width + k), choice[t, x], np.int64(state_ptr[x])
                if total(mass) == 0:
                    continue
                whole += mass
                for a in range(max(rule, 0), rule + 1 if rule >= 0 else state_ptr[x + 1] - first):
                    chance, pair = chance_of(rule, mix, a), first + a
                    if chance == 0:
                        continue
                    flow, entry = mass * splat(chance), load(data, pair * linear + k)
                    gained += flow * (load(affine, k) * entry + load(affine, linear + k))
                    flow = flow * (load(affine, 2 * linear + k) * entry + load(affine, 3 * linear + k))
                    for o in range(pair_ptr[pair], pair_ptr[pair + 1]):
                        target = np.int64(next_state[o]) * width + k
                        part_of = (
                            load(weight, np.int64(o) * linear + k) if len(weight) else splat(probability[o])
                        )
                        store(ahead, target, load(ahead, target) + flow * part_of)
            store(by_epoch[t], k, whole)
            store(by_epoch[t], width + k, gained)
            store(totals, k, load(totals, k) + gained)
        for j in range(logged):
            lane, scale, logs = linear + j, lanes.log_scale[t, j], lanes.logs[j, lanes.starts[t, 2] :]
            by_epoch[t, 0, lane] = -np.inf
            for x in range(states):
                ahead[x, lane] = -np.inf
            for x in range(states):
                by_epoch[t, 0, lane] = _log_add(by_epoch[t, 0, lane], now[x, lane])
                for pair in range(np.int64(state_ptr[x]), np.int64(state_ptr[x + 1])):
                    chance = chance_of(choice[t, x], mix, pair - state_ptr[x])
                    if chance > 0 and now[x, lane] > -np.inf:
                        for o in range(pair_ptr[pair], pair_ptr[pair + 1]):
                            arriving = now[x, lane] + math.log(chance * probability[o]) + scale * logs[o]
                            ahead[next_state[o], lane] = _log_add(ahead[next_state[o], lane], arriving)
    for lane in range(linear + logged):
        last = 0.0 if lane < linear else -np.inf
        for x in range(states):
            mass, value = masses[horizon, x, lane], lanes.final[x, lane]
            last = last + mass * value if lane < linear else _log_add(last, mass + value)
        totals[lane] += last


@part
def _mean(first: int, end: int, next_state: Any, probability: Any, ahead: Any, width: int) -> Any:
    """Σ p V' for the quad that `ahead` starts with. Four running sums hide the latency of long rows."""
    one, o = splat(0.0), first
    if end - first >= 12:
        two, three, four = one, one, one
        while o + 4 <= end:
            one += _term(o, next_state, probability, ahead, width)
            two += _term(o + 1, next_state, probability, ahead, width)
            three += _term(o + 2, next_state, probability, ahead, width)
            four += _term(o + 3, next_state, probability, ahead, width)
            o += 4
        one = (one + two) + (three + four)
    while o < end:
        one += _term(o, next_state, probability, ahead, width)
        o += 1
    return one


@part
def _term(o: int, next_state: Any, probability: Any, ahead: Any, width: int) -> Any:
    return splat(probability[np.uint64(o)]) * load(ahead, np.int64(next_state[np.uint64(o)]) * width)


@part
def _dot(left: Any, row: int, right: Any, other: int, width: int) -> float:
    products = load(left, row * width) * load(right, other * width)
    for k in range(4, width, 4):
        products += load(left, row * width + k) * load(right, other * width + k)
    return total(products)


@lean_kernel
def _backward(
    graph: Graph,
    lanes: Lanes,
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
    """`pricing` holds the prices, the units, the tilt and then each criterion's coefficients, if any.

    A state that is not visited is weighed by `typical`, the epoch's whole mass, which gives it the mean
    running product. `scratch` holds one state's Q-values, then mass · Q, then the rule's mean of those.
    """
    linear, logged, width = lanes.data.shape[1], lanes.logs.shape[0], values.shape[2]
    criteria, most = len(pricing) - 3, len(scratch) // 2
    q, weighed = scratch, scratch[most:]
    while True:
        t, low, high = claim(tickets, choice.shape[0], choice.shape[1])
        if t < 0:
            return
        state_ptr, pair_ptr, next_state, probability = epoch(graph, t)
        now, ahead, affine = values[t % 2], values[1 - t % 2], lanes.affine[t]
        data, weight = lanes.data[lanes.starts[t, 0] :], lanes.weight[lanes.starts[t, 1] :]
        for x in range(max(low, 0), high):
            if len(reach) and not reach[t, x]:
                continue
            first, count = np.int64(state_ptr[x]), np.int64(state_ptr[x + 1]) - np.int64(state_ptr[x])
            visited = len(masses) > 0 and _visited(masses[t, x], linear, logged)
            mass = masses[t, x] if visited else typical[t]
            for k in range(0, linear, 4):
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
                    mean = mean * (load(affine, 2 * linear + k) * entry + load(affine, 3 * linear + k))
                    mean += load(affine, k) * entry + load(affine, linear + k)
                    store(q, a * width + k, mean)
                    store(weighed, a * width + k, mean * load(mass, k))
            for j in range(logged):
                lane, scale, logs = linear + j, lanes.log_scale[t, j], lanes.logs[j, lanes.starts[t, 2] :]
                for a in range(count):
                    begin, end = np.int64(pair_ptr[first + a]), np.int64(pair_ptr[first + a + 1])
                    q[a, lane] = log_expected(
                        begin, end, next_state, probability, scale, logs, ahead[:, lane]
                    )
                    weighed[a, lane] = math.exp(min(mass[lane] + q[a, lane] - pricing[1, lane], _LARGEST_LOG))
            if greedy or not visited:
                least, best = np.inf, 0
                for a in range(count):
                    score = _dot(pricing, 0, weighed, a, width)
                    best = a if score < least else best
                    least = score if score < least else least
                choice[t, x] = best
            _follow(choice[t, x], mix, count, q, weighed, now[x], linear, logged)
            if criteria:
                heft = max(mass[0] + _dot(pricing, 2, weighed, most, width), _LIGHTEST) if visited else 0.0
                weights[t, x] = heft
                if visited:
                    _differences(count, weighed, pricing, 1 / heft, advantages[t, first:])
        release(tickets)


@part
def _follow(
    rule: int, mix: Any, count: int, q: Any, weighed: Any, value: Any, linear: int, logged: int
) -> None:
    """The rule's mean of Q, into `value`, and of mass · Q, into the last row of `weighed`."""
    width = len(value)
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
    if rule < 0:
        for lane in range(linear, linear + logged):
            share = 0.0
            for a in range(count):
                chance = chance_of(rule, mix, a)
                if chance > 0:
                    value[lane] = log_blend(share, value[lane], chance, q[a, lane])
                    share += chance


@part
def _differences(count: int, weighed: Any, pricing: Any, scale: float, out: Any) -> None:
    """Each pair's advantage over the rule, for each criterion."""
    width = weighed.shape[1]
    last = (len(weighed) - 1) * width
    for a in range(count):
        for k in range(0, width, 4):
            store(weighed, a * width + k, load(weighed, a * width + k) - load(weighed, last + k))
        for i in range(out.shape[1]):
            out[a, i] = max(min(_dot(pricing, 3 + i, weighed, a, width) * scale, _STEEPEST), -_STEEPEST)
