"""A problem in standard form: minimize c_0 subject to c_i <= 0, each a function of the lanes' totals."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.memory_entropic import KnownTotal, Stretch
from ..model.problem import Problem
from ..model.tabulate import Tabulated
from ..model.terms import Criterion, Entropic, Ever, Term
from .absorbing import as_sum
from .evaluation import LARGEST_LOG, LIMIT_TOLERANCE
from .layers import Factors, sum_layers
from .readout import LogForm, Readout, Row
from .recursion import Recursion


class Goal(NamedTuple):
    """direction · (criterion − limit), to be minimized or kept at or below 0."""

    name: str
    criterion: Criterion
    direction: float
    limit: float = 0.0


class Standard:
    """The goals as rows over sums and distinct products. Row 0 is the objective."""

    def __init__(self, recursion: Recursion, tables: Mapping[Term, Tabulated], goals: Sequence[Goal]) -> None:
        self.recursion, self.tables, self.goals = recursion, tables, tuple(goals)
        self.mdp, self.sizes, self.limits = recursion.mdp, recursion.sizes, len(goals) - 1
        self.products: list[Factors] = []
        self._rewritten: dict[Tabulated, tuple[Factors, tuple[Tabulated, Tabulated | None] | None]] = {}
        self._stretch: Stretch | None = None  # where c_0 is a sum that stands for an entropic objective
        self.rows = [self._row(goal, is_limit=k > 0) for k, goal in enumerate(goals)]
        # The change of c for one unit of the user's criterion, where a limit is just met.
        self._rates = np.array([1.0, *(self._rate(row, row.log and row.log.edge) for row in self.rows[1:])])
        self.tolerances = LIMIT_TOLERANCE * np.abs([goal.limit for goal in goals]) * self._rates
        # The largest c that a search takes as met. It leaves room for the evaluation, which adds the same
        # numbers in another order; where θ is tiny, that is more than the tolerance.
        noise = [
            4e-16 * abs(row.log.slope) * self.sizes.horizon**0.5 if row.log else 0.0 for row in self.rows
        ]
        self.edges = self.tolerances / 2 - noise

    def with_goals(self, goals: Sequence[Goal]) -> Standard:
        """Other goals over the same terms."""
        return Standard(self.recursion, self.tables, goals)

    def _row(self, goal: Goal, is_limit: bool) -> Row:
        row, additive = Row(goal.direction * (goal.criterion._constant - goal.limit)), []
        for coefficient, term in goal.criterion._parts:
            table, coefficient = self.tables[term], goal.direction * coefficient
            if coefficient == 0:
                continue
            if table.additive:
                additive.append((coefficient, table))
            elif known := self._known_total(row, coefficient, table, goal if is_limit else None):
                additive.append((coefficient, known))
            elif isinstance(term, Entropic):
                slope = coefficient / term.theta
                level = -row.constant / slope
                row.log = LogForm(self._product(Factors(table)), slope, level, -math.inf, level, None)
            else:
                additive += self._add_product(row, coefficient * table.sign, table)
        row.sums = sum_layers(self.mdp, additive)
        if not (row.sums or row.on_complement) and len(row.on_product) == 1:
            row.log = self._log_form(row, is_limit)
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
        known, self._stretch = stretched
        row.constant = self._stretch.constant
        return known

    def _add_product(self, row: Row, coefficient: float, table: Tabulated) -> list[tuple[float, Tabulated]]:
        """Add a product to the row, or return the sum that equals it."""
        if table not in self._rewritten:
            factors = Factors(table)
            self._rewritten[table] = (
                factors,
                as_sum(factors, self.recursion.graph) if factors.indicator else None,
            )
        (factors, sums), complement = self._rewritten[table], isinstance(table.term, Ever)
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

    def _log_form(self, row: Row, is_limit: bool) -> LogForm | None:
        ((j, coefficient),) = row.on_product.items()
        if not is_limit:
            if coefficient == 0 or (coefficient > 0 and self.products[j].vanishes):
                return None
            return LogForm(j, math.copysign(1, coefficient), 0.0, -math.inf, 0.0, coefficient)
        if coefficient == 0 or row.constant == 0 or (row.constant > 0) == (coefficient > 0):
            return None
        edge = math.log(abs(row.constant)) - math.log(abs(coefficient))
        if coefficient < 0:
            return LogForm(j, -1.0, edge, -math.inf, edge, coefficient)
        return LogForm(j, 2.0, edge + math.log(2), edge, edge, coefficient)

    @staticmethod
    def _rate(row: Row, log: float | None) -> float:
        if row.log is None or row.log.coefficient is None or log is None:
            return 1.0
        return math.exp(min(-log - math.log(abs(row.log.coefficient)), LARGEST_LOG))

    def in_user_units(self, objective: float) -> float:
        """The user's objective, given c_0."""
        row = self.rows[0]
        if self._stretch:
            objective = self._stretch.to_term(objective)
        elif row.log and row.log.coefficient is not None:
            log = objective / row.log.slope
            objective = row.constant + row.log.coefficient * (
                math.inf if log > LARGEST_LOG else math.exp(log)
            )
        return self.goals[0].direction * float(objective) + 0.0

    def allowance(self, objective: float, gap: float, least: float = 1e-9) -> float:
        """How far below this c_0 a bound may lie and still be within a relative gap of it."""
        row = self.rows[0]
        room = gap * max(abs(self.in_user_units(objective)), least)
        if self._stretch:
            return self._stretch.room(objective, room)
        if row.log is None or row.log.coefficient is None:
            return room
        share = room * self._rate(row, objective / row.log.slope)
        if row.log.slope < 0:
            return math.log1p(share) if math.isfinite(share) else gap
        return -math.log1p(-min(share, 1 - 1e-15))

    def shadow_prices(self, objective: float, multipliers: np.ndarray) -> dict[str, float]:
        """The change of the user's objective for a unit rise of each limit, given c_0 and λ."""
        row = self.rows[0]
        rate = max(self._rate(row, row.log and objective / row.log.slope), 1e-300)
        if self._stretch:
            rate = self._stretch.rate(objective)
        signs = np.array([-goal.direction * self.goals[0].direction for goal in self.goals])
        prices = signs * multipliers * self._rates / rate + 0.0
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
    goals = [Goal("", problem.objective, 1.0 if problem.sense == "minimize" else -1.0)]
    for name, limit in problem.subject_to.items():
        goals.append(Goal(name, limit.criterion, 1.0 if limit.sense == "<=" else -1.0, limit.limit))
    return goals


def standardize(problem: Problem, recursion: Recursion | None = None) -> Standard:
    """The problem in standard form."""
    return Standard(recursion or Recursion(problem.mdp), problem._tables, goals_of(problem))
