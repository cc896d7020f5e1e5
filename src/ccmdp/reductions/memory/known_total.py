"""An entropic term on a model whose last state tells its total Z, as a rising function of one sum.

For any level z,  (1/θ) log E exp(θ Z) = z + log(1 + θ u) / θ,  where  u = E[(exp(θ (Z − z)) − 1) / θ]  is a
final value. So a limit of z on the term is a limit of 0 on u, and the best policy for u is best for the term.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...model.tabulate import Tabulated, final_value
from ...model.terms import Final
from ..map_back import MapBack

_WIDEST = 300.0  # the largest θ (Z − z) whose exponential leaves room for multipliers in a double


@dataclass(frozen=True)
class Stretch(MapBack):
    """Between a row `constant + coefficient * u`, and the same row with the term in place of z + u."""

    constant: float
    coefficient: float
    theta: float

    def objective(self, value: float) -> float:
        """The row in the user's units. No policy has θ u below 0."""
        tilt = max(self.theta * (value - self.constant) / self.coefficient, 0.0)
        return self.constant + self.coefficient * math.log1p(tilt) / self.theta

    def rate(self, value: float) -> float:
        """The change of the row for one of the user's units."""
        return 1 + max(self.theta * (value - self.constant) / self.coefficient, 0.0)

    def room(self, value: float, units: float) -> float:
        """How far the row falls when it falls by some of the user's units."""
        slope = self.theta / self.coefficient
        return -self.rate(value) * math.expm1(min(-slope * units, _WIDEST)) / slope


@dataclass(frozen=True, eq=False, kw_only=True)
class KnownTotal(Tabulated):
    """It is still the product that it was, so a method that does not ask for the sum loses nothing."""

    theta: float
    totals: np.ndarray  # (S,): Z, on a path that ends in each state

    def as_constraint(self, level: float) -> Tabulated | None:
        """u at the level of a constraint's limit, unless doubles cannot hold it."""
        return self._sum(level)

    def as_objective(self, constant: float, coefficient: float) -> tuple[Tabulated, Stretch] | None:
        """u at the level where all its addends have one sign, so that none cancel."""
        level = float(self.totals.min() if self.theta > 0 else self.totals.max())
        table = self._sum(level)
        stretch = Stretch(constant + coefficient * level, coefficient, self.theta)
        return None if table is None else (table, stretch)

    def _sum(self, level: float) -> Tabulated | None:
        powers = self.theta * (self.totals - level)
        if powers.max() > _WIDEST:
            return None
        return final_value(Final(0), self.mdp, np.expm1(powers) / self.theta)
