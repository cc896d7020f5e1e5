"""One proximal step in policy space.

    d'(· | t, x) = the projection on the simplex of  d − η (q_0 + Σ λ_i q_i)

λ is chosen, between 0 and a cap, so that the linearized limits hold. That is a concave problem in K
variables, and needs no sweep. Most rules end at the same action for every λ near the last one, so they are
sifted out first, and Newton's method works on the rest.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...engine.graph import Graph
from ...engine.kernels.averages import chance_of
from ...engine.kernels.jit import lean_kernel
from ...engine.kernels.step_multipliers import Open, balance
from ...engine.kernels.threads import available, together
from ...engine.passes import Gradient
from ...model.rules import Rules
from ..incumbent import Incumbent

_OPEN = -1
_MOST_OPEN = 60_000  # more open rules than this are first sampled, to narrow the range of λ
_SHARED_FROM = 200_000  # cells
_SAMPLE_ERROR = 0.04


class Step(NamedTuple):
    """New rules, their multipliers, and the linear model's change of each row."""

    rules: Rules
    multipliers: np.ndarray
    change: np.ndarray


class Stepper:
    """Steps from one point. With `frozen`, only the rules that already randomize may move."""

    def __init__(self, incumbent: Incumbent, rules: Rules, gradient: Gradient, frozen: bool) -> None:
        self.incumbent, self.frozen = incumbent, frozen
        self.given = (incumbent.standard.recursion.graph, *rules, *gradient)
        self.shape, self.criteria = rules.choice.shape, gradient.advantages.shape[2]

    def scales(self) -> np.ndarray:
        """For each row, what the smallest change of a rule is worth, on average over the visits."""
        sums = np.zeros(self.criteria + 1)
        _typical(*self.given, max(1, self.shape[0] * self.shape[1] // _MOST_OPEN), sums)
        return sums[:-1] / sums[-1]

    def take(
        self, length: float, values: np.ndarray, guess: np.ndarray, radius: np.ndarray, cap: np.ndarray
    ) -> Step:
        """The step of length η from limits at `values`. λ is first sought within `radius` of `guess`."""
        actions, sampled = self.incumbent.standard.sizes.actions, False
        multipliers, radius = np.minimum(guess, cap), radius.copy()
        radius[0] = 0
        while True:
            low, high = np.maximum(multipliers - radius, 0), np.minimum(multipliers + radius, cap)
            choice, fixed = self._sift(length, (low + high) / 2, (high - low) / 2)
            cells = np.flatnonzero(choice == _OPEN)
            stride = 1 if sampled or self.criteria == 1 else 1 + len(cells) // (2 * _MOST_OPEN) * 2
            rules = self._gather(np.ascontiguousarray(cells[::stride]), length, multipliers, stride, fixed)
            shift, change, passes = balance(
                rules, length, values + fixed, low - multipliers, high - multipliers
            )
            self.incumbent.run.work += passes * len(rules.chances) * (4.0 + self.criteria)
            self.incumbent.spend(calls=12)
            pressed = (shift <= low - multipliers) & (low > 0) | (shift >= high - multipliers) & (high < cap)
            pressed[0] = False
            multipliers = np.where(shift >= cap - multipliers, cap, np.maximum(multipliers + shift, 0))
            if pressed.any():
                radius[1:] = np.where(pressed, 8 * radius + 1e-9 * cap, 2 * radius)[1:]
            elif stride > 1:
                sampled, radius = True, np.minimum(radius, _SAMPLE_ERROR * multipliers + 1e-6 * radius)
            else:
                mix = np.zeros((len(cells), actions))
                count = _scatter(cells, rules.starts, rules.chances, choice.reshape(-1), mix)
                return Step(Rules(choice, mix[:count].copy()), multipliers, change + fixed)

    def _unrolled(self, vector: np.ndarray) -> Any:
        """On a large model, a tuple: its length is known when compiling, so loops over it unroll."""
        return tuple(vector.tolist()) if self.incumbent.standard.readout.passes.large else vector

    def _sift(self, length: float, centre: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        choice, fixed = np.empty(self.shape, np.int32), np.zeros((self.shape[0], self.criteria))
        threads = available() if choice.size >= _SHARED_FROM else 1
        rest = (self._unrolled(length * centre), self._unrolled(length * radius), self.frozen, choice, fixed)
        scores = self.incumbent.standard.sizes.actions
        together(lambda k: _sift(*self.given, *rest, k, threads, np.empty(scores + 8)), threads)
        self.incumbent.run.work += self.shape[0] * self.incumbent.standard.sizes.pairs * (2.0 + self.criteria)
        return choice, fixed.sum(axis=0)

    def _gather(
        self, cells: np.ndarray, length: float, multipliers: np.ndarray, weight: int, fixed: np.ndarray
    ) -> Open:
        most = min(
            len(cells) * self.incumbent.standard.sizes.actions,
            self.shape[0] * self.incumbent.standard.sizes.pairs,
        )
        starts, weights = np.zeros(len(cells) + 1, np.int64), np.empty(len(cells))
        rows = np.empty((most, self.criteria + 1))
        _gather(
            *self.given, cells, length * multipliers, float(weight), self.frozen, starts, weights, rows, fixed
        )
        return Open(starts, weights, rows, np.empty(starts[-1]))


@lean_kernel
def _typical(
    graph: Graph, choice: Any, mix: Any, weights: Any, advantages: Any, stride: int, sums: Any
) -> None:
    states = choice.shape[1]
    for cell in range(0, choice.size, stride):
        t, x = cell // states, cell % states
        state_ptr = graph.state_ptr[graph.starts[t, 0] :]
        sums[-1] += weights[t, x] + 1e-300
        for i in range(advantages.shape[2] if weights[t, x] > 0 else 0):
            least = np.inf
            for pair in range(state_ptr[x], state_ptr[x + 1]):
                if advantages[t, pair, i] != 0:
                    least = min(least, abs(advantages[t, pair, i]))
            sums[i] += weights[t, x] * least if least < 1e29 else 0.0


@lean_kernel
def _sift(
    graph: Graph,
    choice: Any,
    mix: Any,
    weights: Any,
    advantages: Any,
    centre: Any,
    radius: Any,
    frozen: bool,
    new: Any,
    fixed: Any,
    thread: int,
    threads: int,
    scores: Any,
) -> None:
    """Give each rule the action that it ends at for every η λ in a box, or else mark it as open."""
    criteria = len(centre)
    for t in range(thread, len(choice), threads):
        state_ptr = graph.state_ptr[graph.starts[t, 0] :]
        for x in range(choice.shape[1]):
            rule, q = choice[t, x], advantages[t, state_ptr[x] : state_ptr[x + 1]]
            if weights[t, x] == 0 or (frozen and rule >= 0):
                new[t, x] = max(rule, 0)
                continue
            best, top = 0, -np.inf
            for a in range(len(q)):
                score = chance_of(rule, mix, a)
                for i in range(criteria):
                    score -= centre[i] * q[a, i]
                best = a if score > top else best
                top, scores[a] = max(top, score), score
            contested = frozen
            for a in range(len(q)):
                lead = top - scores[a]
                for i in range(1, criteria):
                    lead -= radius[i] * abs(q[a, i] - q[np.uint64(best), i])
                contested |= (lead < 1) & (a != best)
            new[t, x] = _OPEN if contested else best
            if best != rule and not contested:
                for i in range(criteria):
                    fixed[t, i] += weights[t, x] * q[best, i]


@lean_kernel
def _gather(
    graph: Graph,
    choice: Any,
    mix: Any,
    weights: Any,
    advantages: Any,
    cells: Any,
    centre: Any,
    weight: float,
    frozen: bool,
    starts: Any,
    heft: Any,
    rows: Any,
    fixed: Any,
) -> None:
    for n in range(len(cells)):
        t, x = cells[n] // choice.shape[1], cells[n] % choice.shape[1]
        state_ptr = graph.state_ptr[graph.starts[t, 0] :]
        q = advantages[t, state_ptr[x] : state_ptr[x + 1]]
        starts[n + 1], heft[n] = starts[n] + len(q), weight * weights[t, x]
        for a in range(len(q)):
            row, chance = rows[starts[n] + a], chance_of(choice[t, x], mix, a)
            row[0] = -np.inf if frozen and chance == 0 else chance
            for i in range(len(centre)):
                row[0] -= centre[i] * q[a, i]
                row[1 + i] = q[a, i]
                fixed[i] -= heft[n] * chance * q[a, i]  # 0 but for rounding


@lean_kernel
def _scatter(cells: Any, starts: Any, chances: Any, choice: Any, mix: Any) -> int:
    count = 0
    for n in range(len(cells)):
        rule, used, whole = chances[starts[n] : starts[n + 1]], 0, 0.0
        for a in range(len(rule)):
            if rule[a] > 0:
                choice[cells[n]], used, whole = a, used + 1, whole + rule[a]
        if used != 1:
            choice[cells[n]] = -1 - count if used else 0
            for a in range(len(rule) if used else 0):
                mix[count, a] = rule[a] / whole
            count += used > 0
    return count
