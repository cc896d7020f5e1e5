"""A policy by position on a space, and the way to and from the policy that a user holds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.build import ANY_TIME, pointers
from ...model.errors import ModelError
from ...model.indexed_mdp import IndexedMDP
from ...model.range_policy import ON_POINT, Counter, Ranges
from ...model.rules import Rules
from ...model.stage import STAY
from .axes import Catalogue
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

    def dense(self, width: int) -> np.ndarray:
        """The pair in each cell, where nothing is randomized."""
        return np.repeat(self.pairs, np.diff(self.cells(width), append=(len(self.ptr) - 1) * width))

    def spliced(self, other: Epoch, cell: int, width: int) -> Epoch:
        """These ranges before a cell, and the other's from there on. Neither may randomize."""
        mine, theirs = self.cells(width), other.cells(width)
        kept, first = np.searchsorted(mine, cell), np.searchsorted(theirs, cell, "right") - 1
        cells = np.concatenate((mine[:kept], [cell], theirs[first + 1 :]))
        pairs = np.append(self.pairs[:kept], other.pairs[first:])
        return Epoch.of(len(self.ptr) - 1, *np.divmod(cells, width), pairs, np.ones(len(pairs)))

    @classmethod
    def mixing(cls, chosen: np.ndarray, cells: np.ndarray, masses: np.ndarray, width: int) -> Epoch:
        """The pairs `chosen[0]`, but in some cells those of all members, in proportion to their masses."""
        live = masses.any(axis=0)
        cells, masses, usual = cells[live], masses[:, live], chosen[0].copy()
        pairs = chosen[:, cells]
        usual[cells] = pairs[masses.argmax(axis=0), np.arange(len(cells))]
        mixed = ((pairs != usual[cells]) & (masses > 0)).any(axis=0)
        cells, pairs, masses = cells[mixed], pairs[:, mixed], masses[:, mixed]
        usual[cells] = -1
        begins = np.append(True, usual[1:] != usual[:-1])
        begins[::width] = True
        plain, count = np.flatnonzero(begins & (usual >= 0)), int(chosen.max()) + 1
        keys, which = np.unique((cells * count + pairs)[masses > 0], return_inverse=True)
        shares = np.bincount(which, (masses / masses.sum(axis=0))[masses > 0], len(keys))
        keys, shares = np.append(plain * count + usual[plain], keys), np.append(np.ones(len(plain)), shares)
        order = np.argsort(keys)
        cell, pair = np.divmod(keys[order], count)
        return cls.of(len(usual) // width, *np.divmod(cell, width), pair, shares[order])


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
    for t, epoch in enumerate(plan):
        action = mdp.stage(t).action[epoch.pairs]
        own = action != STAY
        parts.append((np.full(own.sum(), t), epoch.cells(space.width)[own], action[own], epoch.shares[own]))
    time, cell, action, probability = (np.concatenate(column) for column in zip(*parts, strict=True))
    row, column = np.divmod(cell, space.width)
    lows = np.empty((len(row), len(space.axes)))
    for k, axis in enumerate(space.axes):
        points = column // space.strides[k] % space.counts[k] + space.origins[k] + offset * (k == 0)
        lows[:, k] = np.where(column > 0, axis.values(points), -np.inf)
    events = tuple(bit.name(catalogue) for bit in space.bits)
    counters = tuple(Counter(axis.total.name, axis.step) for axis in space.axes)
    settled, state = np.divmod(row, space.states)
    return Ranges(
        mdp.horizon,
        mdp.states,
        mdp.actions,
        events,
        counters,
        time,
        settled,
        state,
        lows,
        action,
        probability,
    )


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
    starts, rule, base, plan = _columns(ranges, space), np.cumsum(ranges.firsts), len(mdp.actions) + 1, []
    for t in range(mdp.horizon):
        stage, own = mdp.stage(t), ranges.rows_at(t)
        idle = np.append(stage.idle(), True)  # with the states that the model does not have
        own = own[~idle[states[ranges.state[own]]]]
        state, action = states[ranges.state[own]], actions[ranges.action[own]]
        keys, wanted = (
            stage.pair_state().astype(np.int64) * base + stage.action + 1,
            state * base + action + 1,
        )
        pairs = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        staying = np.flatnonzero(np.tile(idle[:-1], count // space.states))
        rows = np.append(ranges.settled[own] * space.states + state, staying)
        order = np.argsort(rows, kind="stable")
        columns = (
            np.append(starts[own], 0 * staying),
            np.append(np.where(keys[pairs] == wanted, pairs, -1), stage.state_ptr[staying % space.states]),
            np.append(ranges.probability[own], np.ones(len(staying))),
        )
        rows, rules, cells = rows[order], np.append(rule[own], 0 * staying)[order], columns[0][order]
        # Of the rules that begin in one column, as all do that begin below the window, the last one holds.
        ends = np.append(np.diff(rows) | np.diff(cells) != 0, True)[: len(rows)]
        kept = rules == rules[ends][np.cumsum(ends) - ends]
        plan.append(Epoch.of(count, rows[kept], *(column[order][kept] for column in columns)))
    return plan


def _columns(ranges: Ranges, space: Space) -> np.ndarray:
    """The first column in which each row of a policy holds."""
    columns, inside = np.zeros(len(ranges.time), np.int64), np.ones(len(ranges.time), bool)
    for k in range(len(ranges.counters)):
        points = np.ceil(ranges.lows[:, k] / float(space.axes[k].step) - ON_POINT) - space.origins[k]
        columns += inside * points.clip(0, space.counts[k]).astype(np.int64) * space.strides[k]
        inside &= (points >= 0) & (points < space.counts[k])
    return columns
