"""The exact value of a policy, term by term, in the user's units. Every reported value comes from here."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..model.errors import ModelError
from ..model.frozen import FrozenMap
from ..model.problem import Problem
from ..model.rules import Rules
from ..model.solution import ConstraintValue, Evaluation, TermValue
from ..model.tabulate import Tabulated
from ..model.terms import Always, Criterion, Entropic, Ever, Limit, Term
from .layers import SumLayer
from .recursion import Recursion

LIMIT_TOLERANCE = 1e-9
"""A limit holds if it is passed by no more than this share of its size."""

ROUNDING = 1e-13
"""... or by this share of the amounts that were added up, which matters where the limit is 0."""

LARGEST_LOG = math.log(np.finfo(float).max)


def evaluate_rules(problem: Problem, rules: Rules, recursion: Recursion | None = None) -> Evaluation:
    """The objective and each limit under some rules."""
    evaluator = _Evaluator(problem._tables, rules, recursion or Recursion(problem.mdp))
    objective = problem.objective
    return Evaluation(
        evaluator.criterion(objective),
        FrozenMap({name: evaluator.limit(limit) for name, limit in problem.subject_to.items()}),
        tuple(TermValue(str(term), c, evaluator.term(term)) for c, term in objective._parts),
    )


def criterion_value(
    tables: Mapping[Term, Tabulated], criterion: Criterion, rules: Rules, recursion: Recursion
) -> float:
    """One criterion under some rules."""
    return _Evaluator(tables, rules, recursion).criterion(criterion)


def term_value(recursion: Recursion, table: Tabulated, how: Rules | float) -> tuple[float, Rules]:
    """A term's value under some rules, or its least (1) or greatest (-1) value, with the rules."""
    term = table.term
    if table.additive:
        return recursion.total(SumLayer(table.mdp, [(1.0, table)], table.weights), how)
    if isinstance(term, Ever):
        chance, rules = recursion.first_entry(table, how)
        return min(chance, 1.0), rules
    slope = term.theta if isinstance(term, Entropic) else table.sign
    log, rules = recursion.log_product(
        table, how if isinstance(how, Rules) else how * math.copysign(1, slope)
    )
    if isinstance(term, Entropic):
        return log / term.theta + 0.0, rules
    size = math.inf if log > LARGEST_LOG else math.exp(log)
    return table.sign * (min(size, 1.0) if isinstance(term, Always) else size) + 0.0, rules


def too_large(term: Term, table: Tabulated) -> ModelError:
    """The error for a term whose value no double can hold."""
    if table.additive or isinstance(term, Entropic):
        return ModelError(f"{term} exceeds a double. Use larger units.")
    return ModelError(
        f"{term} exceeds a double (1.8e308). Use entropic(v, θ), which is (1/θ) log prod(exp(θ * v)) "
        "and stays in range."
    )


class _Evaluator:
    def __init__(self, tables: Mapping[Term, Tabulated], rules: Rules, recursion: Recursion) -> None:
        self.tables, self.rules, self.recursion = tables, rules, recursion
        self.values: dict[Tabulated, float] = {}

    def term(self, term: Term) -> float:
        table = self.tables[term]
        if table not in self.values:
            self.values[table] = term_value(self.recursion, table, self.rules)[0]
        if not math.isfinite(self.values[table]):
            raise too_large(term, table)
        return self.values[table]

    def criterion(self, criterion: Criterion) -> float:
        parts = [criterion._constant, *(c * self.term(term) for c, term in criterion._parts)]
        if not math.isfinite(sum(map(abs, parts))):
            raise ModelError(f"{criterion} exceeds a double. Use smaller coefficients.")
        return math.fsum(parts) + 0.0

    def limit(self, limit: Limit) -> ConstraintValue:
        value = self.criterion(limit.criterion)
        slack = limit.limit - value if limit.sense == "<=" else value - limit.limit
        met = -slack <= LIMIT_TOLERANCE * abs(limit.limit) or -slack <= self._rounding(limit.criterion)
        return ConstraintValue(value, limit.sense, limit.limit, max(slack, 0.0) if met else slack, None, met)

    def _rounding(self, criterion: Criterion) -> float:
        """What rounding can add to a criterion whose addends cancel."""
        gross = abs(criterion._constant)
        for coefficient, term in criterion._parts:
            table, size = self.tables[term], abs(self.term(term))
            if table.additive:
                final = None if table.final is None else np.abs(table.final)
                unsigned = replace(table, tables=tuple(map(np.abs, table.tables)), final=final)
                size = term_value(self.recursion, unsigned, self.rules)[0]
            gross += abs(coefficient) * size
        return ROUNDING * gross
