"""Array tools for exploring a model: ragged ranges, numbering of keys, and growth."""

from __future__ import annotations

import numpy as np

_MOST_SLOTS = 1 << 25


def spans(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges `starts[k] : starts[k] + lengths[k]`, end to end."""
    lengths = lengths.astype(np.int64, copy=False)
    positions = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    positions += np.arange(len(positions))
    return positions


class Numbering:
    """Numbers keys 0, 1, 2, ... as they are met: in a table if they lie below `span`, else by search."""

    def __init__(self, span: int | None = None) -> None:
        self.size = 0
        self._slots = np.full(span, -1, np.int32) if span is not None and span <= _MOST_SLOTS else None
        self._keys, self._numbers = np.array([np.iinfo(np.int64).max]), np.array([-1], np.int32)

    def __call__(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of each key, and a position in `keys` for each number that is new."""
        if self._slots is not None:
            new = np.flatnonzero(self._slots[keys] < 0)
            self._slots[keys[new]] = new  # of equal keys one wins, which spares a sort
            new = new[self._slots[keys[new]] == new]
            self._slots[keys[new]] = self._next(len(new))
            return self._slots[keys], new
        distinct, inverse = np.unique(keys, return_inverse=True)
        place = np.searchsorted(self._keys, distinct)
        numbers, new = self._numbers[place], np.flatnonzero(self._keys[place] != distinct)
        numbers[new] = self._next(len(new))
        self._keys = np.insert(self._keys, place[new], distinct[new])
        self._numbers = np.insert(self._numbers, place[new], numbers[new])
        somewhere = np.empty(len(distinct), np.int64)
        somewhere[inverse] = np.arange(len(keys))
        return numbers[inverse], somewhere[new]

    def _next(self, count: int) -> np.ndarray:
        self.size += count
        return np.arange(self.size - count, self.size, dtype=np.int32)


def grown(values: np.ndarray, size: int) -> np.ndarray:
    """The array, padded with zeros to at least `size` columns. It doubles, so that growing stays cheap."""
    held = values.shape[-1]
    if size <= held:
        return values
    grown = np.zeros((*values.shape[:-1], max(size, 2 * held)), values.dtype)
    grown[..., :held] = values
    return grown
