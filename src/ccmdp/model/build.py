"""From one row an outcome to a checked model. Every source of models ends here."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .data import Data
from .errors import MOST_LISTED, Defects, ModelError, listed, nearest, require_memory
from .indexed_mdp import SUM_TOLERANCE, IndexedMDP, checked_horizon
from .labels import Coded, Labels, Values, ranked
from .mdp import MDP
from .stage import STAY, Column, Level, Stage
from .start import ANY_START, start_distribution

ANY_TIME = -1
"""The time of a row that holds at every epoch where its state and action have no rows of their own."""

Order = np.ndarray | slice

_MOST_OUTCOMES = 2**32 - 1  # positions are held in 32 bits
_BLOCK = 1 << 16  # the pairs whose sums are checked at a time, which fit in the cache
_NEGATIVE_ROUNDING = 1e-12  # what subtracting thousands of probabilities from 1 can leave below 0
_ROUNDING = 2.0**-51  # a sum this near to 1 is left alone, so that a written table reads back bit for bit


@dataclass(frozen=True, eq=False)
class Rows:
    """Outcomes in any order. `state`, `action` and `next_state` are positions among the labels."""

    states: Labels
    actions: Labels
    state: np.ndarray
    action: np.ndarray
    next_state: np.ndarray
    probability: np.ndarray
    columns: Mapping[str, Values] = field(default_factory=dict)
    time: np.ndarray | None = None  # an epoch, or ANY_TIME
    numbers: np.ndarray | None = None  # each row's number in its source, for messages
    source: str = ""
    frontier: np.ndarray | None = None  # (S,) the states that need no rows, as only the last step enters them

    def place(self, row: int) -> str:
        """Where a row is, in the user's words."""
        words = f"state {self.states[self.state[row]]!r}, action {self.actions[self.action[row]]!r}"
        if self.time is not None and self.time[row] != ANY_TIME:
            words = f"time {self.time[row]}, {words}"
        if self.numbers is None:
            return f"{self.source}: {words}" if self.source else words
        return f"{self.source or 'the table'}, row {self.numbers[row]} ({words})"


def build_mdp(
    rows: Rows,
    *,
    horizon: Any,
    start: Any,
    terminal: Iterable[Any] = (),
    attributes: Mapping[str, Values] | None = None,
    normalize: bool = False,
    data: Iterable[Data] = (),
    reading: tuple[tuple[str, str], ...] = (),
) -> MDP:
    """Check the rows, and group them into stages. All the defects are raised together."""
    if not len(rows.state):
        raise ModelError(f"{rows.source or 'the model'} has no transitions.")
    defects = Defects()
    ends = terminal_mask(terminal, rows.states, defects)
    with defects.collecting():
        horizon = checked_horizon(horizon)
    with defects.collecting():
        if start is ANY_START:
            start = rows.states[rows.state[0 if rows.time is None else np.argmin(rows.time)]]
        initial = start_distribution(start, rows.states, normalize=normalize, attributes=attributes)
    order, keys, probability = _grouped(rows, normalize, defects)
    defects.add(*_dead_ends(rows, ends, horizon))
    defects.check()
    stages, timed, usual = _stages(rows, order, keys, probability, horizon)
    indexed = IndexedMDP(
        horizon,
        rows.states,
        rows.actions,
        stages,
        initial,
        ends,
        timed,
        usual,
        attributes or {},
        rows.source,
        tuple(data),
        reading=reading,
    )
    return MDP(indexed)


def terminal_mask(terminal: Any, states: Labels, defects: Defects) -> np.ndarray:
    """Which states are terminal, from a collection of labels or a single one."""
    if isinstance(terminal, str) or not isinstance(terminal, Iterable):
        terminal = () if terminal is None else [terminal]
    elif isinstance(terminal, tuple) and terminal and states.find(terminal) is not None:
        terminal = [terminal]
    if isinstance(terminal, np.ndarray) and terminal.dtype == bool and terminal.shape == (len(states),):
        return terminal.copy()
    ends = np.zeros(len(states), bool)
    for label in terminal:
        with defects.collecting():
            if isinstance(label, bool | np.bool_) and states.whole:
                raise ModelError("`terminal` takes states, or a NumPy array with a boolean for each state.")
            ends[states.locate(label, "terminal state")] = True
        if len(defects.found) > MOST_LISTED:
            break
    return ends


def run_starts(keys: np.ndarray) -> np.ndarray:
    """Where each run of equal keys begins."""
    return np.flatnonzero(np.concatenate(([len(keys) > 0], keys[1:] != keys[:-1])))


def _sorting(keys: np.ndarray) -> Order:
    """The stable order of some keys. Sorting them with their positions packed in beats argsort."""
    if (keys[1:] >= keys[:-1]).all():
        return slice(None)
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 62:
        return np.argsort(keys, kind="stable")
    packed = keys << bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def _grouped(rows: Rows, normalize: bool, defects: Defects) -> tuple[Order, np.ndarray, np.ndarray]:
    """The rows that can happen, by time, state and action; their pairs; their rescaled probabilities."""
    pairs = rows.state.astype(np.int64)
    pairs *= len(rows.actions)
    pairs += rows.action
    keys = pairs
    if rows.time is not None:
        keys = pairs + ranked([rows.time])[1][0] * (len(rows.states) * len(rows.actions))
    order = _sorting(keys)
    pairs, probability = (
        pairs[order],
        rows.probability[order].astype(np.float64, copy=isinstance(order, slice)),
    )
    starts = run_starts(pairs if rows.time is None else keys[order])

    def place(k: int) -> str:
        return rows.place(k if isinstance(order, slice) else order[k])

    rescale(probability, np.append(starts, len(keys)), normalize, defects, place)
    if not probability.all():
        kept = probability > 0
        return np.arange(len(keys))[order][kept], pairs[kept], probability[kept]
    return order, pairs, probability


def rescale(
    probability: np.ndarray,
    bounds: np.ndarray,
    normalize: bool,
    defects: Defects,
    place: Callable[[Any], str],
) -> None:
    """Check the probabilities of each pair `bounds[k]:bounds[k + 1]`, and make them sum to 1 in place.

    No pair may be empty. `place` says where the outcome at a position is.
    """
    if not (probability.min() >= 0 and probability.max() < np.inf):
        probability[(probability < 0) & (probability > -_NEGATIVE_ROUNDING)] = 0
        bad = np.flatnonzero(~(np.isfinite(probability) & (probability >= 0)))
        messages = (
            f"{place(k)}: the probability is {'empty or NaN' if np.isnan(value) else value}; "
            "it must be a number from 0 to 1."
            for k, value in zip(bad, probability[bad], strict=True)
        )
        defects.add(*listed(messages, len(bad)))
        probability[bad] = np.nan
    off, count = [], 0
    for first in range(0, len(bounds) - 1, _BLOCK):  # in blocks, so that nothing as long as the data is made
        edges = bounds[first : first + _BLOCK + 1].astype(np.int64)
        part = probability[edges[0] : edges[-1]]
        with np.errstate(all="ignore"):
            sums = np.add.reduceat(part, edges[:-1] - edges[0])
            misses = np.abs(sums - 1)
            if (misses > _ROUNDING).any():
                part /= np.repeat(np.where(misses > _ROUNDING, sums, 1.0), np.diff(edges))
        wrong = np.flatnonzero((sums == 0) | (sums == np.inf) if normalize else misses > SUM_TOLERANCE)
        off += [(edges[k], sums[k]) for k in wrong[:MOST_LISTED]]
        count += len(wrong)
    defects.add(*listed((sum_defect(place(k), total) for k, total in off), count))


def sum_defect(place: str, total: float) -> str:
    """The message for a state and action whose probabilities do not sum to 1."""
    mend = "rescale them with `normalize = true` (--normalize)" if total else "remove the action"
    return f"{place}: the probabilities sum to {total:.9g}, not 1. Mend them, or {mend}."


def _dead_ends(rows: Rows, terminal: np.ndarray, horizon: Any) -> list[str]:
    """Next states with no rows that are not terminal, and terminal states with rows."""
    has_rows = np.zeros(len(rows.states), bool)
    has_rows[rows.state] = True
    defects = []
    if not (has_rows | terminal).all():
        lost = ~(has_rows | terminal)[rows.next_state] & (rows.probability != 0)
        if rows.frontier is not None:
            lost &= ~rows.frontier[rows.next_state]
        if rows.time is not None and isinstance(horizon, int):
            lost &= (rows.time == ANY_TIME) | (rows.time < horizon - 1)  # nothing is decided after the end
        first = np.flatnonzero(lost)[np.unique(rows.next_state[lost], return_index=True)[1]]
        defects += listed((_lost_state(rows, row, has_rows) for row in first), len(first))
    if (has_rows & terminal).any():
        own = np.flatnonzero(terminal[rows.state])
        first = own[np.unique(rows.state[own], return_index=True)[1]]
        messages = (
            f"{rows.place(row)}: this state is terminal, so its rows would be ignored. "
            "Remove them, or take it out of `terminal`."
            for row in first
        )
        defects += listed(messages, len(first))
    return defects


def _lost_state(rows: Rows, row: int, has_rows: np.ndarray) -> str:
    label = rows.states[rows.next_state[row]]
    close = None if rows.states.whole else nearest(label, rows.states.values[has_rows])
    mend = "Add its rows" if close is None else f"Did you mean {close!r}? If not, add its rows"
    return f"{rows.place(row)}: the next state {label!r} has no rows. {mend}, or list it under `terminal`."


def _stages(
    rows: Rows, order: Order, keys: np.ndarray, probability: np.ndarray, horizon: int
) -> tuple[tuple[Stage, ...], dict[int, int], int | None]:
    """One stage for the rows with no time, and one for each time that has rows of its own."""
    if rows.time is None:
        return (_stage(rows, order, probability, keys),), {}, 0
    order = np.arange(len(rows.state))[order]
    starts = run_starts(rows.time[order])
    times = rows.time[order[starts]].tolist()
    parts = dict(zip(times, np.split(np.arange(len(order)), starts[1:]), strict=True))
    usual = parts.pop(ANY_TIME, np.arange(0))
    outcomes = len(order) + len(parts) * (len(usual) + len(rows.states))
    require_memory(outcomes * (32.0 + 8 * len(rows.columns)), f"a model of {outcomes:,} outcomes over time")
    # In a model that was explored from its start, every path may have ended before the horizon.
    has_usual = len(usual) > 0 or (rows.frontier is not None and len(parts) < horizon)
    picks = [usual] if has_usual else []
    for own in parts.values():
        merged = np.concatenate((own, usual[~np.isin(keys[usual], keys[own])]))
        picks.append(merged[np.argsort(keys[merged], kind="stable")])
    stages = tuple(_stage(rows, order[pick], probability[pick], keys[pick]) for pick in picks)
    timed = {t: k for k, t in enumerate(parts, start=len(stages) - len(parts))}
    return stages, timed, 0 if has_usual else None


def _stage(rows: Rows, order: Order, probability: np.ndarray, keys: np.ndarray) -> Stage:
    """The stage of some sorted rows."""
    starts = run_starts(keys)
    columns = {name: Column(Level.OUTCOME, values[order]) for name, values in rows.columns.items()}
    state, action = np.divmod(keys[starts], len(rows.actions))
    return assembled(
        len(rows.states),
        state,
        action,
        np.append(starts, len(keys)),
        rows.next_state[order],
        probability,
        columns,
        None if rows.numbers is None else rows.numbers[order],
    )


def assembled(
    states: int,
    pair_state: np.ndarray,
    action: np.ndarray,
    bounds: np.ndarray,
    next_state: np.ndarray,
    probability: np.ndarray,
    columns: Mapping[str, Column],
    numbers: np.ndarray | None = None,
) -> Stage:
    """The stage of sorted pairs that own the outcomes `bounds[k]:bounds[k + 1]`.

    A state with no pair gets a self-loop. Arrays that already have the stage's types are taken, not copied.
    """
    if len(next_state) + states > _MOST_OUTCOMES:
        raise ModelError(f"the model has {len(next_state):,} outcomes, and the limit is {_MOST_OUTCOMES:,}.")
    widths = np.bincount(pair_state, minlength=states)
    idle = np.flatnonzero(widths == 0)
    pair_gaps = np.searchsorted(pair_state, idle) if len(idle) else idle
    gaps = {Level.STATE: idle[:0], Level.PAIR: pair_gaps, Level.OUTCOME: bounds[pair_gaps].astype(np.int64)}

    def padded(values: np.ndarray, dtype: Any, filler: Any, level: Level = Level.OUTCOME) -> np.ndarray:
        values = np.require(values, dtype, ["C", "W", "E"])
        return np.insert(values, gaps[level], filler) if len(gaps[level]) else values

    def column(given: Column) -> Column:
        level, values = given.level, given.values
        if isinstance(values, Coded):
            return Column(level, Coded(values.labels, padded(values.codes, np.int32, -1, level)))
        return Column(level, padded(values, np.float64, 0, level))

    if len(idle):
        bounds = pointers(np.insert(np.diff(bounds), pair_gaps, 1))
    stage = Stage(
        state_ptr=pointers(np.maximum(widths, 1, out=widths)),
        action=padded(action, np.int32, STAY, Level.PAIR),
        pair_ptr=np.require(bounds, np.uint32, ["C", "W"]),
        next_state=padded(next_state, np.uint32, idle),
        probability=padded(probability, np.float64, 1.0),
        columns={name: column(given) for name, given in columns.items()},
        rows=None if numbers is None else padded(numbers, np.uint32, 0),
    )
    return possible_only(stage)


def possible_only(stage: Stage) -> Stage:
    """A stage without its outcomes of probability 0."""
    if stage.probability.all():
        return stage
    kept = stage.probability > 0
    finest = {name: column for name, column in stage.columns.items() if column.level == Level.OUTCOME}
    return replace(
        stage,
        pair_ptr=pointers(np.add.reduceat(kept, stage.pair_ptr[:-1], dtype=np.uint32)),
        next_state=stage.next_state[kept],
        probability=stage.probability[kept],
        columns={**stage.columns, **{name: Column(c.level, c.values[kept]) for name, c in finest.items()}},
        rows=None if stage.rows is None else stage.rows[kept],
    )


def pointers(counts: np.ndarray) -> np.ndarray:
    """The row pointers of rows with these lengths."""
    starts = np.zeros(len(counts) + 1, np.uint32)
    np.cumsum(counts, dtype=np.uint32, out=starts[1:])
    return starts
