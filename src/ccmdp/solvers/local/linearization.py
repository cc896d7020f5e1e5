"""Successive linear programming, for problems with products and many constraints on sums.

Each criterion with a product is replaced by a sum that has the same gradient at the present policy: an action
costs its advantage there. The constraints on sums stay as they are, and the exact methods solve the resulting
linear program at the cost of a few layers. This is the corrected step of the paper's Algorithm 1, in
the manner of Nocedal and Wright (2006), section 18.5. It meets many constraints at once, where proximal steps
are slow to, but it moves from vertex to vertex, so it may stop short of a local optimum.
"""

from __future__ import annotations

import numpy as np

from ...engine.goals import Goal, constraining, objective_goal
from ...model.indexed_problem import Combination
from ...model.rules import Rules
from ...model.stage import Level
from ...model.tabulate import Tabulated
from ...model.terms import Sum
from ..exact.linear import solve_linear
from ..incumbent import Candidate, Incumbent
from ..mixing import trembled


def follow_linearizations(incumbent: Incumbent, rules: Rules, rounds: int) -> Candidate | None:
    """Offer the optima of up to so many linear programs, and return the last.

    If the constraints on sums conflict among themselves, the incumbent gets that proof.
    """
    standard, run, last = incumbent.standard, incumbent.run, None
    bent = np.array([row.has_products for row in standard.rows])
    margins = np.zeros(len(bent))  # by how much each product's row was underestimated the last time
    for _ in range(rounds):
        linear = Incumbent(standard.with_goals(_linearized(incumbent, rules, bent, margins)), run, quiet=True)
        solve_linear(linear)
        if linear.certificate is not None and incumbent.best is None:
            _look_for_conflict(incumbent, linear, np.union1d(0, np.flatnonzero(~bent)))
        if linear.best is None:
            break
        before, point = incumbent.value, incumbent.measure(rules := linear.best.rules)
        feasible, gain = standard.meets(point.values), before - point.values[0]
        settled = feasible and abs(gain) <= standard.allowance(point.values[0], incumbent.precision)
        incumbent.offer(point, linear.best.multipliers, converged=settled and linear.best.converged)
        last = Candidate(rules, point.values, linear.best.multipliers)
        if settled or run.stopped or (feasible and gain < 0):
            break
        margins = np.maximum(point.values, 0)
    return last


def _look_for_conflict(incumbent: Incumbent, linear: Incumbent, rows: np.ndarray) -> None:
    """A linear program is infeasible. That proves something only if it stays so with just these true rows."""
    count = linear.standard.constraint_count + 1
    if len(rows) < count:
        linear = Incumbent(linear.standard.restricted(rows), linear.run, quiet=True)
        solve_linear(linear)
    if linear.certificate is not None:
        incumbent.certificate = np.zeros(count)
        incumbent.certificate[rows] = linear.certificate


def _linearized(incumbent: Incumbent, rules: Rules, bent: np.ndarray, margins: np.ndarray) -> list[Goal]:
    """The goals, with each one in `bent` made linear near some rules."""
    standard, rows = incumbent.standard, np.flatnonzero(bent)
    mdp, readout, goals = standard.mdp, standard.readout, list(standard.goals)
    point = incumbent.measure(trembled(standard, rules))
    slopes = readout.slopes(point.totals)
    slopes = slopes._replace(coefficients=slopes.coefficients[rows], tilt=0 * slopes.tilt)
    weights, advantages = readout.passes.gradient(point.rules, slopes, np.ones(len(rows)))
    incumbent.spend(passes=readout.passes.gradient_passes(len(rows)), calls=10 * mdp.horizon)
    visited = [weights[t, mdp.stage(t).pair_state()] > 0 for t in range(mdp.horizon)]
    for k, i in enumerate(rows):
        costs = tuple(
            np.where(at, advantages[t, : len(at), k].astype(np.float64), 0) for t, at in enumerate(visited)
        )
        table = Tabulated(Sum(0), mdp, Level.PAIR, costs, np.arange(mdp.horizon), np.ones(mdp.horizon))
        goal = objective_goal(Combination(table.term, 0.0, ((1.0, table),)), 1.0)
        goals[i] = constraining(goal, -float(point.values[i] + margins[i])) if i else goal
    return goals
