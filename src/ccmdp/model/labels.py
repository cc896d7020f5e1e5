"""The user's names for states, actions and text values, and their positions."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .errors import ModelError, suggestion


class Labels(Sequence[Any]):
    """Distinct labels in a fixed order. Whole numbers stay in an array, so a million of them cost little."""

    def __init__(self, labels: Iterable[Hashable]) -> None:
        if isinstance(labels, range):
            labels = np.arange(labels.start, labels.stop, labels.step)
        if isinstance(labels, np.ndarray) and labels.dtype.kind in "iu":
            self.values: np.ndarray = labels.astype(np.int64)
            return
        items = [item.item() if isinstance(item, np.generic) else item for item in labels]
        whole = all(type(item) is int and abs(item) < 2**63 for item in items)
        self.values = np.fromiter(items, np.int64 if whole else object, len(items))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, position: Any) -> Any:
        label = self.values[position]
        return label.item() if isinstance(label, np.generic) else label

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values.tolist())

    def __getstate__(self) -> dict[str, Any]:
        return {"values": self.values}

    @property
    def whole(self) -> bool:
        """Whether every label is an integer."""
        return self.values.dtype != object

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self)}

    @cached_property
    def _positions_by_text(self) -> dict[str, int]:
        return {str(label): position for position, label in enumerate(self)}

    def find(self, label: Any) -> int | None:
        """The position of a label. Files and flags hold text, so "3" finds 3 and "(0, 1)" finds (0, 1)."""
        if isinstance(label, np.generic):
            label = label.item()
        if self.whole and type(label) is int and 0 <= label < len(self) and self.values[label] == label:
            return label
        if isinstance(label, Hashable) and label in self._positions:
            return self._positions[label]
        if isinstance(label, float) and label.is_integer():
            label = int(label)
        return self._positions_by_text.get(str(label))

    def locate(self, label: Any, what: str) -> int:
        """The position of a label, or an error that calls it a `what` and names the nearest one."""
        position = self.find(label)
        if position is None:
            raise ModelError(f"there is no {what} {label!r}. {suggestion(label, self)}")
        return position

    def positions_in(self, other: Labels) -> np.ndarray:
        """The position in `other` of each of these labels, or -1."""
        if self.same_as(other):
            return np.arange(len(self))
        found = (other.find(label) for label in self)
        return np.fromiter((-1 if position is None else position for position in found), np.int64, len(self))

    def same_as(self, other: Labels) -> bool:
        """Whether both hold the same labels in the same order."""
        if self.whole and other.whole:
            return self is other or np.array_equal(self.values, other.values)
        return self is other or list(self) == list(other)


@dataclass(frozen=True, eq=False)
class Coded:
    """An array of labels, held as positions. The code -1 is an empty cell."""

    labels: Labels
    codes: np.ndarray

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: Any) -> Coded:
        return Coded(self.labels, self.codes[index])

    def decoded(self) -> np.ndarray:
        """The labels themselves."""
        return self.labels.values[self.codes]


Values = np.ndarray | Coded
"""A column or an attribute: float64 with NaN for an empty cell, or text."""
