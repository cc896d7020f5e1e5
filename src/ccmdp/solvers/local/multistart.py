"""The local search: proximal steps from several starts."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ...model.problem import Problem
from ...model.rules import Rules, pure_rules
from ...reductions.standard_form import standardize
from ..exact.induction import is_simple, optimize_alone
from ..exact.linear import solve_linear
from ..finish import finish
from ..incumbent import MANY_CONSTRAINTS, Incumbent
from ..mixing import random_rules, uniform
from ..run import Found, Run
from .descent import descend
from .linearization import follow_linearizations

_BUDGET = 4e8  # nominal nanoseconds after which no further start is begun, once one has been feasible
_MOST_STARTS, _MOST_WHILE_INFEASIBLE = 16, 30  # further ones seldom find a new local optimum
_AGREEING = 3  # this many starts that all end at one value are taken to have found it
_SAME_END = 1e-8  # ends within this share of each other agree
_TIME_SHARE = 0.3  # of a time limit, where a proof is to follow


class LocalSearch:
    """Works through an endless list of starts."""

    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent, self.ends, self.work = incumbent, list[float](), 0.0
        self._starts = _list_starts(incumbent)

    def next(self) -> None:
        """Descend from one more start."""
        before = self.incumbent.run.work
        incumbent, rules, multipliers = self.incumbent, next(self._starts), None
        sums = sum(not row.has_products for row in incumbent.standard.rows[1:])
        if (
            sums > MANY_CONSTRAINTS
            and incumbent.standard.products
            and not (self.ends or incumbent.run.stopped)
        ):
            rules, _, multipliers, _ = follow_linearizations(incumbent, rules, 1) or (rules, None, None, None)
        self.ends.append(
            np.inf if incumbent.certificate is not None else descend(incumbent, rules, multipliers)
        )
        self.work += self.incumbent.run.work - before

    def run(self, starts: int | None = None, *, before_proof: bool = False) -> None:
        """Try this many starts, or as many as the problem's size and their agreement call for.

        Before a proof it leaves most of a time limit, and soon gives up on constraints that seem to conflict.
        """
        incumbent, run = self.incumbent, self.incumbent.run
        share = None if run.seconds_left is None else run.seconds_left * (1 - _TIME_SHARE) * before_proof
        incumbent.report("local search")
        while not self.ends or not (run.stopped or incumbent.finished or self._enough(starts, before_proof)):
            self.next()
            if share is not None and (run.seconds_left or 0) <= share:
                return

    def _enough(self, starts: int | None, before_proof: bool) -> bool:
        incumbent, count = self.incumbent, len(self.ends)
        if starts is not None:
            return count >= starts
        if incumbent.best is None:
            few = (
                count > min(incumbent.standard.constraint_count, MANY_CONSTRAINTS) + 1 and self.work > _BUDGET
            )
            return few or count >= (2 if before_proof else _MOST_WHILE_INFEASIBLE)
        near = incumbent.value + incumbent.standard.allowance(incumbent.value, _SAME_END)
        agreed = count >= _AGREEING + len(incumbent.standard.products) and max(self.ends) <= near
        return agreed or count >= _MOST_STARTS or self.work > _BUDGET


def _list_starts(incumbent: Incumbent) -> Iterator[Rules]:
    """The warm start; the best for the objective and for each constraint alone; uniform; then random ones."""
    standard = incumbent.standard
    if incumbent.run.warm_start is not None:
        yield incumbent.run.warm_start
    rows = list(range(standard.constraint_count + 1))
    if standard.constraint_count > MANY_CONSTRAINTS:  # then a single sum says little about the rest
        rows = [i for i, row in enumerate(standard.rows) if row.has_products or not i]
    for i in rows:
        yield _best_for(incumbent, i)
    yield uniform(standard)
    for i in rows:
        if not is_simple(standard, i):
            yield from optimize_alone(standard, i)[1]
    rng = np.random.default_rng(incumbent.run.seed)
    for k in itertools.count():
        rules = random_rules(standard, rng, steady=k % 2 == 0)
        if incumbent.best is not None and k % 3 == 2:  # the best so far, with a stretch of time redrawn
            first, last = np.sort(rng.integers(0, standard.sizes.horizon, 2))
            kept = incumbent.best.rules.widened()
            kept.choice[first : last + 1] = rules.choice[first : last + 1]
            rules = kept
        yield rules


def _best_for(incumbent: Incumbent, i: int) -> Rules:
    standard, readout = incumbent.standard, incumbent.standard.readout
    incumbent.spend(passes=1, calls=20)
    if is_simple(standard, i):
        return optimize_alone(standard, i)[1][0]
    start = pure_rules(np.zeros(standard.sizes[:2], np.int32)) if incumbent.large else uniform(standard)
    slopes = readout.slopes(incumbent.measure(start).totals)
    return readout.passes.greedy(slopes.coefficients[i], slopes.units)[0]


@np.errstate(all="ignore")
def polish(problem: Problem, rules: Rules, run: Run) -> Found:
    """The local optimum that some rules lead to, with every constraint met."""
    incumbent = Incumbent(standardize(problem), run, quiet=True)
    if not incumbent.standard.products:  # every local optimum is then the optimum
        solve_linear(incumbent)
    if not incumbent.finished:
        descend(incumbent, rules)
    return finish(incumbent)
