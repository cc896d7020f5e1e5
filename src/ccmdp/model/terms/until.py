"""The probability of reaching a goal while staying safe."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .base import Quantity, Term, as_quantity
from .events import Always, Ever
from .kind import Code, Expectation, Kind, Memory, Phrase, text_of

if TYPE_CHECKING:
    from ..tabulate import Race, Tabulated, Tabulator


@dataclass(frozen=True, eq=False, kw_only=True)
class UntilKind(Kind):
    """Its quantity is the goal."""

    safe: Quantity

    expectation = Expectation.RACE
    memory = Memory.HAPPENED

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        return self.safe, self.quantity

    def tabulate(self, tabulator: Tabulator) -> Tabulated:
        return tabulator.race(Always(self.safe), Ever(self.quantity))

    def on_paths(self, totals: np.ndarray, sign: float) -> np.ndarray:
        return 1 - np.exp(totals)

    def complement(self, table: Tabulated) -> Tabulated:
        race = cast("Race", table)
        return replace(race, lost=not race.lost)

    def words(self) -> Phrase:
        goal, safe = Code(text_of(self.quantity)), Code(text_of(self.safe))
        return ["the probability that ", goal, " comes to hold (with ", safe, " holding until then)"]


class Until(Term):
    """The probability that `goal` holds at some epoch, and `safe` at every epoch before it.

    This is PRISM's `safe U<=T goal`. If both are conditions on the state alone (and t), they are tested on
    X_0 … X_T. Otherwise both are tested on the T transitions.

    Args:
        safe: What must hold on the way, as a formula, an array or a vectorized function of the outcomes.
        goal: What is to be reached, in the same forms.

    Example:
        >>> from ccmdp import Until
        >>> Until("not state.wall", "state.goal") >= 0.9
        until(not state.wall, state.goal) >= 0.9
    """

    _name, _quantities = "until", ("safe", "goal")
    _safe: Quantity

    def __init__(self, safe: Any, goal: Any) -> None:
        super().__init__(goal)
        self.__dict__["_safe"] = as_quantity(safe, "Until")

    @property
    def kind(self) -> Kind:
        return UntilKind(self._quantity, safe=self._safe)
