"""The entropic risk measure: the certainty equivalent of a total under exponential utility."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..numbers import number
from .base import Term
from .kind import Code, Expectation, Kind, Memory, Phrase
from .sum import discount_words

if TYPE_CHECKING:
    from ..tabulate import Tabulated, Tabulator


class EntropicKind(Kind):
    """With θ = 0 it is the mean, and so a sum."""

    @property
    def expectation(self) -> Expectation:
        return Expectation.LOG_PRODUCT if self.theta else Expectation.SUM

    @property
    def memory(self) -> Memory:
        return Memory.TOTAL if self.theta else Memory.NOTHING

    def tabulate(self, tabulator: Tabulator) -> Tabulated:
        return tabulator.addends(scale=self.theta or 1.0)

    def on_paths(self, totals: np.ndarray, sign: float) -> np.ndarray:
        return totals / (self.theta or 1.0)

    def words(self) -> Phrase:
        text, discounted = Code(self.text), discount_words(self.discount)
        if not self.theta:
            return ["the expected total of ", text, discounted]
        tilt = f"θ = {self.theta:g}, which gives {'high' if self.theta > 0 else 'low'} totals more weight"
        return ["the risk-adjusted total of ", text, f"{discounted} ({tilt})"]

    @property
    def options_text(self) -> str:
        return f", {self.theta:.12g}{super().options_text}"


class Entropic(Term):
    """The risk-adjusted total (1/θ) log E exp(θ Σ_t discount^t v_t).

    It is not linear in its product, so it stands alone in its criterion, scaled or shifted at most.

    Args:
        v: A formula, an array shaped (S,), (S, A) or (S, A, S), or a vectorized function of the outcomes.
        theta: Above 0, high totals weigh more, as suits costs. Below 0, low ones do. 0 gives the mean.
        discount: The weight of each epoch, relative to the one before it.

    Example:
        >>> from ccmdp import Entropic
        >>> Entropic("cost", 0.1)
        entropic(cost, 0.1)
    """

    _name, _kind, _options = "entropic", EntropicKind, ("theta", "discount")
    theta: float

    def __init__(self, v: Any, theta: float, discount: float = 1.0) -> None:
        super().__init__(v, discount)
        self.__dict__["theta"] = number(theta, "theta")
