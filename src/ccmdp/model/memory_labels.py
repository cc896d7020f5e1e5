"""The states of a model with memory: the user's state, and what is remembered of each product."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .labels import Labels

_SEPARATOR = " | "
_BEFORE_A_PRODUCT = re.compile(re.escape(_SEPARATOR) + r"(?=(?:ever|always|prod|entropic)\()")


class Remembered(tuple[Any, ...]):
    """`(state, value, ...)`, one value for each product. Files hold its text: `4 | ever(state > 4): no`."""

    recollection: str

    def __str__(self) -> str:
        return f"{self[0]}{_SEPARATOR}{self.recollection}"


class MemoryLabels(Labels):
    """Labels held as positions. They become objects only if asked for, which a solve never does."""

    def __init__(
        self,
        original: Labels,
        origin: np.ndarray,
        names: Sequence[str],
        memories: Sequence[np.ndarray],
        memory: np.ndarray,
    ) -> None:
        self.original, self.origin = original, origin  # the user's states, and the position of each label's
        self.names = tuple(names)  # of the products
        self.memories = tuple(memories)  # for each product, its value in each distinct memory
        self.memory = memory  # which of those memories each label has

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        states = list(self.original)
        memories = list(zip(*(column.tolist() for column in self.memories), strict=True))
        texts = [self._text(memory) for memory in memories]
        pairs = zip(self.origin.tolist(), self.memory.tolist(), strict=True)
        return np.fromiter((_label(states[x], memories[m], texts[m]) for x, m in pairs), object, len(self))

    def __len__(self) -> int:
        return len(self.origin)

    def __getitem__(self, position: Any) -> Any:
        if not isinstance(position, int | np.integer):
            return self.values[position]
        memory = self._memory_at(int(position))
        return _label(self.original[self.origin[position]], memory, self._text(memory))

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("original", "origin", "names", "memories", "memory")}

    @property
    def whole(self) -> bool:
        return False

    def same_as(self, other: Labels) -> bool:
        if not isinstance(other, MemoryLabels):
            return len(self) == len(other) and super().same_as(other)
        mine, theirs = ((labels.origin, labels.memory, *labels.memories) for labels in (self, other))
        alike = self.names == other.names and self.original.same_as(other.original)
        return self is other or (alike and all(map(np.array_equal, mine, theirs)))

    def recollection(self, position: int) -> str:
        """What one label remembers, in words."""
        return self._text(self._memory_at(position))

    def _memory_at(self, position: int) -> tuple[Any, ...]:
        return tuple(column.item(self.memory[position]) for column in self.memories)

    def _text(self, memory: tuple[Any, ...]) -> str:
        words = (("no", "yes")[v] if isinstance(v, bool) else str(v).removesuffix(".0") for v in memory)
        return _SEPARATOR.join(f"{name}: {word}" for name, word in zip(self.names, words, strict=True))


def _label(state: Hashable, memory: tuple[Any, ...], recollection: str) -> Remembered:
    label = Remembered((state, *memory))
    label.recollection = recollection
    return label


def read_label(text: str) -> tuple[str, dict[str, str]]:
    """The state, and the value of each product by name, that the text of a label spells."""
    state, *parts = _BEFORE_A_PRODUCT.split(text)
    return state, {name: value for name, _, value in (part.rpartition(": ") for part in parts)}
