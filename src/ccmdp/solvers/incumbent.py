"""The incumbent, which is the best feasible policy so far, with the lower bound and the work they took."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..engine.tolerances import (
    EXACT_GAP,
    EXCUSED_AT_MOST,
    EXCUSED_OF_SCALE,
    EXCUSED_OF_VALUE,
    GRID_ROUNDING,
    LEEWAY_IGNORED,
    LIMIT_TOLERANCE,
)
from ..model.rules import Rules
from ..reductions.standard_form import Standard
from .run import Run

MANY_CONSTRAINTS = 12
"""Past this many, a method whose steps grow in number with the constraints loses to one of Newton's kind."""

# Work is counted in nominal nanoseconds, so that a run with no time limit does not depend on the clock.
_CALL = 7_000.0  # one small call from Python
_OUTCOME, _CELL = 0.4, 25.0  # a pass's cost for each outcome and lane, and for each (t, x)
_PRODUCT = 0.05  # one multiplication inside BLAS
_LOG_LANE = 25  # a lane in log form costs as much as this many others
_LARGE_PASS = 2.5e7  # from here, the hundreds of passes that polishing takes would be felt

_GAP_AIMED_AT, _ROUNDING_AIMED_AT = 0.999, 0.9  # just inside, so that the evaluation agrees
_GAP_ACCEPTED = 0.9999  # a proof must outlast a tie that replaces the policy by one a hair worse
_MARGINS_IN_A_GAP = 4  # a closed gap holds the bound's margin, and about as much from the method's stopping
# The local search stops at a gain between these shares of the value: the finest where passes are cheap, the
# typical one at `_LARGE_PASS`, and at most a quarter of the gap.
_FINEST, _TYPICAL, _COARSEST = 1e-10, 1e-7, 2.5e-5


class Point(NamedTuple):
    """Some rules, with the totals of their pass and their rows' values."""

    rules: Rules
    totals: np.ndarray
    values: np.ndarray


class Candidate(NamedTuple):
    """Some rules, their rows' values, and the multipliers that go with them."""

    rules: Rules
    values: np.ndarray
    multipliers: np.ndarray
    converged: bool = False  # a method ended here of its own accord, so the multipliers are prices


def improves(values: np.ndarray, others: np.ndarray, multipliers: np.ndarray) -> bool:
    """Whether feasible values beat others, not counting what is gained by using up a tolerance."""
    excess, most = np.maximum(values, 0) - np.maximum(others, 0), LEEWAY_IGNORED * abs(values[0])
    return bool(values[0] + min(max(2 * multipliers[1:] @ excess[1:], -most), most) < others[0])


class Incumbent:
    """The shared state of the methods that work on one problem. Values are in standard form."""

    def __init__(self, standard: Standard, run: Run, *, quiet: bool = False) -> None:
        self.standard, self.run, self.quiet = standard, run, quiet
        self.best: Candidate | None = None  # meets the constraints
        self.nearest: Candidate | None = None  # does not, but is the least far off
        self.bound, self._margin = -math.inf, 0.0  # the bound has had about this much taken off for rounding
        self.gross = 0.0  # the size of the terms in the best policy's objective
        self.unconstrained = math.inf  # the c_0 of a good policy that ignores the constraints
        # A certificate of infeasibility: multipliers, above 0 on constraints that cannot all hold.
        self.certificate: np.ndarray | None = None
        self._phase = "local search"

    @property
    def value(self) -> float:
        """The best feasible c_0."""
        return math.inf if self.best is None else float(self.best.values[0])

    @property
    def scale(self) -> float:
        """The gross amount of the incumbent's objective or, if that is more, what the constraints cost it."""
        return max(self.gross, self.value - self.unconstrained) if self.best else 0.0

    @property
    def target(self) -> float:
        """The bound that would close the gap."""
        if self.best is None:
            return math.inf
        allowed = self.standard.allowance(self.value, self.run.gap)
        target = self.value - max(_GAP_AIMED_AT * allowed, _ROUNDING_AIMED_AT * self.rounding)
        return min(target, self.bound) if self.value - self.bound <= _GAP_ACCEPTED * allowed else target

    @property
    def rounding(self) -> float:
        """A gap this small is reported as 0.

        The bound's margin counts only up to a share of the best policy's value or, for a value near 0, of
        the objective's scale. A margin from huge multipliers must show as a gap.
        """
        allowance = self.standard.allowance
        near_zero = min(EXCUSED_OF_SCALE * self.scale, EXCUSED_AT_MOST)
        most = max(allowance(self.value, EXCUSED_OF_VALUE, least=0), near_zero)
        return min(_MARGINS_IN_A_GAP * self._margin, most) + allowance(self.value, EXACT_GAP, least=0)

    @property
    def exact(self) -> bool:
        """Whether the gap is no more than rounding."""
        return self.best is not None and self.value - self.bound <= self.rounding

    @property
    def finished(self) -> bool:
        """Whether nothing is left to prove."""
        return self.certificate is not None or (self.best is not None and self.bound >= self.target)

    @property
    def pass_cost(self) -> float:
        """The nominal nanoseconds of one pass over every layer."""
        passes, sizes = self.standard.readout.passes, self.standard.sizes
        lanes = passes.linear + _LOG_LANE * len(passes.logged)
        return sizes.horizon * (sizes.outcomes * lanes * _OUTCOME + sizes.states * _CELL)

    @property
    def large(self) -> bool:
        """Whether passes cost so much that no method should polish beyond the gap."""
        return self.pass_cost > _LARGE_PASS

    @property
    def precision(self) -> float:
        """The share of the value that is not worth another step. It grows with the cost of one."""
        return max(min(self.run.gap / 4, _COARSEST, _TYPICAL * (self.pass_cost / _LARGE_PASS) ** 2), _FINEST)

    def spend(self, passes: float = 0, calls: float = 0, products: float = 0) -> None:
        """Count work: passes, small calls, and multiplications in dense linear algebra."""
        self.run.work += calls * _CALL + products * _PRODUCT + (passes and passes * self.pass_cost)

    def measure(self, rules: Rules) -> Point:
        """Evaluate some rules by a forward pass. Its masses are kept until the next one."""
        self.spend(passes=0.6, calls=5)
        totals = self.standard.readout.passes.forward(rules)
        return Point(rules, totals, self.standard.readout.values(totals))

    def offer(self, point: Point, multipliers: np.ndarray, *, converged: bool = False) -> None:
        """Keep some rules if they are the best so far. A method's last word wins a tie."""
        rules, totals, values = point
        if not self.standard.meets(values):
            if self.best is None and (
                self.nearest is None or self._excess(values) < self._excess(self.nearest.values)
            ):
                self.nearest = Candidate(rules, values, multipliers)
        elif (
            self.best is None
            or improves(values, self.best.values, multipliers)
            or (converged and values[0] <= self.value + self._tie())
        ):
            self.best, self.nearest = Candidate(rules, values, multipliers, converged), None
            self.gross = float(self.standard.readout.magnitudes(totals)[0])
            self.report(self._phase)

    def raise_bound(self, bound: float, margin: float) -> None:
        """Note that no feasible policy has a c_0 below `bound`, which has had about `margin` taken off."""
        if bound > self.bound:
            self.bound, self._margin = bound, margin

    def infeasible_above(self, multipliers: np.ndarray, magnitudes: np.ndarray) -> float:
        """How far above 0 a bound on Σ λ_i c_i must lie to prove that the constraints cannot all hold."""
        rounding = GRID_ROUNDING * self.standard.rounding * magnitudes
        return float(multipliers[1:] @ (self.standard.tolerances + rounding)[1:])

    def proves_infeasible(self, multipliers: np.ndarray, bound: float, magnitudes: np.ndarray) -> bool:
        """Take a bound on Σ λ_i c_i as a proof of infeasibility, if it is one."""
        if self.best is None and bound > self.infeasible_above(multipliers, magnitudes):
            self.certificate = multipliers
        return self.certificate is not None

    def report(self, phase: str, value: float = math.inf, bound: float = -math.inf) -> None:
        """Show the value and the bound, or better ones that a method has in hand."""
        self._phase = phase
        if not self.quiet:
            value, bound = min(value, self.value), max(bound, self.bound)
            ends = (value, min(bound, value) if bound > -math.inf else bound)
            shown = (self.standard.in_user_units(end) if math.isfinite(end) else end for end in ends)
            shown_value, shown_bound = (end if math.isfinite(end) else None for end in shown)
            self.run.report(phase, shown_value, shown_bound)

    def _tie(self) -> float:
        return EXACT_GAP / 2 * min(self.gross, self.standard.allowance(self.value, 1.0, least=0))

    def _excess(self, values: np.ndarray) -> float:
        tolerances = self.standard.tolerances[1:]
        return float(
            (np.maximum(values[1:], 0) / np.where(tolerances > 0, tolerances, LIMIT_TOLERANCE)).max()
        )
