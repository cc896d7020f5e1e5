"""The whole method: the lattices if they fit, and otherwise ever finer grids until the gap is met."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...engine.goals import Goal, by_name, goals_of, objective_goal
from ...engine.memory.axes import Axis, Catalogue, Ratio, Total, is_product
from ...engine.memory.evaluation import Placed, is_markov_evar
from ...engine.memory.resolution import axes_with, finest, points_of
from ...engine.memory.space import Space
from ...engine.recursion import Recursion
from ...model.problem import Problem
from ...model.solution import Conflict
from ...model.tabulate import Tabulated
from ...model.terms.risk import RiskKind
from ...reductions.standard_form import Standard
from ..general import one_blas_thread, search_and_bound
from ..incumbent import Incumbent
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
_LEAST_GROWTH, _MOST_GROWTH = 2.5, 16.0  # from one grid to the next: of each axis's points, and of the cells
_HARDLY_FINER = (
    0.85  # a grid whose steps, multiplied, are more than this share of the last one's is not tried
)
_FINER, _FINER_OFF_LATTICE = (
    1e-2,
    0.1,
)  # of the gap, where it cannot be closed wholly but little work narrows it
_TIMED_FROM, _OF_TIME_LEFT = (
    0.3,
    0.9,
)  # seconds from which a grid's time forecasts the next one's, and a margin
_TRIED_ANYWAY = 2.0  # times the cost of the last grid, since one pass of it already raises the bound
_MARKOV_STARTS = 1
_WITHOUT_SLACK = 0.5  # of the work, for the problem without its slack constraints
_WIDEST_BASE = 200.0  # the range of a product's logarithm, past which its weights could leave the doubles
_SPARE = 1.5  # times the points that are forecast to meet the gap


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
    if len(_product_totals(catalogue, _tables(kept))) < len(_product_totals(catalogue, _tables(best.goals))):
        found = Best(catalogue, kept, best.run, _WITHOUT_SLACK * best.work_left, quiet=True)
        refined(found).purify()
        best.raise_bound(found.bound)
        if found.policy is not None:
            best.offer(found.policy)


def _tables(goals: Sequence[Goal]) -> list[Tabulated]:
    return list(dict.fromkeys(table for goal in goals for _, table in goal.parts))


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


def _product_totals(catalogue: Catalogue, tables: Sequence[Tabulated]) -> list[Total]:
    """What to remember of the general products among some terms.

    If there are no other terms, the least cost is in proportion to the running products, so the best action
    depends only on their ratios to any one of them. That saves an axis.
    """
    totals = [catalogue.total_of(table) for table in tables if is_product(table)]
    bases = [it for it in totals if abs(it.tilt) * it.spread <= _WIDEST_BASE]
    if not (1 < len(totals) == len(tables) and bases) or any(table.running_totals for table in tables):
        return totals
    base = min(bases, key=lambda it: it.tilt == 1)  # an entropic term's θ is then the multiple in the name
    return [Ratio.of(total, base) for total in totals if total is not base]


class _Grids:
    """The programs of one problem, from the coarsest to the finest that memory and the work left allow.

    A total on a lattice keeps it while the products beside it are coarse, as soon as that is affordable.
    """

    def __init__(self, best: Best) -> None:
        self._best, catalogue = best, best.catalogue
        tables = _tables(best.goals)
        self.bracketed = catalogue.totals_of(tables)
        self.kinds = [table.kind for table in tables if isinstance(table.kind, RiskKind)]
        totals = [*_product_totals(catalogue, tables), *self.bracketed]
        # The longest axis comes last, where the points of a state's window lie side by side.
        self._totals = sorted(totals, key=lambda it: it.spread / it.lattice if it.lattice else math.inf)
        # Those that others read come first, so that the columns in which they are fixed lie side by side.
        read = {name for total in totals for name in total.table.running_totals}
        self._totals.sort(key=lambda it: it.name not in read)
        self._passes = _PASSES if self.kinds else _PASSES_CONSTRAINED
        if len(best.goals) == 1 and len(self.kinds) < 2 and all(kind.by_excess for kind in self.kinds):
            self._passes = _PASSES_ALONE
        self._kept: list[Total] = []
        self._program: Program | None = None
        self._paces: list[float] = []

    def __iter__(self) -> Iterator[Program]:
        best, points = self._best, _FIRST_POINTS / (1 if len(self._totals) < 2 else 2)
        self._keep_lattices(points, min(_AT_ONCE, best.work_left))
        space = finest(self._space, self._totals, points, math.inf)
        while True:
            assert self._program is not None
            began = best.run.seconds
            yield self._program
            affordable = self._affordable(space.cost, best.run.seconds - began)
            if not (rounded := [axis for axis in space.axes if not axis.exact]):
                return
            reached = points_of(space.axes)
            points = max(reached[axis] for axis in rounded) * self._growth(rounded)
            self._keep_lattices(points, best.work_left)
            self._fit_to_visits()
            coarser, space = space, finest(self._space, self._totals, points, affordable)
            changes = zip(space.axes, coarser.axes, strict=True)
            if math.prod(new.effective_step / old.effective_step for new, old in changes) > _HARDLY_FINER:
                return

    def _fit_to_visits(self) -> None:
        """Have the products' steps suit the outcomes that a good policy meets, as soon as there is one."""
        best = self._best
        if best.policy is not None and any(it.is_fitted and it.visits is None for it in self._totals):
            visits = Placed(best.catalogue, best.policy).flow.pairs
            self._totals = [replace(it, visits=visits) if it.is_fitted else it for it in self._totals]

    def _affordable(self, cost: float, seconds: float) -> float:
        """The most that a pass of the next program may cost, given the last one's cost and its time."""
        best, left = self._best, self._best.run.seconds_left
        if left is None or best.quiet or seconds < _TIMED_FROM:
            return max(best.work_left, 1) / self._passes
        self._paces.append(cost / seconds)  # a grid that finds no better policy is unusually quick
        return max(min(self._paces[-2:]) * _OF_TIME_LEFT * left, _TRIED_ANYWAY * cost)

    def _keep_lattices(self, points: float, work: float) -> None:
        if not self._kept:
            self._kept = [total for total in self.bracketed if total.lattice is not None]
            if self._kept and self._passes * self._space(axes_with(self._totals, points)).cost > work:
                self._kept = []

    def _space(self, axes: Sequence[Axis]) -> Space:
        best, axes = self._best, [it.total.axis(math.inf) if it.total in self._kept else it for it in axes]
        if self._program is None or [it.step for it in self._program.space.axes] != [it.step for it in axes]:
            self._program = Program(best.catalogue, best.goals, axes, -1, best.spend)
        return self._program.space

    def _growth(self, rounded: Sequence[Axis]) -> float:
        """How much finer the next axes are. A bracket's gap falls with the step, a grid's with its square."""
        wanted = _SPARE * self._best.excess ** (
            1.0 if any(axis.total in self.bracketed for axis in rounded) else 0.5
        )
        return max(min(wanted, _MOST_GROWTH ** (1 / len(rounded))), _LEAST_GROWTH)


def _refine(best: Best) -> None:
    grids, used = _Grids(best), list[np.ndarray]()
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
