"""From one row an outcome to a checked model. Every source of models ends here."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .errors import ModelError, listed, nearest, require_memory
from .labels import Coded, Labels, Values
from .mdp import MDP, SUM_TOLERANCE, checked_horizon, start_distribution
from .stage import STAY, Column, Level, Stage

ANY_TIME = -1
"""The time of a row that holds at every epoch where its state and action have no rows of their own."""

_MOST_OUTCOMES = 2**32 - 1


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
) -> MDP:
    """Check the rows, and group them into stages. All the defects are raised together."""
    if not len(rows.state):
        raise ModelError(f"{rows.source or 'the model'} has no transitions.")
    defects: list[str] = []
    ends = np.zeros(len(rows.states), bool)
    for label in terminal:
        try:
            ends[rows.states.locate(label, "terminal state")] = True
        except ModelError as error:
            defects += error.defects
    try:
        horizon = checked_horizon(horizon)
        chances = start_distribution(start, rows.states, normalize=normalize)
    except ModelError as error:
        defects += error.defects
    order, probability, faults = _grouped(rows, normalize)
    defects += faults + _dead_ends(rows, ends, horizon)
    if defects:
        raise ModelError(*defects)
    stages, timed, usual = _stages(rows, order, probability)
    return MDP(
        horizon, rows.states, rows.actions, stages, chances, ends, timed, usual, attributes or {}, rows.source
    )


def _pair_keys(rows: Rows) -> np.ndarray:
    return rows.state.astype(np.int64) * len(rows.actions) + rows.action


def _run_starts(keys: np.ndarray) -> np.ndarray:
    """Where each run of equal keys begins."""
    return np.flatnonzero(np.concatenate(([True], keys[1:] != keys[:-1])))


def _grouped(rows: Rows, normalize: bool) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The rows that can happen, sorted by time, state and action, with their rescaled probabilities."""
    keys = _pair_keys(rows)
    if rows.time is not None:
        keys += np.unique(rows.time, return_inverse=True)[1] * (len(rows.states) * len(rows.actions))
    if (keys[1:] >= keys[:-1]).all():
        order, probability = np.arange(len(keys)), rows.probability.astype(np.float64)
    else:
        order = np.argsort(keys, kind="stable")
        keys, probability = keys[order], rows.probability[order].astype(np.float64, copy=False)
    bad = np.flatnonzero(~(np.isfinite(probability) & (probability >= 0)))
    messages = (
        f"{rows.place(row)}: the probability is {'empty or NaN' if np.isnan(value) else value}; "
        "it must be a number from 0 to 1."
        for row, value in zip(order[bad], probability[bad], strict=True)
    )
    defects = listed(messages, len(bad))
    probability[bad] = np.nan
    starts = _run_starts(keys)
    sums = np.add.reduceat(probability, starts)
    off = np.flatnonzero(sums == 0 if normalize else np.abs(sums - 1) > SUM_TOLERANCE)
    messages = (sum_defect(rows.place(order[starts[pair]]), sums[pair]) for pair in off)
    defects += listed(messages, len(off))
    if not defects:
        probability /= np.repeat(sums, np.diff(starts, append=len(keys)))
    if probability.all():
        return order, probability, defects
    return order[probability > 0], probability[probability > 0], defects


def sum_defect(place: str, total: float) -> str:
    """The message for a state and action whose probabilities do not sum to 1."""
    mend = "rescale them with `normalize = true` (--normalize)" if total else "remove the action"
    return f"{place}: the probabilities sum to {total:.9g}, not 1. Mend them, or {mend}."


def _dead_ends(rows: Rows, terminal: np.ndarray, horizon: Any) -> list[str]:
    """Next states with no rows that are not terminal, and terminal states whose rows lead away."""
    has_rows = np.zeros(len(rows.states), bool)
    has_rows[rows.state] = True
    defects = []
    if not (has_rows | terminal).all():
        lost = ~(has_rows | terminal)[rows.next_state] & (rows.probability != 0)
        if rows.time is not None and isinstance(horizon, int):
            lost &= (rows.time == ANY_TIME) | (rows.time < horizon - 1)  # nothing is decided after the end
        first = np.flatnonzero(lost)[np.unique(rows.next_state[lost], return_index=True)[1]]
        defects += listed((_lost_state(rows, row, has_rows) for row in first), len(first))
    if (has_rows & terminal).any():
        leaving = terminal[rows.state] & (rows.next_state != rows.state) & (rows.probability != 0)
        first = np.flatnonzero(leaving)[np.unique(rows.state[leaving], return_index=True)[1]]
        messages = (
            f"{rows.place(row)}: this state is terminal, yet the row leads out of it. "
            "Remove its rows, or take it out of `terminal`."
            for row in first
        )
        defects += listed(messages, len(first))
        still = np.flatnonzero(has_rows & terminal & ~np.isin(np.arange(len(terminal)), rows.state[leaving]))
        messages = (
            f"{rows.place(int(np.argmax(rows.state == x)))}: this state is terminal, so its rows would be "
            "ignored. Remove them, or take it out of `terminal`."
            for x in still
        )
        defects += listed(messages, len(still))
    return defects


def _lost_state(rows: Rows, row: int, has_rows: np.ndarray) -> str:
    label = rows.states[rows.next_state[row]]
    close = None if rows.states.whole else nearest(label, rows.states.values[has_rows])
    mend = "Add its rows" if close is None else f"Did you mean {close!r}? If not, add its rows"
    return f"{rows.place(row)}: the next state {label!r} has no rows. {mend}, or list it under `terminal`."


def _stages(
    rows: Rows, order: np.ndarray, probability: np.ndarray
) -> tuple[tuple[Stage, ...], dict[int, int], int | None]:
    """One stage for the rows with no time, and one for each time that has rows of its own."""
    keys = _pair_keys(rows)[order]
    if rows.time is None:
        return (_stage(rows, order, probability, keys),), {}, 0
    starts = _run_starts(rows.time[order])
    times = rows.time[order[starts]].tolist()
    parts = dict(zip(times, np.split(np.arange(len(order)), starts[1:]), strict=True))
    usual = parts.pop(ANY_TIME, np.arange(0))
    outcomes = len(order) + len(parts) * (len(usual) + len(rows.states))
    require_memory(outcomes * (32.0 + 8 * len(rows.columns)), f"a model of {outcomes:,} outcomes over time")
    picks = [usual] if len(usual) else []
    for own in parts.values():
        merged = np.concatenate((own, usual[~np.isin(keys[usual], keys[own])]))
        picks.append(merged[np.argsort(keys[merged], kind="stable")])
    stages = tuple(_stage(rows, order[pick], probability[pick], keys[pick]) for pick in picks)
    timed = {t: k for k, t in enumerate(parts, start=len(stages) - len(parts))}
    return stages, timed, 0 if len(usual) else None


def _stage(rows: Rows, order: np.ndarray, probability: np.ndarray, keys: np.ndarray) -> Stage:
    """The stage of some sorted rows, with a self-loop for each state that has none."""
    if len(order) + len(rows.states) > _MOST_OUTCOMES:
        raise ModelError(f"the model has {len(order):,} outcomes, and the limit is {_MOST_OUTCOMES:,}.")
    starts = _run_starts(keys)
    pair_state, action = np.divmod(keys[starts], len(rows.actions))
    widths = np.bincount(pair_state, minlength=len(rows.states))
    idle = np.flatnonzero(widths == 0)
    pair_gaps = np.searchsorted(pair_state, idle)
    gaps = np.append(starts, len(order))[pair_gaps]

    def padded(values: np.ndarray, filler: Any) -> np.ndarray:
        return np.insert(values, gaps, filler) if len(idle) else values

    def column(values: Values) -> Column:
        if isinstance(values, Coded):
            return Column(Level.OUTCOME, Coded(values.labels, padded(values.codes[order], -1)))
        return Column(Level.OUTCOME, padded(values[order].astype(np.float64, copy=False), 0))

    return Stage(
        state_ptr=pointers(np.maximum(widths, 1)),
        action=np.insert(action, pair_gaps, STAY).astype(np.int32),
        pair_ptr=pointers(np.insert(np.diff(starts, append=len(order)), pair_gaps, 1)),
        next_state=padded(rows.next_state[order].astype(np.uint32), idle),
        probability=padded(probability, 1.0),
        columns={name: column(values) for name, values in rows.columns.items()},
        rows=None if rows.numbers is None else padded(rows.numbers[order], 0),
    )


def pointers(counts: np.ndarray) -> np.ndarray:
    """The row pointers of rows with these lengths."""
    starts = np.zeros(len(counts) + 1, np.uint32)
    np.cumsum(counts, dtype=np.uint32, out=starts[1:])
    return starts
