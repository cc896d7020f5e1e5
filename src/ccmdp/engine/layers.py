"""Terms as recursions over the model, one layer each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from ..model.indexed_mdp import IndexedMDP
from ..model.stage import Level
from ..model.tabulate import Tabulated


@dataclass(frozen=True, eq=False)
class SumLayer:
    """Σ coefficient · term, over additive terms with the same weights:  V = weights[t] · r + Σ p V'."""

    mdp: IndexedMDP
    parts: Sequence[tuple[float, Tabulated]]
    weights: np.ndarray

    @property
    def keys(self) -> list[np.ndarray]:
        """Epochs that agree on these, and on the stage, have the same data."""
        return [table.table_of for _, table in self.parts]

    def rewards(self, t: int) -> np.ndarray:
        """r of each pair, before the epoch's weight."""
        stage = self.mdp.stage(t)
        means = [(c, stage.expected(table.tables[table.table_of[t]], table.level)) for c, table in self.parts]
        if len(means) == 1 and means[0][0] == 1:
            return means[0][1]
        return sum((c * mean for c, mean in means), np.zeros(len(stage.action)))

    def final(self) -> np.ndarray:
        """V_T."""
        finals = (c * table.final for c, table in self.parts if table.final is not None)
        return sum(finals, np.zeros(len(self.mdp.states)))


def sum_layers(mdp: IndexedMDP, parts: Sequence[tuple[float, Tabulated]]) -> list[SumLayer]:
    """One layer for each sequence of weights among some additive terms."""
    merged: dict[Tabulated, float] = {}  # first, so that a term that cancels takes no digits from the rest
    for coefficient, table in parts:
        merged[table] = merged.get(table, 0.0) + coefficient
    groups: dict[bytes, list[tuple[float, Tabulated]]] = {}
    for table, coefficient in merged.items():
        groups.setdefault(table.weights.tobytes(), []).append((coefficient, table))
    return [SumLayer(mdp, group, group[0][1].weights) for group in groups.values()]


class Form(Enum):
    """How a product's layer holds its value."""

    SCALED = "E Π f, with each epoch's factors divided by a constant"
    FIRST_ENTRY = "1 − E Π f for factors of 0 and 1, as a sum of the chances of meeting the first 0"
    LOG = "log E Π f"


@dataclass(frozen=True, eq=False)
class Factors:
    """The factors f = exp(weights[t] · logs) of a product."""

    table: Tabulated

    @cached_property
    def _narrowed(self) -> tuple[Level, list[np.ndarray]]:
        """The tables for each pair, unless some pair's outcomes differ."""
        table = self.table
        epochs = np.unique(table.table_of, return_index=True)[1]
        tables = [(table.mdp.stage(t), table.tables[table.table_of[t]]) for t in epochs]
        if table.level < Level.OUTCOME:
            return Level.PAIR, [stage.spread(logs, table.level, Level.PAIR) for stage, logs in tables]
        firsts = [logs[stage.pair_ptr[:-1]] for stage, logs in tables]
        for (stage, logs), first in zip(tables, firsts, strict=True):
            if not np.array_equal(stage.spread(first, Level.PAIR, Level.OUTCOME), logs):
                return Level.OUTCOME, list(table.tables)
        return Level.PAIR, firsts

    @property
    def level(self) -> Level:
        """PAIR or OUTCOME."""
        return self._narrowed[0]

    def logs(self, t: int, level: Level) -> np.ndarray:
        """Epoch t's logarithms, before its weight, at this level or a finer one."""
        return self.table.mdp.stage(t).spread(self._narrowed[1][self.table.table_of[t]], self.level, level)

    def final(self) -> np.ndarray:
        """The logarithm of the last state's factor."""
        return np.zeros(len(self.table.mdp.states)) if self.table.final is None else self.table.final

    @cached_property
    def extremes(self) -> np.ndarray:
        """(T, 2): the least and the greatest logarithm of a factor other than 0."""
        finite = [logs[logs > -np.inf] for logs in self.table.tables]
        ends = np.array([(logs.min(), logs.max()) if len(logs) else (0.0, 0.0) for logs in finite])
        return np.sort(ends[self.table.table_of] * self.table.weights[:, None], axis=1)

    @property
    def indicator(self) -> bool:
        """Whether every factor is 0 or 1."""
        return not self.extremes.any()

    @cached_property
    def vanishes(self) -> bool:
        """Whether some factor is 0."""
        return any(logs.min() == -np.inf for logs in (*self.table.tables, self.final()))

    @property
    def outgrows_its_chance(self) -> bool:
        """Whether large factors could make up for a chance, of escaping every 0, that underflows."""
        return self.vanishes and self.extremes[:, 1].sum() > 100

    def same_as(self, other: Factors) -> bool:
        """Whether both have the same factors, however they were written."""
        mine, theirs = self.table, other.table
        return mine is theirs or (
            np.array_equal(self.extremes, other.extremes)
            and np.array_equal(mine.weights, theirs.weights)
            and np.array_equal(mine.table_of, theirs.table_of)
            and np.array_equal(self.final(), other.final())
            and self.level == other.level
            and all(map(np.array_equal, self._narrowed[1], other._narrowed[1]))
        )
