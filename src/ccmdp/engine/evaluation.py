"""The exact value of a policy, term by term, in the user's units. Every reported value comes from here."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..model.errors import ModelError
from ..model.frozen import FrozenMap
from ..model.indexed_problem import Combination
from ..model.problem import Problem
from ..model.range_policy import Ranges
from ..model.rules import Rules
from ..model.solution import ConstraintValue, Evaluation, TermValue
from ..model.tabulate import Tabulated
from ..model.terms import Expectation
from .goals import Goal, Parts, by_name, goals_of
from .layers import SumLayer, first_entries
from .occupancy import means_by_epoch, sum_totals
from .recursion import Recursion
from .tolerances import LARGEST_LOG, NEAR_ONE, rounding_share

_MANY_SUMS = 12  # fewer are not worth the memory of a forward pass
_SUMS_IN_A_PASS = 32  # bounds that memory, where each sum needs a lane of its own


def evaluate_rules(problem: Problem, rules: Rules | Ranges, recursion: Recursion | None = None) -> Evaluation:
    """The objective and each constraint under some rules, or under a policy that remembers numbers."""
    if isinstance(rules, Ranges) or problem.indexed.needs_totals:
        from .memory.catalogue import Catalogue
        from .memory.evaluation import Valuation  # which builds on this file

        return Valuation(Catalogue(problem), rules, goals_of(problem)).evaluation()
    objective = problem.indexed.objective
    evaluator = Evaluator(rules, recursion or Recursion(problem.mdp.indexed))
    evaluator.sum_together(problem.indexed.tables)
    groups = by_name(goals_of(problem)[1:])
    return Evaluation(
        evaluator.criterion(objective),
        FrozenMap({name: as_one([*map(evaluator.constraint, goals)]) for name, goals in groups.items()}),
        tuple(TermValue(str(table.term), c, evaluator.term(table)) for c, table in objective.parts),
    )


def as_one(results: Sequence[ConstraintValue]) -> ConstraintValue:
    """A constraint's result, given that of each of its goals. It shows the epoch with the least slack."""
    if results[0].time is None:
        return results[0]
    return replace(min(results, key=lambda result: result.slack or 0.0), by_time=tuple(results))


def term_value(recursion: Recursion, table: Tabulated, how: Rules | float) -> tuple[float, Rules]:
    """A term's value under some rules, or its least (1) or greatest (-1) value, with the rules."""
    kind = table.kind

    def log_product(slope: float) -> tuple[float, Rules]:
        return recursion.log_product(table, how if isinstance(how, Rules) else how * math.copysign(1, slope))

    match kind.expectation:
        case Expectation.SUM:
            return recursion.total(SumLayer(table.mdp, [(1.0, table)], table.weights), how)
        case Expectation.COMPLEMENT | Expectation.RACE:
            probability, rules = recursion.first_entry(first_entries(table), how)
            return min(probability, 1.0), rules
        case Expectation.LOG_PRODUCT:
            log, rules = log_product(kind.theta)
            return log / kind.theta + 0.0, rules
        case Expectation.PRODUCT:
            log, rules = log_product(table.sign)
            size = math.inf if log > LARGEST_LOG else math.exp(log)
            return table.sign * (min(size, 1.0) if kind.is_probability else size) + 0.0, rules
    raise table.unsupported("evaluation")


def too_large(table: Tabulated) -> ModelError:
    """The error for a term whose value no double can hold."""
    if table.kind.expectation is not Expectation.PRODUCT:
        return ModelError(f"{table.term} exceeds a double. Use larger units.")
    return ModelError(
        f"{table.term} exceeds a double (1.8e308). Use entropic(v, θ), which is (1/θ) log prod(exp(θ * v)) "
        "and stays in range."
    )


class Evaluator:
    """Values under one set of rules. Each term is computed once."""

    def __init__(self, rules: Rules, recursion: Recursion) -> None:
        self.rules, self.recursion, self.horizon = rules, recursion, recursion.sizes.horizon
        self._values: dict[Tabulated, Any] = {}

    def sum_together(self, tables: Sequence[Tabulated]) -> None:
        """Where there are many sums, find them by a few forward passes, and not by a backward one each."""
        sums = [table for table in tables if table.additive]
        for first in range(0, len(sums) if len(sums) > _MANY_SUMS else 0, _SUMS_IN_A_PASS):
            batch = sums[first : first + _SUMS_IN_A_PASS]
            self._values.update(zip(batch, sum_totals(self.recursion, batch, self.rules), strict=True))

    def term(self, table: Tabulated, epoch: int | None = None) -> float:
        """One term. An `each` term is taken at an epoch."""
        value = self._computed(table, epoch)
        if not math.isfinite(value):
            raise too_large(table)
        if 1 - value < NEAR_ONE and table.kind.is_probability:
            return 1 - self._computed(table.complement, epoch)
        return value

    def criterion(self, criterion: Combination, epoch: int | None = None) -> float:
        """A criterion as it was written."""
        return self._total(criterion, criterion.constant, criterion.parts, epoch)

    def constraint(self, goal: Goal) -> ConstraintValue:
        """A constraint's value, and whether it holds by the rule in `goals`."""
        excess = goal.direction * self._total(goal.criterion, goal.offset, goal.parts, goal.epoch)
        share = rounding_share(self.horizon)
        met = excess <= goal.tolerance or excess <= goal.tolerance + share * self.gross(goal)
        slack = max(-excess, 0.0) + 0.0 if met else -excess
        value = self.criterion(goal.criterion, goal.epoch)
        return ConstraintValue(value, goal.sense, goal.limit, slack, None, met, goal.epoch)

    def _computed(self, table: Tabulated, epoch: int | None) -> float:
        timed = table.kind.expectation is Expectation.EACH_EPOCH
        if table not in self._values:
            self._values[table] = (
                means_by_epoch(self.recursion, table, self.rules)
                if timed
                else term_value(self.recursion, table, self.rules)[0]
            )
        return float(self._values[table][epoch]) if timed else self._values[table]

    def _total(self, criterion: Combination, constant: float, parts: Parts, epoch: int | None) -> float:
        amounts = [constant, *(c * self.term(table, epoch) for c, table in parts)]
        if not math.isfinite(sum(map(abs, amounts))):
            raise ModelError(f"{criterion.criterion} exceeds a double. Use smaller coefficients.")
        return math.fsum(amounts) + 0.0

    def gross(self, goal: Goal) -> float:
        """A goal's gross amount. An entropic term has none, since its allowance is in the tolerance."""
        parts = (
            (c, table) for c, table in goal.parts if table.kind.expectation is not Expectation.LOG_PRODUCT
        )
        return sum(abs(c) * self._gross(table, goal.epoch) for c, table in parts)

    def _gross(self, table: Tabulated, epoch: int | None) -> float:
        return abs(self.term(table.unsigned, epoch))
