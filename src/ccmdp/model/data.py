"""A table that is joined to a model by some of time, state, action and next state.

It is looked up when a formula reads it, and never copied onto the transitions, so prices by hour take as much
memory as their own file.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .labels import Coded, Values
from .stage import Level

LEVELS = {"state": Level.STATE, "action": Level.PAIR, "next_state": Level.OUTCOME}
"""The keys other than time, and the coarsest level at which each is known."""


@dataclass(frozen=True, eq=False)
class Data:
    """Columns with at most one row for each combination of the keys."""

    source: str  # for messages
    sizes: Mapping[str, int]  # the number of labels of each key other than time
    times: np.ndarray | None  # the rising epochs that have rows of their own, if time is a key
    keys: (
        np.ndarray
    )  # rising: each row's rank in `times` from 1, or 0 for every epoch, and then its positions
    columns: Mapping[str, Values]
    origin: np.ndarray | None = None  # on a model with memory, the user's state behind each state

    @property
    def by(self) -> list[str]:
        """The names of the keys."""
        return ["time"] * (self.times is not None) + list(self.sizes)

    @property
    def level(self) -> Level:
        """The coarsest level at which the columns have a value."""
        return max((LEVELS[key] for key in self.sizes), default=Level.STATE)

    def on_states(self, origin: np.ndarray) -> Data:
        """The same table for a model whose states are copies of these."""
        return replace(self, origin=origin if self.origin is None else self.origin[origin])

    def at(self, name: str, t: Any, positions: Mapping[str, np.ndarray]) -> Values:
        """A column at one epoch or several, for the positions of each key. It is empty where no row fits."""
        key, known, span = np.zeros(1, np.int64), np.ones(1, bool), 1
        for part, size in self.sizes.items():
            codes = positions[part]
            if self.origin is not None and part != "action":
                codes = self.origin[codes]
            key, known, span = key * size + codes, known & (codes >= 0), span * size
        row = _found(self.keys, key)
        if self.times is not None:
            own = _found(self.keys, (_found(self.times, t) + 1) * span + key)
            row = np.where(own < 0, row, own)
        values, missing = self.columns[name], (row < 0) | ~known
        if isinstance(values, Coded):
            return Coded(values.labels, np.where(missing, -1, values.codes[row]))
        return np.where(missing, np.nan, values[row])

    def gap(self, name: str) -> str:
        """What to say where a column that is in use has no value."""
        mend = "Add its row, or fill it in."
        if self.times is not None and len(self.times):
            mend = f"Its times run from {self.times[0]} to {self.times[-1]}. {mend}"
            if self.times[0] > 0:
                mend += f" If it counts from {self.times[0]}, say so with --time time={self.times[0]}."
        return f"{self.source} has no finite value of {name!r} for this {' and '.join(self.by)}. {mend}"


def _found(rising: np.ndarray, wanted: Any) -> np.ndarray:
    """The position of each wanted number, or -1."""
    if not len(rising):
        return np.full(np.shape(wanted), -1)
    at = np.minimum(np.searchsorted(rising, wanted), len(rising) - 1)
    return np.where(rising[at] == wanted, at, -1)
