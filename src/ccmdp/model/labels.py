"""The user's names for states, actions and text values, and their positions."""

from __future__ import annotations

import copy
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from .errors import ModelError, suggestion

TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
"""The words that stand for numbers in a column."""

MEMORY_SEPARATOR = " | "
"""What stands between a state and what is remembered in it, in the text of a label."""

_NUMERAL = re.compile(r"-?\d{1,30}(?:\.\d+|,\d\d?|,\d{4,})?(?:e-\d+)?", re.ASCII)


class Labels(Sequence[Any]):
    """Distinct labels in a fixed order. Whole numbers stay in an array, so a million of them cost little."""

    variables: Mapping[str, np.ndarray] = MappingProxyType({})
    """Where the labels only number the states, as a model checker does, the variables that they stand for."""

    partial = False
    """Whether these are only the states that the horizon reaches, of a model that has others."""

    def __init__(self, labels: Iterable[Hashable]) -> None:
        if isinstance(labels, range):
            labels = np.arange(labels.start, labels.stop, labels.step)
        if isinstance(labels, np.ndarray) and labels.dtype.kind in "iu":
            self.values: np.ndarray = labels.astype(np.int64)
            return
        items = [label if type(label) is str else native(label) for label in labels]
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
        return {name: vars(self)[name] for name in ("values", "variables", "partial") if name in vars(self)}

    def with_variables(self, variables: Mapping[str, np.ndarray], *, partial: bool = False) -> Labels:
        """These labels as the numbers of states that have some variables."""
        labels = copy.copy(self)
        labels.variables, labels.partial = dict(variables), partial
        return labels

    def valuation(self, position: Any) -> str:
        """The variables of one state, as in "x=1, sent=true"."""
        return ", ".join(f"{name}={str(values[position]).lower()}" for name, values in self.variables.items())

    def shown(self, position: Any, spell: Callable[[Any], str] = str) -> str:
        """A label for people to read, with its variables if it has any: "3 (x=1, sent=true)"."""
        return spell(self[position]) + (f" ({self.valuation(position)})" if self.variables else "")

    def variable_columns(self) -> dict[str, np.ndarray]:
        """The variables as the columns of a table, under the names that formulas use."""
        return {f"state.{name}": values * 1 for name, values in self.variables.items()}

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

    @cached_property
    def _positions_by_gist(self) -> dict[Hashable, int]:
        gists = [_gist(label) for label in self]
        counts = Counter(gists)
        return {gist: position for position, gist in enumerate(gists) if counts[gist] == 1}

    def find(self, label: Any) -> int | None:
        """The position of a label. Files and flags hold text, so "3" finds 3 and "(0, 1)" finds (0, 1).

        Failing that, it is the only label that a spreadsheet would take for the same: 0.5 finds "0.50".
        A state with variables is also found by a mapping that gives their values.
        """
        if self.variables and isinstance(label, Mapping):
            known = label.keys() <= self.variables.keys()
            matches = [self.variables[name] == value for name, value in label.items()] if known else []
            found = np.flatnonzero(np.all(matches, axis=0)) if matches else np.arange(0)
            return int(found[0]) if len(found) == 1 else None
        position = self._find_exactly(label)
        return self._positions_by_gist.get(_gist(label)) if position is None else position

    def _find_exactly(self, label: Any) -> int | None:
        label = native(label)
        if self.whole and type(label) is int and 0 <= label < len(self) and self.values[label] == label:
            return label
        try:
            return self._positions[label]
        except (KeyError, TypeError):
            if isinstance(label, float) and label.is_integer():
                label = int(label)
            return self._positions_by_text.get(str(label))

    def locate(self, label: Any, what: str) -> int:
        """The position of a label, or an error that calls it a `what` and names the nearest one."""
        position = self.find(label)
        if position is None:
            raise ModelError(f"there is no {what} {native(label)!r}. {self.hint(label)}")
        return position

    def hint(self, label: Any) -> str:
        """A sentence that leads from an unknown label to the known ones."""
        if self.variables and isinstance(label, Mapping):
            return f"Give values of {', '.join(self.variables)} that exactly one state has."
        if self.partial:
            return "Only the states that the horizon can reach were built."
        if self.whole and len(self) > 2:
            return f"They are whole numbers from {self.values.min()} to {self.values.max()}."
        return suggestion(label, self)

    def positions_in(self, other: Labels) -> np.ndarray:
        """Each label's position in `other`, or -1. Variables outrank numbers, which can change."""
        if self.same_as(other):
            return np.arange(len(self))
        if self.variables and self.variables.keys() == other.variables.keys():
            mine, theirs = (labels._positions_by_variables(list(self.variables)) for labels in (self, other))
            if len(mine) == len(self) and len(theirs) == len(other):
                return np.fromiter((theirs.get(key, -1) for key in mine), np.int64, len(self))
        if self.whole and other.whole and len(other):
            order = np.argsort(other.values)
            at = order[np.minimum(np.searchsorted(other.values, self.values, sorter=order), len(other) - 1)]
            return np.where(other.values[at] == self.values, at, -1)
        found = [other._find_exactly(label) for label in self]
        taken = set(found)
        for gist, k in self._positions_by_gist.items() if None in taken else ():
            if found[k] is None and other._positions_by_gist.get(gist) not in taken:
                found[k] = other._positions_by_gist[gist]
        return np.array([-1 if position is None else position for position in found], np.int64)

    def _positions_by_variables(self, names: list[str]) -> dict[Hashable, int]:
        memories = [""] * len(self) if self.whole else [str(x).partition(MEMORY_SEPARATOR)[2] for x in self]
        keys = zip(memories, *(self.variables[name].tolist() for name in names), strict=True)
        return {key: position for position, key in enumerate(keys)}

    def same_as(self, other: Labels) -> bool:
        """Whether both hold the same labels in the same order, and agree on any variables that both have."""
        shared = () if self is other else self.variables.keys() & other.variables.keys()
        if not all(np.array_equal(self.variables[name], other.variables[name]) for name in shared):
            return False
        if self.whole and other.whole:
            return self is other or np.array_equal(self.values, other.values)
        return self is other or list(self) == list(other)


def native(label: Any) -> Any:
    """A label with Python's numbers in place of NumPy's, which print differently inside a tuple."""
    if type(label) is tuple:
        return tuple(map(native, label))
    return label.item() if isinstance(label, np.generic) else label


def _gist(label: Any) -> Hashable:
    text = unicodedata.normalize("NFC", str(label).strip().replace("\xa0", " "))
    if _NUMERAL.fullmatch(text):
        return int(text) if text.lstrip("-").isdigit() else float(text.replace(",", "."))
    return text.title() if text in ("TRUE", "FALSE") else text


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


def coded(items: Sequence[Any]) -> Coded:
    """Labels as positions, with None as empty. Numbers are sorted, and others keep their first appearance."""
    distinct = [item for item in dict.fromkeys(items) if item is not None]
    if all(type(item) in (int, float) for item in distinct):
        distinct.sort()
    positions = {None: -1} | {item: position for position, item in enumerate(distinct)}
    return Coded(Labels(distinct), np.fromiter(map(positions.__getitem__, items), np.int64, len(items)))


def ranked(columns: Sequence[np.ndarray]) -> tuple[Labels, list[np.ndarray]]:
    """The sorted labels of some columns of integers, and each cell's position among them."""
    low, high = min(int(column.min()) for column in columns), max(int(column.max()) for column in columns)
    if high - low > 4 * len(columns[0]):
        labels = np.unique(np.concatenate(columns))
        return Labels(labels), [np.searchsorted(labels, column) for column in columns]
    offsets = [column - low if low else column for column in columns]
    present = np.zeros(high - low + 1, bool)
    for offset in offsets:
        present[offset] = True
    if not present.all():
        rank = np.cumsum(present) - 1
        offsets = [rank[offset] for offset in offsets]
    return Labels(np.flatnonzero(present) + low), offsets
