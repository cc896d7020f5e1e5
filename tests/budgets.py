"""Seeded problems with many constraints on sums, and their occupancy program as an independent oracle."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import ccmdp

SHAPES = ("random", "whole", "certain", "wear", "rare")
STYLES = ("each", "each", "two", "state", "band", "tightest", "by hand", "running", "dense", "conflict")


@dataclass
class Budgets:
    """`rows` holds each inequality's weights on the (T + 1, S, A) flows. Epoch T has only action 0."""

    problem: ccmdp.Problem
    P: np.ndarray
    start: np.ndarray
    costs: np.ndarray
    rows: list
    limits: list
    names: list  # each row's constraint, its epoch or None, and 1 for <= or -1 for >=

    def optimum(self, loosened=0.0):
        """The least cost, or None if there is no feasible policy."""
        (epochs, states, actions), matrix = self.costs.shape, sp.csr_array(self.P.reshape(-1, len(self.P)))
        flow = sp.kron(sp.eye(epochs * states), np.ones((1, actions))) - sp.kron(
            sp.eye(epochs, k=-1), matrix.T
        )
        start = np.append(self.start, np.zeros((epochs - 1) * states))
        rows = sp.csr_array(np.array(self.rows).reshape(len(self.rows), -1))
        tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        for method, options in (("highs-ds", tolerances), ("highs-ipm", {})):
            given = self.costs.ravel(), rows, np.add(self.limits, loosened), flow.tocsc(), start
            result = linprog(*given, method=method, options=options)
            if result.status in (0, 2):
                return result.fun
        raise AssertionError(result.message)


def transitions(rng, shape, states, actions):
    """Whole numbers make ties, certain moves leave states unvisited, and wear has a long memory."""
    P = np.zeros((states, actions, states))
    for x, a in np.ndindex(states, actions):
        if shape == "certain":
            P[x, a, rng.integers(states)] = 1
        elif shape == "wear":
            np.add.at(P[x, a], np.clip(x - 2 * a + np.arange(3), 0, states - 1), [0.7, 0.25, 0.05])
        else:
            shares = {
                "random": rng.dirichlet(np.ones(3)),
                "whole": [0.5, 0.25, 0.25],
                "rare": [0.99, 0.0099, 1e-4],
            }
            np.add.at(P[x, a], rng.integers(states, size=3), shares[shape])
    return P


def flows_under(rules, P, start):
    flows, visits = np.zeros((len(rules) + 1, *P.shape[:2])), start
    for t, rule in enumerate(rules):
        flows[t] = visits[:, None] * rule
        visits = np.einsum("xa,xay->y", flows[t], P)
    flows[-1] = visits[:, None] / P.shape[1]
    return flows


def budgets(seed, most_states=12, most_epochs=30):
    """Limits come from a witness policy, so only the style "conflict" can be infeasible."""
    rng = np.random.default_rng(seed)
    shape, style = SHAPES[seed % len(SHAPES)], STYLES[seed // len(SHAPES) % len(STYLES)]
    states, actions, horizon = (
        rng.integers(5, most_states + 1),
        rng.integers(2, 5),
        rng.integers(14, most_epochs + 1),
    )
    P, start = transitions(rng, shape, states, actions), rng.dirichlet(np.ones(states))
    start = np.eye(states)[0] if rng.random() < 0.5 else start
    unit, discount = rng.choice([1, 1, 1e-4, 1e5]), rng.choice([1, 1, 0.9])

    def draw():
        return (
            rng.random((states, actions))
            if shape in ("random", "rare")
            else rng.integers(0, 4, (states, actions))
        )

    def spread(values, epochs):
        weights = np.zeros((horizon + 1, states, actions))
        weights[epochs] = values
        return weights

    cost, use, level = draw() - rng.choice([0, 1]), draw() * 1.0, rng.integers(0, 3, states) * 1.0
    use[:, 0] *= style != "tightest"
    thrifty = np.eye(actions)[use.argmin(axis=1)]
    share = 0 if style == "tightest" else rng.choice([0, 0.2, 0.6])
    witness = flows_under([(1 - share) * thrifty + share / actions] * horizon, P, start)
    columns, constraints, rows, limits, names = {"cost": cost * 1.0, "use": use * unit}, {}, [], [], []

    def add(name, weights, sign=1, epoch=None, limit=None, scale=1):
        limit = float((weights * witness).sum()) if limit is None else limit
        rows.append(sign * weights), limits.append(sign * limit), names.append((name, epoch, sign / scale))
        return limit * scale

    def each(name, term, values, count, sign=1, margin=0.0, scale=1):
        reached = np.array([(spread(values, t) * witness).sum() for t in range(count)]) + sign * margin
        reached = reached if rng.random() < 0.5 else np.full(count, sign * (sign * reached).max())
        given = [add(name, spread(values, t), sign, t, reached[t], scale) for t in range(count)]
        constraints[name] = term <= given if sign > 0 else term >= given

    if style in ("by hand", "running", "dense"):
        for t in range(horizon):
            values = columns.setdefault(f"use{t}", draw() * 1.0) if style == "dense" else use
            epochs = {"by hand": t, "running": slice(t + 1), "dense": slice(horizon)}[style]
            text = {"by hand": f"use * (t == {t})", "running": f"use * (t <= {t})", "dense": f"use{t}"}[style]
            scale = 1 if style == "dense" else unit
            constraints[f"c{t}"] = ccmdp.Sum(text) <= add(f"c{t}", spread(values, epochs), scale=scale)
    else:
        margin = -rng.choice([0.02, 0.3]) * (style == "conflict")
        each("use", ccmdp.Each("use"), use, horizon, margin=margin, scale=unit)
    if style in ("two", "state", "conflict"):
        each("level", ccmdp.Each(level), level[:, None], horizon + 1, rng.choice([1, -1]))
    if style == "band":
        each("floor", ccmdp.Each("use"), use, horizon, -1, scale=unit)
    if style == "two":
        other = columns.setdefault("other", draw() * 1.0)
        constraints["total"] = ccmdp.Sum("other") <= add("total", spread(other, slice(horizon)))
    mdp = ccmdp.from_arrays(P, horizon=horizon, start=start, columns=columns, axes="sas")
    problem = ccmdp.Problem(mdp, minimize=ccmdp.Sum("cost", discount), subject_to=constraints)
    costs = spread(cost * discount ** np.arange(horizon)[:, None, None], slice(horizon))
    return Budgets(problem, P, start, costs, rows, limits, names)
