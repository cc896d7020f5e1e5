"""The probability that a condition ever holds, or always does. Both are products of 0 and 1."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .base import Term
from .kind import Code, Expectation, Kind, Memory, Phrase

if TYPE_CHECKING:
    from ..tabulate import Tabulated, Tabulator


class EverKind(Kind):
    expectation = Expectation.COMPLEMENT
    memory = Memory.HAPPENED

    def tabulate(self, tabulator: Tabulator) -> Tabulated:
        return tabulator.indicator(zero_where=True)

    def on_paths(self, totals: np.ndarray, sign: float) -> np.ndarray:
        return 1 - np.exp(totals)

    def complement(self, table: Tabulated) -> Tabulated:
        return replace(table, term=Always(f"not ({self.text})"))

    def words(self) -> Phrase:
        return ["the probability that ", Code(self.text), " ever holds"]


class AlwaysKind(Kind):
    expectation = Expectation.PRODUCT
    memory = Memory.HELD

    def tabulate(self, tabulator: Tabulator) -> Tabulated:
        return tabulator.indicator(zero_where=False)

    def on_paths(self, totals: np.ndarray, sign: float) -> np.ndarray:
        return np.exp(totals)

    def complement(self, table: Tabulated) -> Tabulated:
        return replace(table, term=Ever(f"not ({self.text})"))

    def words(self) -> Phrase:
        return ["the probability that ", Code(self.text), " always holds"]


class Ever(Term):
    """The probability that a condition holds at some epoch.

    A condition on the state alone (and t) is tested on X_0 … X_T, and any other on the T transitions.

    Args:
        c: The condition, as a formula, an array or a vectorized function of the outcomes.

    Example:
        >>> from ccmdp import Ever
        >>> Ever("state > 4") <= 0.05
        ever(state > 4) <= 0.05
    """

    _name, _kind = "ever", EverKind

    def __init__(self, c: Any) -> None:
        super().__init__(c)


class Always(Term):
    """The probability that a condition holds at every epoch. It is tested as in `Ever`.

    Args:
        c: The condition, as a formula, an array or a vectorized function of the outcomes.

    Example:
        >>> from ccmdp import Always
        >>> Always("state <= 4") >= 0.95
        always(state <= 4) >= 0.95
    """

    _name, _kind = "always", AlwaysKind

    def __init__(self, c: Any) -> None:
        super().__init__(c)
