"""One proximal step in policy space.

    d'(· | t, x) = the projection on the simplex of  d − η (q_0 + Σ λ_i q_i)

λ is chosen, between 0 and a cap, so that the linearized constraints hold. That is a concave problem in K
variables, and needs no pass. Most rules end at the same action for every λ near the last one, so they are
sifted out first, and Newton's method works on the rest.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...engine.kernels.step import OPEN, gather, scatter, screen, sum_least_advantages
from ...engine.kernels.step_multipliers import OpenRules, solve_multipliers
from ...engine.kernels.threads import available, together
from ...engine.passes import Gradient
from ...model.rules import Rules
from ..incumbent import MANY_CONSTRAINTS, Incumbent
from .many_multipliers import solve_many_multipliers

_MOST_OPEN = 60_000  # more open rules than this are first sampled, to narrow the range of λ
_SHARED_FROM = 200_000  # cells; fewer are screened before another thread has started
_SAMPLE_ERROR = 0.04  # how far a sample's multipliers are taken to lie from the true ones, as a share
_WIDER_IF_PRESSED = 8  # the range of a multiplier that ended at its edge grows this much
_LEAST_RANGE, _LEAST_KEPT_RANGE = 1e-9, 1e-6  # of the cap and of the old range, so that a range is never 0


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
        graph, _, _, weights, advantages = self.given
        sums, stride = np.zeros(self.criteria), max(1, weights.size // _MOST_OPEN)
        total_weight = sum_least_advantages(graph, weights, advantages, stride, sums)
        return sums / total_weight

    def take(
        self, length: float, values: np.ndarray, guess: np.ndarray, radius: np.ndarray, cap: np.ndarray
    ) -> Step:
        """The step of length η from constraints at `values`. λ is first sought within `radius` of `guess`."""
        actions, sampled = self.incumbent.standard.sizes.actions, False
        multipliers, radius = np.minimum(guess, cap), radius.copy()
        radius[0] = 0
        while True:
            low, high = np.maximum(multipliers - radius, 0), np.minimum(multipliers + radius, cap)
            choice, fixed = self._sift(length, (low + high) / 2, (high - low) / 2)
            cells = np.flatnonzero(choice == OPEN)
            stride = 1 if sampled or self.criteria == 1 else 1 + len(cells) // (2 * _MOST_OPEN) * 2
            rules = self._gather(np.ascontiguousarray(cells[::stride]), length, multipliers, stride, fixed)
            shift, change = self._solve(
                rules, length, values + fixed, (low - multipliers, high - multipliers)
            )
            pressed = (shift <= low - multipliers) & (low > 0) | (shift >= high - multipliers) & (high < cap)
            pressed[0] = False
            multipliers = np.where(shift >= cap - multipliers, cap, np.maximum(multipliers + shift, 0))
            if pressed.any() and not (stride == 1 and self.incumbent.run.stopped):
                radius[1:] = np.where(pressed, _WIDER_IF_PRESSED * radius + _LEAST_RANGE * cap, 2 * radius)[
                    1:
                ]
            elif stride > 1:
                sampled, radius = (
                    True,
                    np.minimum(radius, _SAMPLE_ERROR * multipliers + _LEAST_KEPT_RANGE * radius),
                )
            else:
                mix = np.zeros((len(cells), actions))
                count = scatter(cells, rules.starts, rules.probabilities, choice.reshape(-1), mix)
                return Step(Rules(choice, mix[:count].copy()), multipliers, change + fixed)

    def _solve(
        self, rules: OpenRules, length: float, values: np.ndarray, box: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        incumbent, size = self.incumbent, int(rules.starts[-1])
        if self.criteria - 1 <= MANY_CONSTRAINTS:
            shift, change, passes = solve_multipliers(rules, length, values, *box)
            incumbent.run.work += passes * size * (4.0 + self.criteria)
        else:
            shift, change, passes = solve_many_multipliers(
                rules, length, values, box, lambda: incumbent.run.stopped
            )
            incumbent.spend(
                calls=25 * passes, products=passes * self.criteria * (20 * size + self.criteria**2)
            )
        incumbent.spend(calls=12)
        return shift, change

    def _unrolled(self, vector: np.ndarray) -> Any:
        """On a large model, a tuple: its length is known when compiling, so loops over it unroll."""
        few = self.criteria - 1 <= MANY_CONSTRAINTS
        return tuple(vector.tolist()) if few and self.incumbent.standard.readout.passes.large else vector

    def _sift(self, length: float, centre: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        choice, fixed = np.empty(self.shape, np.int32), np.zeros((self.shape[0], self.criteria))
        threads = available() if choice.size >= _SHARED_FROM else 1
        rest = (self._unrolled(length * centre), self._unrolled(length * radius), self.frozen, choice, fixed)
        scores = self.incumbent.standard.sizes.actions
        together(lambda k: screen(*self.given, *rest, k, threads, np.empty(scores + 8)), threads)
        self.incumbent.run.work += self.shape[0] * self.incumbent.standard.sizes.pairs * (2.0 + self.criteria)
        return choice, fixed.sum(axis=0)

    def _gather(
        self, cells: np.ndarray, length: float, multipliers: np.ndarray, weight: int, fixed: np.ndarray
    ) -> OpenRules:
        most = min(
            len(cells) * self.incumbent.standard.sizes.actions,
            self.shape[0] * self.incumbent.standard.sizes.pairs,
        )
        rules = OpenRules(
            starts=np.zeros(len(cells) + 1, np.int64),
            weights=np.empty(len(cells)),
            scores=np.empty(most),
            advantages=np.empty((most, self.criteria)),
            probabilities=np.empty(most),
        )
        gather(*self.given, cells, length * multipliers, float(weight), self.frozen, rules, fixed)
        return rules
