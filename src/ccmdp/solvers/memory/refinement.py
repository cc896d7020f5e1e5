"""The whole method: the lattices if they fit, and otherwise ever finer grids until the gap is met."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...engine.goals import Goal, by_name, goals_of, objective_goal
from ...engine.memory.axes import Axis, Catalogue, is_product
from ...engine.memory.space import Space, finest
from ...model.problem import Problem
from ...model.solution import Conflict
from ...model.terms.risk import RiskKind
from ..incumbent import Incumbent
from ..local.multistart import LocalSearch
from ...engine.recursion import Recursion
from ...reductions.standard_form import Standard
from ..run import Found, Run
from .alone import solve_evar, solve_unconstrained
from .best import Best, Spent
from .program import Program
from .thresholds import Thresholds

_BUDGET = 1e10  # nominal nanoseconds where there is no time limit
_SIDE_BUDGET = 5e8  # ... and for each question about a conflict
_FIRST_POINTS = 64.0  # of a grid; coarser ones seldom give a policy worth having
_PASSES, _PASSES_CONSTRAINED, _PASSES_ALONE = 40, 8, 3  # of a grid: with thresholds, constraints, or neither
_AT_ONCE = 3e9  # nominal nanoseconds; lattices that take longer are put off until a grid has given a policy
_LEAST_GROWTH, _MOST_GROWTH = 2.5, 16.0  # of the number of cells from one grid to the next
_FINER, _FINER_OFF_LATTICE = (
    1e-2,
    0.1,
)  # of the gap, where it cannot be closed wholly but little work narrows it
_MARKOV_STARTS = 1
_MOST_LEVELS = 24  # a safeguard: the limit on memory ends it sooner


def solve_with_memory(problem: Problem, run: Run) -> Found:
    """The best policy that may use the whole history, and a bound on every other."""
    goals = goals_of(problem)
    best = Best(Catalogue(problem), goals, run, _BUDGET if run.time_limit is None else math.inf)
    if not problem.indexed.needs_totals and sum(map(is_product, problem.indexed.tables)) > 1:
        _start_from_markov(best)
    refined(best)
    if best.bound == math.inf and best.policy is None:
        run.wind_down()
        return Found(infeasible=True, conflict=_conflict(best))
    best.purify()
    exact = best.policy is not None and best.value - best.bound <= best.rounding
    bound = goals[0].direction * best.bound if math.isfinite(best.bound) else None
    return Found(
        None, bound, exact, best.prices if exact else {}, policy=best.policy, evaluation=best.evaluation
    )


@np.errstate(all="ignore")  # trial points may overflow, and are then turned down
def _start_from_markov(best: Best) -> None:
    """Several grids together may have to stay coarse, and then a Markov policy is often the better one."""
    incumbent = Incumbent(Standard(Recursion(best.catalogue.mdp), best.goals), best.run, quiet=True)
    LocalSearch(incumbent).run(_MARKOV_STARTS, before_proof=True)
    if incumbent.best is not None:
        best.offer(incumbent.best.rules)


@np.errstate(over="ignore", invalid="ignore")  # far corners of a space may overflow, and are never chosen
def refined(best: Best) -> Best:
    """Work on some goals until they are settled, or the work or the memory allowed is used up."""
    kinds = [table.kind for _, table in best.goals[0].parts]
    with suppress(Spent):
        if len(best.goals) == len(kinds) == 1 and isinstance(kinds[0], RiskKind) and kinds[0].by_entropic:
            solve_evar(best)
        else:
            _refine(best)
    return best


def _refine(best: Best) -> None:
    catalogue, goals = best.catalogue, best.goals
    tables = list(dict.fromkeys(table for goal in goals for _, table in goal.parts))
    products = [catalogue.total_of(table) for table in tables if is_product(table)]
    bracketed = catalogue.totals_of(tables)
    totals = sorted([*products, *bracketed], key=lambda total: total.spread / (total.lattice or 1e-300))
    kinds = [table.kind for table in tables if isinstance(table.kind, RiskKind)]
    passes = _PASSES if kinds else _PASSES_CONSTRAINED
    if len(goals) == 1 and len(kinds) < 2 and all(kind.by_excess for kind in kinds):
        passes = _PASSES_ALONE
    built: list[Program] = []

    def build(axes: Sequence[Axis]) -> Space:
        """A total keeps its lattice while the products beside it are still coarse."""
        axes = [it.total.axis(math.inf) if it.total in kept else it for it in axes]
        built[:] = [Program(catalogue, goals, axes, -1, best.spend)]
        return built[0].space

    points, steps, used = _FIRST_POINTS / (1 if len(totals) < 2 else 2), None, list[np.ndarray]()
    kept = [total for total in bracketed if total.lattice is not None]
    if kept and passes * build([total.axis(points) for total in totals]).cost > min(_AT_ONCE, best.work_left):
        kept = []
    for level in range(_MOST_LEVELS):
        space = finest(build, totals, points, max(best.work_left, 0) / passes if level else math.inf)
        relaxed = built[0]
        if steps is not None and all(it.step >= step for it, step in zip(space.axes, steps, strict=True)):
            return
        steps, relaxed.used = [axis.step for axis in space.axes], used
        exact = all(axis.exact for axis in space.axes)
        best.finer = _FINER_OFF_LATTICE if not exact else _FINER * any(not kind.on_lattice for kind in kinds)
        if any(kind.by_entropic for kind in kinds):  # its threshold is two numbers, and so costly to narrow
            best.finer = 1.0
        if not solve_unconstrained(best, relaxed):
            safe = relaxed.prepare()
            if not all(axis.exact for axis in space.axes if axis.total in bracketed):
                safe = Program(catalogue, goals, space.axes, 1, best.spend)
                if safe.space.cost == math.inf:
                    return
                safe.prepare()
            Thresholds(best, relaxed, safe).search()
        if best.finished or exact:
            return
        used, rounded = relaxed.used, [axis for axis in space.axes if not axis.exact]
        points = max(it.total.spread / float(it.step) for it in rounded) * _growth(best, rounded, products)
        if not kept and (lattices := [total for total in bracketed if total.lattice is not None]):
            kept = lattices
            if passes * build([total.axis(points) for total in totals]).cost > best.work_left:
                kept = []


def _growth(best: Best, rounded: Sequence[Axis], products: Sequence[object]) -> float:
    """How many times finer the next axes are. The gap falls with a bracket's step, and a product's square."""
    excess = (best.value - best.bound) / max(best.value - best.target, 1e-300) if best.policy else math.inf
    wanted = 1.5 * excess ** (0.5 if all(axis.total in products for axis in rounded) else 1.0)
    return max(min(wanted, _MOST_GROWTH ** (1 / len(rounded))), _LEAST_GROWTH)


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
