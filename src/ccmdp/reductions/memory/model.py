"""The model on the states that a walk found, and the user's terms carried over to it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.build import pointers
from ...model.errors import ModelError, require_memory
from ...model.indexed_mdp import IndexedMDP
from ...model.labels import Coded, Values
from ...model.mdp import MDP
from ...model.stage import STAY, Column, Level, Stage
from ...model.tabulate import OfTotals, Race, Tabulated
from ...model.terms import Memory
from .arrays import spans
from .labels import LARGEST_LOG, Held, MemoryLabels
from .walk import Kind, Walk


class IndexedMemoryMDP(IndexedMDP):
    """A model whose states are `MemoryLabels`. It holds only the states reached within its own horizon."""

    states: MemoryLabels

    def _check_coverage(self) -> None:
        """The walk gave transitions to every state at every epoch that can reach it."""

    def with_horizon(self, horizon: int) -> IndexedMDP:
        raise ModelError("a model with memory is built for one horizon. Change it before `with_memory`.")


class MemoryMDP(MDP):
    """The class of a model with memory in pickles of version 0.1."""

    _indexed_type = IndexedMemoryMDP


class _Origins(NamedTuple):
    """For each state, pair and outcome of a stage, the user's own that it copies. -1 is a self-loop."""

    states: np.ndarray
    pairs: np.ndarray
    outcomes: np.ndarray


class Augmented:
    """A walk's states, ordered by memory and then as the user's are, with a stage for each kind of epoch."""

    def __init__(self, walk: Walk, products: Mapping[str, Tabulated]) -> None:
        self._walk, base = walk, walk.mdp
        columns = {table: self._column(table) for table in products.values()}
        self._order = np.lexsort([walk.states[0], *reversed(columns.values())])
        self._rank = np.empty(walk.size, np.uint32)
        self._rank[self._order] = np.arange(walk.size)
        self._origin = walk.states[0, self._order]
        self._held = {table: column[self._order] for table, column in columns.items()}

        changes = np.ones(walk.size, bool)
        changes[1:] = np.any([held[1:] != held[:-1] for held in self._held.values()], axis=0)
        memories = [
            Held(name, self._held[table][changes], table.kind.memory) for name, table in products.items()
        ]
        labels = MemoryLabels(base.states, self._origin, memories, np.cumsum(changes) - 1)
        stages, self._origins = zip(*map(self._stage, walk.kinds), strict=True)
        start = np.zeros(walk.size)
        start[self._rank[walk.start]] = base.start[base.start > 0]
        usual = int(np.bincount(walk.kind_of).argmax())
        self.mdp = IndexedMemoryMDP(
            base.horizon,
            labels,
            base.actions,
            stages,
            start,
            base.terminal[self._origin],
            {t: kind for t, kind in enumerate(walk.kind_of.tolist()) if kind != usual},
            usual,
            {name: values[self._origin] for name, values in base.attributes.items()},
            base.source,
            data=tuple(table.on_states(self._origin) for table in base.data),
        )

    def remembers(self, table: Tabulated) -> bool:
        """Whether the states hold this product."""
        return table in self._held

    def carried(self, table: Tabulated) -> Tabulated:
        """A term as it is, on every copy of the states."""
        if isinstance(table, Race):
            goal = self.carried(table.goal)
            shape = {name: getattr(goal, name) for name in ("mdp", "tables", "table_of", "final")}
            return replace(table, **shape, goal=goal, safe=self.carried(table.safe))
        kinds = self._walk.kind_of
        uses, table_of = np.unique([kinds, table.table_of], axis=1, return_inverse=True)
        size = sum(self._origins[kind][table.level].size for kind in uses[0])
        require_memory(8.0 * size, f"{table.term} on the model with memory")
        # An event or an `each` of the state alone counts in a state with no rows too, while a sum adds 0.
        tested = table.level == Level.STATE and table.final is not None and not table.additive
        tables = tuple(
            table.tables[k][self._origin]
            if tested
            else _copied(table.tables[k], self._origins[kind][table.level], 0)
            for kind, k in uses.T
        )
        final = None if table.final is None else table.final[self._origin]
        carried = replace(table, mdp=self.mdp, tables=tables, table_of=table_of.ravel(), final=final)
        if not isinstance(carried, OfTotals):
            return carried
        origins = (self._origins[k][table.level] if table.level else self._origin for k in kinds)
        formula = replace(carried.formula, origins=(*origins, self._origin))
        return replace(
            carried, formula=formula, addends={n: self.carried(it) for n, it in carried.addends.items()}
        )

    def last_values(self, table: Tabulated) -> np.ndarray:
        """What a remembered product comes to on a path that ends in each state; for Entropic, its total."""
        held = self._held[table]
        if held.dtype == bool:
            return (held == (table.kind.memory is Memory.HAPPENED)).astype(np.float64)
        ends = held[self._rank[self._walk.last]]
        held = np.clip(held, ends.min(), ends.max())  # no path ends in the others, and they may be far out
        if table.kind.memory is Memory.TOTAL:
            return held
        if ends.max() > LARGEST_LOG:
            raise ModelError(
                f"{table.term} reaches exp({ends.max():.6g}) on some path, which is too large "
                "for a sum over paths. Scale the factors down, or use entropic."
            )
        return table.sign * np.exp(held)

    def _column(self, table: Tabulated) -> np.ndarray:
        """What each of the walk's states holds of a product: whether its event came about, or its total."""
        walk = self._walk
        for k, totals in enumerate(walk.totals):
            if totals.table is table:
                return totals.values[walk.states[2 + k]]
        return (walk.states[1] >> walk.events.index(table) & 1).astype(bool)

    def _stage(self, kind: Kind) -> tuple[Stage, _Origins]:
        base, origin = self._walk.mdp.stage(kind.t), self._origin
        kind.make_room(self._walk.size)
        live = kind.explored[self._order]
        widths = np.where(live, np.diff(base.state_ptr)[origin], 1)
        pairs = spans(base.state_ptr[origin], widths)
        state_ptr = pointers(widths)
        pairs[state_ptr[:-1][~live]] = -1
        lengths = _copied(np.diff(base.pair_ptr), pairs, 1)
        outcomes = spans(base.pair_ptr[pairs], lengths)
        pair_ptr = pointers(lengths)
        firsts = pair_ptr[state_ptr]
        outcomes[firsts[:-1][~live]] = -1
        next_state = np.empty(len(outcomes), np.uint32)
        next_state[firsts[:-1][~live]] = np.flatnonzero(~live)
        next_state[outcomes >= 0] = self._rank[kind.targets(self._order[live], np.diff(firsts)[live])]
        origins = _Origins(np.where(live, origin, -1), pairs, outcomes)
        stage = Stage(
            state_ptr=state_ptr,
            action=_copied(base.action, pairs, STAY),
            pair_ptr=pair_ptr,
            next_state=next_state,
            probability=_copied(base.probability, outcomes, 1.0),
            columns={
                name: Column(column.level, _copied_column(column.values, origins[column.level]))
                for name, column in base.columns.items()
            },
            rows=None if base.rows is None else _copied(base.rows, outcomes, 0),
        )
        return stage, origins


def _copied(values: np.ndarray, origins: np.ndarray, filler: float) -> np.ndarray:
    """The values at some positions, where -1 takes the filler."""
    return np.append(values, np.array(filler, values.dtype))[origins]


def _copied_column(values: Values, origins: np.ndarray) -> Values:
    if isinstance(values, Coded):
        return Coded(values.labels, _copied(values.codes, origins, -1))
    return _copied(values, origins, 0)
