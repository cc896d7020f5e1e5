"""What a search has found so far: the best policy, the bound, and the work that they took."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..model.rules import Rules
from ..reductions.standard_form import Standard
from .run import Run

EXACT = 2e-10
"""A gap this small is rounding, and is reported as 0."""

_CALL = 7_000.0  # nominal nanoseconds: one small call from Python
_OUTCOME, _CELL = 0.4, 25.0  # ... and a sweep's cost for each outcome and lane, and for each (t, x)
_LOG_LANE = 25  # a lane in log form costs as much as this many others
_LARGE_SWEEP = 2.5e7
_PROOF_ROUNDING = 1e-11


class Point(NamedTuple):
    """Some rules, with their lanes' totals and their rows' values."""

    rules: Rules
    totals: np.ndarray
    values: np.ndarray


class Candidate(NamedTuple):
    """Some rules, their rows' values, and the multipliers that go with them."""

    rules: Rules
    values: np.ndarray
    multipliers: np.ndarray


def improves(values: np.ndarray, others: np.ndarray, multipliers: np.ndarray) -> bool:
    """Whether feasible values beat others, not counting what is gained by using up a limit's tolerance."""
    excess, most = np.maximum(values, 0) - np.maximum(others, 0), 1e-7 * abs(values[0])
    return bool(values[0] + np.clip(2 * multipliers[1:] @ excess[1:], -most, most) < others[0])


class Incumbent:
    """The shared state of the methods that work on one problem. Values are in standard form."""

    def __init__(self, standard: Standard, run: Run, *, quiet: bool = False) -> None:
        self.standard, self.run, self.quiet = standard, run, quiet
        self.best: Candidate | None = None  # meets the limits
        self.nearest: Candidate | None = None  # does not, but is the least far off
        self.bound, self._noise = -math.inf, 0.0  # the bound allows for rounding, which may be this much
        self._gross = 0.0  # the size of the terms in the best policy's objective
        self.refutation: np.ndarray | None = None  # multipliers, above 0 on limits that cannot all hold
        self._phase = "searching"

    @property
    def value(self) -> float:
        """The best feasible c_0."""
        return math.inf if self.best is None else float(self.best.values[0])

    @property
    def target(self) -> float:
        """The bound that would close the gap."""
        if self.best is None:
            return math.inf
        return self.value - max(
            0.999 * self.standard.allowance(self.value, self.run.gap), 0.9 * self.rounding
        )

    @property
    def rounding(self) -> float:
        """A gap this small is reported as 0.

        The bound's own noise counts only up to a share of the best policy's value or, for a value near 0, of
        that policy's terms. Noise from huge multipliers, or from other policies' terms, must show as a gap.
        """
        allowance = self.standard.allowance
        most = max(allowance(self.value, 1e-8, least=0), min(_PROOF_ROUNDING * self._gross, 1e-9))
        return min(4 * self._noise, most) + allowance(self.value, EXACT, least=0)

    @property
    def finished(self) -> bool:
        """Whether nothing is left to prove."""
        return self.refutation is not None or (self.best is not None and self.bound >= self.target)

    @property
    def pass_cost(self) -> float:
        """The nominal nanoseconds of one sweep over every layer."""
        passes, sizes = self.standard.readout.passes, self.standard.sizes
        lanes = passes.linear + _LOG_LANE * len(passes.logged)
        return sizes.horizon * (sizes.outcomes * lanes * _OUTCOME + sizes.states * _CELL)

    @property
    def large(self) -> bool:
        """Whether sweeps are so dear that the search should not polish beyond the gap."""
        return self.pass_cost > _LARGE_SWEEP

    @property
    def precision(self) -> float:
        """The share of the value that is not worth another step. It grows with the cost of one."""
        return max(min(self.run.gap / 4, 2.5e-5, 1e-7 * (self.pass_cost / _LARGE_SWEEP) ** 2), 1e-10)

    def spend(self, passes: float = 0, calls: float = 0) -> None:
        """Count work."""
        self.run.work += calls * _CALL + (passes and passes * self.pass_cost)

    def measure(self, rules: Rules) -> Point:
        """A forward sweep. Its masses stay in the sweeper until the next one."""
        self.spend(passes=0.6, calls=5)
        totals = self.standard.readout.passes.forward(rules)
        return Point(rules, totals, self.standard.readout.values(totals))

    def offer(self, point: Point, multipliers: np.ndarray) -> None:
        """Keep some rules if they are the best so far."""
        rules, totals, values = point
        if not self.standard.meets(values):
            if self.best is None and (
                self.nearest is None or self._excess(values) < self._excess(self.nearest.values)
            ):
                self.nearest = Candidate(rules, values, multipliers)
        elif self.best is None or improves(values, self.best.values, multipliers):
            self.best, self.nearest = Candidate(rules, values, multipliers), None
            self._gross = float(self.standard.readout.magnitudes(totals)[0])
            self.report(self._phase)

    def raise_bound(self, bound: float, noise: float) -> None:
        """Note that no feasible policy has a c_0 below `bound`, which has had about `noise` taken off."""
        if bound > self.bound:
            self.bound, self._noise = bound, noise

    def margin(self, multipliers: np.ndarray, magnitudes: np.ndarray) -> float:
        """How far above 0 a bound on Σ multipliers · limits must lie to prove that they cannot all hold."""
        return float(multipliers[1:] @ (self.standard.tolerances + _PROOF_ROUNDING * magnitudes)[1:])

    def refutes(self, multipliers: np.ndarray, bound: float, magnitudes: np.ndarray) -> bool:
        """Take a bound on Σ multipliers · limits as a proof of infeasibility, if it is one."""
        if self.best is None and bound > self.margin(multipliers, magnitudes):
            self.refutation = multipliers
        return self.refutation is not None

    def report(self, phase: str, value: float = math.inf) -> None:
        """Show the value and the bound."""
        self._phase = phase
        if not self.quiet:
            value = min(value, self.value)
            ends = (self.standard.in_user_units(end) for end in (value, min(self.bound, value)))
            shown_value, bound = (end if math.isfinite(end) else None for end in ends)
            self.run.report(
                phase, shown_value if value < math.inf else None, bound if self.bound > -math.inf else None
            )

    def _excess(self, values: np.ndarray) -> float:
        tolerances = self.standard.tolerances[1:]
        return float((np.maximum(values[1:], 0) / np.where(tolerances > 0, tolerances, 1e-9)).max())
