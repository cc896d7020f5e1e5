"""The states of a model with memory: the user's state, and what is remembered of each product."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal
from functools import cached_property
from typing import Any

import numpy as np

from ...model.labels import MEMORY_SEPARATOR, Labels
from ...model.terms import TERMS, Memory

LARGEST_LOG = 700.0  # exp of it, and of its negative, are ordinary doubles

_BEFORE_A_PRODUCT = re.compile(re.escape(MEMORY_SEPARATOR) + rf"(?=(?:{'|'.join(TERMS)})\()")
_MEMORY_OF_CLASS = {
    "Ever": Memory.HAPPENED,
    "Always": Memory.HELD,
    "Product": Memory.PRODUCT,
    "Entropic": Memory.TOTAL,
}


class Remembered(tuple[Any, ...]):
    """`(state, value, ...)`, one value for each product. Files hold its text: `4 | ever(state > 4): no`."""

    recollection: str

    def __str__(self) -> str:
        return f"{self[0]}{MEMORY_SEPARATOR}{self.recollection}"


@dataclass(frozen=True, eq=False)
class Held:
    """One product in each distinct memory: whether its event came about, log |Π v|, or an entropic Σ v."""

    name: str
    values: np.ndarray
    memory: Memory

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "kind" in state:  # version 0.1 held the term's class
            state["memory"] = _MEMORY_OF_CLASS[state.pop("kind").__name__]
        self.__dict__.update(state)

    @cached_property
    def shown(self) -> np.ndarray:
        """What labels say. Numbers are rounded, but never so far that two of them become one."""
        if self.values.dtype == bool:
            return self.values == (self.memory is Memory.HAPPENED)
        distinct, which = np.unique(self.values, return_inverse=True)
        for digits in (10, 13, 17):
            numbers = [self._rounded(total, digits) for total in distinct.tolist()]
            if len(set(numbers)) == len(numbers):
                break
        return np.array(numbers, object)[which]

    def _rounded(self, total: float, digits: int) -> float | Decimal:
        if self.memory is Memory.TOTAL:
            return float(f"{total:.{digits}g}")
        if LARGEST_LOG < abs(total) < math.inf:
            return Context(digits, Emin=MIN_EMIN, Emax=MAX_EMAX, traps=[]).exp(Decimal(total))
        return float(f"{math.exp(total):.{digits}g}")


class MemoryLabels(Labels):
    """Labels held as positions. They become objects only if asked for, which a solve never does."""

    def __init__(
        self, original: Labels, origin: np.ndarray, memories: Sequence[Held], memory: np.ndarray
    ) -> None:
        self.original, self.origin = original, origin  # the user's states, and the position of each label's
        self.memories, self.memory = memories, memory  # the distinct memories, and which each label has

    @property
    def names(self) -> list[str]:
        """The products that are remembered."""
        return [held.name for held in self.memories]

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        states = list(self.original)
        memories = list(zip(*(held.shown.tolist() for held in self.memories), strict=True))
        texts = [self._text(memory) for memory in memories]
        pairs = zip(self.origin.tolist(), self.memory.tolist(), strict=True)
        return np.fromiter((_label(states[x], memories[m], texts[m]) for x, m in pairs), object, len(self))

    @cached_property
    def variables(self) -> dict[str, np.ndarray]:  # type: ignore[override]
        return {name: values[self.origin] for name, values in self.original.variables.items()}

    def __len__(self) -> int:
        return len(self.origin)

    def __getitem__(self, position: Any) -> Any:
        if not isinstance(position, int | np.integer):
            return self.values[position]
        memory = self._memory_at(int(position))
        return _label(self.original[self.origin[position]], memory, self._text(memory))

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("original", "origin", "memories", "memory")}

    @property
    def whole(self) -> bool:
        return False

    def same_as(self, other: Labels) -> bool:
        if not isinstance(other, MemoryLabels):
            return len(self) == len(other) and super().same_as(other)
        mine, theirs = (
            [it.origin, it.memory, *(held.values for held in it.memories)] for it in (self, other)
        )
        alike = self.names == other.names and self.original.same_as(other.original)
        return self is other or (alike and all(map(np.array_equal, mine, theirs)))

    def recollection(self, position: int) -> str:
        """What one label remembers, in words."""
        return self._text(self._memory_at(position))

    def _memory_at(self, position: int) -> tuple[Any, ...]:
        return tuple(held.shown.item(self.memory[position]) for held in self.memories)

    def _text(self, memory: tuple[Any, ...]) -> str:
        words = (("no", "yes")[v] if isinstance(v, bool) else str(v).removesuffix(".0") for v in memory)
        return MEMORY_SEPARATOR.join(f"{name}: {word}" for name, word in zip(self.names, words, strict=True))


def _label(state: Hashable, memory: tuple[Any, ...], recollection: str) -> Remembered:
    label = Remembered((state, *memory))
    label.recollection = recollection
    return label


def read_label(text: str) -> tuple[str, dict[str, str]]:
    """The state, and the value of each product by name, that the text of a label spells."""
    state, *parts = _BEFORE_A_PRODUCT.split(text)
    return state, {name: value for name, _, value in (part.rpartition(": ") for part in parts)}
