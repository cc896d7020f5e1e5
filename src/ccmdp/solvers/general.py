"""Problems that one backward induction does not settle."""

from __future__ import annotations

import math

import numpy as np

from ..engine.standard import Standard
from .columns import generate_columns
from .conflict import explain
from .finish import finish
from .induction import is_simple, optimize_alone
from .local import LocalSearch
from .run import Found, Run
from .search import Search

_BUDGET = 1e9  # nominal nanoseconds of proof where there is no time limit
_SIDE_BUDGET = 1e8  # ... and for each question about a conflict


@np.errstate(all="ignore")  # trial points may overflow, and are then turned down
def solve_general(standard: Standard, run: Run, *, prove: bool, starts: int | None = None) -> Found:
    """Column generation for sums, and otherwise the local search, followed by a proof if one is wanted."""
    search = Search(standard, run)
    _work_on(search, starts, (_BUDGET if run.time_limit is None else math.inf) if prove else None)
    if search.refutation is None:
        return finish(search, bounded=prove)
    run.report("finding the conflict", None, None)
    run.warm_start = None

    def work_on(question: Standard) -> Search:
        return _work_on(Search(question, run, quiet=True), None, _SIDE_BUDGET)

    return Found(infeasible=True, conflict=explain(standard, search.refutation, work_on))


def _work_on(search: Search, starts: int | None, budget: float | None) -> Search:
    """With a budget of None, no bound is sought."""
    standard, run = search.standard, search.run
    if not standard.products:
        generate_columns(search)
    elif budget is not None:
        _try_each_row_alone(search)
    if search.finished or (run.stopped and search.best is not None):
        return search
    local = LocalSearch(search)
    local.run(starts, before_proof=budget is not None)
    if budget is None:
        return search
    from .proof import Proof  # the largest kernels, which the other paths should not wait for

    deadline = run.work + max(budget - local.work, budget / 2, local.work)
    while not (search.finished or run.stopped or run.work > deadline):
        before = search.value
        Proof(search, local, deadline).prove()
        if before == math.inf and search.refutation is None:
            local.run(before_proof=search.best is not None)
            deadline = max(deadline, run.work + budget / 2) if search.best else deadline
        # If the proof can do no more, a time limit is spent on further starts, until one changes matters.
        while search.value >= before and not (search.finished or run.stopped):
            if deadline < math.inf:
                return search
            local.next()
    return search


def _try_each_row_alone(search: Search) -> None:
    """A first bound, a limit that cannot hold even alone, or an optimum that no limit gets in the way of."""
    standard = search.standard
    for i, unit in enumerate(np.eye(standard.limits + 1)):
        if i and (search.finished or search.run.stopped):
            return
        bound, policies = optimize_alone(standard, i)
        search.spend(sweeps=1, calls=20)
        point = search.measure(policies[0].widened())
        magnitudes = standard.readout.magnitudes(point.totals)
        magnitudes[i] += abs(bound - standard.rows[i].constant) * (not is_simple(standard, i))
        search.offer(point, np.eye(len(unit))[0])
        if i:
            search.refutes(unit, bound, magnitudes)
        elif math.isfinite(bound):
            search.raise_bound(bound - 1e-13 * magnitudes[0], 1e-13 * magnitudes[0])
