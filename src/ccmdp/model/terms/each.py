"""The expected value at each epoch, which a constraint limits epoch by epoch."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..formulas.syntax import is_condition
from .base import Term
from .kind import Code, Expectation, Kind, Memory, Phrase

if TYPE_CHECKING:
    from ..tabulate import Tabulated, Tabulator


class EachKind(Kind):
    expectation = Expectation.EACH_EPOCH
    memory = Memory.NOTHING

    def tabulate(self, tabulator: Tabulator) -> Tabulated:
        return tabulator.at_each_epoch()

    def on_paths(self, totals: np.ndarray, sign: float) -> np.ndarray:
        return totals

    @property
    def is_probability(self) -> bool:
        return isinstance(self.quantity, str) and is_condition(self.quantity)

    def complement(self, table: Tabulated) -> Tabulated:
        tables = tuple(1 - values for values in table.tables)
        final = None if table.final is None else 1 - table.final
        return replace(table, term=Each(f"not ({self.text})"), tables=tables, final=final)

    def words(self) -> Phrase:
        if self.is_probability:
            return ["the probability that ", Code(self.text), " holds"]
        return ["the expected value of ", Code(self.text)]


class Each(Term):
    """The expected value E v_t at each epoch. It can stand only in a constraint, which then holds at each.

    A `v` of the state alone (and t) is taken on X_0 … X_T, terminal states included. Any other is taken on
    the T transitions. The constraint holds in expectation, so a single run may pass the limit.

    The limit is a number, a sequence with a number for each epoch, or a formula of `t`, parameters and data
    by time.

    Args:
        v: A formula, an array shaped (S,), (S, A) or (S, A, S), or a vectorized function of the outcomes.

    Example:
        >>> from ccmdp import Each
        >>> 200 * Each("crew") <= 440
        200 * each(crew) <= 440
        >>> Each("cost") <= "14 * 1.02 ** t"
        each(cost) <= 14 * 1.02 ** t
    """

    _name, _kind = "each", EachKind

    def __init__(self, v: Any) -> None:
        super().__init__(v)
