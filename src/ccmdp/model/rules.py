"""A policy by position, as the kernels read it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .stage import Menu

_ROOMY = 1 << 22


class Rules(NamedTuple):
    """One small integer for each (t, state), and the few randomized rules apart.

    `choice[t, x] >= 0` picks that one of the state's pairs. A negative entry c randomizes over the
    state's pairs with the probabilities `mix[-1 - c]`.
    """

    choice: np.ndarray  # (T, S) int32, or int8 where that matters
    mix: np.ndarray  # (randomized rules, most actions of a state) float64

    def widened(self) -> Rules:
        """A copy in the types that the solvers work with."""
        return Rules(np.array(self.choice, np.int32, order="C"), np.array(self.mix, np.float64, order="C"))

    def weights(self, t: int, menu: Menu) -> np.ndarray:
        """The probability d_t(a | x) of each of the menu's pairs."""
        weights = np.zeros(len(menu.action))
        choice, first = self.choice[t].astype(np.int64), menu.state_ptr[:-1].astype(np.int64)
        weights[(first + choice)[choice >= 0]] = 1.0
        mixed = np.flatnonzero(choice < 0)
        rule, offset = np.nonzero(mixes := self.mix[-1 - choice[mixed]])
        weights[first[mixed[rule]] + offset] = mixes[rule, offset]
        return weights


def choice_type(cells: int, largest: int) -> type:
    """Bytes for a large policy. A small one takes int32, so that the kernels need compiling only once."""
    return np.int8 if cells > _ROOMY and largest <= np.iinfo(np.int8).max else np.int32


def pure_rules(choice: np.ndarray) -> Rules:
    """Rules that never randomize."""
    return Rules(choice, np.zeros((0, 1)))


def rules_from_weights(menus: Iterable[Menu], weights: Iterable[np.ndarray]) -> Rules:
    """Rules in proportion to a weight for each pair at each epoch. A state with no weight takes its first."""
    choices, mixes, count = [], [], 0
    for menu, weight in zip(menus, weights, strict=True):
        first, widths = menu.state_ptr[:-1].astype(np.int64), np.diff(menu.state_ptr)
        used = np.flatnonzero(weight > 0)
        state = menu.pair_state()[used]
        offset = used - first[state]
        choice = np.zeros(len(first), np.int32)
        choice[state] = offset
        mixed = np.bincount(state, minlength=len(first)) > 1
        row = np.cumsum(mixed) - 1
        mix = np.zeros((int(mixed.sum()), int(widths.max())))
        within = mixed[state]
        mix[row[state[within]], offset[within]] = weight[used[within]]
        totals = mix.sum(axis=1, keepdims=True)
        # Weights that are probabilities already keep every bit, so that a saved policy reads back exactly.
        mixes.append(mix / np.where(np.abs(totals - 1) < 1e-14, 1.0, totals))
        choice[mixed] = -1 - count - row[mixed]
        choices.append(choice)
        count += len(mix)
    width = max(mix.shape[1] for mix in mixes)
    return Rules(
        np.array(choices), np.vstack([np.pad(mix, ((0, 0), (0, width - mix.shape[1]))) for mix in mixes])
    )
