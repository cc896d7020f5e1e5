"""A criterion that is one product P alone, restated in log P. That includes every entropic criterion.

A product changes by ratios, so its logarithm is nearly linear in the policy where the product itself is not,
and stays within doubles. The policies and their order are the same, so only values need mapping back.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..engine.readout import LogForm
from ..engine.tolerances import LARGEST_LOG
from .map_back import MapBack


def entropic_to_product(product: int, slope: float, constant: float) -> LogForm:
    """The row  constant + slope · log P,  which is an entropic criterion in its own units."""
    level = -constant / slope
    return LogForm(product, slope, level, -math.inf, level, None)


def objective_in_logs(product: int, coefficient: float, can_vanish: bool) -> LogForm | None:
    """The objective  coefficient · P  in log form, unless the best P may be 0."""
    if coefficient == 0 or (coefficient > 0 and can_vanish):
        return None
    return LogForm(product, math.copysign(1, coefficient), 0.0, -math.inf, 0.0, coefficient)


def constraint_in_logs(product: int, coefficient: float, constant: float) -> LogForm | None:
    """The constraint  constant + coefficient · P <= 0  in log form, if it binds at some P above 0."""
    if coefficient == 0 or constant == 0 or (constant > 0) == (coefficient > 0):
        return None
    edge = math.log(abs(constant)) - math.log(abs(coefficient))
    if coefficient < 0:
        return LogForm(product, -1.0, edge, -math.inf, edge, coefficient)
    return LogForm(product, 2.0, edge + math.log(2), edge, edge, coefficient)


def log_rate(form: LogForm | None, log: float) -> float:
    """The change of a row in log form for one unit of the user's criterion, where log P is `log`."""
    if form is None or form.coefficient is None:
        return 1.0
    return math.exp(min(-log - math.log(abs(form.coefficient)), LARGEST_LOG))


@dataclass(frozen=True)
class FromLogs(MapBack):
    """From  c_0 = ± log P  back to  constant + coefficient · P."""

    form: LogForm
    constant: float
    coefficient: float

    def objective(self, value: float) -> float:
        log = value / self.form.slope
        return self.constant + self.coefficient * (math.inf if log > LARGEST_LOG else math.exp(log))

    def rate(self, value: float) -> float:
        return max(log_rate(self.form, value / self.form.slope), 1e-300)

    def room(self, value: float, units: float) -> float:
        share = units * log_rate(self.form, value / self.form.slope)
        if self.form.slope < 0:
            return math.log1p(share) if math.isfinite(share) else 0.0
        return -math.log1p(-min(share, 1 - 1e-15))
