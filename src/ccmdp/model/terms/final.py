"""The expected value of the last state."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..formulas.syntax import is_condition
from .base import Term
from .kind import Code, Phrase
from .sum import SumKind

if TYPE_CHECKING:
    from ..tabulate import Tabulated, Tabulator


class FinalKind(SumKind):
    def tabulate(self, tabulator: Tabulator) -> Tabulated:
        return tabulator.final_value()

    @property
    def is_probability(self) -> bool:
        return isinstance(self.quantity, str) and is_condition(self.quantity)

    def complement(self, table: Tabulated) -> Tabulated:
        assert table.final is not None
        return replace(table, term=Final(f"not ({self.text})"), final=1 - table.final)

    def words(self) -> Phrase:
        if self.is_probability:
            return ["the probability that ", Code(self.text), " holds at the end"]
        return ["the expected value of ", Code(self.text), " at the end"]


class Final(Term):
    """The expected value E v(X_T) of the last state, terminal or not.

    Args:
        v: A formula or a vectorized function of the state alone, or an array shaped (S,).

    Example:
        >>> from ccmdp import Final
        >>> Final("state == 'broken'") <= 0.1
        final(state == 'broken') <= 0.1
    """

    _name, _kind = "final", FinalKind

    def __init__(self, v: Any) -> None:
        super().__init__(v)
