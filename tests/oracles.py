"""Tiny random problems, and their values by listing every path. Nothing here uses the solver's code."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

import ccmdp

COLUMNS = ("time", "state", "action", "next_state", "probability", "cost", "fuel", "f", "g", "alarm")


def _visited(path):
    return [step["state"] for step in path] + [path[-1]["next_state"]]


def _real(path):
    return [(t, step) for t, step in enumerate(path) if step["action"] is not None]


def _total(column, discount=1.0):
    return lambda path: sum(discount**t * step[column] for t, step in _real(path))


def _product(factor):
    return lambda path: math.prod(factor(step) for _, step in _real(path))


SUMS = {
    "sum(cost)": _total("cost"),
    "sum(fuel)": _total("fuel"),
    "sum(fuel, discount=0.7)": _total("fuel", 0.7),
    "sum(cost * (t - 1))": lambda path: sum((t - 1) * step["cost"] for t, step in _real(path)),
    "final(state)": lambda path: path[-1]["next_state"],
}
PRODUCTS = {
    "prod(f)": _product(lambda step: step["f"]),
    "prod(g)": _product(lambda step: step["g"]),
    "prod(exp(0.8 * cost))": _product(lambda step: math.exp(0.8 * step["cost"])),
    "prod(0.5 + action)": _product(lambda step: 0.5 + step["action"]),
    "prod(1.2 - 0.3 * state)": _product(lambda step: 1.2 - 0.3 * step["state"]),
    "ever(state == 1)": lambda path: 1 in _visited(path),
    "ever(alarm > 0)": lambda path: any(step["alarm"] for _, step in _real(path)),
    "always(state < 2)": lambda path: max(_visited(path)) < 2,
    "always(action == 0 or t == 0)": lambda path: all(s["action"] == 0 or t == 0 for t, s in _real(path)),
}
NEGATIVE = {"prod(-g)": _product(lambda step: -step["g"])}
ENTROPIC = {
    "entropic(cost, 1.5)": (1.5, _total("cost")),
    "entropic(fuel, -2, discount=0.8)": (-2.0, _total("fuel", 0.8)),
}


@dataclass
class Tiny:
    """A table, and criteria as lists of (coefficient, term). The first criterion is the objective."""

    rows: list
    horizon: int
    start: dict
    terminal: list
    criteria: list
    maximize: bool
    limits: list  # (sense, limit) for each criterion after the first

    @cached_property
    def cells(self):
        """The actions of each (t, state)."""
        cells = {}
        for t, row in itertools.product(range(self.horizon), self.rows):
            if row["time"] in (None, t):
                cells.setdefault((t, row["state"]), set()).add(row["action"])
        return {cell: sorted(actions) for cell, actions in sorted(cells.items())}

    @cached_property
    def entries(self):
        """The position of each (t, state, action) in a policy vector."""
        keys = [(t, x, a) for (t, x), actions in self.cells.items() for a in actions]
        return {key: k for k, key in enumerate(keys)}

    @cached_property
    def paths(self):
        paths = [(chance, x, []) for x, chance in self.start.items()]
        for t in range(self.horizon):
            longer = []
            for chance, x, steps in paths:
                stay = [{"state": x, "action": None, "next_state": x, "probability": 1.0}]
                for row in [r for r in self.rows if r["state"] == x and r["time"] in (None, t)] or stay:
                    longer.append((chance * row["probability"], row["next_state"], [*steps, row]))
            paths = longer
        return [(chance, steps) for chance, _, steps in paths]

    @cached_property
    def _arrays(self):
        picks = [
            [self.entries.get((t, s["state"], s["action"]), -1) for t, s in enumerate(p)]
            for _, p in self.paths
        ]
        worth = {}
        for term in (*SUMS, *PRODUCTS, *NEGATIVE, *ENTROPIC):
            if term in ENTROPIC:
                theta, total = ENTROPIC[term]
                worth[term] = np.array(
                    [chance * math.exp(theta * total(path)) for chance, path in self.paths]
                )
            else:
                value = {**SUMS, **PRODUCTS, **NEGATIVE}[term]
                worth[term] = np.array([chance * value(path) for chance, path in self.paths], float)
        return np.array(picks), worth

    def values(self, policies):
        """(policies, criteria), for policy vectors one a row."""
        picks, worth = self._arrays
        padded = np.column_stack((np.atleast_2d(policies), np.ones(len(np.atleast_2d(policies)))))
        taken = math.prod(padded[:, column] for column in picks.T)

        def value(term):
            mean = taken @ worth[term]
            return np.log(mean) / ENTROPIC[term][0] if term in ENTROPIC else mean

        return np.column_stack([sum(c * value(term) for c, term in parts) for parts in self.criteria])

    def standard(self, policies):
        """The values with the objective to be minimized and each limit to be at most 0."""
        signs = [-1 if self.maximize else 1, *(1 if sense == "<=" else -1 for sense, _ in self.limits)]
        return (self.values(policies) - [0, *(limit for _, limit in self.limits)]) * signs

    def vector(self, policy):
        return np.array([policy.probabilities(t, x).get(a, 0.0) for t, x, a in self.entries])

    def policy(self, vector):
        time, state, action = zip(*self.entries, strict=True)
        return ccmdp.Policy.load({"time": time, "state": state, "action": action, "probability": vector})

    def random_policies(self, rng, count, concentration=0.4):
        return np.hstack([rng.dirichlet([concentration] * len(a), count) for a in self.cells.values()])

    def deterministic_policies(self):
        corners = itertools.product(*(np.eye(len(actions)) for actions in self.cells.values()))
        return np.array([np.concatenate(corner) for corner in corners])

    def best_found(self, rng, polished=3):
        """The least standard objective of a feasible policy among all corners, random ones and SLSQP's."""
        policies = np.vstack((self.deterministic_policies(), self.random_policies(rng, 300)))
        values = self.standard(policies)
        sizes = np.ptp(values, axis=0) + 1e-9 * np.abs(values).max(axis=0) + 1e-300
        merit = (values / sizes)[:, 0] + 5 * np.maximum(values / sizes, 0)[:, 1:].sum(axis=1)
        found = [
            self._polished(policies[k], sizes) for k in np.argsort(merit)[: polished * bool(self.limits)]
        ]
        values = self.standard(np.vstack((policies, *found)))
        return values[(values[:, 1:] <= 0).all(axis=1), 0].min(initial=math.inf)

    def _polished(self, start, sizes):
        owner = np.array([[key[:2] == cell for key in self.entries] for cell in self.cells], float)

        def rows(z):
            return self.standard(np.maximum(z, 0))[0] / sizes

        def slopes(z):
            z = np.maximum(z, 0)
            return ((self.standard(z + 1e-7 * np.eye(len(z))) - self.standard(z)) / sizes / 1e-7).T

        limits = [
            {"type": "eq", "fun": lambda z: owner @ z - 1, "jac": lambda _: owner},
            {"type": "ineq", "fun": lambda z: -rows(z)[1:] - 1e-8, "jac": lambda z: -slopes(z)[1:]},
        ]
        options = {
            "bounds": [(0, 1)] * len(start),
            "constraints": limits,
            "options": {"ftol": 1e-11, "maxiter": 40},
        }
        z = np.maximum(minimize(lambda z: rows(z)[0], start, jac=lambda z: slopes(z)[0], **options).x, 0)
        return z / (owner.T @ owner @ z) if (owner @ z).all() else start

    def problem(self):
        table = {name: [row[name] for row in self.rows] for name in COLUMNS}
        if table["time"][0] is None:
            del table["time"]
        mdp = ccmdp.read_table(table, horizon=self.horizon, start=self.start, terminal=self.terminal)
        goal, *rest = (" + ".join(f"({c!r}) * {term}" for c, term in parts) for parts in self.criteria)
        limits = [f"{text} {sense} {limit!r}" for text, (sense, limit) in zip(rest, self.limits, strict=True)]
        return ccmdp.Problem(mdp, **{"maximize" if self.maximize else "minimize": goal}, subject_to=limits)


def tiny(seed, limits=None, terms=None):
    """Uneven action sets, repeated outcomes, zero factors, and at times a terminal state or changing data."""
    rng = np.random.default_rng(seed)
    horizon, timed, ends = int(rng.choice([1, 2, 3, 3, 3, 4])), rng.random() < 0.3, rng.random() < 0.2
    most = {1: 4, 2: 3, 3: 2, 4: 2}[horizon]
    rows = []
    for time, state in itertools.product(range(horizon) if timed else [None], range(3 - ends)):
        for action in range(1 if horizon == 4 and state == 2 else int(rng.choice([most, most, most - 1]))):
            for chance in rng.dirichlet(np.ones(rng.integers(1, 4 - (horizon == 4)))):
                data = (
                    rng.normal(),
                    rng.random(),
                    rng.choice([0, 1, 1, 1]) * rng.uniform(0.2, 1.8),
                    rng.uniform(0.3, 1),
                )
                cells = time, state, action, int(rng.integers(3)), chance, *data, int(rng.random() < 0.2)
                rows.append(dict(zip(COLUMNS, cells, strict=True)))
    if ends:
        rows[0]["next_state"] = 2
    start = {0: 1.0} if rng.random() < 0.6 and not ends else {0: 0.6, 1: 0.3, 2: 0.1}
    count = int(rng.choice([0, 1, 1, 2, 3])) if limits is None else limits
    criteria = [
        _criterion(rng, terms or [*SUMS, *PRODUCTS, *PRODUCTS, *(() if ends else NEGATIVE)], not terms)
        for _ in range(1 + count)
    ]
    made = Tiny(rows, horizon, start, [2] * ends, criteria, bool(rng.random() < 0.5), [])
    samples = made.values(made.random_policies(rng, 40, 0.15))
    anchor = samples[0] if rng.random() < 0.7 else None  # with an anchor, the limits can hold together
    for k in range(1, 1 + count):
        sense = rng.choice(["<=", ">="])
        tight = np.quantile(samples[:, k], rng.uniform(0, 0.3) if sense == "<=" else rng.uniform(0.7, 1))
        made.limits.append((str(sense), float(tight if anchor is None else anchor[k])))
    return made


def _criterion(rng, terms, entropic):
    scale = float(rng.choice([1, 1, 1, 1e-6, 1e6]))
    if entropic and rng.random() < 0.2:
        return [(scale * float(rng.choice([1, -2])), str(rng.choice(list(ENTROPIC))))]
    chosen = rng.choice(terms, rng.choice([1, 1, 2, 3]))
    return [(scale * float(rng.choice([-1, 1]) * rng.uniform(0.5, 4)), str(term)) for term in chosen]
