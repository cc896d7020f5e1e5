"""The expected total."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .base import Term
from .kind import Code, Expectation, Kind, Memory, Phrase

if TYPE_CHECKING:
    from ..tabulate import Tabulated, Tabulator


class SumKind(Kind):
    expectation = Expectation.SUM
    memory = Memory.NOTHING

    def tabulate(self, tabulator: Tabulator) -> Tabulated:
        return tabulator.weighted_addends()

    def on_paths(self, totals: np.ndarray, sign: float) -> np.ndarray:
        return totals

    def words(self) -> Phrase:
        return ["the expected total of ", Code(self.text), discount_words(self.discount)]


def discount_words(discount: float) -> str:
    """What follows the name of a total, if it is discounted."""
    return "" if discount == 1 else f", discounted by {discount:g} an epoch"


class Sum(Term):
    """The expected total E Σ_t discount^t v_t over the transitions t = 0 … T−1.

    A terminal state adds 0.

    Args:
        v: A formula, an array shaped (S,), (S, A) or (S, A, S), or a vectorized function of the outcomes.
        discount: The weight of each epoch, relative to the one before it.

    Example:
        >>> from ccmdp import Sum
        >>> Sum("cost", discount=0.95) <= 40
        sum(cost, discount=0.95) <= 40
    """

    _name, _kind, _options = "sum", SumKind, ("discount",)

    def __init__(self, v: Any, discount: float = 1.0) -> None:
        super().__init__(v, discount)
