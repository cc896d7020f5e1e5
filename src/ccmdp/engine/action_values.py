"""A term's Q-values at every epoch under some rules, for people to read. The solvers keep only two epochs'.

A sum has Q = step + Σ p V'. A product has Q = Σ p f V', which is kept as a logarithm, and counts for the
whole criterion once it is multiplied by y, the mean product so far given the state.
"""

from __future__ import annotations

import numpy as np

from ..model.rules import Rules
from ..model.stage import Level
from ..model.tabulate import Tabulated
from ..model.terms import Expectation
from .layers import Settling, first_entries


def term_values(table: Tabulated, rules: Rules, visits: np.ndarray, *, marginal: bool) -> list[np.ndarray]:
    """For each epoch, what each pair is worth to a term, not counting what a sum has gathered already.

    An entropic term gives the certainty equivalent of what is to come or, if `marginal`, its own derivative
    by the probability of the pair.
    """
    kind, mdp = table.kind, table.mdp
    if table.additive:
        return sum_values(table, rules, np.ones(mdp.horizon + 1))
    if isinstance(settling := first_entries(table), Settling):
        with np.errstate(all="ignore"):
            return _race_values(settling, rules, np.exp(_log_means(settling, rules, visits)[0]))
    if kind.expectation not in (Expectation.PRODUCT, Expectation.COMPLEMENT, Expectation.LOG_PRODUCT):
        raise table.unsupported("the table of values")
    with np.errstate(all="ignore"):
        ahead = _log_values(table, rules)
        if kind.expectation is Expectation.LOG_PRODUCT and not marginal:
            return [logs / kind.theta for logs in ahead]
        means, total = _log_means(table, rules, visits)
        whole = [logs + means[t][mdp.stage(t).pair_state()] for t, logs in enumerate(ahead)]
        if kind.expectation is Expectation.LOG_PRODUCT:
            return [np.exp(logs - total) / kind.theta for logs in whole]
        if kind.expectation is Expectation.COMPLEMENT:
            return [-np.expm1(logs) + 0.0 for logs in whole]
        return [table.sign * np.exp(logs) for logs in whole]


def sum_values(table: Tabulated, rules: Rules, scales: np.ndarray) -> list[np.ndarray]:
    """The Q-values of a total whose steps, and then its final value, are multiplied by (T + 1,) scales."""
    mdp, found = table.mdp, []
    values = np.zeros(len(mdp.states)) if table.final is None else scales[-1] * table.final
    for t in reversed(range(mdp.horizon)):
        stage = mdp.stage(t)
        found.append(stage.expected(scales[t] * table.steps(t) + values[stage.next_state], Level.OUTCOME))
        values = np.add.reduceat(rules.weights(t, stage) * found[-1], stage.state_ptr[:-1])
    return found[::-1]


def _race_values(table: Settling, rules: Rules, unsettled: np.ndarray) -> list[np.ndarray]:
    """The probability that an `until` is still open, times that of its being settled in its favour."""
    mdp, found, values = table.mdp, [], 1.0 * table.counted_at_end
    for t in reversed(range(mdp.horizon)):
        stage = mdp.stage(t)
        won = stage.spread(table.counted[table.table_of[t]], table.level, Level.OUTCOME)
        q = stage.expected(np.where(table.steps(t) < 0, won, values[stage.next_state]), Level.OUTCOME)
        values = np.add.reduceat(rules.weights(t, stage) * q, stage.state_ptr[:-1])
        found.append(q * unsettled[t, stage.pair_state()])
    return found[::-1]


def _log_values(table: Tabulated, rules: Rules) -> list[np.ndarray]:
    mdp, found = table.mdp, []
    values = np.zeros(len(mdp.states)) if table.final is None else table.final
    for t in reversed(range(mdp.horizon)):
        stage = mdp.stage(t)
        logs = np.log(stage.probability) + table.steps(t) + values[stage.next_state]
        found.append(np.logaddexp.reduceat(logs, stage.pair_ptr[:-1]))
        values = np.logaddexp.reduceat(np.log(rules.weights(t, stage)) + found[-1], stage.state_ptr[:-1])
    return found[::-1]


def _log_means(table: Tabulated, rules: Rules, visits: np.ndarray) -> tuple[list[np.ndarray], float]:
    """log y at each epoch and state, and the log of the whole product. An unvisited state has the mean y."""
    mdp, means, masses = table.mdp, [], np.log(table.mdp.start)
    for t in range(mdp.horizon):
        stage = mdp.stage(t)
        means.append(np.where(visits[t] > 0, masses - np.log(visits[t]), np.logaddexp.reduce(masses)))
        flows = masses[stage.pair_state()] + np.log(rules.weights(t, stage))
        flows = stage.spread(flows, Level.PAIR, Level.OUTCOME) + np.log(stage.probability) + table.steps(t)
        masses = np.full(len(masses), -np.inf)
        np.logaddexp.at(masses, stage.next_state, flows)
    return means, float(np.logaddexp.reduce(masses + (0 if table.final is None else table.final)))
