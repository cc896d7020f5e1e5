"""What a proof sets out to show.

With a feasible policy at hand, the quantity bounded is the objective, in linear form. Without one, the
objective is left out and the quantity is the worst constraint's excess. Otherwise the two proofs are the
same.
"""

from __future__ import annotations

import math

import numpy as np

from ..bounds.lagrangian import Lagrangian
from ..incumbent import Candidate, Incumbent
from ..master import Master, Mixture

# A constraint's excess is counted in units of its excess at the nearest policy, with these floors.
_LEAST_TOLERANCES, _LEAST_SCALE = 1e6, 1e-6
_CLEAR_EXCESS, _CLEAR_FACTOR = 1e-11, 1.01  # a proof of infeasibility aims a little beyond what it needs
_MARGINS = 10  # the bound's whole margin, in ε of the Lagrangian's amounts, as near as it is known


class ProofTarget:
    """The goal of one proof, and the multipliers that might reach it."""

    def __init__(self, incumbent: Incumbent, reference: Candidate) -> None:
        standard = incumbent.standard
        self.incumbent, self.infeasibility = incumbent, incumbent.best is None
        self.lagrangian, self._master = Lagrangian(standard, reference.rules), Master(standard.edges)
        sizes = np.maximum(
            np.abs(self.lagrangian.linear(reference.values)), _LEAST_TOLERANCES * standard.tolerances
        )
        self.scales = np.where(sizes > 0, np.maximum(sizes, _LEAST_SCALE * self.lagrangian.magnitudes), 1.0)[
            1:
        ]
        self.first_multipliers = reference.multipliers
        if self.infeasibility:
            weights = reference.multipliers[1:] if reference.multipliers[1:].any() else 1 / self.scales
            self.first_multipliers = np.append(0.0, weights / (weights @ self.scales))
        self.support = np.zeros(len(sizes))  # the multipliers that the proof rests on, added up
        units = np.eye(len(sizes))[1:] / self.scales[:, None]
        needed = (incumbent.infeasible_above(unit, self.lagrangian.magnitudes) for unit in units)
        self._infeasible_above = _CLEAR_EXCESS + _CLEAR_FACTOR * max(needed, default=0.0)

    @property
    def goal(self) -> float:
        """The bound to reach."""
        if not self.infeasibility:
            return self.lagrangian.linear_objective(self.incumbent.target)
        return self._infeasible_above

    @property
    def upper(self) -> float:
        """The bounded quantity at the best policy known."""
        if not self.infeasibility or self.incumbent.nearest is None:
            return self.lagrangian.linear_objective(self.incumbent.value)
        return float((self.lagrangian.linear(self.incumbent.nearest.values)[1:] / self.scales).max())

    @property
    def settled(self) -> bool:
        """Whether the goal is reached or moot, or the time is up."""
        moot = self.infeasibility and self.incumbent.best is not None
        return moot or self.incumbent.finished or self.incumbent.run.stopped

    def mix(self, table: np.ndarray) -> tuple[Mixture, float]:
        """The best mixture of some columns, and the ceiling that it puts on the bound."""
        self.incumbent.spend(calls=120)
        mixed = self._master.nearest(table, self.scales) if self.infeasibility else self._master.best(table)
        return mixed, mixed.value if self.infeasibility or mixed.feasible else math.inf

    def publish(self, bound: float, phase: str) -> None:
        """Tell the incumbent of a bound that holds for every policy."""
        incumbent, magnitudes = self.incumbent, self.lagrangian.magnitudes
        if not self.infeasibility:
            reached = incumbent.target if bound >= self.goal else -math.inf
            margin = _MARGINS * incumbent.standard.rounding * float(self.first_multipliers @ magnitudes)
            incumbent.raise_bound(max(self.lagrangian.standard_objective(bound), reached), margin)
        elif bound >= self.goal and incumbent.best is None:
            incumbent.certificate = self.support
        incumbent.report(phase)


def toward(wanted: np.ndarray, mixed: Mixture, table: np.ndarray, level: float) -> np.ndarray:
    """From `wanted`, move toward the mixture's multipliers until no column's Lagrangian is below `level`."""
    ray = wanted[0] > 0 and not mixed.feasible
    direction = mixed.multipliers if ray else mixed.multipliers - wanted
    short, rise = level - table @ wanted, table @ direction
    helped = (short > 0) & (rise > 0)
    length = float((short[helped] / rise[helped]).max(initial=0.0))
    return np.maximum(wanted + min(length, math.inf if ray else 1.0) * direction, 0)
