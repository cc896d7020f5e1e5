"""What to remember, and how finely: the programs of one problem, from the coarsest to the finest."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...engine.goals import Goal
from ...engine.memory.axes import Axis, Ratio, Total, is_product
from ...engine.memory.catalogue import Catalogue
from ...engine.memory.evaluation import Placed
from ...engine.memory.resolution import axes_with, finest, points_of
from ...engine.memory.space import Space
from ...model.errors import ModelError
from ...model.tabulate import Tabulated
from ...model.terms.risk import RiskKind
from .best import Best
from .program import Program

_FIRST_POINTS = 64.0  # of a grid; coarser ones seldom give a policy worth having
_PASSES, _PASSES_CONSTRAINED, _PASSES_ALONE = 40, 8, 3  # of a grid: with thresholds, constraints, or neither
_AT_ONCE = 3e9  # nominal nanoseconds; lattices that take longer are put off until a grid has given a policy
_LEAST_GROWTH, _MOST_GROWTH = 2.5, 16.0  # from one grid to the next: of each axis's points, and of the cells
_SPARE = 1.5  # times the points that are forecast to meet the gap
_HARDLY_FINER = 0.85  # a grid is not tried unless some step falls below this share of the last one's
_WIDEST_BASE = 200.0  # the range of a product's logarithm, past which its weights could leave the doubles

# Under a time limit, a grid that took this many seconds tells how long the next will take, within a margin.
_TIMED_FROM, _OF_TIME_LEFT = 0.3, 0.9
_TRIED_ANYWAY = 2.0  # times the cost of the last grid, since one pass of it already raises the bound


def _tables(goals: Sequence[Goal]) -> list[Tabulated]:
    return list(dict.fromkeys(table for goal in goals for _, table in goal.parts))


def product_totals(catalogue: Catalogue, goals: Sequence[Goal]) -> list[Total]:
    """What to remember of the general products in some goals.

    If there are no other terms, the least cost is in proportion to the running products, so the best action
    depends only on their ratios to any one of them. That saves an axis.
    """
    tables = _tables(goals)
    totals = [catalogue.total_of(table) for table in tables if is_product(table)]
    bases = [it for it in totals if abs(it.tilt) * it.spread <= _WIDEST_BASE]
    if not (1 < len(totals) == len(tables) and bases) or any(table.running_totals for table in tables):
        return totals
    base = min(bases, key=lambda it: it.tilt == 1)  # an entropic term's θ is then the multiple in the name
    return [Ratio.of(total, base) for total in totals if total is not base]


class Grids:
    """Ever finer programs, as far as memory and the work left allow.

    A total on a lattice keeps it while the products beside it are coarse, as soon as that is affordable.
    """

    def __init__(self, best: Best) -> None:
        self._best, catalogue = best, best.catalogue
        tables = _tables(best.goals)
        self.bracketed = catalogue.totals_of(tables)
        self.kinds = [table.kind for table in tables if isinstance(table.kind, RiskKind)]
        totals = [*product_totals(catalogue, best.goals), *self.bracketed]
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
        try:
            space, tried = finest(self._space, self._totals, points, math.inf), set()
        except ModelError:
            if best.policy is None:
                raise
            return  # no grid fits, so the Markov policy and its bound stand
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
            tried.add(tuple(axis.step for axis in coarser.axes))
            finer = any(new.effective_step <= _HARDLY_FINER * old.effective_step for new, old in changes)
            if not finer or tuple(axis.step for axis in space.axes) in tried:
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
