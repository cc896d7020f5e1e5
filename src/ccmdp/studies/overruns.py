"""How often independent copies of the process, taken together, pass a limit that holds in expectation.

In one run of N copies, an `each` term comes to its mean over the copies, so `N * each(v)` is their total of
v. An epoch *overruns* if the criterion then passes its limit. Any other term counts at its exact value.

Copies in one state are alike. So a small model needs only their number in each state, which a multinomial
draw moves on in a time that does not grow with N. A large model runs the copies one by one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..engine.evaluation import Evaluator
from ..engine.recursion import Recursion
from ..engine.tolerances import LIMIT_TOLERANCE
from ..model.errors import require_memory
from ..model.problem import Problem
from ..model.rules import Rules
from ..model.stage import Level
from ..model.tabulate import Tabulated
from .episodes import ByEpoch, values_by_epoch
from .estimates import half_width, proportion

_BATCH = 1 << 17  # copies or counts that are held at once, which bounds the memory at some tens of MB
_BYTES_PER_COPY = 150.0  # or per count: a dozen working numbers, and a few for the terms


@dataclass(frozen=True)
class Overruns:
    """How often the copies together pass the limit of one constraint with `each`.

    Attributes:
        share: The share of the epochs that overrun, over all runs. `low` and `high` end its interval.
        ever: The share of the runs in which some epoch overruns.
        by_time: For each epoch, the share of the runs in which it overruns.
    """

    share: float
    low: float
    high: float
    ever: float
    by_time: tuple[float, ...] = field(repr=False)

    def __str__(self) -> str:
        return (
            f"{self.share:.1%} of the epochs overrun ({self.low:.1%} to {self.high:.1%}), "
            f"and {self.ever:.1%} of the runs have an overrun"
        )


def overruns(
    problem: Problem, rules: Rules, runs: int, copies: int, seed: int, confidence: float
) -> dict[str, Overruns]:
    """The overruns of each constraint that has an `each`."""
    mdp, tables = problem.mdp.indexed, [table for table in problem.indexed.tables if table.by_epoch]
    exact, rng = Evaluator(rules, Recursion(mdp)), np.random.default_rng(seed)
    timed = (name for name, criterion in problem.indexed.constraints.items() if criterion.epochs)
    tallies = {name: _Tally(problem, name, exact, runs) for name in timed}
    cells = len(mdp.states) * max(int(np.diff(it.pair_ptr[it.state_ptr]).max()) for it in mdp.stages)
    means = _by_counts if cells <= copies else _one_by_one
    require_memory(_BYTES_PER_COPY * min(cells, copies), f"a run of {copies:,} copies", "Ask for fewer.")
    size = max(_BATCH // min(cells, copies), 1)
    for first in range(0, runs, size):
        count = min(size, runs - first)
        for t, values in enumerate(means(problem, rules, tables, count, copies, rng)):
            for tally in tallies.values():
                tally.add(t, slice(first, first + count), values)
    return {name: tally.result(1 - confidence) for name, tally in tallies.items()}


class _Tally:
    """Counts one constraint's overruns, by epoch and by run."""

    def __init__(self, problem: Problem, name: str, exact: Evaluator, runs: int) -> None:
        criterion = problem.indexed.constraints[name]
        self._parts = [(c, table) for c, table in criterion.parts if table.by_epoch]
        others = (c * exact.term(table) for c, table in criterion.parts if not table.by_epoch)
        self._constant, self._limits = criterion.constant + sum(others), problem.indexed.limits[name]
        self._direction = 1.0 if problem.subject_to[name].sense == "<=" else -1.0
        self._by_time, self._by_run = np.zeros(criterion.epochs, np.int64), np.zeros(runs, np.int64)

    def add(self, t: int, runs: slice, values: Mapping[Tabulated, np.ndarray]) -> None:
        if t >= len(self._limits):
            return
        amounts = [self._constant, -self._limits[t], *(c * values[table] for c, table in self._parts)]
        # Whole numbers often add up to the limit itself, and rounding must not make that an overrun.
        over = self._direction * sum(amounts) > LIMIT_TOLERANCE * sum(map(np.abs, amounts))
        self._by_time[t] += np.count_nonzero(over)
        self._by_run[runs] += over

    def result(self, miss: float) -> Overruns:
        """The epochs of one run depend on each other, so the interval comes from the spread between runs."""
        runs, shares = len(self._by_run), self._by_run / len(self._by_time)
        share, half = float(shares.mean()), half_width(shares, miss)
        low, high = max(share - half, 0.0), min(share + half, 1.0)
        if share in (0, 1):
            _, low, high = proportion(share * runs, runs, miss)
        ever = int(np.count_nonzero(shares)) / runs
        return Overruns(share, low, high, ever, tuple((self._by_time / runs).tolist()))


def _one_by_one(
    problem: Problem,
    rules: Rules,
    tables: Sequence[Tabulated],
    runs: int,
    copies: int,
    rng: np.random.Generator,
) -> ByEpoch:
    """The means over the copies, each of which is an episode."""
    for values in values_by_epoch(problem, rules, tables, runs * copies, rng):
        yield {table: each.reshape(runs, copies).mean(axis=1) for table, each in values.items()}


def _by_counts(
    problem: Problem,
    rules: Rules,
    tables: Sequence[Tabulated],
    runs: int,
    copies: int,
    rng: np.random.Generator,
) -> ByEpoch:
    """The means over the copies, from the number of them that takes each outcome."""
    mdp = problem.mdp.indexed
    states = len(mdp.states)
    counts = _shared_out(rng, np.full((runs, 1), copies), np.zeros(states, np.int64), mdp.start)
    for t in range(mdp.horizon):
        stage = mdp.stage(t)
        source = stage.spread(np.arange(states), Level.STATE, Level.OUTCOME)
        probability = stage.spread(rules.weights(t, stage), Level.PAIR, Level.OUTCOME) * stage.probability
        taken = _shared_out(rng, counts, source, probability)
        yield {table: taken @ table.steps(t) / copies for table in tables}
        places = (np.arange(len(source)), stage.next_state)
        counts = taken @ sparse.csr_array((np.ones(len(source), np.int64), places), (len(source), states))
    yield {table: counts @ table.final / copies for table in tables if table.final is not None}


def _shared_out(
    rng: np.random.Generator, counts: np.ndarray, source: np.ndarray, probability: np.ndarray
) -> np.ndarray:
    """(runs, outcomes): each source's count, shared out at random among its outcomes. `source` is rising."""
    possible = np.flatnonzero(probability)
    owner = source[possible]
    # Rows end together, since NumPy gives the last column whatever rounding leaves over.
    column = np.arange(len(owner)) - np.searchsorted(owner, owner, "right")
    matrix = np.zeros((counts.shape[1], -column.min()))
    matrix[owner, column] = probability[possible]
    drawn = rng.multinomial(counts, matrix / matrix.sum(axis=1, keepdims=True))
    taken = np.zeros((len(counts), len(source)), np.int64)
    taken[:, possible] = drawn[:, owner, column]
    return taken
