"""All that can be remembered, laid out: a row for each state and set of bits, and a column for each point.

Several axes are flattened into one, the first counting most, so that an outcome is still one shift. Where
an addend reads other totals, that shift differs between *segments*: runs of columns in which those are fixed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.errors import ModelError
from ...model.indexed_mdp import IndexedMDP
from ...model.stage import Level
from ...model.tabulate import OfTotals, Race, Tabulated
from ..graph import kinds_of_epoch
from ..kernels.axis import next_windows
from .axes import Axis, Total, depth, is_product, nested_on
from .events import Bit
from .nested import MOST_ADDENDS, Nested

MOST_CELLS = 1 << 25
"""The most values that one epoch may hold. A pass then needs about 1 GB."""

MOST_EVENTS = 8  # the bits of one byte

# Nominal nanoseconds of a pass: for an outcome at one point, for an outcome in one row, and for an epoch.
_POINT, _OUTCOME, _EPOCH = 0.35, 8.0, 30_000.0
_OWN_WORK = 10  # outcomes that cost as much as choosing a state's action
_CELL, _COLUMN = 6.0, 40.0  # ... and for the costs at the horizon, in one cell and in one column
_FAR = 1 << 60  # stands for the point of a state that is not reached


class Moves(NamedTuple):
    """One epoch's outcomes, in the order that the kernels take them."""

    pair_ptr: np.ndarray
    next_state: np.ndarray
    span: int  # the columns of a segment
    row_of: np.ndarray  # for each segment, its row of the next two. One that has a lone row uses that.
    probability: np.ndarray
    shift: np.ndarray
    settles: np.ndarray
    mark_of: np.ndarray
    marks: np.ndarray

    def settled_by(self, outcomes: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The events that some outcomes settle, each from its own column."""
        settles, marked = self.settles[outcomes].astype(np.int64), self.mark_of[outcomes]
        settles[marked >= 0] |= self.marks[marked[marked >= 0], columns[marked >= 0]]
        return settles


class Space:
    """Some axes and bits on a model.

    Args:
        axes: They must be `linked`.
        tables: The terms that will be asked for. A lone axis ends where they can no longer tell totals apart.
        breaks: (T + 1, 2): the first and the last total at which a policy changes its rule.
        split: Whether an outcome may be shared between the two nearest points of a product's axis.
        base: The product to which the axes hold ratios. It weighs the outcomes in backward induction.
        start: The first and the last point that the lone axis may start from.

    Attributes:
        windows: (T + 1, 2, S): the first and the last column that each state can have.
        origins: The point of each axis in column 0.
        counts: The number of points of each axis.
    """

    def __init__(
        self,
        mdp: IndexedMDP,
        axes: Sequence[Axis],
        bits: Sequence[Bit],
        tables: Sequence[Tabulated],
        *,
        breaks: np.ndarray | None = None,
        split: Sequence[Axis] = (),
        base: Total | None = None,
        start: tuple[int, int] = (0, 0),
    ) -> None:
        if len(bits) > MOST_EVENTS:
            raise ModelError(
                f"{len(bits)} events would have to be remembered beside a total, and the limit is "
                f"{MOST_EVENTS}. Use fewer ever, always and until terms."
            )
        self.mdp, self.axes, self.bits, self.split = mdp, tuple(axes), tuple(bits), tuple(split)
        self.base = base
        self._parts = [part for table in (*tables, *(bit.table for bit in bits)) for part in _parts(table)]
        self.layers, self.states = 1 << len(bits), len(mdp.states)
        self.reached = np.ones((mdp.horizon + 1, self.states), bool)
        self.nested = {axis.total.table: axis.nested for axis in axes if axis.nested}
        for part in filter(is_product, self._parts):
            if nested := self.nested.get(part) or nested_on(part, axes):
                self.nested[part] = nested
        self._graphs: dict[int, tuple[np.ndarray, ...]] = {}
        self._reaches: dict[Axis, np.ndarray] = {}
        for axis in sorted(axes, key=depth):
            self._reaches[axis] = self._reach(axis, start, breaks)
        for table in self.nested.keys() - {axis.total.table for axis in axes}:
            for t in range(mdp.horizon):
                self._possible(self.nested[table], t)
        self._own = [self._reaches[axis] for axis in axes]
        self.origins = [int(windows.min()) for windows in self._own]
        self.counts = [int(it.max()) + 1 - origin for it, origin in zip(self._own, self.origins, strict=True)]
        self.strides = [math.prod(self.counts[k + 1 :]) for k in range(len(axes))]
        self.width = math.prod(self.counts)
        keys = [axis.total.kinds[1] for axis in axes] + [it.table_of for bit in bits for it in bit.parts]
        self._examples, self._kind = kinds_of_epoch(mdp, *keys)
        self._read = sorted({self.axes.index(axis) for it in self.nested.values() for axis in it.axes})
        self._moves: dict[tuple[int, bool], Moves] = {}

    @property
    def cells(self) -> int:
        """The size of the largest array of a pass."""
        read = [it for it in self._parts if isinstance(it, OfTotals) and not it.at_end_only]
        read = [it for it in read if not it.accumulates or any(bit.table is it for bit in self.bits)]
        addends = [it.size for it in self.nested.values()]
        if addends:
            outcomes = sum(len(self.mdp.stage(t).next_state) for t in self._examples)
            addends.append(outcomes * math.prod(self.counts[k] for k in self._read))
        return max(
            self.width * max(self.layers * self.states, sum(len(part) for it in read for part in it.tables)),
            max(addends, default=0) * (MOST_CELLS // MOST_ADDENDS),
        )

    @cached_property
    def windows(self) -> np.ndarray:
        windows = np.zeros((self.mdp.horizon + 1, 2, self.states), np.int64)
        for own, origin, stride in zip(self._own, self.origins, self.strides, strict=True):
            windows += (own - origin) * stride
        return windows

    @cached_property
    def visited(self) -> np.ndarray:
        """The windows, with an empty one for a state that is not reached."""
        windows = self.windows.copy()
        windows[:, 1] -= ~self.reached
        return windows

    @cached_property
    def cost(self) -> float:
        """The nominal nanoseconds of a backward pass, or infinity if it does not fit."""
        if self.cells > MOST_CELLS:
            return math.inf
        counts = [np.diff(it.pair_ptr[it.state_ptr]) * 2.0 ** len(self.split) for it in self.mdp.stages]
        point = _POINT + _OUTCOME / self.span * bool(self._read)
        widths = _OUTCOME + point * (self.windows[:, 1] - self.windows[:, 0] + 1)
        work = sum(
            float(((counts[k] + _OWN_WORK) * widths[t]).sum()) for t, k in enumerate(self.mdp.stage_of)
        )
        return (
            self.layers * (work + _CELL * self.states * self.width)
            + _EPOCH * self.mdp.horizon
            + _COLUMN * self.width
        )

    @property
    def span(self) -> int:
        """The number of columns in a segment."""
        return self.strides[self._read[-1]] if self._read else self.width

    @cached_property
    def _row_of(self) -> np.ndarray:
        """For each segment, the number of its combination of points on the axes that are read."""
        rows, columns = np.zeros(self.width // self.span, np.int64), np.arange(0, self.width, self.span)
        for k in self._read:
            rows = rows * self.counts[k] + columns // self.strides[k] % self.counts[k]
        return rows

    def _by_row(self, nested: Nested | None, values: np.ndarray) -> np.ndarray:
        """Values by the rows of some addends, as values by those combinations. Plain ones get a lone row."""
        if nested is None:
            return values[None]
        points = np.indices([self.counts[k] for k in self._read]).reshape(len(self._read), -1)
        by_axis = {self.axes[k]: it + self.origins[k] for k, it in zip(self._read, points, strict=True)}
        return values[nested.rows([by_axis[axis] for axis in nested.axes])]

    def steps(self, table: Tabulated, t: int) -> np.ndarray:
        """(rows of the moves or 1, outcomes): the logarithms of a product's factors."""
        nested = self.nested.get(table)
        return self._by_row(nested, (nested or table).steps(t))

    def slack(self, table: Tabulated) -> float:
        """How far rounding the totals that a product reads can move its logarithm."""
        return self.nested[table].slack if table in self.nested else 0.0

    def shifts(self, axis: Axis, t: int, columns: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """How many points some outcomes move along one axis, each from its own column."""
        return self._by_row(axis.nested, axis.shifts(t))[self.row_at(columns) if axis.nested else 0, outcomes]

    def row_at(self, columns: np.ndarray) -> np.ndarray:
        """The row of the moves that holds in some columns."""
        return self._row_of[columns // self.span]

    def graph(self, t: int) -> tuple[np.ndarray, ...]:
        """An epoch's `state_ptr`, `pair_ptr` and `next_state`, of the one type that the kernels take."""
        stage, key = self.mdp.stage(t), int(self.mdp.stage_of[t])
        if key not in self._graphs:
            self._graphs[key] = tuple(map(np.array, (stage.state_ptr, stage.pair_ptr, stage.next_state)))
        return self._graphs[key]

    def position(self, bit: Bit) -> int:
        """Which bit of a row's number this is."""
        return [it.key for it in self.bits].index(bit.key)

    def unsettled(self, bit: Bit | None) -> np.ndarray:
        """(layers,): 1 where a bit is not set, and 0 where it is."""
        layers = np.arange(self.layers)
        return np.ones(self.layers) if bit is None else 1.0 - (layers >> self.position(bit) & 1)

    def axis_of(self, name: str) -> int:
        """The position of a total's axis."""
        return [axis.total.name for axis in self.axes].index(name)

    def totals(self, k: int) -> np.ndarray:
        """The totals of the points of one axis."""
        return self.axes[k].values(self.origins[k] + np.arange(self.counts[k]))

    def spread(self, k: int, values: np.ndarray) -> np.ndarray:
        """A value for each point of one axis, as one for each column."""
        return np.tile(np.repeat(values, self.strides[k]), math.prod(self.counts[:k]))

    def marginal(self, k: int, masses: np.ndarray) -> np.ndarray:
        """The mass of each point of one axis, given that of each column."""
        return masses.reshape(-1, self.counts[k], self.strides[k]).sum(axis=(0, 2))

    def read(self, table: Tabulated, t: int, side: int) -> np.ndarray:
        """(entries of the table's level, columns or 1): its addends, or 1 where its event comes about."""
        if is_product(table) and (nested := self.nested.get(table)):
            return 1.0 * self._by_row(nested, nested.zeros(t))[np.repeat(self._row_of, self.span)].T
        if isinstance(table, OfTotals):
            return self._formula(table, t, side)
        values = table.tables[table.table_of[t]] if t < self.mdp.horizon else table.final
        values = np.zeros(self.states) if values is None else values
        return (values if table.additive or table.by_epoch else 1.0 * (values == -np.inf))[:, None]

    def _formula(self, table: OfTotals, t: int, side: int) -> np.ndarray:
        horizon = self.mdp.horizon
        stage, level = self.mdp.stage(min(t, horizon - 1)), table.level if t < horizon else Level.STATE
        if table.at_end_only if t < horizon else table.final is None:
            return np.zeros((stage.size(level), 1))
        epochs = np.flatnonzero(table.table_of == table.table_of[t]) if t < horizon else [horizon]
        totals = {}
        for name in table.addends:
            k = self.axis_of(name)
            values, errors = self.spread(k, self.totals(k))[:, None], self.axes[k].errors[epochs]
            totals[name] = (values + errors[:, 0].min(), values + errors[:, 1].max()) if side else values
        found = table.formula.values(table.formula.scope(t), totals, side)
        found = np.array(np.broadcast_to(found, (self.width, stage.size(level))).T, order="C")
        if t < horizon and table.final is None:
            found[stage.spread(stage.idle(), Level.STATE, level)] = 0
        if np.isfinite(found).all():
            return found
        entry, column = np.nonzero(~np.isfinite(found))
        state = stage.spread(np.arange(self.states), Level.STATE, level)[entry]
        for epoch in epochs:
            low, high = self.windows[epoch][:, state]
            for k in np.flatnonzero(self.reached[epoch, state] & (low <= column) & (column <= high))[:1]:
                at = ", ".join(
                    f"{name} is {np.mean(np.array(it)[..., column[k], 0]):.7g}" for name, it in totals.items()
                )
                raise ModelError(
                    f"in {table.term}: {self.mdp.place(int(epoch), level, int(entry[k]), timed=True)}: the "
                    f"value is not finite where {at}. Look for an empty cell, a division by 0, or a log or "
                    "root out of range."
                )
        found[entry, column] = 0
        return found

    def moves(self, t: int, *, split: bool = False) -> Moves:
        """The outcomes of an epoch. With `split`, each is shared between the points around its product."""
        key = int(self._kind[t]), split and bool(self.split or self.base)
        if key not in self._moves:
            self._moves[key] = self._split_moves(t) if key[1] else self._nearest_moves(t)
        return self._moves[key]

    @cached_property
    def weighing(self) -> tuple[list[np.ndarray], float] | None:
        """For each epoch the factors of `base`, scaled about 1, and the logarithm of what that leaves out."""
        if self.base is None:
            return None
        examples, kind = self.base.kinds
        logs = [self.base.tilt * self.base.addends(t) for t in examples]
        middles = np.array([(it.min() + it.max()) / 2 for it in logs])
        factors = [np.exp(it - middle) for it, middle in zip(logs, middles, strict=True)]
        return [factors[k] for k in kind], math.fsum(middles[kind])

    def _nearest_moves(self, t: int) -> Moves:
        stage = self.mdp.stage(t)
        outcomes = len(stage.next_state)
        shift = np.zeros((1, outcomes), np.int64)
        for axis, stride in zip(self.axes, self.strides, strict=True):
            shift = shift + self._by_row(axis.nested, axis.shifts(t)) * stride
        level = max((bit.table.level for bit in self.bits if bit.table.running_totals), default=Level.STATE)
        settles, marks = np.zeros(outcomes, np.uint8), np.zeros((stage.size(level), 1), np.uint8)
        for position, bit in enumerate(self.bits):
            settled = bit.outcome(lambda part, lean: self.read(part, t, lean))[1].astype(np.uint8) << position
            if bit.table.running_totals:
                marks = marks | settled[stage.spread(np.arange(len(settled)), bit.table.level, level)]
            else:
                settles |= stage.spread(settled[:, 0], bit.table.level, Level.OUTCOME)
        varies = (marks != marks[:, :1]).any(axis=1)
        settles |= stage.spread(marks[:, 0] * ~varies, level, Level.OUTCOME)
        mark_of = stage.spread(np.where(varies, np.cumsum(varies) - 1, -1), level, Level.OUTCOME)
        (_, pair_ptr, next_state), probability = self.graph(t), np.array(stage.probability)[None]
        events = settles, mark_of, marks[varies]
        return Moves(pair_ptr, next_state, self.span, self._row_of, probability, shift, *events)

    def _split_moves(self, t: int) -> Moves:
        moves = self.moves(t)
        shift, probability = moves.shift[..., None], moves.probability[..., None]
        if self.weighing is not None:
            probability = probability * self.weighing[0][t][:, None]
        for axis in self.split:
            below, above, nearest = (
                self._by_row(axis.nested, it)[..., None] for it in (*axis.between(t), axis.shifts(t))
            )
            stride = self.strides[self.axes.index(axis)]
            shift = shift + (below - nearest) * stride
            shift = np.concatenate((shift, shift + stride), axis=2)
            probability = np.concatenate((probability * (1 - above), probability * above), axis=2)
        kept = (probability > 0).any(axis=0)
        counts = kept.sum(axis=1)
        pair_ptr = np.append(0, np.cumsum(counts))[moves.pair_ptr].astype(np.uint32)
        next_state, settles, mark_of = (
            np.repeat(it, counts) for it in (moves.next_state, moves.settles, moves.mark_of)
        )
        probability, shift = (np.array(it[:, kept], order="C") for it in (probability, shift))
        events = settles, mark_of, moves.marks
        return Moves(pair_ptr, next_state, moves.span, moves.row_of, probability, shift, *events)

    def _reach(self, axis: Axis, start: tuple[int, int], breaks: np.ndarray | None) -> np.ndarray:
        """(T + 1, 2, S): the least and the greatest point of each state. One that is not reached gets one."""
        mdp, (examples, kind) = self.mdp, axis.total.kinds
        if axis.nested:
            examples = kind = np.arange(mdp.horizon)
        extremes = [self._extreme_shifts(axis, int(t)) for t in examples]
        edges = self._edges(axis, np.array([(it.min(), it.max()) for it in extremes])[kind], breaks)
        windows, reached = np.empty((mdp.horizon + 1, 2, self.states), np.int64), self.reached
        first, reached[0] = np.clip(start, *edges[0]), mdp.start > 0
        windows[0] = np.where(reached[0], first[:, None], first.sum() // 2)
        for t in range(mdp.horizon):
            own = slice(t, t + 2)
            next_windows(*self.graph(t), extremes[kind[t]], edges[t + 1], windows[own], reached[own])
        return windows

    def _extreme_shifts(self, axis: Axis, t: int) -> np.ndarray:
        """(2, outcomes): the least and the greatest shift that each can make."""
        least = most = axis.shifts(t)
        if axis in self.split:
            below, above = axis.between(t)
            least, most = below, np.maximum(below + (above > 0), most)
        if not axis.nested:
            return np.array([least, most])
        possible = self._possible(axis.nested, t)
        least = least.min(axis=0, where=possible, initial=_FAR)
        return np.where(least < _FAR, [least, most.max(axis=0, where=possible, initial=-_FAR)], 0)

    def _possible(self, nested: Nested, t: int) -> np.ndarray | bool:
        """Which addends can occur. It refuses any of them that has no value."""
        windows = [self._reaches[axis][t] for axis in nested.axes]
        return nested.possible(t, windows, self.reached[t]) if nested.whole else True

    def _edges(self, axis: Axis, shifts: np.ndarray, breaks: np.ndarray | None) -> np.ndarray:
        """(T + 1, 2): the points beyond which all totals have the same future, given each epoch's shifts."""
        ends = np.tile([np.inf, -np.inf], (len(shifts) + 1, 1)) if breaks is None else breaks.copy()
        for part in self._parts:
            if isinstance(part, OfTotals) and not part.accumulates and axis.total.name in part.addends:
                low, high = part.formula.matters(axis.total.name)
                when = slice(-1 if part.at_end_only else 0, None)
                ends[when] = np.column_stack((ends[when, 0].clip(max=low), ends[when, 1].clip(min=high)))
            elif part.needs_totals or is_product(part):
                ends[:] = -np.inf, np.inf
        if len(self.axes) > 1 or not np.isfinite(ends).any():
            return np.tile([-_FAR, _FAR], (len(ends), 1))
        margin = np.abs(axis.errors).max()
        ends = np.column_stack(
            (
                np.floor((ends[:, 0] - margin) / float(axis.step)) - 1,
                np.ceil((ends[:, 1] + margin) / float(axis.step)) + 1,
            )
        )
        last = np.flatnonzero(ends[:, 0] <= ends[:, 1])[-1]
        ends[last + 1 :] = 0  # nothing depends on the total any more
        for t in reversed(range(last)):
            ends[t] = (
                min(ends[t, 0], ends[t + 1, 0] - shifts[t, 1]),
                max(ends[t, 1], ends[t + 1, 1] - shifts[t, 0]),
            )
        return ends.clip(-_FAR, _FAR).astype(np.int64)


def _parts(table: Tabulated) -> list[Tabulated]:
    return [table.goal, table.safe] if isinstance(table, Race) else [table]
