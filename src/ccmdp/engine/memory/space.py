"""All that can be remembered, laid out: a row for each state and set of bits, and a column for each point.

Several axes are flattened into one, the first counting most, so that an outcome is still one shift.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.errors import ModelError
from ...model.indexed_mdp import IndexedMDP
from ...model.stage import Level
from ...model.tabulate import OfTotals, Race, Tabulated
from ..graph import kinds_of_epoch
from .axes import Axis, Total, is_product
from .events import Bit

MOST_CELLS = 1 << 25
"""The most values that one epoch may hold. A pass then needs about 1 GB."""

MOST_EVENTS = 8  # the bits of one byte
FEWEST_POINTS = 8

# Nominal nanoseconds of a pass: for an outcome at one point, for an outcome in one row, and for an epoch.
_POINT, _OUTCOME, _EPOCH = 0.35, 8.0, 30_000.0
_OWN_WORK = 10  # outcomes that cost as much as choosing a state's action
_CELL, _COLUMN = 6.0, 40.0  # ... and for the costs at the horizon, in one cell and in one column
_FAR = 1 << 60  # stands for the point of a state that is not reached


class Moves(NamedTuple):
    """One epoch's outcomes, in the order that the kernels take them."""

    pair_ptr: np.ndarray
    next_state: np.ndarray
    probability: np.ndarray
    shift: np.ndarray
    settles: np.ndarray
    mark_of: np.ndarray
    marks: np.ndarray


class Space:
    """Some axes and bits on a model.

    Args:
        tables: The terms that will be asked for. A lone axis ends where they can no longer tell totals apart.
        breaks: (T + 1, 2): the first and the last total at which a policy changes its rule.
        split: Whether an outcome may be shared between the two nearest points of a product's axis.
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
        start: tuple[int, int] = (0, 0),
    ) -> None:
        if len(bits) > MOST_EVENTS:
            raise ModelError(
                f"{len(bits)} events would have to be remembered beside a total, and the limit is "
                f"{MOST_EVENTS}. Use fewer ever, always and until terms."
            )
        self.mdp, self.axes, self.bits, self.split = mdp, tuple(axes), tuple(bits), tuple(split)
        self._parts = [part for table in (*tables, *(bit.table for bit in bits)) for part in _parts(table)]
        self.layers, self.states = 1 << len(bits), len(mdp.states)
        self.reached = np.ones((mdp.horizon + 1, self.states), bool)
        self._own = [self._reach(axis, start, breaks) for axis in axes]
        self.origins = [int(windows.min()) for windows in self._own]
        self.counts = [int(it.max()) + 1 - origin for it, origin in zip(self._own, self.origins, strict=True)]
        self.strides = [math.prod(self.counts[k + 1 :]) for k in range(len(axes))]
        self.width = math.prod(self.counts)
        keys = [axis.total.kinds[1] for axis in axes] + [it.table_of for bit in bits for it in bit.parts]
        self._kind = kinds_of_epoch(mdp, *keys)[1]
        self._moves: dict[tuple[int, bool], Moves] = {}

    @property
    def cells(self) -> int:
        """The size of the largest array of a pass."""
        formulas = (
            sum(map(len, it.tables)) for it in self._parts if isinstance(it, OfTotals) and not it.at_end_only
        )
        return self.width * max(self.layers * self.states, sum(formulas))

    @cached_property
    def windows(self) -> np.ndarray:
        windows = np.zeros((self.mdp.horizon + 1, 2, self.states), np.int64)
        for own, origin, stride in zip(self._own, self.origins, self.strides, strict=True):
            windows += (own - origin) * stride
        return windows

    @cached_property
    def cost(self) -> float:
        """The nominal nanoseconds of a backward pass, or infinity if it does not fit."""
        if self.cells > MOST_CELLS:
            return math.inf
        counts = [np.diff(it.pair_ptr[it.state_ptr]) * 2.0 ** len(self.split) for it in self.mdp.stages]
        widths = _OUTCOME + _POINT * (self.windows[:, 1] - self.windows[:, 0] + 1)
        work = sum(
            float(((counts[k] + _OWN_WORK) * widths[t]).sum()) for t, k in enumerate(self.mdp.stage_of)
        )
        return (
            self.layers * (work + _CELL * self.states * self.width)
            + _EPOCH * self.mdp.horizon
            + _COLUMN * self.width
        )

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
        for name in table.running_totals:
            k = self.axis_of(name)
            values, errors = self.spread(k, self.totals(k))[:, None], self.axes[k].errors[epochs]
            totals[name] = (values + errors[:, 0].min(), values + errors[:, 1].max()) if side else values
        found = table.formula.values(table.formula.scope(t), totals, side)
        found = np.array(np.broadcast_to(found, (self.width, stage.size(level))).T, order="C")
        if t < horizon and table.final is None:
            found[stage.spread(stage.idle(), Level.STATE, level)] = 0
        entry, column = np.nonzero(~np.isfinite(found))
        state = stage.spread(np.arange(self.states), Level.STATE, level)[entry]
        for epoch in epochs if len(entry) else ():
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
        key = int(self._kind[t]), split and bool(self.split)
        if key not in self._moves:
            self._moves[key] = self._split_moves(t) if key[1] else self._nearest_moves(t)
        return self._moves[key]

    def _nearest_moves(self, t: int) -> Moves:
        stage = self.mdp.stage(t)
        shift = np.zeros(len(stage.next_state), np.int64)
        for axis, stride in zip(self.axes, self.strides, strict=True):
            shift += axis.shifts(t) * stride
        level = max((bit.table.level for bit in self.bits if bit.table.running_totals), default=Level.STATE)
        settles, marks = np.zeros(len(shift), np.uint8), np.zeros((stage.size(level), 1), np.uint8)
        for position, bit in enumerate(self.bits):
            settled = bit.outcome(lambda part, lean: self.read(part, t, lean))[1].astype(np.uint8) << position
            if bit.table.running_totals:
                marks = marks | settled[stage.spread(np.arange(len(settled)), bit.table.level, level)]
            else:
                settles |= stage.spread(settled[:, 0], bit.table.level, Level.OUTCOME)
        varies = (marks != marks[:, :1]).any(axis=1)
        settles |= stage.spread(marks[:, 0] * ~varies, level, Level.OUTCOME)
        mark_of = stage.spread(np.where(varies, np.cumsum(varies) - 1, -1), level, Level.OUTCOME)
        pair_ptr, next_state, probability = map(
            np.array, (stage.pair_ptr, stage.next_state, stage.probability)
        )
        return Moves(pair_ptr, next_state, probability, shift, settles, mark_of, marks[varies])

    def _split_moves(self, t: int) -> Moves:
        moves = self.moves(t)
        shift, probability = moves.shift[:, None], moves.probability[:, None]
        for axis in self.split:
            stride, (below, above) = self.strides[self.axes.index(axis)], axis.between(t)
            shift = shift + ((below - axis.shifts(t)) * stride)[:, None]
            shift = np.hstack((shift, shift + stride))
            probability = np.hstack((probability * (1 - above)[:, None], probability * above[:, None]))
        kept = probability > 0
        counts = kept.sum(axis=1)
        pair_ptr = np.append(0, np.cumsum(counts))[moves.pair_ptr].astype(np.uint32)
        next_state, settles, mark_of = (
            np.repeat(it, counts) for it in (moves.next_state, moves.settles, moves.mark_of)
        )
        return Moves(pair_ptr, next_state, probability[kept], shift[kept], settles, mark_of, moves.marks)

    def _reach(self, axis: Axis, start: tuple[int, int], breaks: np.ndarray | None) -> np.ndarray:
        """(T + 1, 2, S): the least and the greatest point of each state. One that is not reached gets one."""
        mdp, (examples, kind) = self.mdp, axis.total.kinds
        arrivals = [self._arrivals(axis, int(t)) for t in examples]
        edges = self._edges(axis, np.array([(it[2].min(), it[3].max()) for it in arrivals])[kind], breaks)
        windows = np.empty((mdp.horizon + 1, 2, self.states), np.int64)
        low, high, reached = np.full(self.states, start[0]), np.full(self.states, start[1]), mdp.start > 0
        for t in range(mdp.horizon + 1):
            low, high = np.clip(low, *edges[t]), np.clip(high, *edges[t])
            middle = (low[reached].min() + high[reached].max()) // 2
            windows[t], self.reached[t] = np.where(reached, (low, high), middle), reached
            if t == mdp.horizon:
                break
            steady = t and kind[t] == kind[t - 1] and np.array_equal(edges[t], edges[t + 1])
            if steady and all(np.array_equal(it[t], it[t - 1]) for it in (windows, self.reached)):
                continue
            source, firsts, least, most, targets = arrivals[kind[t]]
            lows = np.minimum.reduceat(np.where(reached, low, _FAR)[source] + least, firsts)
            highs = np.maximum.reduceat(np.where(reached, high, -_FAR)[source] + most, firsts)
            low[targets], high[targets], reached = lows, highs, np.zeros(self.states, bool)
            reached[targets] = lows < _FAR // 2
        return windows

    def _arrivals(self, axis: Axis, t: int) -> tuple[np.ndarray, ...]:
        """The outcomes by next state: their states, where each run begins, both shifts, and its state."""
        stage = self.mdp.stage(t)
        order = np.argsort(stage.next_state)
        source = stage.spread(np.arange(self.states), Level.STATE, Level.OUTCOME)[order]
        firsts = np.flatnonzero(np.diff(stage.next_state[order].astype(np.int64), prepend=-1))
        least = most = axis.shifts(t)[order]
        if axis in self.split:
            below, above = (part[order] for part in axis.between(t))
            least, most = below, np.maximum(below + (above > 0), most)
        return source, firsts, least, most, stage.next_state[order[firsts]]

    def _edges(self, axis: Axis, shifts: np.ndarray, breaks: np.ndarray | None) -> np.ndarray:
        """(T + 1, 2): the points beyond which all totals have the same future, given each epoch's shifts."""
        ends = np.tile([np.inf, -np.inf], (len(shifts) + 1, 1)) if breaks is None else breaks.copy()
        for part in self._parts:
            if isinstance(part, OfTotals) and axis.total.name in part.running_totals:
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


def finest(
    build: Callable[[list[Axis]], Space], totals: Sequence[Total], points: float, cost: float
) -> Space:
    """The space with up to `points` on some axes, or with fewer if it would not fit or cost too much."""
    while True:
        space = build([total.axis(points) for total in totals])
        counts = [space.counts[space.axis_of(total.name)] for total in totals]
        coarsest = not totals or points <= FEWEST_POINTS or max(counts, default=0) <= FEWEST_POINTS
        if space.cost <= cost or (coarsest and space.cost < math.inf):
            return space
        if coarsest:
            names = " and ".join(axis.total.name for axis in space.axes) or "its events"
            raise ModelError(
                f"remembering {names} needs at least {space.cells:,} values an epoch, and the limit is "
                f"{MOST_CELLS:,}. Use fewer different totals and products, or a smaller model."
            )
        excess = space.cost / cost if space.cost < math.inf else space.cells / MOST_CELLS
        asked = max(total.spread / float(total.axis(points).step) for total in totals)
        points = max(min(points, asked) / max(excess ** (1 / len(totals)), 1.25), FEWEST_POINTS)
