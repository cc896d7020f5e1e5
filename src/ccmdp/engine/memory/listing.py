"""A policy and some terms on a model that lists all that is remembered, for a table that people read.

No solver uses this: it has an entry for every outcome at every point. Its states are numbered anew at each
epoch, and every term becomes a plain sum or product. A risk measure becomes a final value, which is what each
total costs at the policy's own threshold. The mean of that is the measure, and its change is the measure's.
"""

from __future__ import annotations

import numpy as np

from ...model.build import pointers
from ...model.errors import ModelError
from ...model.indexed_mdp import IndexedMDP
from ...model.indexed_problem import Combination
from ...model.labels import Labels
from ...model.problem import Problem
from ...model.range_policy import SETTLED, Ranges
from ...model.rules import Rules, rules_from_weights
from ...model.stage import STAY, Level, Stage
from ...model.tabulate import Tabulated, final_value
from ...model.terms import Each, Final, Sum
from ...model.terms.risk import RiskKind
from ..goals import goals_of
from .axes import is_product
from .catalogue import Catalogue
from .evaluation import Placed, safe_sides
from .events import Measure

MOST_OUTCOMES = 20_000_000
"""Over all epochs. They take about 1 GB."""

_ROUNDED_WORK = 0.1 * MOST_OUTCOMES  # nominal nanoseconds of a pass, for totals that lie on no lattice


def _runs(firsts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of some ranges one after another, and for each the range that it is of."""
    counts = ends.astype(np.int64) - firsts
    owner = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(owner)) + (ends - np.cumsum(counts))[owner], owner


class Listing:
    """Each state with each memory that some actions can lead to.

    Attributes:
        mdp: The listed model. An epoch with fewer states than the most is filled up with idle ones.
        rules: The policy on it.
    """

    def __init__(self, problem: Problem, policy: Rules | Ranges) -> None:
        self._catalogue = catalogue = Catalogue(problem)
        self._sides = {id(goal.criterion): safe_sides(goal) for goal in goals_of(problem)}
        sides = [(it, own[it]) for own in self._sides.values() for it in problem.indexed.tables if it in own]
        kept = [catalogue.total(it.name) for it in policy.counters] if isinstance(policy, Ranges) else []
        totals = [*kept, *catalogue.totals_of(problem.indexed.tables)]
        work = _ROUNDED_WORK if any(it.lattice is None and it not in kept for it in totals) else None
        self._placed = Placed(catalogue, policy, sides, totals, work)
        self._space, mdp = self._placed.space, catalogue.mdp
        starts = np.flatnonzero(mdp.start)
        self._cells = [starts * self._space.width + self._space.windows[0, 0, starts]]
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []  # the model's own, and the cell of each
        self._outcomes: list[tuple[np.ndarray, np.ndarray]] = []  # the model's own, and the column of each
        found = [self._expanded(t) for t in range(mdp.horizon)]
        size = max(map(len, self._cells))
        stages = tuple(_filled(stage, size) for stage, _ in found)
        start, timed = np.pad(mdp.start[starts], (0, size - len(starts))), {t: t for t in range(mdp.horizon)}
        states = Labels(np.arange(size))
        self.mdp = IndexedMDP(mdp.horizon, states, mdp.actions, stages, start, np.zeros(size, bool), timed)
        self.rules = rules_from_weights(stages, self._by_epoch([it for _, it in found], Level.PAIR))

    def _split(self, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """The settled events, the state and the column of some cells."""
        return np.unravel_index(cells, (self._space.layers, self._space.states, self._space.width))

    def _expanded(self, t: int) -> tuple[Stage, np.ndarray]:
        """An epoch's transitions, and the policy's weight on each pair. It lists the next epoch's cells."""
        space, stage, moves = self._space, self._space.mdp.stage(t), self._space.moves(t)
        settled, state, column = self._split(self._cells[t])
        sizes = np.diff(stage.pair_ptr[stage.state_ptr])[state].sum() + sum(len(o) for o, _ in self._outcomes)
        if sizes > MOST_OUTCOMES:
            raise ModelError(
                f"the table of values lists each state with all that it can remember. By time {t} that "
                f"takes {sizes:,} outcomes, and the limit is {MOST_OUTCOMES:,}. Leave the table out."
            )
        pairs, cell = _runs(stage.state_ptr[state], stage.state_ptr[state + 1])
        outcomes, pair = _runs(stage.pair_ptr[pairs], stage.pair_ptr[pairs + 1])
        columns, following = column[cell[pair]], stage.next_state[outcomes]
        rows = (settled[cell[pair]] | moves.settled_by(outcomes, columns)) * space.states + following
        moved = columns + self._of_rows(moves.shift, outcomes, columns)
        cells = rows * space.width + moved.clip(*space.windows[t + 1][:, following])
        cells, next_state = np.unique(cells, return_inverse=True)
        self._cells.append(cells)
        self._pairs.append((pairs, cell))
        self._outcomes.append((outcomes, columns))
        state_ptr, pair_ptr = pointers(np.bincount(cell)), pointers(np.bincount(pair))
        epoch, weights = self._placed.plan[t], np.zeros(len(pairs))
        ranges, own = _runs(*epoch.holding(space, t, settled * space.states + state, column))
        chosen = state_ptr[own].astype(np.int64) + epoch.pairs[ranges] - stage.state_ptr[state[own]]
        weights[chosen] = epoch.shares[ranges]
        return Stage(
            state_ptr, stage.action[pairs], pair_ptr, next_state, stage.probability[outcomes]
        ), weights

    def _of_rows(self, values: np.ndarray, outcomes: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Some outcomes' values, where those have a row for each kind of segment or one for all."""
        return values[self._space.row_at(columns) if len(values) > 1 else 0, outcomes]

    def _by_epoch(self, values: list[np.ndarray], level: Level) -> list[np.ndarray]:
        return [np.pad(it, (0, self.mdp.stage(t).size(level) - len(it))) for t, it in enumerate(values)]

    def carried(self, criterion: Combination) -> Combination:
        """One of the problem's criteria on the listed model."""
        parts = tuple((c, self._table(it, self._sides[id(criterion)][it])) for c, it in criterion.parts)
        return criterion._replace(parts=parts)

    def _table(self, table: Tabulated, side: float) -> Tabulated:
        space, passes, kind, epochs = (
            self._space,
            self._placed.passes,
            table.kind,
            np.arange(self.mdp.horizon),
        )
        last, spare = self._split(self._cells[-1]), (0, len(self.mdp.states) - len(self._cells[-1]))
        if isinstance(kind, RiskKind):
            total = self._catalogue.total_of(table)
            (z, p, error), k, turn = (
                self._placed.distribution(total),
                space.axis_of(total.name),
                int(kind.turn),
            )
            threshold = kind.best(turn * z[::turn], p[::turn], turn * side * error)
            totals = space.spread(k, space.totals(k))[last[2]] + space.axes[k].errors[-1].mean()
            costs = turn * kind.at(threshold, turn * totals, turn * side * error).value
            return final_value(Final(0), self.mdp, np.pad(costs, spare))
        if is_product(table):
            logs = [self._of_rows(space.steps(table, t), *it) for t, it in enumerate(self._outcomes)]
            steps = self._by_epoch(logs, Level.OUTCOME)
            return Tabulated(
                table.term, self.mdp, Level.OUTCOME, steps, epochs, np.ones(len(epochs)), sign=table.sign
            )
        measure, addends = Measure.on(space.axes, table, side), []
        for t, (pairs, cell) in enumerate(self._pairs):
            settled, _, column = self._split(self._cells[t][cell])
            addends.append(passes.charged(measure, t, settled, pairs, column))
        final = np.pad(passes.charged(measure, self.mdp.horizon, *last), spare)
        term = Each(0) if table.by_epoch else Sum(0, kind.discount)
        return Tabulated(
            term, self.mdp, Level.PAIR, self._by_epoch(addends, Level.PAIR), epochs, table.weights, final
        )

    def places(self, time: np.ndarray, listed: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The model's own state for some listed ones, and what is remembered there, by name."""
        space, firsts = self._space, np.cumsum([0, *map(len, self._cells)])
        settled, state, column = self._split(np.concatenate(self._cells)[firsts[time] + listed])
        memory = {
            SETTLED + bit.name(self._catalogue): np.where(settled >> k & 1, "yes", "no")
            for k, bit in enumerate(space.bits)
        }
        for k, axis in enumerate(space.axes):
            memory[axis.total.name] = space.spread(k, space.totals(k))[column]
        return state, memory


def _filled(stage: Stage, size: int) -> Stage:
    """A stage with idle states added, up to some number."""
    more = np.arange(1, size + 2 - len(stage.state_ptr))
    state_ptr, pair_ptr = (np.append(it, it[-1] + more) for it in (stage.state_ptr, stage.pair_ptr))
    return Stage(
        state_ptr.astype(np.uint32),
        np.append(stage.action, np.full(len(more), STAY, np.int32)),
        pair_ptr.astype(np.uint32),
        np.append(stage.next_state, 0 * more).astype(np.uint32),
        np.append(stage.probability, np.ones(len(more))),
    )
