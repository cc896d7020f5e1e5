"""The exact value of a policy, term by term, in the user's units. Every reported value comes from here."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..model.errors import ModelError
from ..model.frozen import FrozenMap
from ..model.indexed_problem import Combination
from ..model.problem import Problem
from ..model.rules import Rules
from ..model.solution import ConstraintValue, Evaluation, TermValue
from ..model.tabulate import Tabulated
from ..model.terms import Constraint, Expectation
from .layers import SumLayer
from .recursion import Recursion

LIMIT_TOLERANCE = 1e-9
"""A limit holds if it is passed by no more than this share of its size."""

ROUNDING = 1e-13
"""... or by this share of the amounts that were added up, which matters where the limit is 0."""

LARGEST_LOG = math.log(np.finfo(float).max)


def evaluate_rules(problem: Problem, rules: Rules, recursion: Recursion | None = None) -> Evaluation:
    """The objective and each constraint under some rules."""
    indexed = problem.indexed
    evaluator = _Evaluator(rules, recursion or Recursion(indexed.mdp))
    return Evaluation(
        evaluator.criterion(indexed.objective),
        FrozenMap(
            {
                name: evaluator.limit(indexed.constraints[name], limit)
                for name, limit in problem.subject_to.items()
            }
        ),
        tuple(TermValue(str(table.term), c, evaluator.term(table)) for c, table in indexed.objective.parts),
    )


def criterion_value(criterion: Combination, rules: Rules, recursion: Recursion) -> float:
    """One criterion under some rules."""
    return _Evaluator(rules, recursion).criterion(criterion)


def term_value(recursion: Recursion, table: Tabulated, how: Rules | float) -> tuple[float, Rules]:
    """A term's value under some rules, or its least (1) or greatest (-1) value, with the rules."""
    kind = table.kind

    def log_product(slope: float) -> tuple[float, Rules]:
        return recursion.log_product(table, how if isinstance(how, Rules) else how * math.copysign(1, slope))

    match kind.expectation:
        case Expectation.SUM:
            return recursion.total(SumLayer(table.mdp, [(1.0, table)], table.weights), how)
        case Expectation.COMPLEMENT:
            probability, rules = recursion.first_entry(table, how)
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


class _Evaluator:
    def __init__(self, rules: Rules, recursion: Recursion) -> None:
        self.rules, self.recursion = rules, recursion
        self.values: dict[Tabulated, float] = {}

    def term(self, table: Tabulated) -> float:
        if table not in self.values:
            self.values[table] = term_value(self.recursion, table, self.rules)[0]
        if not math.isfinite(self.values[table]):
            raise too_large(table)
        return self.values[table]

    def criterion(self, criterion: Combination) -> float:
        parts = [criterion.constant, *(c * self.term(table) for c, table in criterion.parts)]
        if not math.isfinite(sum(map(abs, parts))):
            raise ModelError(f"{criterion.criterion} exceeds a double. Use smaller coefficients.")
        return math.fsum(parts) + 0.0

    def limit(self, criterion: Combination, limit: Constraint) -> ConstraintValue:
        value = self.criterion(criterion)
        slack = limit.limit - value if limit.sense == "<=" else value - limit.limit
        met = -slack <= LIMIT_TOLERANCE * abs(limit.limit) or -slack <= self._rounding(criterion)
        return ConstraintValue(value, limit.sense, limit.limit, max(slack, 0.0) if met else slack, None, met)

    def _rounding(self, criterion: Combination) -> float:
        """What rounding can add to a criterion whose addends cancel."""
        gross = abs(criterion.constant)
        for coefficient, table in criterion.parts:
            size = abs(self.term(table))
            if table.additive:
                final = None if table.final is None else np.abs(table.final)
                unsigned = replace(table, tables=tuple(map(np.abs, table.tables)), final=final)
                size = term_value(self.recursion, unsigned, self.rules)[0]
            gross += abs(coefficient) * size
        return ROUNDING * gross
