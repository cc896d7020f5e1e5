"""A policy by position on a space, and the way to and from the policy that a user holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.build import ANY_TIME, pointers
from ...model.errors import ModelError
from ...model.indexed_mdp import IndexedMDP
from ...model.range_policy import ON_POINT, Counter, Ranges
from ...model.rules import Rules
from ...model.stage import STAY
from .catalogue import Catalogue
from .space import Space


class Epoch(NamedTuple):
    """The ranges of each row at one epoch. Each holds up to the next, and the first from column 0.

    Ranges of a row that share a start are one randomized rule.
    """

    ptr: np.ndarray  # (rows + 1,) int64
    starts: np.ndarray  # int32
    pairs: np.ndarray  # int32; -1 is an action that the model does not have
    shares: np.ndarray

    @classmethod
    def of(
        cls, count: int, rows: np.ndarray, starts: np.ndarray, pairs: np.ndarray, shares: np.ndarray
    ) -> Epoch:
        """From ranges in the order of their rows and starts."""
        ptr = pointers(np.bincount(rows, minlength=count)).astype(np.int64)
        return cls(ptr, starts.astype(np.int32), pairs.astype(np.int32), shares.astype(np.float64))

    @property
    def rows(self) -> np.ndarray:
        """The row of each range."""
        return np.repeat(np.arange(len(self.ptr) - 1), np.diff(self.ptr))

    def cells(self, width: int) -> np.ndarray:
        """The first cell of each range, counted through the rows."""
        rows = self.rows
        return rows * width + np.where(self.starts == self.starts[self.ptr[rows]], 0, self.starts)

    def holding(
        self, space: Space, t: int, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The first of the ranges that make the rule in each of some cells, and the one after the last."""
        width, rows = space.width + 1, rows % (len(self.ptr) - 1)  # it may not know of the later events
        cells = self.cells(width)
        ends = np.searchsorted(cells, rows * width + columns, "right")
        for k in np.flatnonzero((ends == self.ptr[rows]) | (np.append(self.pairs, -1)[ends - 1] < 0))[:1]:
            state = space.mdp.states.shown(rows[k] % space.states, repr)
            raise ModelError(f"the policy has no rule that the model allows in state {state} at time {t}.")
        return np.searchsorted(cells, cells[ends - 1]), ends

    def at(self, cells: np.ndarray, width: int) -> np.ndarray:
        """The pair in each of some cells, where nothing is randomized."""
        return self.pairs[np.searchsorted(self.cells(width), cells, "right") - 1]

    def spliced(self, other: Epoch, cell: int, width: int) -> Epoch:
        """These ranges before a cell, and the other's from there on. Neither may randomize."""
        mine, theirs = self.cells(width), other.cells(width)
        kept, first = np.searchsorted(mine, cell), np.searchsorted(theirs, cell, "right") - 1
        cells = np.concatenate((mine[:kept], [cell], theirs[first + 1 :]))
        pairs = np.append(self.pairs[:kept], other.pairs[first:])
        return Epoch.of(len(self.ptr) - 1, *np.divmod(cells, width), pairs, np.ones(len(pairs)))

    def mixed_with(self, others: Sequence[Epoch], cells: np.ndarray, masses: np.ndarray, width: int) -> Epoch:
        """These ranges, but in some cells the pairs of all, by their masses. None of them may randomize."""
        pairs = np.array([it.at(cells, width) for it in (self, *others)])
        differs = ((pairs != pairs[0]) & (masses > 0)).any(axis=0)
        cells, pairs, masses = cells[differs], pairs[:, differs], masses[:, differs]
        heaviest, rows = pairs[masses.argmax(axis=0), np.arange(len(cells))], len(self.ptr) - 1
        mixed = ((pairs != heaviest) & (masses > 0)).any(axis=0)
        plain = np.sort(
            np.concatenate((self.cells(width), cells, cells[cells + 1 < rows * width] + 1)), kind="stable"
        )
        plain = plain[np.append(True, plain[1:] != plain[:-1])]
        usual = self.at(plain, width)
        usual[np.searchsorted(plain, cells)] = np.where(mixed, -1, heaviest)
        begins = (np.append(True, usual[1:] != usual[:-1]) | (plain % width == 0)) & (usual >= 0)
        cells, pairs, masses = cells[mixed], pairs[:, mixed], masses[:, mixed]
        plain, usual, count = (
            plain[begins],
            usual[begins],
            max(int(it.pairs.max()) for it in (self, *others)) + 1,
        )
        keys, which = np.unique((cells * count + pairs)[masses > 0], return_inverse=True)
        shares = np.bincount(which, (masses / masses.sum(axis=0))[masses > 0], len(keys))
        keys, shares = np.append(plain * count + usual, keys), np.append(np.ones(len(plain)), shares)
        order = np.argsort(keys)
        cell, pair = np.divmod(keys[order], count)
        return Epoch.of(rows, *np.divmod(cell, width), pair, shares[order])


Plan = list[Epoch]


def plan_of_rules(mdp: IndexedMDP, rules: Rules) -> Plan:
    """A Markov policy, which has one range for each state."""
    plan = []
    for t in range(mdp.horizon):
        weights = rules.weights(t, stage := mdp.stage(t))
        pairs = np.flatnonzero(weights)
        plan.append(Epoch.of(len(mdp.states), stage.pair_state()[pairs], 0 * pairs, pairs, weights[pairs]))
    return plan


def ranges_of(plan: Plan, space: Space, catalogue: Catalogue, offset: int = 0) -> Ranges:
    """A plan as a policy that stands without its model. `offset` is added to the points of the first axis."""
    mdp, parts = space.mdp, []
    places = np.divmod(np.arange(space.layers * space.states), space.states)
    for t, epoch in enumerate(plan):
        action, sizes = mdp.stage(t).action[epoch.pairs], np.diff(epoch.ptr)
        later = np.flatnonzero(epoch.starts != np.repeat(epoch.starts[epoch.ptr[:-1]], sizes))
        lows = np.full((len(action), len(space.axes)), -np.inf)
        for k, axis in enumerate(space.axes):
            points = epoch.starts[later].astype(np.int64) // space.strides[k] % space.counts[k]
            lows[later, k] = axis.values(points + space.origins[k] + offset * (k == 0))
        found = [
            np.full(len(action), t),
            *(np.repeat(it, sizes) for it in places),
            lows,
            action,
            epoch.shares,
        ]
        parts.append([it[action != STAY] for it in found] if STAY in action else found)
    events = tuple(bit.name(catalogue) for bit in space.bits)
    counters = tuple(Counter(axis.total.name, axis.step) for axis in space.axes)
    columns = map(np.concatenate, zip(*parts, strict=True))
    return Ranges(mdp.horizon, mdp.states, mdp.actions, events, counters, *columns)


def breaks_of(ranges: Ranges, horizon: int) -> np.ndarray:
    """(T + 1, 2): the least and the greatest low of the first counter at each epoch."""
    ends = np.tile([np.inf, -np.inf], (horizon + 2, 1))  # ANY_TIME takes the last row
    rows = np.flatnonzero(np.isfinite(ranges.lows[:, :1]).any(axis=1) & (ranges.time < horizon))
    for end, extreme in enumerate((np.minimum, np.maximum) if len(rows) else ()):
        extreme.at(ends[:, end], ranges.time[rows], ranges.lows[rows, 0])
        ends[:horizon, end] = extreme(ends[:horizon, end], ends[ANY_TIME, end])
    return ends[:-1]


def plan_of_ranges(ranges: Ranges, space: Space) -> Plan:
    """A policy on a space whose first axes and bits are its own."""
    mdp, count = space.mdp, space.states << len(ranges.events)
    later = range(ranges.horizon or mdp.horizon, mdp.horizon)
    if (ranges.horizon or 0) > mdp.horizon or not all(mdp.stage(t).idle().all() for t in later):
        raise ModelError(
            f"the policy has rules for times 0 to {(ranges.horizon or 0) - 1}, but a horizon of "
            f"{mdp.horizon} needs 0 to {mdp.horizon - 1}. Leave out `time` for a rule of every epoch."
        )
    states, actions = ranges.states.positions_in(mdp.states), ranges.actions.positions_in(mdp.actions)
    for x in np.flatnonzero(states < 0)[: not mdp.states.partial]:
        label = ranges.states[x]
        raise ModelError(
            f"the policy has a state {label!r}, and the model does not. {mdp.states.hint(label)}"
        )
    starts, plan, stage = _columns(ranges, space), [], None
    for t in range(mdp.horizon):
        if stage is not mdp.stage(t):
            stage, base = mdp.stage(t), len(mdp.actions) + 1
            keys = stage.pair_state().astype(np.int64) * base + stage.action + 1
            idle = np.append(stage.idle(), True)  # with the states that the model does not have
            staying = np.flatnonzero(np.tile(idle[:-1], count // space.states))
        assert stage is not None
        own = ranges.rows_at(t)
        state = states[ranges.state[own]]
        if idle[state].any():
            own, state = own[~idle[state]], state[~idle[state]]
        wanted = state * base + actions[ranges.action[own]] + 1
        pairs = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        pairs[keys[pairs] != wanted] = -1
        rows, begins = ranges.settled[own] * space.states + state, ranges.firsts[own]
        found = [rows, starts[own], pairs, ranges.probability[own]]
        # Of the rules that begin in one column, as all do that begin below the window, the last one holds.
        ends = np.append((rows[1:] != rows[:-1]) | (found[1][1:] != found[1][:-1]), True)[: len(rows)]
        if (begins[1:] > ends[:-1]).any():
            rules = np.cumsum(begins)
            kept = rules == rules[ends][np.cumsum(ends) - ends]
            found = [it[kept] for it in found]
        if len(staying):
            stays = staying, 0 * staying, stage.state_ptr[staying % space.states], np.ones(len(staying))
            found = list(map(np.append, found, stays))
        if (found[0][1:] < found[0][:-1]).any():
            order = np.argsort(found[0], kind="stable")
            found = [it[order] for it in found]
        plan.append(Epoch.of(count, *found))
    return plan


def _columns(ranges: Ranges, space: Space) -> np.ndarray:
    """The first column in which each row of a policy holds."""
    columns = np.zeros(len(ranges.time), np.int32)
    rows = np.flatnonzero(ranges.lows[:, :1] > -np.inf)
    inside = np.ones(len(rows), bool)
    for k in range(len(ranges.counters)):
        points = np.ceil(ranges.lows[rows, k] / float(space.axes[k].step) - ON_POINT) - space.origins[k]
        columns[rows] += inside * points.clip(0, space.counts[k]).astype(np.int64) * space.strides[k]
        inside &= (points >= 0) & (points < space.counts[k])
    return columns
