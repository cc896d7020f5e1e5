"""From a policy near the optimum to a vertex of the linear program, which is exact and hardly randomizes.

Take a *pool* of cells (t, x), each with a few actions, and hold every other rule fixed. Against a base policy
that takes one action in each pooled cell, let z be the flows through the others. Then

    each sum    = its value under the base + Σ z · the action's advantage, and
    Σ z in a cell <= the probability of that cell under the base + Σ z · the action's effect on it.

That is the whole linear program restricted to the pool, with all other variables eliminated, and HiGHS solves
it. Its vertex randomizes in at most one rule for each binding constraint. Rules that still randomize
elsewhere join the pool in batches. Then backward induction at the program's duals either proves the vertex
optimal, or names actions to add. This is sifting (Bixby, Gregory, Lustig, Marsten and Shanno, Operations
Research 40, 1992).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...engine.effects import Effects, mixed_moves
from ...engine.kernels.effects import Moves
from ...model.rules import Rules
from ..highs import LinearProgram
from ..incumbent import Incumbent, Point
from ..mixing import action_probabilities, with_rows
from .induction import certify

_POOL_PER_CONSTRAINT, _POOL_BESIDES = 2.5, 60  # cells; the program is dense, so a larger one soon costs more
_MINOR = 1e-3  # a rule with less than this share of the typical stake is rounded, and the program makes up
_NO_STAKE = 1e-14  # of a row's amounts; between actions with the same effects, any will do
_NEAR_GAP, _TIED_GAP = 1e-3, 1e-6  # shares of the Lagrangian's amounts, for few rules and for tied ones
_STILL_TIED = 0.8  # if this share of the rules still randomize after a cooling, they are ties
_NO_GAIN = 1e-12  # a greedy policy that gains less than this share of the amounts proves the vertex
_BUDGET = 5e8  # nominal nanoseconds for adding actions, or as much as all the work so far
_PENALTY, _MOST_STALLS = 10.0, 14  # times a multiplier; it rises so much in a round that adds no action

# The program counts rows in units of their amounts, and flows in units of their cell's probability.
_LP_TOLERANCE = 1e-10  # the finest that HiGHS allows, and a tenth of a limit's tolerance
_LEAST_UNIT = 1e-6  # for a cell that is hardly visited, and for a row with no amounts
_NO_FLOW, _NO_ENTRY = 1e-13, 1e-12  # rounding in the solution, and what HiGHS would read as 0
_LARGEST_SLACK_COST, _LARGEST_PENALTY = (
    1e4,
    1e9,
)  # in units of the costs, beside which those keep their digits
_PIVOTS_PER_ROW = 50  # a safeguard: it takes about one
_PIVOT_WORK = 2.0  # nominal nanoseconds for each entry and row


class _Pool(NamedTuple):
    cells: np.ndarray  # rising
    allowed: np.ndarray  # (cells, actions)


class Vertex:
    """Finishes one problem. `units` holds a multiplier of typical size for each row."""

    def __init__(self, incumbent: Incumbent, effects: Effects, units: np.ndarray) -> None:
        self.incumbent, self.effects, self.units = incumbent, effects, units
        self.standard, self.passes = incumbent.standard, effects.passes
        self.room = int(_POOL_PER_CONSTRAINT * self.standard.constraint_count) + _POOL_BESIDES
        self._program = LinearProgram(tolerance=_LP_TOLERANCE)
        self._undecided, self._began = np.inf, incumbent.run.work

    def is_near(self, point: Point, multipliers: np.ndarray, cold: bool) -> bool:
        """Whether few rules still randomize, or only those that no lower temperature will decide."""
        incumbent, rules = self.incumbent, point.rules
        cells = np.flatnonzero(rules.choice < 0)
        incumbent.measure(rules)
        minor = self._visits(cells) * (1 - rules.mix.max(axis=1)[-1 - rules.choice.ravel()[cells]])
        before, self._undecided = self._undecided, len(_significant(minor, self.standard.constraint_count))
        amounts = float(multipliers @ self.standard.readout.magnitudes(point.totals))
        gap = abs(float(multipliers @ point.values) - incumbent.bound) + abs(
            multipliers[1:] @ point.values[1:]
        )
        tied = self._undecided > _STILL_TIED * before and gap < _TIED_GAP * amounts
        return cold or tied or (self._undecided <= self.room and gap < _NEAR_GAP * amounts)

    def solve(self, rules: Rules, multipliers: np.ndarray) -> bool:
        """Offer the vertices that some rules lead to, and say whether the optimum is proved."""
        incumbent, actions = self.incumbent, self.standard.sizes.actions
        point, waiting = self._without_minor_moves(rules)
        pool, penalty = _Pool(np.zeros(0, np.int64), np.zeros((0, actions), np.bool_)), _PENALTY
        run, stalled = incumbent.run, 0
        deadline = run.work + max(run.work - self._began, _BUDGET)
        while not run.stopped and (len(waiting) or run.work < deadline) and stalled < _MOST_STALLS:
            if len(waiting):
                pool = _randomizing(pool, point.rules)
                new, waiting = np.split(waiting, [max(self.room - len(pool.cells), _POOL_BESIDES)])
                pool = _joined(pool, new, action_probabilities(point.rules, new, actions) > 0)
            solved = self._optimize(point, pool, multipliers, penalty)
            if solved is None:
                return False
            point, duals = solved
            if len(waiting):
                continue
            incumbent.offer(point, duals)
            greedy = certify(incumbent, duals)
            feasible = self.standard.meets(point.values)
            amounts = float(duals @ self.standard.readout.magnitudes(point.totals))
            gain = float(duals @ (point.values - incumbent.measure(greedy).values))
            if gain <= _NO_GAIN * amounts:
                if feasible:
                    incumbent.offer(point, duals, converged=True)
                    return True
                penalty, stalled = penalty * _PENALTY, stalled + 1
            else:
                before = pool
                point, pool = self._priced(point, pool, duals, greedy)
                stalled += np.array_equal(before.cells, pool.cells) and np.array_equal(
                    before.allowed, pool.allowed
                )
            if not feasible:
                certify(incumbent, np.append(0.0, duals[1:]))
                if incumbent.certificate is not None:
                    return True
        return False

    def _visits(self, cells: np.ndarray) -> np.ndarray:
        return self.passes.masses.reshape(-1, self.passes.width)[cells, 0]

    def _scales(self, point: Point) -> np.ndarray:
        """The unit in which each row is measured."""
        sizes = self.standard.readout.magnitudes(point.totals)
        typical = np.divide(sizes[0] or 1.0, self.units, out=np.ones(len(sizes)), where=self.units > 0)
        return np.where(sizes > 0, sizes, _LEAST_UNIT * typical)

    def _without_minor_moves(self, rules: Rules) -> tuple[Point, np.ndarray]:
        """Round the rules on which next to nothing depends. The other cells that randomize are returned."""
        point, moves = self.incumbent.measure(rules), mixed_moves(rules)
        moves.scale[:] *= self._visits(moves.cell)
        scales, stakes = self._scales(point)[self.effects.order], np.zeros(len(moves.cell))
        for span, low, block in self.effects.batches(rules, moves):
            stakes[span] = (np.abs(block) / scales[low:]).max(axis=1, initial=0)
        self.incumbent.spend(passes=self.effects.passes_each, calls=40)
        cells, cell = np.unique(moves.cell, return_inverse=True)
        by_cell = np.bincount(cell, stakes, len(cells))
        kept = _significant(by_cell * (by_cell > _NO_STAKE), self.standard.constraint_count)
        given = action_probabilities(rules, cells, self.standard.sizes.actions)
        rows = np.eye(given.shape[1])[given.argmax(axis=1)]
        rows[kept] = given[kept] * (given[kept] >= _MINOR * np.sort(given[kept])[:, -2:-1])
        return self.incumbent.measure(with_rows(rules.choice, cells, rows)), cells[kept]

    def _optimize(
        self, point: Point, pool: _Pool, centre: np.ndarray, penalty: float
    ) -> tuple[Point, np.ndarray] | None:
        """The best policy that differs from a point's only within the pool, and its multipliers.

        Costs are reduced by the multipliers `centre`, so that HiGHS's tolerance applies to what is left. Each
        constraint may be passed at a penalty, which keeps the program feasible.
        """
        incumbent, count, cells = self.incumbent, self.standard.constraint_count, pool.cells
        incumbent.measure(point.rules)
        scales, visits = self._scales(point), self._visits(cells)
        likeliest = action_probabilities(point.rules, cells, pool.allowed.shape[1]).argmax(axis=1)
        taken = np.eye(pool.allowed.shape[1])[likeliest]
        base = incumbent.measure(_replaced(point.rules, cells, taken))
        capacities = self._visits(cells)
        cell, action = np.nonzero(pool.allowed & (taken == 0))
        units = np.maximum(np.maximum(visits, capacities), _LEAST_UNIT)
        moves = Moves(cells[cell], np.ascontiguousarray(action), units[cell])
        effects = self.effects.of(base.rules, moves)
        on_visits = Effects.on_visits(self.passes, cells)
        arrivals = on_visits.of(base.rules, moves) if len(cells) else np.zeros((0, 0))
        inside = -arrivals / units
        inside[np.arange(len(cell)), cell] = 1.0
        reduced, slack_costs = effects @ centre, (centre * scales)[1:]
        penalties = penalty * ((centre + self.units) * scales)[1:]
        unit = (
            max(
                np.abs(reduced).max(initial=0),
                slack_costs.max() / _LARGEST_SLACK_COST,
                penalties.max() / _LARGEST_PENALTY,
            )
            or 1.0
        )
        block = np.hstack((effects[:, 1:] / scales[1:], inside)).T
        block[np.abs(block) < _NO_ENTRY] = 0
        identity = sparse.eye_array(count + len(cells), count, format="csc")
        room = -np.where(np.abs(base.values) <= self.standard.edges / 2, 0, base.values)[1:] / scales[1:]
        self._program.load(
            np.concatenate((reduced, slack_costs, penalties + unit * (penalties == 0))) / unit,
            sparse.hstack((sparse.csc_array(block), identity, -identity), format="csc"),
            np.append(room, np.full(len(cells), -np.inf)),
            np.append(room, capacities / units),
        )
        result = self._program.solve(
            time_limit=incumbent.run.seconds_left, iteration_limit=_PIVOTS_PER_ROW * len(block)
        )
        incumbent.spend(passes=self.effects.passes_each + on_visits.passes_each, calls=400)
        incumbent.run.work += _PIVOT_WORK * np.count_nonzero(block) * len(block)
        if not result.optimal:
            return None
        amounts = result.values
        shares, flows = amounts[: len(cell)], np.zeros(taken.shape)
        flows[cell, action] = shares * (shares > _NO_FLOW) * moves.scale
        left = capacities + shares @ arrivals - flows.sum(axis=1)
        at_capacity = (result.row_duals[count:] != 0) | (left <= _NO_FLOW * units)
        flows += taken * np.where(at_capacity, ~flows.any(axis=1), left)[:, None]
        duals = np.maximum(centre[1:] - unit * result.row_duals[:count] / scales[1:], 0)
        duals[amounts[len(cell) :][:count] > _LP_TOLERANCE] = 0
        return incumbent.measure(_replaced(base.rules, cells, flows)), np.append(1.0, duals)

    def _priced(self, point: Point, pool: _Pool, duals: np.ndarray, greedy: Rules) -> tuple[Point, _Pool]:
        """Add the greedy actions that promise most. Where the policy never comes, it simply takes them."""
        everywhere, actions = np.arange(greedy.choice.size), pool.allowed.shape[1]
        theirs = self._visits(everywhere)
        self.incumbent.measure(point.rules)
        ours, old, new = self._visits(everywhere), point.rules.choice.ravel(), greedy.choice.ravel()
        free = ours == 0
        free[pool.cells] = False
        rules = Rules(np.where(free, new, old).reshape(greedy.choice.shape), point.rules.mix)
        differs = (old != new) & (ours + theirs > 0)
        differs[pool.cells] &= ~pool.allowed[np.arange(len(pool.cells)), new[pool.cells]]
        cells = np.flatnonzero(differs & ((old >= 0) | ~free))
        other = np.where(free[cells], old[cells], new[cells]).astype(np.int64)
        lagrangian = Effects.on_sums(self.passes, (duals @ self.standard.readout.coefficients)[None])
        promise = np.abs(lagrangian.of(rules, Moves(cells, other, (ours + theirs)[cells]))[:, 0])
        self.incumbent.spend(passes=lagrangian.passes_each, calls=60)
        best = cells[np.argsort(-promise, kind="stable")[: self.room // 2]]
        allowed = (action_probabilities(point.rules, best, actions) > 0) | np.eye(actions, dtype=np.bool_)[
            new[best]
        ]
        if len(pool.cells) > 2 * self.room:
            pool = _randomizing(pool, rules)
        return point._replace(rules=rules), _joined(pool, best, allowed)


def _significant(stakes: np.ndarray, count: int) -> np.ndarray:
    """The positions of the stakes that are not minor beside the largest `count`, by falling stake."""
    order = np.argsort(-stakes, kind="stable")
    typical = stakes[order[: max(count, 1)]].mean() if len(order) else 0.0
    return order[stakes[order] > _MINOR * typical]


def _replaced(rules: Rules, cells: np.ndarray, rows: np.ndarray) -> Rules:
    """The rules, with those at some cells in proportion to `rows`."""
    others = np.setdiff1d(np.flatnonzero(rules.choice < 0), cells, assume_unique=True)
    kept = action_probabilities(rules, others, rows.shape[1])
    return with_rows(rules.choice, np.append(others, cells), np.vstack((kept, rows)))


def _joined(pool: _Pool, cells: np.ndarray, allowed: np.ndarray) -> _Pool:
    union, place = np.unique(np.append(pool.cells, cells), return_inverse=True)
    either = np.zeros((len(union), allowed.shape[1]), np.bool_)
    np.logical_or.at(either, place, np.vstack((pool.allowed, allowed)))
    return _Pool(union, either)


def _randomizing(pool: _Pool, rules: Rules) -> _Pool:
    kept = rules.choice.ravel()[pool.cells] < 0
    return _Pool(pool.cells[kept], pool.allowed[kept])
