"""The forward and the backward pass over all layers, which give every value and every gradient.

Forward, each lane carries a mass: μ_t(x) for a sum, and ν_t(x) = E[1{X_t = x} · product so far] for a
product. Backward, each has its Q-values. The derivative of a lane's total by d_t(a | x) is mass · Q.
For a sum, that is the policy gradient theorem of Sutton, McAllester, Singh and Mansour (2000).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.errors import require_memory
from ..model.rules import Rules, pure_rules
from .graph import reachable, room_for_chosen
from .kernels.backward import COEFFICIENTS, PRICES, TILT, UNITS, backward
from .kernels.forward import forward
from .kernels.jit import loop_length
from .kernels.lanes import MASS, Counts
from .kernels.simd import aligned
from .kernels.threads import run_pass
from .lanes import Layer, build_lanes
from .recursion import Recursion, log_mean

_LARGE_FROM = 1 << 21  # pairs times epochs; from here, kernels are specialized and gradients are float32


class Slopes(NamedTuple):
    """How some criteria depend on the lanes, near one policy."""

    coefficients: np.ndarray  # (criteria, lanes): the derivative by each lane's total
    tilt: np.ndarray  # (lanes,): 1 / total, for the products that are taken in log form
    units: np.ndarray  # (lanes,): a log lane's total counts in units of exp(units)


class Gradient(NamedTuple):
    """Moving probability from the rule at (t, x) to a pair changes each criterion by weight · advantage."""

    weights: np.ndarray  # (T, S): μ_t(x) plus the same under each tilted law; 0 where the policy never comes
    advantages: np.ndarray  # (T, pairs, criteria)


_NO_GRADIENT = Gradient(np.zeros((0, 0)), np.zeros((0, 0, 0)))


class Passes:
    """Passes over some layers of one model. It keeps the masses of the last forward pass."""

    def __init__(self, recursion: Recursion, layers: Sequence[Layer]) -> None:
        self.mdp, self.graph, self.sizes = recursion.mdp, recursion.graph, recursion.sizes
        self.lanes, self.lane_of = build_lanes(self.mdp, layers)
        self.linear, self.width = self.lanes.data.shape[1], self.lanes.final.shape[1]
        self.logged = range(self.linear, self.linear + len(self.lanes.logs))
        self.reach = reachable(self.mdp, self.graph)
        # For each epoch, the rows MASS and GAIN.
        self.by_epoch = aligned(self.sizes.horizon + 1, 2, self.width)
        self._values = aligned(2, self.sizes.states, self.width)
        self._gradient: Gradient | None = None
        self.large = self.sizes.horizon * self.sizes.pairs >= _LARGE_FROM
        stationary = not (len(self.lanes.weight) or self.lanes.starts["data"].any())
        self._chosen = room_for_chosen(self.mdp, self.linear, wanted=stationary)

    def _counts(self, criteria: int = 0) -> Counts:
        counts = self.linear, len(self.logged), self.width, criteria
        return Counts(*[loop_length(count, unrolled=self.large) for count in counts])

    @cached_property
    def masses(self) -> np.ndarray:
        """(T + 1, S, lanes), with logarithms in the log lanes. Lane 0 holds μ."""
        shape = (self.sizes.horizon + 1, self.sizes.states, self.width)
        require_memory(8.0 * math.prod(shape), "a forward pass")
        masses = aligned(*shape)
        masses[0, :, : self.linear] = self.mdp.start[:, None]
        with np.errstate(divide="ignore"):
            masses[0, :, self.logged] = np.log(self.mdp.start)
        return masses

    def forward(self, rules: Rules) -> np.ndarray:
        """Each lane's total under some rules."""
        totals = np.zeros(self.width)
        forward(
            self.graph, self.lanes, self._counts(), self._chosen, *rules, self.masses, self.by_epoch, totals
        )
        return totals

    def greedy(self, prices: np.ndarray, units: np.ndarray | None = None) -> tuple[Rules, np.ndarray]:
        """The rules that minimize Σ prices · lanes from the last epoch back, and their totals.

        For sums this is backward induction. With `units`, products are weighed by the last forward
        pass's masses, which makes it one round of coordinate descent.
        """
        rules = pure_rules(np.zeros(self.sizes[:2], np.int32))
        self._backward(
            rules, self._pricing(prices, units), self.reach, use_masses=units is not None, greedy=True
        )
        totals = np.einsum("x,xl->l", self.mdp.start, self._values[0])  # BLAS would round by its threads
        for lane in self.logged:
            totals[lane] = log_mean(self._values[0, :, lane], self.mdp.start)
        return rules, totals

    def gradient(self, rules: Rules, slopes: Slopes, multipliers: np.ndarray) -> Gradient:
        """The gradient at the rules of the last forward pass. It is overwritten by the next one.

        Where the rules never come, they are changed in place to the best action for these multipliers.
        That costs nothing now, and shows earlier states what going there is really worth.
        """
        shape = (self.sizes.horizon, self.sizes.pairs, len(slopes.coefficients))
        if self._gradient is None or self._gradient.advantages.shape != shape:
            kind = np.dtype(np.float32 if self.large else np.float64)
            require_memory(kind.itemsize * math.prod(shape), "the gradient")
            self._gradient = Gradient(np.zeros(self.sizes[:2]), np.zeros(shape, kind))
        pricing = self._pricing(multipliers @ slopes.coefficients, slopes.units, slopes)
        self._backward(rules, pricing, self.reach, gradient=self._gradient)
        return self._gradient

    def complete(self, rules: Rules, prices: np.ndarray, units: np.ndarray) -> None:
        """Give every state that the last forward pass did not visit its best action, in place."""
        self._backward(rules, self._pricing(prices, units), self.reach[:0])

    def _pricing(
        self, prices: np.ndarray, units: np.ndarray | None, slopes: Slopes | None = None
    ) -> np.ndarray:
        """The table of prices and slopes that the backward kernel reads."""
        pricing = np.zeros((COEFFICIENTS + (len(slopes.coefficients) if slopes else 0), self.width))
        pricing[PRICES], pricing[UNITS] = prices, 0 if units is None else units
        if slopes:
            pricing[TILT], pricing[COEFFICIENTS:] = slopes.tilt, slopes.coefficients
        return pricing

    def _backward(
        self,
        rules: Rules,
        pricing: np.ndarray,
        reach: np.ndarray,
        *,
        use_masses: bool = True,
        greedy: bool = False,
        gradient: Gradient | None = None,
    ) -> None:
        horizon, _, _, outcomes, actions = self.sizes
        self._values[horizon % 2] = self.lanes.final
        if use_masses:
            masses, epoch_masses = self.masses, np.ascontiguousarray(self.by_epoch[:, MASS])
        else:
            masses, epoch_masses = np.zeros((0, 0, 0)), np.ones((horizon, self.width))
        out, counts = gradient or _NO_GRADIENT, self._counts(len(pricing) - COEFFICIENTS)
        given = (
            self.graph,
            self.lanes,
            counts,
            reach,
            *rules,
            masses,
            epoch_masses,
            pricing,
            greedy,
            self._values,
            *out,
        )
        run_pass(
            lambda tickets: backward(*given, aligned(2 * actions + 1, self.width), tickets), outcomes, horizon
        )
