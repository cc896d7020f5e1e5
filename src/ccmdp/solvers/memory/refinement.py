"""The whole method: the lattices if they fit, and otherwise ever finer grids until the gap is met."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...engine.goals import Goal, by_name, goals_of, objective_goal
from ...engine.memory.axes import is_product
from ...engine.memory.catalogue import Catalogue
from ...engine.memory.evaluation import is_markov_evar
from ...engine.recursion import Recursion
from ...model.problem import Problem
from ...model.solution import Conflict
from ...reductions.standard_form import Standard
from ..general import one_blas_thread, search_and_bound
from ..incumbent import Incumbent
from ..run import Found, Run
from .alone import solve_evar, solve_unconstrained
from .best import Best, Spent
from .grids import Grids, product_totals
from .program import Program
from .thresholds import Thresholds

_BUDGET = 1e10  # nominal nanoseconds where there is no time limit
_SIDE_BUDGET = 5e8  # ... and for each question about a conflict
# Of the gap: what is aimed at where it cannot be closed wholly, but little work narrows it.
_FINER, _FINER_OFF_LATTICE = 1e-2, 0.1
_MARKOV_STARTS = 1
_WITHOUT_SLACK = 0.5  # of the work, for the problem without its slack constraints


def solve_with_memory(problem: Problem, run: Run) -> Found:
    """The best policy that may use the whole history, and a bound on every other."""
    goals = goals_of(problem)
    best = Best(Catalogue(problem), goals, run, _BUDGET if run.time_limit is None else math.inf)
    if not problem.indexed.needs_totals and sum(map(is_product, problem.indexed.tables)) > 1:
        _start_from_markov(best)
    if not best.finished:
        refined(best)
    if best.bound == math.inf and best.policy is None:
        run.wind_down()
        return Found(infeasible=True, conflict=_conflict(best))
    best.purify()
    exact = best.policy is not None and -math.inf < best.value - best.bound <= best.rounding
    bound = goals[0].direction * best.bound if math.isfinite(best.bound) else None
    return Found(
        None, bound, exact, best.prices if exact else {}, policy=best.policy, evaluation=best.evaluation
    )


@np.errstate(all="ignore")  # trial points may overflow, and are then turned down
def _start_from_markov(best: Best) -> None:
    """Several grids may have to stay coarse, and Markov methods then often do better at both ends."""
    standard = Standard(Recursion(best.catalogue.mdp), best.goals)
    incumbent = search_and_bound(Incumbent(standard, best.run, quiet=True), _MARKOV_STARTS)
    if incumbent.best is not None:
        best.offer(incumbent.best.rules)
    if incumbent.certificate is not None:
        best.conflict |= {
            goal.name for goal, used in zip(best.goals, incumbent.certificate, strict=True) if used
        }
        best.raise_bound(math.inf)
    elif math.isfinite(incumbent.bound):
        best.raise_bound(best.goals[0].direction * standard.in_user_units(incumbent.bound))
    if incumbent.best is not None and not best.finished:
        _try_without_slack(best, incumbent.best.multipliers)


def _try_without_slack(best: Best, multipliers: np.ndarray) -> None:
    """Leave out the constraints with no price, if that saves an axis. The policy may meet them anyway."""
    catalogue = best.catalogue
    kept = [goal for goal, price in zip(best.goals, multipliers, strict=True) if price]
    if len(product_totals(catalogue, kept)) < len(product_totals(catalogue, best.goals)):
        found = Best(catalogue, kept, best.run, _WITHOUT_SLACK * best.work_left, quiet=True)
        refined(found).purify()
        best.raise_bound(found.bound)
        if found.policy is not None:
            best.offer(found.policy)


@np.errstate(over="ignore", invalid="ignore")  # far corners of a space may overflow, and are never chosen
def refined(best: Best) -> Best:
    """Work on some goals until they are settled, or the work or the memory allowed is used up."""
    parts = best.goals[0].parts
    with suppress(Spent), one_blas_thread(None, best.run):
        if len(best.goals) == len(parts) == 1 and is_markov_evar(parts[0][1]):
            solve_evar(best)
        else:
            _refine(best)
    return best


def _refine(best: Best) -> None:
    grids, used = Grids(best), list[np.ndarray]()
    for relaxed in grids:
        axes, relaxed.used = relaxed.space.axes, used
        if any(
            kind.by_entropic for kind in grids.kinds
        ):  # its threshold is two numbers, and costly to narrow
            best.finer = 1.0
        elif all(axis.exact for axis in axes):
            best.finer = _FINER * any(not kind.on_lattice for kind in grids.kinds)
        else:
            best.finer = _FINER_OFF_LATTICE
        if not solve_unconstrained(best, relaxed):
            safe = relaxed.prepare()
            if not all(axis.exact for axis in axes if axis.total in grids.bracketed):
                safe = Program(best.catalogue, best.goals, axes, 1, best.spend)
                if safe.space.cost == math.inf:
                    return
                safe.prepare()
            Thresholds(best, relaxed, safe).search()
        if best.finished:
            return
        used = relaxed.used


def _conflict(best: Best) -> dict[str, Conflict]:
    """The constraints that the proofs used, and how near each can come."""
    groups = {name: goals for name, goals in by_name(best.goals[1:]).items() if name in best.conflict}

    def nearest(goal: Goal, others: list[Goal]) -> float | None:
        question = [objective_goal(goal.criterion, goal.direction), *others]
        found = refined(Best(best.catalogue, question, best.run, _SIDE_BUDGET, quiet=True))
        return None if found.evaluation is None else found.evaluation.value

    answer = {}
    for name, (goal, *later) in groups.items():
        answer[name] = Conflict(goal.sense, goal.limit, None, None)
        if goal.epoch is not None:
            answer[name] = replace(answer[name], times=((0, len(later)),))
            continue
        rest, alone = (
            [it for other, goals in groups.items() if other != name for it in goals],
            nearest(goal, []),
        )
        answer[name] = replace(
            answer[name], best=alone, best_with_others=nearest(goal, rest) if rest else alone
        )
    return answer
