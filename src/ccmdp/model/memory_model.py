"""The model on the states that a walk found, and the user's terms carried over to it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal
from typing import Any, NamedTuple

import numpy as np

from .build import pointers
from .errors import ModelError, require_memory
from .labels import Coded, Values
from .mdp import MDP
from .memory_labels import MemoryLabels
from .memory_walk import Kind, Walk, spans
from .stage import STAY, Column, Level, Stage
from .tabulate import Tabulated
from .terms import Entropic, Ever

_LARGEST_LOG = 700.0  # exp of it, and of its negative, are ordinary doubles


class MemoryMDP(MDP):
    """A model whose states are `MemoryLabels`. It holds only the states reached within its own horizon."""

    _states: MemoryLabels

    def _check_coverage(self) -> None:
        """The walk gave transitions to every state at every epoch that can reach it."""

    def _with_horizon(self, horizon: int) -> MDP:
        raise ModelError("a model with memory is built for one horizon. Change it before `with_memory`.")


class _Origins(NamedTuple):
    """For each state, pair and outcome of a stage, the user's own that it copies. -1 is a self-loop."""

    states: np.ndarray
    pairs: np.ndarray
    outcomes: np.ndarray


class Augmented:
    """A walk's states, ordered by memory and then as the user's are, with a stage for each kind of epoch."""

    def __init__(self, walk: Walk, names: Sequence[str], products: Sequence[Tabulated]) -> None:
        self._walk, base = walk, walk.mdp
        columns = [self._column(table) for table in products]
        self._order = np.lexsort([walk.states[0], *reversed(columns)])
        self._rank = np.empty(walk.size, np.uint32)
        self._rank[self._order] = np.arange(walk.size)
        self._origin = walk.states[0, self._order]
        self._held = {id(table): column[self._order] for table, column in zip(products, columns, strict=True)}

        changes = np.ones(walk.size, bool)
        changes[1:] = np.any([held[1:] != held[:-1] for held in self._held.values()], axis=0)
        memories = [_shown(table, self._held[id(table)][changes]) for table in products]
        labels = MemoryLabels(base._states, self._origin, names, memories, np.cumsum(changes) - 1)
        stages, self._origins = zip(*map(self._stage, walk.kinds), strict=True)
        start = np.zeros(walk.size)
        start[self._rank[walk.start]] = base._start[base._start > 0]
        usual = int(np.bincount(walk.kind_of).argmax())
        self.mdp = MemoryMDP(
            base.horizon,
            labels,
            base._actions,
            stages,
            start,
            base._terminal[self._origin],
            {t: kind for t, kind in enumerate(walk.kind_of.tolist()) if kind != usual},
            usual,
            {name: values[self._origin] for name, values in base._attributes.items()},
            base._source,
        )

    def remembers(self, table: Tabulated) -> bool:
        """Whether the states hold this product."""
        return id(table) in self._held

    def carried(self, table: Tabulated) -> Tabulated:
        """A term as it is, on every copy of the states."""
        kinds = self._walk.kind_of
        uses, table_of = np.unique([kinds, table.table_of], axis=1, return_inverse=True)
        size = sum(self._origins[kind][table.level].size for kind in uses[0])
        require_memory(8.0 * size, f"{table.term} on the model with memory")
        # A condition on the state is tested in a state with no rows too, while a sum adds 0 there.
        tested = table.level == Level.STATE and table.final is not None and not table.additive
        tables = tuple(
            table.tables[k][self._origin]
            if tested
            else _copied(table.tables[k], self._origins[kind][table.level], 0)
            for kind, k in uses.T
        )
        final = None if table.final is None else table.final[self._origin]
        return replace(table, mdp=self.mdp, tables=tables, table_of=table_of.ravel(), final=final)

    def last_values(self, table: Tabulated) -> np.ndarray:
        """What a remembered product comes to on a path that ends in each state; for Entropic, its log."""
        held = self._held[id(table)]
        if held.dtype == bool:
            return (held == isinstance(table.term, Ever)).astype(np.float64)
        if isinstance(table.term, Entropic):
            return table.term.theta * held
        ends = self._rank[self._walk.last]
        if held[ends].max() > _LARGEST_LOG:
            raise ModelError(
                f"{table.term} reaches exp({held[ends].max():.6g}) on some path, which is too large "
                "for a sum over paths. Scale the factors down, or use entropic."
            )
        return table.sign * np.exp(np.minimum(held, _LARGEST_LOG))

    def _column(self, table: Tabulated) -> np.ndarray:
        """What each of the walk's states holds of a product: whether its event came about, or its total."""
        walk = self._walk
        for k, totals in enumerate(walk.totals):
            if totals.table is table:
                return totals.values[walk.states[2 + k]]
        return (walk.states[1] >> walk.events.index(table) & 1).astype(bool)

    def _stage(self, kind: Kind) -> tuple[Stage, _Origins]:
        base, origin = self._walk.mdp._stage(kind.t), self._origin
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


def _shown(table: Tabulated, held: np.ndarray) -> np.ndarray:
    """What labels say of a product. Numbers are rounded, but never so far that two of them become one."""
    if held.dtype == bool:
        return held == isinstance(table.term, Ever)
    distinct, which = np.unique(held, return_inverse=True)
    is_log = not isinstance(table.term, Entropic)
    for digits in (10, 13, 17):
        values = [_rounded(total, is_log, digits) for total in distinct.tolist()]
        if len(set(values)) == len(values):
            break
    return np.array(values, object)[which]


def _rounded(total: float, is_log: bool, digits: int) -> Any:
    if is_log and _LARGEST_LOG < abs(total) < math.inf:
        return Context(digits, Emin=MIN_EMIN, Emax=MAX_EMAX, traps=[]).exp(Decimal(total))
    return float(f"{math.exp(total) if is_log else total:.{digits}g}")
