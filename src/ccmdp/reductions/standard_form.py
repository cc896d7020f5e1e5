"""A problem in standard form: minimize c_0 subject to c_i <= 0, each a function of the lanes' totals."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..engine.evaluation import LIMIT_TOLERANCE
from ..engine.layers import Factors, sum_layers
from ..engine.readout import LogForm, Readout, Row
from ..engine.recursion import Recursion
from ..model.indexed_problem import Combination
from ..model.problem import Problem
from ..model.tabulate import Tabulated
from ..model.terms import Expectation
from .absorbing import as_sum
from .log_form import FromLogs, constraint_in_logs, entropic_to_product, log_rate, objective_in_logs
from .map_back import MapBack
from .memory.known_total import KnownTotal


class Goal(NamedTuple):
    """direction · (criterion − limit), to be minimized or kept at or below 0."""

    name: str
    criterion: Combination
    direction: float
    limit: float = 0.0


class Standard:
    """The goals as rows over sums and distinct products. Row 0 is the objective."""

    def __init__(self, recursion: Recursion, goals: Sequence[Goal]) -> None:
        self.recursion, self.goals = recursion, tuple(goals)
        self.mdp, self.sizes, self.constraint_count = recursion.mdp, recursion.sizes, len(goals) - 1
        self.products: list[Factors] = []
        self._rewritten: dict[Tabulated, tuple[Factors, tuple[Tabulated, Tabulated | None] | None]] = {}
        self._back = MapBack()
        self.rows = [self._row(goal, is_limit=k > 0) for k, goal in enumerate(goals)]
        # The change of c for one unit of the user's criterion, where a limit is just met.
        self._rates = np.array(
            [1.0, *(log_rate(row.log, row.log.edge if row.log else 0.0) for row in self.rows[1:])]
        )
        self.tolerances = LIMIT_TOLERANCE * np.abs([goal.limit for goal in goals]) * self._rates
        # The largest c that a search takes as met. It leaves room for the evaluation, which adds the same
        # numbers in another order; where θ is tiny, that is more than the tolerance.
        noise = [
            4e-16 * abs(row.log.slope) * self.sizes.horizon**0.5 if row.log else 0.0 for row in self.rows
        ]
        self.edges = self.tolerances / 2 - noise

    def with_goals(self, goals: Sequence[Goal]) -> Standard:
        """Other goals over the same terms."""
        return Standard(self.recursion, goals)

    def _row(self, goal: Goal, is_limit: bool) -> Row:
        row, additive = Row(goal.direction * (goal.criterion.constant - goal.limit)), []
        for coefficient, table in goal.criterion.parts:
            coefficient, kind = goal.direction * coefficient, table.kind
            if coefficient == 0:
                continue
            if kind.expectation is Expectation.SUM:
                additive.append((coefficient, table))
            elif kind.expectation in (Expectation.PRODUCT, Expectation.COMPLEMENT):
                additive += self._add_product(row, coefficient * table.sign, table)
            elif kind.expectation is not Expectation.LOG_PRODUCT:
                raise table.unsupported("the solver")
            elif known := self._known_total(row, coefficient, table, goal if is_limit else None):
                additive.append((coefficient, known))
            else:
                row.log = entropic_to_product(
                    self._product(Factors(table)), coefficient / kind.theta, row.constant
                )
        row.sums = sum_layers(self.mdp, additive)
        if not (row.sums or row.on_complement) and len(row.on_product) == 1:
            row.log = self._in_logs(row, is_limit)
        return row

    def _known_total(
        self, row: Row, coefficient: float, table: Tabulated, limit: Goal | None
    ) -> Tabulated | None:
        """The sum that stands for an entropic term on a model with memory. It sets the row's constant."""
        if not isinstance(table, KnownTotal):
            return None
        if limit is not None:
            known = table.as_limit(-row.constant / coefficient, abs(limit.limit / coefficient))
            row.constant = 0.0 if known else row.constant
            return known
        if not (stretched := table.as_objective(row.constant, coefficient)):
            return None
        known, stretch = stretched
        self._back, row.constant = stretch, stretch.constant
        return known

    def _add_product(self, row: Row, coefficient: float, table: Tabulated) -> list[tuple[float, Tabulated]]:
        """Add a product to the row, or return the sum that equals it."""
        if table not in self._rewritten:
            factors = Factors(table)
            self._rewritten[table] = (
                factors,
                as_sum(factors, self.recursion.graph) if factors.indicator else None,
            )
        (factors, sums), complement = self._rewritten[table], table.kind.expectation is Expectation.COMPLEMENT
        if sums is None:
            target, j = row.on_complement if complement else row.on_product, self._product(factors)
            target[j] = target.get(j, 0.0) + coefficient
            return []
        happened, spared = sums
        if complement or spared is not None:
            return [(coefficient, happened if complement or spared is None else spared)]
        row.constant += coefficient
        return [(-coefficient, happened)]

    def _product(self, factors: Factors) -> int:
        for j, known in enumerate(self.products):
            if known is factors or known.same_as(factors):
                return j
        self.products.append(factors)
        return len(self.products) - 1

    def _in_logs(self, row: Row, is_limit: bool) -> LogForm | None:
        ((j, coefficient),) = row.on_product.items()
        if is_limit:
            return constraint_in_logs(j, coefficient, row.constant)
        if form := objective_in_logs(j, coefficient, self.products[j].vanishes):
            self._back = FromLogs(form, row.constant, coefficient)
        return form

    def in_user_units(self, objective: float) -> float:
        """The user's objective, given c_0."""
        return self.goals[0].direction * float(self._back.objective(objective)) + 0.0

    def allowance(self, objective: float, gap: float, least: float = 1e-9) -> float:
        """How far below this c_0 a bound may lie and still be within a relative gap of it."""
        return self._back.room(objective, gap * max(abs(self.in_user_units(objective)), least))

    def shadow_prices(self, objective: float, multipliers: np.ndarray) -> dict[str, float]:
        """The change of the user's objective for a unit rise of each limit, given c_0 and λ."""
        signs = np.array([-goal.direction * self.goals[0].direction for goal in self.goals])
        prices = signs * multipliers * self._rates / self._back.rate(objective) + 0.0
        return {goal.name: float(price) for goal, price in zip(self.goals[1:], prices[1:], strict=True)}

    def meets(self, values: np.ndarray) -> bool:
        """Whether the limits hold."""
        return bool((values[1:] <= self.edges[1:]).all())

    @cached_property
    def readout(self) -> Readout:
        """The sweeps over this problem's layers, and how its rows follow from them."""
        return Readout(self.recursion, self.rows, self.products)


def goals_of(problem: Problem) -> list[Goal]:
    """The objective, and then each limit."""
    goals = [Goal("", problem.indexed.objective, 1.0 if problem.sense == "minimize" else -1.0)]
    for name, limit in problem.subject_to.items():
        goals.append(
            Goal(name, problem.indexed.constraints[name], 1.0 if limit.sense == "<=" else -1.0, limit.limit)
        )
    return goals


def standardize(problem: Problem, recursion: Recursion | None = None) -> Standard:
    """The problem in standard form."""
    return Standard(recursion or Recursion(problem.mdp.indexed), goals_of(problem))
