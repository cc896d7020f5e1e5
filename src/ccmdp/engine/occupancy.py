"""Where a policy goes, and how its criteria build up over time."""

from __future__ import annotations

import math

import numpy as np

from ..model.mdp import MDP
from ..model.problem import Problem
from ..model.rules import Rules
from ..model.tabulate import Tabulated
from ..model.terms import Criterion, Entropic, Ever
from .lanes import Layer, ProductLayer
from .layers import Factors, Form, SumLayer
from .recursion import Recursion
from .sweeps import Sweeper


def _swept(mdp: MDP, rules: Rules, *layers: Layer) -> tuple[Sweeper, np.ndarray]:
    sweeper = Sweeper(Recursion(mdp), [SumLayer(mdp, [], np.ones(mdp.horizon)), *layers])
    return sweeper, sweeper.forward(rules.widened())


def visits(mdp: MDP, rules: Rules) -> np.ndarray:
    """(T + 1, S): the chance μ_t(x) of each state at each epoch."""
    return _swept(mdp, rules)[0].masses[:, :, 0].copy()


def build_up(problem: Problem, rules: Rules, criterion: Criterion) -> np.ndarray:
    """(T + 1,): what the criterion would be if the process stopped at each time. The last is its value.

    A final value, and a condition on the state alone, are read at the state where it stops.
    """
    values = np.full(problem.mdp.horizon + 1, criterion._constant, float)
    for coefficient, term in criterion._parts:
        values += coefficient * _term_build_up(problem._tables[term], rules)
    return values


def _term_build_up(table: Tabulated, rules: Rules) -> np.ndarray:
    mdp, term = table.mdp, table.term
    if table.additive or isinstance(term, Ever):
        total = SumLayer(mdp, [(1.0, table)], table.weights)
        sweeper, totals = _swept(
            mdp, rules, total if table.additive else ProductLayer(Factors(table), Form.FIRST_ENTRY)
        )
        values = np.append(0.0, np.cumsum(sweeper.by_epoch[:-1, 1, 1]))
        if table.additive:
            return values + sweeper.masses[:, :, 0] @ total.final()
        return np.append(values[:-1] if table.final is None else values[1:], totals[1])
    sweeper, totals = _swept(mdp, rules, ProductLayer(Factors(table), Form.LOG))
    lane = sweeper.lane_of[1]
    logs = np.append(sweeper.by_epoch[:-1, 0, lane], totals[lane])
    if isinstance(term, Entropic):
        return logs / term.theta
    if table.final is not None:
        before_last = np.logaddexp.reduce(sweeper.masses[-1, :, lane])
        logs = np.concatenate((logs[1:-1], [before_last, logs[-1]]))
    with np.errstate(over="ignore"):
        return math.copysign(1, table.sign) * np.exp(logs)
