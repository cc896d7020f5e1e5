"""The expected product."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .base import Term
from .kind import Code, Expectation, Kind, Memory, Phrase

if TYPE_CHECKING:
    from ..tabulate import Tabulated, Tabulator


class ProductKind(Kind):
    expectation = Expectation.PRODUCT
    memory = Memory.PRODUCT

    def tabulate(self, tabulator: Tabulator) -> Tabulated:
        return tabulator.factors()

    def on_paths(self, totals: np.ndarray, sign: float) -> np.ndarray:
        with np.errstate(over="ignore"):
            return sign * np.exp(totals)

    def words(self) -> Phrase:
        return ["the expected product of ", Code(self.text), " over all epochs"]


class Product(Term):
    """The expected product E Π_t v_t over the transitions t = 0 … T−1.

    Factors may have any size and either sign, with one sign per epoch. A terminal state's factor is 1.

    Args:
        v: A formula, an array shaped (S,), (S, A) or (S, A, S), or a vectorized function of the outcomes.

    Example:
        >>> from ccmdp import Product, Sum
        >>> Sum("cost") - 60 * Product("exp(-0.02 * state)")
        sum(cost) - 60 * prod(exp(-0.02 * state))
    """

    _name, _kind = "prod", ProductKind

    def __init__(self, v: Any) -> None:
        super().__init__(v)
