"""Which pairs of a state and its running products a model can reach, found one frontier at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from ...model.errors import ModelError, require_memory
from ...model.indexed_mdp import IndexedMDP
from ...model.stage import Level, Stage
from ...model.tabulate import Race, Tabulated
from ...model.terms import Memory
from .arrays import Numbering, grown, spans

MOST_STATES = 1_000_000
MOST_OUTCOMES = 10_000_000
MOST_GROWTH = 16
"""A model with memory may have that many states and outcomes, or this many times the original's."""

MOST_EVENTS = 30

_ROUNDING = 1e-13  # totals this close, relative to what was added to make them, are the same total
_BATCH = 1 << 18
_FORESEEN_FROM = 500_000  # outcomes of one frontier; a smaller one costs too little to guess about


class _Totals:
    """The distinct running totals of one product: log |Π v|, or an entropic term's Σ discount^t v."""

    def __init__(self, table: Tabulated) -> None:
        self.table = table
        self.values = np.zeros(1)  # by number
        self._order = np.zeros(1, np.int64)  # the numbers, by rising value
        self._least_scale = 0.0 if table.kind.memory is Memory.TOTAL else 1.0

    def steps(self, t: int, stage: Stage) -> tuple[np.ndarray, np.ndarray]:
        """The distinct steps of an epoch, and which of them each outcome takes."""
        steps, which = np.unique(self.table.tables[self.table.table_of[t]], return_inverse=True)
        return steps * self.table.term.discount**t, stage.spread(which, self.table.level, Level.OUTCOME)

    def after(self, numbers: np.ndarray, steps: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The number of each total once it has taken its step. Each distinct sum is formed once."""
        span = len(self.values) * len(steps)
        inverse, some = Numbering(span if span < 16 * len(which) else None)(numbers * len(steps) + which)
        before, step = self.values[numbers[some]], steps[which[some]]
        order = np.argsort(before + step)
        before, step = before[order], step[order]
        scale = np.nan_to_num(np.abs(before) + np.abs(step), posinf=0)
        found = np.empty(len(order), np.int64)
        found[order] = self._number(before + step, _ROUNDING * np.maximum(scale, self._least_scale))
        return found[inverse]

    def _number(self, totals: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
        """The numbers of some sorted totals. One within its tolerance of a known total is that total."""
        known, numbers = self.values[self._order], np.full(len(totals), -1)
        above = np.searchsorted(known, totals)
        for near in (np.maximum(above - 1, 0), np.minimum(above, len(known) - 1)):
            numbers = np.where(_close(known[near], totals, tolerance), self._order[near], numbers)
        new = np.flatnonzero(numbers < 0)
        totals, tolerance = totals[new], tolerance[new]
        first = np.ones(len(new), bool)
        first[1:] = ~_close(totals[:-1], totals[1:], tolerance[1:])
        # A chain of near neighbours may span more than the tolerance. Those that stray stand alone.
        strays = ~_close(totals[first][np.cumsum(first) - 1], totals, tolerance)
        first[1:] |= strays[1:] & (totals[1:] != totals[:-1])
        numbers[new] = len(self.values) + np.cumsum(first) - 1
        self._order = np.insert(self._order, above[new[first]], numbers[new[first]])
        self.values = np.concatenate((self.values, totals[first]))
        return numbers


def _close(left: np.ndarray, right: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # a factor of 0 makes both -inf
        return (left == right) | (np.abs(left - right) <= tolerance)


class Kind:
    """The epochs that share a stage and change the memory alike, and what has been explored at them."""

    def __init__(self, t: int) -> None:
        self.t = t  # the first of them
        self.explored = np.zeros(0, bool)  # by a state's number
        self._firsts = np.zeros(0, np.int64)  # where an explored state's outcomes begin in `_targets`
        self._targets = np.zeros(0, np.int32)
        self._size = 0

    def make_room(self, states: int) -> None:
        """Cover at least this many states."""
        self.explored, self._firsts = grown(self.explored, states), grown(self._firsts, states)

    def note(self, states: np.ndarray, counts: np.ndarray, targets: np.ndarray) -> None:
        """Keep where the outcomes of some states lead. They have `counts` outcomes each."""
        self.explored[states], self._firsts[states] = True, self._size + np.cumsum(counts) - counts
        self._targets = grown(self._targets, self._size + len(targets))
        self._targets[self._size : self._size + len(targets)] = targets
        self._size += len(targets)

    def targets(self, states: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Where the outcomes of some explored states lead, end to end."""
        return self._targets[spans(self._firsts[states], counts)]


class Walk:
    """Numbers the states that can be reached within the horizon, and notes where their outcomes lead.

    Column k of `states` describes number k: the user's state, a bit for each event that has come about
    (an Ever's condition held, or an Always's failed), and the number of each other product's total.
    Epochs of one kind share what they explore, so a model that does not change with time gives one stage.
    With `foresee`, it gives up as soon as a frontier that is still growing would pass the limit in the end.
    """

    def __init__(
        self,
        mdp: IndexedMDP,
        events: Sequence[Tabulated],
        others: Sequence[Tabulated],
        *,
        foresee: bool = False,
    ) -> None:
        if len(events) > MOST_EVENTS:
            raise ModelError(f"memory is asked of {len(events)} events, and the limit is {MOST_EVENTS}.")
        self.mdp, self.events, self.totals = mdp, events, [_Totals(table) for table in others]
        self._numberings = [Numbering(len(mdp.states) << len(events)), *(Numbering() for _ in others)]
        self._room = np.zeros((2 + len(others), 0), np.int64)
        own = sum(mdp.stages[k].size(Level.OUTCOME) for k in set(mdp.stage_of.tolist()))
        self._limits = {
            "states": max(MOST_STATES, MOST_GROWTH * len(mdp.states)),
            "outcomes": max(MOST_OUTCOMES, MOST_GROWTH * own),
        }
        self._foresee, self._latest = foresee, 0  # the outcomes that the last frontier had
        self._outcomes = 0  # of explored states, beyond one each
        self._on_arrival = [_on_arrival(table) if table.level == Level.STATE else None for table in events]
        # An `until` can no longer come about once its safe condition has failed.
        self._barred = [
            (1 << _position(table.safe, events), 1 << bit)
            for bit, table in enumerate(events)
            if isinstance(table, Race)
        ]
        self.kinds, self.kind_of = self._kinds()

        start = np.flatnonzero(mdp.start)
        nothing_yet = [np.zeros(len(start), np.int64)] * len(others)
        self.start = self.last = self.number([start, self._arrival_bits(0)[start], *nothing_yet])
        t = 0
        for kind, epochs in groupby(self.kind_of.tolist()):
            count = len(list(epochs))
            self.last = self._spread(self.last, self.kinds[kind], t, count)  # covers those reached at the end
            t += count

    @property
    def size(self) -> int:
        """The number of states so far."""
        return self._numberings[-1].size

    @property
    def states(self) -> np.ndarray:
        """(2 + other products, size)."""
        return self._room[:, : self.size]

    def number(self, rows: Sequence[np.ndarray]) -> np.ndarray:
        """The numbers of some states, given as the rows of `states`. New ones are added."""
        known = self.size
        numbers, new = self._numberings[0](rows[0].astype(np.int64) << len(self.events) | rows[1])
        for numbering, total in zip(self._numberings[1:], rows[2:], strict=True):
            numbers, new = numbering(numbers.astype(np.int64) << 32 | total)
        self._room = grown(self._room, self.size)
        self._room[:, known : self.size] = [row[new] for row in rows]
        return numbers

    def _kinds(self) -> tuple[list[Kind], np.ndarray]:
        marks = [self.mdp.stage_of]
        for table, arrival in zip(self.events, self._on_arrival, strict=True):
            marks.append(table.table_of if arrival is None else arrival[1][1:])
        for totals in self.totals:
            marks += [totals.table.table_of, np.unique(totals.table.weights, return_inverse=True)[1]]
        _, first, kind_of = np.unique(marks, axis=1, return_index=True, return_inverse=True)
        return [Kind(int(t)) for t in first], kind_of.ravel()

    def _arrival_bits(self, t: int) -> np.ndarray:
        """The events that being in each state at time t brings about."""
        bits = np.zeros(len(self.mdp.states), np.int32)
        for bit, arrival in enumerate(self._on_arrival):
            if arrival is not None:
                bits[arrival[0][arrival[1][t]]] |= 1 << bit
        return bits

    def _outcome_bits(self, t: int, stage: Stage) -> np.ndarray:
        """The events that each outcome of epoch t brings about."""
        bits = self._arrival_bits(t + 1)[stage.next_state]
        for bit, table in enumerate(self.events):
            if table.level != Level.STATE:
                bits[table.steps(t) < 0] |= 1 << bit
        return bits

    def _spread(self, frontier: np.ndarray, kind: Kind, t: int, epochs: int) -> np.ndarray:
        """Follow a run of epochs of one kind. Gives every state that is reached in one step of it or more."""
        stage = self.mdp.stage(t)
        firsts = stage.pair_ptr[stage.state_ptr].astype(np.int64)
        widths = np.where(stage.idle(), 0, np.diff(firsts))
        bits, steps = self._outcome_bits(t, stage), [totals.steps(t, stage) for totals in self.totals]
        seen, reached = np.zeros(self.size, bool), np.zeros(self.size, bool)
        for depth in range(epochs):
            seen[frontier] = True
            kind.make_room(self.size)
            counts, explored = widths[self.states[0, frontier]], kind.explored[frontier]
            reached[frontier[counts == 0]] = True
            reached[kind.targets(frontier[explored], counts[explored])] = True
            new = ~explored & (counts > 0)
            frontier, counts = frontier[new], counts[new]
            self._afford(int(counts.sum()), len(frontier), t + depth)
            growing, self._latest = self._latest < counts.sum() > _FORESEEN_FROM, int(counts.sum())
            if (
                self._foresee
                and growing
                and self._latest * (self.mdp.horizon - t - depth) > self._limits["outcomes"]
            ):
                raise TooLarge(
                    f"with memory, the model gains {self._latest:,} outcomes at time {t + depth} alone."
                )
            for part in _batches(counts):
                origin, held, *numbers = self.states[:, frontier[part]]
                outcomes = spans(firsts[origin], counts[part])
                held, brought = np.repeat(held, counts[part]), bits[outcomes]
                for failed, bit in self._barred:
                    brought[held & failed != 0] &= ~bit
                rows = [stage.next_state[outcomes], held | brought]
                for totals, number, (values, which) in zip(self.totals, numbers, steps, strict=True):
                    rows.append(totals.after(np.repeat(number, counts[part]), values, which[outcomes]))
                targets = self.number(rows)
                self._afford(0, 0, t + depth + 1)
                kind.note(frontier[part], counts[part], targets)
                seen, reached = grown(seen, self.size), grown(reached, self.size)
                reached[targets] = True
            frontier = np.flatnonzero(reached & ~seen)
            if not len(frontier):
                break
        return np.flatnonzero(reached)

    def _afford(self, outcomes: int, states: int, t: int) -> None:
        """Count some states as explored, before the work is done. Others take a self-loop in each kind."""
        self._outcomes += outcomes - states
        size = self._outcomes + self.size * len(self.kinds)
        for what, count in (("states", self.size), ("outcomes", size)):
            if count > self._limits[what]:
                raise TooLarge(
                    f"with memory, the model has at least {count:,} {what} by time {t} of "
                    f"{self.mdp.horizon}, and the limit is {self._limits[what]:,}."
                )
        if outcomes:
            require_memory(size * (40.0 + 8 * len(self.mdp.columns)), f"memory, with {size:,} outcomes,")


class TooLarge(ModelError):
    """The walk passed its limit."""


def _position(safe: Tabulated, events: Sequence[Tabulated]) -> int:
    """Which of the events is the safe condition of an `until`."""
    for bit, table in enumerate(events):
        if table is safe:
            return bit
    raise ModelError(f"the policy remembers an until, and not its {safe.term}.")


def _batches(counts: np.ndarray) -> Iterator[slice]:
    """Slices of about _BATCH outcomes, which keep the work in the cache and let a refusal come early."""
    ends = np.cumsum(counts) // _BATCH
    cuts = [0, *(np.flatnonzero(np.diff(ends)) + 1), len(counts)]
    return (slice(first, end) for first, end in pairwise(cuts) if first < end)


def _on_arrival(table: Tabulated) -> tuple[list[np.ndarray], np.ndarray]:
    """The distinct sets of states that bring an event about, and which of them holds at each time 0 … T.

    Memory never changes in a terminal state, so an event that is bound to come there counts on entering it.
    """
    assert table.final is not None
    terminal, horizon = table.mdp.terminal, table.mdp.horizon
    sets: dict[bytes, int] = {}
    set_of, later, previous = np.empty(horizon + 1, np.int64), np.zeros_like(terminal), None
    for t in range(horizon, -1, -1):
        logs = table.final if t == horizon else table.tables[table.table_of[t]]
        if isinstance(table, Race) and t < horizon:
            previous, later = None, later & (table.safe.tables[table.safe.table_of[t]] == 0)
        if logs is not previous:
            previous, later = logs, (logs < 0) | (later & terminal)
            number = sets.setdefault(later.tobytes(), len(sets))
        set_of[t] = number
    return [np.frombuffer(states, bool) for states in sets], set_of
