"""What a term must declare about itself. The rest of the package asks the kind, and never tests a class.

Every term is a function of one path total, Z = Σ_t weight_t · step_t + final(X_T). Its kind says how the
steps are tabulated, how the value follows from Z, what a policy with memory keeps of it, what one simulated
episode comes to, and how it reads in words.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..tabulate import Tabulated, Tabulator
    from .base import Quantity


class Expectation(Enum):
    """How a term's value follows from its path total Z. These are what the engine has recursions for."""

    SUM = "E Z"
    PRODUCT = "sign · E exp(Z)"
    COMPLEMENT = "1 − E exp(Z), where exp(Z) is 0 or 1"
    LOG_PRODUCT = "log(E exp(Z)) / θ, with θ among the weights"
    EACH_EPOCH = "the mean of each epoch's step, and of the final value, one by one"
    RACE = "the probability that one condition comes about before another fails"
    RISK = "a function of the whole distribution of Z"
    OF_TOTALS = "as the term is written, where the steps depend on running totals"


class Memory(Enum):
    """What a state must hold of the past for the term to become a function of the last state."""

    NOTHING = "the term is a sum already"
    HAPPENED = "whether the condition has held yet"
    HELD = "whether the condition has always held"
    PRODUCT = "the logarithm of the product's size so far"
    TOTAL = "the discounted total so far"

    @property
    def is_event(self) -> bool:
        """Whether one bit is enough."""
        return self in (Memory.HAPPENED, Memory.HELD)


class Code(str):
    """Text that the user wrote: a formula or a label."""

    is_code = True


Phrase = list[str]
"""Plain text and `Code`, which a page sets apart and escapes."""


@dataclass(frozen=True, eq=False)
class Kind(ABC):
    """One term as the package's own code sees it: its quantity, its options and its declarations."""

    quantity: Quantity
    discount: float = 1.0
    theta: float = 0.0

    @property
    @abstractmethod
    def expectation(self) -> Expectation:
        """How the term is evaluated."""

    @property
    @abstractmethod
    def memory(self) -> Memory:
        """How the term is remembered."""

    @abstractmethod
    def tabulate(self, tabulator: Tabulator) -> Tabulated:
        """The steps and the final value of the path total, on the tabulator's model."""

    @abstractmethod
    def on_paths(self, totals: np.ndarray, sign: float) -> np.ndarray:
        """What the term comes to on single paths, given their totals Z. Simulation reports these."""

    @abstractmethod
    def words(self) -> Phrase:
        """What the term measures."""

    @property
    def is_probability(self) -> bool:
        """Whether every path comes to 0 or 1."""
        return self.as_written.memory.is_event

    def complement(self, table: Tabulated) -> Tabulated:
        """The table of 1 minus the term. A kind that can be a probability must give it."""
        raise table.unsupported("the complement")

    @property
    def as_written(self) -> Kind:
        """The kind of the user's own term, where a reduction has put this one in its place."""
        return self

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        """All that the term reads from the model, in the order written."""
        return (self.quantity,)

    @property
    def text(self) -> str:
        """The quantities, for people."""
        return ", ".join(map(text_of, self.quantities))

    def check_direction(self, direction: float) -> None:
        """Raise if the term cannot be pushed down (1) or up (-1). Most terms can go both ways."""
        return

    @property
    def options_text(self) -> str:
        """The options, as they follow the quantity in a formula."""
        return f", discount={self.discount:.12g}" if self.discount != 1 else ""

    @property
    def identity(self) -> tuple[object, ...]:
        """Terms that agree on this have the same table, which is then computed once."""
        sources = (it if isinstance(it, str) else id(it) for it in self.quantities)
        return type(self), *sources, self.discount, self.theta


def text_of(quantity: Quantity) -> str:
    """A quantity, for people."""
    return f"<array {quantity.shape}>" if isinstance(quantity, np.ndarray) else str(quantity)
