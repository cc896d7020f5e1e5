"""The backward recursion of one layer: the value of some rules, or the best rules and their value."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..model.indexed_mdp import IndexedMDP
from ..model.rules import Rules, choice_type, pure_rules
from ..model.stage import Level
from ..model.tabulate import Tabulated
from .graph import Graph, by_epoch, epoch, graph_of, row_length, sizes_of
from .kernels.averages import NARROW, chance_of, log_blend, log_expected
from .kernels.chosen import Chosen, hold, room_for_chosen
from .kernels.jit import lean_kernel, part, sized
from .kernels.threads import claim, release, share
from .layers import Factors, SumLayer

_LARGE_FROM = 1e7  # outcomes in a sweep; from here, short rows unroll and logarithms are spared
_LONGEST_UNROLLED = 8
_PLAIN_RANGE = (0.1, 100.0)  # a product whose logarithm has this range loses nothing as a plain double


class _Linear(NamedTuple):
    """V_t = scale[t] · reward + Σ weight · V_{t+1}."""

    scale: np.ndarray
    reward: np.ndarray
    reward_starts: np.ndarray
    weight: np.ndarray
    weight_starts: np.ndarray
    chosen: Chosen
    row: tuple[int, ...]  # as long as every pair's outcomes, where that is worth compiling for


class _Logarithmic(NamedTuple):
    """V_t = log Σ p exp(scale[t] · logs + V_{t+1})."""

    scale: np.ndarray
    logs: np.ndarray
    starts: np.ndarray


class Recursion:
    """Runs single layers on one model. Each method takes rules to follow, or a direction to optimize.

    A direction of 1 minimizes and -1 maximizes. Each returns the value at the start, and the rules.
    """

    def __init__(self, mdp: IndexedMDP) -> None:
        self.mdp, self.graph, self.sizes = mdp, graph_of(mdp), sizes_of(mdp)
        large = self.sizes.horizon * self.sizes.outcomes >= _LARGE_FROM
        lengths = {row_length(stage) for stage in mdp.stages} if large else {0}
        unrolled = len(lengths) == 1 and min(lengths) <= _LONGEST_UNROLLED
        self._row = sized(min(lengths) * unrolled, constant=True)

    def total(self, layer: SumLayer, how: Rules | float) -> tuple[float, Rules]:
        """The expected sum."""
        rewards = by_epoch(self.mdp, layer.keys, layer.rewards)
        chances = self.graph.probability, self.graph.starts[:, 2].copy()
        return self._linear(layer.weights, rewards, chances, layer.final(), how)

    def first_entry(self, table: Tabulated, how: Rules | float) -> tuple[float, Rules]:
        """The chance of meeting a factor of 0. It is a sum of chances, so a tiny one keeps its digits."""
        mdp = self.mdp

        def hit(t: int) -> np.ndarray:
            return table.tables[table.table_of[t]] < 0

        def survive(t: int) -> np.ndarray:
            stage = mdp.stage(t)
            return np.where(stage.spread(hit(t), table.level, Level.OUTCOME), 0.0, stage.probability)

        rewards = by_epoch(mdp, [table.table_of], lambda t: mdp.stage(t).expected(1.0 * hit(t), table.level))
        chances = by_epoch(mdp, [table.table_of], survive)
        return self._linear(table.weights, rewards, chances, 1.0 * (Factors(table).final() < 0), how)

    def log_product(self, table: Tabulated, how: Rules | float) -> tuple[float, Rules]:
        """log E exp(Z), which neither overflows nor underflows."""
        mdp = self.mdp

        def logs(t: int) -> np.ndarray:
            return mdp.stage(t).spread(table.tables[table.table_of[t]], table.level, Level.OUTCOME)

        if self.sizes.horizon * self.sizes.outcomes >= _LARGE_FROM and not np.ptp(table.weights):
            extremes = (factors := Factors(table)).extremes
            plain = _PLAIN_RANGE[0] < np.ptp(extremes, axis=1).sum() < _PLAIN_RANGE[1]
            if plain and not factors.outgrows_its_chance:
                middles = extremes.mean(axis=1)

                def weights(t: int) -> np.ndarray:
                    return mdp.stage(t).probability * np.exp(table.weights[t] * logs(t) - middles[t])

                nothing = np.zeros(self.sizes.pairs), np.zeros(mdp.horizon, np.int64)
                chances, final = by_epoch(mdp, [table.table_of], weights), np.exp(Factors(table).final())
                mean, rules = self._linear(table.weights, nothing, chances, final, how)
                return math.log(mean) + float(middles.sum()) if mean else -math.inf, rules
        layer = _Logarithmic(table.weights, *by_epoch(mdp, [table.table_of], logs))
        direction = 0.0 if isinstance(how, Rules) else float(how)
        values, rules = self._run(_logarithmic, layer, Factors(table).final(), how, direction)
        return log_mean(values, mdp.start), rules

    def _linear(
        self, scale: np.ndarray, rewards: Any, chances: Any, final: np.ndarray, how: Rules | float
    ) -> tuple[float, Rules]:
        follow = isinstance(how, Rules)
        sign = 1.0 if isinstance(how, Rules) else how
        chosen = room_for_chosen(self.mdp, 1, wanted=follow and not (rewards[1].any() or chances[1].any()))
        layer = _Linear(sign * scale, rewards[0], rewards[1], chances[0], chances[1], chosen, self._row)
        values, rules = self._run(_linear, layer, sign * final, how, follow)
        used = self.mdp.start > 0
        return sign * float((self.mdp.start[used] * values[used]).sum()) + 0.0, rules

    def _run(
        self, sweep: Any, layer: Any, final: np.ndarray, how: Rules | float, mode: Any
    ) -> tuple[np.ndarray, Rules]:
        horizon, states, _, outcomes, actions = self.sizes
        if isinstance(how, Rules):
            rules = Rules(*(np.require(array, requirements=("C", "W")) for array in how))
        else:
            rules = pure_rules(np.empty((horizon, states), choice_type(horizon * states, actions)))
        values = np.empty((2, states))
        values[horizon % 2] = final
        share(lambda tickets: sweep(self.graph, layer, *rules, mode, values, tickets), outcomes, horizon)
        return values[0], rules


def log_mean(logs: np.ndarray, chances: np.ndarray) -> float:
    """log Σ chances · exp(logs), for chances that sum to 1."""
    logs, chances = logs[chances > 0], chances[chances > 0]
    top = float(logs.max())
    if not math.isfinite(top):
        return top
    if top - logs.min() < NARROW:
        return top + math.log1p((chances * np.expm1(logs - top)).sum())
    return top + math.log((chances * np.exp(logs - top)).sum())


@part
def _expected(pair: Any, pair_ptr: Any, next_state: Any, weight: Any, ahead: Any, length: int) -> float:
    """Σ weight · V' over a pair's outcomes. `length` is their number if all pairs have as many, or else 0."""
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    o = pair * np.uint64(length) if length else np.uint64(pair_ptr[pair])
    mean, left = -0.0, np.uint64(length) if length else np.uint64(pair_ptr[pair + one]) - o
    while left >= four:
        near = weight[o] * ahead[next_state[o]] + weight[o + one] * ahead[next_state[o + one]]
        far = weight[o + two] * ahead[next_state[o + two]] + weight[o + three] * ahead[next_state[o + three]]
        mean, o, left = mean + (near + far), o + four, left - four
    if left >= two:
        mean += weight[o] * ahead[next_state[o]] + weight[o + one] * ahead[next_state[o + one]]
        o, left = o + two, left - two
    return mean + weight[o] * ahead[next_state[o]] if left else mean


@lean_kernel
def _linear(
    graph: Graph, layer: _Linear, choice: Any, mix: Any, follow: bool, values: Any, tickets: Any
) -> None:
    chosen, length, one = layer.chosen, len(layer.row), np.uint64(1)
    x: Any
    pair: Any
    while True:
        t, low, high = claim(tickets, choice.shape[0], choice.shape[1])
        if t < 0:
            return
        state_ptr, pair_ptr, next_state, _ = epoch(graph, t)
        reward, weight = layer.reward[layer.reward_starts[t] :], layer.weight[layer.weight_starts[t] :]
        scale, rules, now, ahead = layer.scale[t], choice[t], values[t % 2], values[1 - t % 2]
        split = low if follow else high
        for x in range(np.uint64(low), np.uint64(split)):
            # The best action is counted in a double, which keeps the comparison free of branches.
            value, best, action, pair = np.inf, 0.0, 0.0, np.uint64(state_ptr[x])
            while pair < state_ptr[x + one]:
                q = scale * reward[pair] + _expected(pair, pair_ptr, next_state, weight, ahead, length)
                best = action if q < value else best
                value = q if q < value else value
                action, pair = action + 1, pair + one
            now[x], rules[x] = value, np.int64(best)
        for x in range(np.uint64(split), np.uint64(high)):
            rule = rules[x]
            if rule >= 0 and len(chosen.held):
                if chosen.held[x] != rule:
                    pair = np.uint64(state_ptr[x]) + np.uint64(rule)
                    hold(chosen, x, rule, pair, pair_ptr, next_state, weight)
                    chosen.data[x, 0] = reward[pair]
                mean = _expected(x, chosen.ptr, chosen.next_state, chosen.weight, ahead, length)
                now[x] = scale * chosen.data[x, 0] + mean
                continue
            value, count = 0.0, np.int64(state_ptr[x + one]) - np.int64(state_ptr[x])
            for a in range(max(rule, 0), rule + 1 if rule >= 0 else count):
                pair = np.uint64(state_ptr[x]) + np.uint64(a)
                q = scale * reward[pair] + _expected(pair, pair_ptr, next_state, weight, ahead, length)
                value += chance_of(rule, mix, a) * q
            now[x] = value
        release(tickets)


@lean_kernel
def _logarithmic(
    graph: Graph, layer: _Logarithmic, choice: Any, mix: Any, direction: float, values: Any, tickets: Any
) -> None:
    while True:
        t, low, high = claim(tickets, choice.shape[0], choice.shape[1])
        if t < 0:
            return
        state_ptr, pair_ptr, next_state, probability = epoch(graph, t)
        scale, logs, ahead = layer.scale[t], layer.logs[layer.starts[t] :], values[1 - t % 2]
        for x in range(low, high):
            value, share, rule = 0.0, 0.0, choice[t, x]
            for a in range(state_ptr[x + 1] - state_ptr[x]):
                chance = 1.0 if direction else chance_of(rule, mix, a)
                if chance == 0:
                    continue
                pair = np.int64(state_ptr[x]) + np.int64(a)
                q = log_expected(
                    pair_ptr[pair], pair_ptr[pair + 1], next_state, probability, scale, logs, ahead
                )
                if not direction:
                    value = log_blend(share, value, chance, q)
                    share += chance
                elif a == 0 or direction * q < direction * value:
                    value, choice[t, x] = q, a
            values[t % 2, x] = value
        release(tickets)
