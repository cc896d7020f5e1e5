"""The soundness check for running totals, risk measures, `until`, and products on a grid.

    python -m soundness.totals --problems 2000

Each term is a function of a path, or of the distribution over paths. The oracle knows the policies that a
linear program over the tree of histories finds at many thresholds. For a CVaR or a quantile those are all
the thresholds that matter, so it then knows the optimum.
"""

from __future__ import annotations

import argparse
import itertools
import math
import sys
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from random import Random
from typing import Any

import numpy as np
from scipy.optimize import linprog, minimize_scalar

import ccmdp
from ccmdp.reductions.memory.problem import GridProblem

from .histories import History, Node, Tree
from .models import Model, Outcome

CLOSE = 1e-7
"""Values agree within this, which is what the linear program can tell on numbers near 1."""

COLUMNS = ("cost", "fuel", "odd", "factor")
MOST_THRESHOLDS = 40  # linear programs for one problem


def draw_model(rng: Random) -> Model:
    """Costs in tenths, fuel in whole units, and an `odd` column that lies on no lattice."""
    states, horizon, ends = ["a", "b", "c"], rng.choice([1, 2, 3, 3]), rng.random() < 0.3

    def outcomes(action: str) -> list[Outcome]:
        shares = rng.choice([[1], [0.5, 0.5], [0.25, 0.75], [0.9, 0.1], [0.7, 0.3]])
        return [
            Outcome(
                action, rng.choice(states), Fraction(str(share)), dict(zip(COLUMNS, numbers(), strict=True))
            )
            for share in shares
        ]

    def numbers() -> list[Fraction]:
        cost, factor = (
            Fraction(rng.choice([-7, -1, 0, 1, 2, 3, 11, 20]), 10),
            rng.choice([0, 5, 9, 10, 12, 15]),
        )
        return [cost, Fraction(rng.randrange(3)), Fraction(rng.uniform(-1, 2)), Fraction(factor, 10)]

    times = range(horizon) if rng.random() < 0.3 else [None]
    rows = {
        (t, state): {action: outcomes(action) for action in ("x", "y")[: rng.choice([1, 2, 2, 2])]}
        for t in times
        for state in states[: 3 - ends]
    }
    first = next(iter(rows.values()))["x"]
    first[0] = replace(first[0], next_state="c")  # so that the table names it, if it is terminal
    start = rng.choice([{"a": Fraction(1)}, {"a": Fraction(1, 4), states[2]: Fraction(3, 4)}])
    return Model(horizon, start, dict.fromkeys(states, Fraction(0)), Fraction(0), rows)


@dataclass(frozen=True)
class Term:
    """A formula, and what each path comes to. A risk measure also has its name, level and bad tail."""

    text: str
    of_path: Callable[[History], Any]
    risk: str = ""
    level: float = 0.0
    turn: int = 0  # 1 if it may only be pushed down, and -1 if only up
    theta: float = 0.0

    def value(self, z: np.ndarray, p: np.ndarray) -> float:
        kept = p > (0 if self.risk == "evar" else 1e-13)  # an EVaR feels even a mass of 1e-78
        z, p = z[kept], p[kept] / p.sum()
        if self.theta:
            return math.log(p @ np.exp(self.theta * z)) / self.theta
        if self.risk == "quantile":
            return min(
                u for u in z if p[z <= u].sum() >= self.level - 1e-10 * min(self.level, 1 - self.level) * 10
            )
        if not self.risk:
            return float(p @ z)
        z = self.turn * z
        if self.risk == "evar":
            return self.turn * float(self.threshold(z, p)[0])
        return self.turn * float(p @ self.cost(z, self.threshold(z, p)))

    def threshold(self, z: np.ndarray, p: np.ndarray) -> Any:
        """The best threshold of a risk measure, for totals whose upper tail is the bad one."""
        if self.risk == "variance":
            return p @ z
        if self.risk == "cvar":
            return min(z, key=lambda u: p @ self.cost(z, u))
        if self.risk == "quantile":
            return self.turn * self.value(self.turn * z, p)
        z, p = z[p > 0], p[p > 0]

        def evar(log: float) -> float:
            s = math.exp(log)
            return z.max() + s * math.log(p @ np.exp((z - z.max()) / s) / (1 - self.level))

        found = minimize_scalar(evar, bounds=(-22, 6), method="bounded", options={"xatol": 1e-8})
        return found.fun, math.exp(found.x)

    def cost(self, z: np.ndarray, at: Any) -> np.ndarray:
        if self.risk == "evar":
            return at[0] - at[1] + at[1] * np.exp(np.minimum((z - at[0]) / at[1], 25)) / (1 - self.level)
        if self.risk == "cvar":
            return at + np.maximum(z - at, 0) / (1 - self.level)
        return (z - at) ** 2 if self.risk == "variance" else np.full(len(z), at)


NESTED: dict[str, tuple[str, Callable[[Fraction, Outcome, int], Any]]] = {
    "max(total(cost), 0)": ("cost", lambda z, o, t: max(z, 0)),
    "cost + 2 * (total(cost) > 0.3)": ("cost", lambda z, o, t: o.columns["cost"] + 2 * (z > Fraction(3, 10))),
    "cost * (1 + total(fuel))": ("fuel", lambda z, o, t: o.columns["cost"] * (1 + z)),
    "fuel - t * total(fuel)": ("fuel", lambda z, o, t: o.columns["fuel"] - t * z),
    "total(max(total(cost), 0)) + fuel": ("max(total(cost), 0)", lambda z, o, t: z + o.columns["fuel"]),
    "cost + abs(total(odd))": ("odd", lambda z, o, t: o.columns["cost"] + abs(z)),
    "odd * total(fuel)": ("fuel", lambda z, o, t: o.columns["odd"] * z),
    "max(1 - total(fuel) / 2, 0)": ("fuel", lambda z, o, t: max(1 - z / 2, 0)),
    "factor if total(cost) > 0.3 else 0.9": (
        "cost",
        lambda z, o, t: o.columns["factor"] if z > Fraction(3, 10) else Fraction(9, 10),
    ),
    "exp(0.3 * total(cost))": ("cost", lambda z, o, t: math.exp(0.3 * z)),
    "1 + total(odd) ** 2 / 4": ("odd", lambda z, o, t: 1 + z**2 / 4),
}
"""Formulas that read a total: what that is the total of, and the value given the total, outcome and time."""

ON_LATTICE, OFF_LATTICE, FACTORS = list(NESTED)[:5], list(NESTED)[5:7], list(NESTED)[7:]


def values_along(history: History, formula: str) -> list[Any]:
    """A column or a nested formula on each transition, up to a terminal state."""
    steps = [step for step in history.steps if step]
    if formula not in NESTED:
        return [step.columns[formula] for step in steps]
    inner, value = NESTED[formula]
    return [value(*given) for given in zip(totals(history, inner, Fraction(1)), steps, itertools.count())]


def totals(history: History, formula: str, discount: Fraction) -> list[Fraction]:
    """The total before each of the times 0 … T."""
    addends = [discount**t * value for t, value in enumerate(values_along(history, formula))]
    return [Fraction(0), *itertools.accumulate(addends + [0] * (len(history.steps) - len(addends)))]


class Terms:
    """Draws the terms of one problem. They share a total, or two."""

    def __init__(self, rng: Random, family: str) -> None:
        self.rng = rng
        rounded = [("odd", Fraction(1)), ("cost", Fraction("0.87654321"))]
        exact = [
            ("cost", Fraction(1)),
            ("cost", Fraction(1)),
            ("fuel", Fraction(1)),
            ("cost", Fraction(1, 2)),
        ]
        if family.startswith("nested"):
            formula = rng.choice(ON_LATTICE if family == "nested" else OFF_LATTICE)
            self.totals = [(formula, Fraction(1, rng.choice([1, 1, 2])))]
        elif family == "rounded":
            self.totals = [rng.choice(rounded)]
        else:
            self.totals = rng.sample(exact, rng.choice([1, 1, 2]))

    def total(self) -> tuple[str, str, Callable[[History], list[Fraction]]]:
        column, discount = self.rng.choice(self.totals)
        option = f", discount={float(discount)}" * (discount != 1)
        return column, option, lambda history: totals(history, column, discount)

    def condition(self, with_total: bool) -> tuple[str, Callable[[History, int], bool], bool]:
        """A formula, its truth at a time, and whether it is of the state alone."""
        rng, (column, option, so_far) = self.rng, self.total()
        limit, label, total = (
            Fraction(rng.choice([0, 3, 4, 10, 20]), 10),
            rng.choice("abc"),
            f"total({column}{option})",
        )
        plain = [
            (f"state == '{label}'", lambda h, t: h.states[t] == label, True),
            (f"state != '{label}'", lambda h, t: h.states[t] != label, True),
            (f"state == '{label}' and t != 1", lambda h, t: h.states[t] == label and t != 1, True),
            ("fuel < 2", lambda h, t: h.steps[t].columns["fuel"] < 2, False),
        ]
        others = [
            (f"{total} > {float(limit)}", lambda h, t: so_far(h)[t] > limit, True),
            (f"{total} <= {float(limit)}", lambda h, t: so_far(h)[t] <= limit, True),
            (
                f"state == '{label}' and {total} >= {float(limit)}",
                lambda h, t: h.states[t] == label and so_far(h)[t] >= limit,
                True,
            ),
            (f"abs({total} - 1) < 0.25 * t", lambda h, t: abs(so_far(h)[t] - 1) < Fraction(t, 4), True),
            (
                f"action == 'x' and {total} < fuel",
                lambda h, t: h.steps[t].action == "x" and so_far(h)[t] < h.steps[t].columns["fuel"],
                False,
            ),
        ]
        return rng.choice(others if with_total else plain)

    def event(self, with_total: bool, name: str = "") -> Term:
        name = name or self.rng.choice(["ever", "always", "until"])
        text, holds, of_state = self.condition(with_total)
        other, safe, also = self.condition(with_total and self.rng.random() < 0.5)
        of_state &= also or name != "until"

        def of_path(history: History) -> bool:
            times = [t for t in range(len(history.states)) if of_state or any(history.steps[t : t + 1])]
            if name == "until":
                return any(holds(history, t) and all(safe(history, s) for s in range(t)) for t in times)
            return (any if name == "ever" else all)(holds(history, t) for t in times)

        return Term(f"until({other}, {text})" if name == "until" else f"{name}({text})", of_path)

    def linear(self) -> Term:
        column, option, so_far = self.total()
        total, (text, holds, of_state) = f"total({column}{option})", self.condition(True)
        choices = [
            Term(f"final(max({total} - 0.5, 0) ** 2)", lambda h: max(so_far(h)[-1] - Fraction(1, 2), 0) ** 2),
            Term(
                f"sum(fuel * {total}, discount=0.5)",
                lambda h: sum(
                    o.columns["fuel"] * z / 2**t
                    for t, (o, z) in enumerate(zip(h.steps, so_far(h), strict=False))
                    if o
                ),
            ),
            Term(f"sum({text})", lambda h: sum(holds(h, t) for t, step in enumerate(h.steps) if step)),
            self.event(True),
            self.event(True),
        ]
        return self.rng.choice(
            choices + [Term(f"final({text})", lambda h: holds(h, len(h.steps)))] * 3 * of_state
        )

    def plain(self) -> Term:
        column = self.rng.choice(COLUMNS)
        return self.rng.choice(
            [Term(f"sum({column})", lambda h: totals(h, column, Fraction(1))[-1])] * 2 + [self.event(False)]
        )

    def product(self, alone: bool) -> Term:
        theta = self.rng.choice([0.7, -1.5])
        choices = [
            Term("prod(factor)", lambda h: math.prod(o.columns["factor"] for o in h.steps if o)),
            Term("prod(exp(0.5 * odd))", lambda h: math.exp(totals(h, "odd", Fraction(1))[-1] / 2)),
            Term(f"entropic(odd, {theta})", lambda h: totals(h, "odd", Fraction(1))[-1], theta=theta),
        ]
        return self.rng.choice(choices[: 2 + alone])

    def nested(self, factors: list[str]) -> Term:
        """Any kind of term, on a formula that reads a total."""
        (column, option, so_far), factor = self.total(), self.rng.choice(factors)
        theta = self.rng.choice([0.7, -1.5])
        product = Term(f"prod({factor})", lambda h: math.prod(values_along(h, factor)))
        entropic = Term(f"entropic({column}, {theta}{option})", lambda h: so_far(h)[-1], theta=theta)
        return self.rng.choice([product, entropic, self.linear(), self.risk(), self.risk()])

    def risk(self, name: str = "") -> Term:
        rng, (column, option, so_far) = self.rng, self.total()
        name, level, turn = name or rng.choice(RISKS), rng.choice([0.5, 0.75, 0.9]), rng.choice([1, -1])
        if name == "variance":
            return Term(f"variance({column}{option})", lambda h: so_far(h)[-1], name, turn=1)
        if name == "quantile":
            level = level if turn > 0 else round(1 - level, 2)
        tail = ", tail='lower'" * (turn < 0 and name != "quantile")
        return Term(f"{name}({column}, {level}{tail}{option})", lambda h: so_far(h)[-1], name, level, turn)


RISKS = ("cvar", "quantile", "variance", "evar")
FAMILIES = (*RISKS, "total", "until", "rounded", "products", "ratios", "several", "nested", "nested-rounded")
ROUNDED = ("rounded", "nested-rounded")
ON_GRID = ("products", "ratios")  # so small a problem would otherwise be given exact memory
Row = list[tuple[float, Term]]


class Case:
    """A problem whose rows are all pushed down, with limits at or near the values of a witness."""

    def __init__(self, seed: int, family: str) -> None:
        self.rng = rng = Random(f"{seed} {family}")
        self.family, self.model, terms = family, draw_model(rng), Terms(rng, family)
        self.tree = Tree(self.model)
        count = max(rng.choice([1, 2, 2, 3]), 2 * (family == "ratios"))
        special = {
            "total": lambda: [terms.linear(), terms.linear()],
            "until": lambda: [terms.event(False, "until")],
            "rounded": lambda: [rng.choice([terms.linear, terms.risk])()],
            "products": lambda: [terms.product(count > 1), terms.product(False), terms.event(True)][
                (first := rng.randrange(2)) : first + 2
            ],
            "ratios": list,
            "nested": lambda: [terms.nested(FACTORS[:-1])],
            "nested-rounded": lambda: [terms.nested(FACTORS[-1:])],
            "several": lambda: [terms.risk(), terms.risk(rng.choice(RISKS[:3]))],
        }.get(family, lambda: [terms.risk(family)])()
        self.rows: list[Row] = [[] for _ in range(count)]
        for term in special:
            open_rows = [row for row in self.rows if not (row and (term.theta or row[0][1].theta))]
            rng.choice(open_rows).append((rng.choice([1, 1, 0.5]) * (term.turn or rng.choice([1, -1])), term))
        for row in self.rows:
            if family == "ratios":
                row.append((rng.choice([1, -1]), terms.product(True)))
            elif not row or (rng.random() < 0.3 and not row[0][1].theta):
                row.append((rng.choice([1, -1, 2]), terms.plain()))
        self.terms = list(dict.fromkeys(term for row in self.rows for _, term in row))
        self.z = {it: np.array([float(it.of_path(path)) for path in self.tree.paths]) for it in self.terms}
        self.chances = np.array([float(path.probability) for path in self.tree.paths])
        self.rules = {(t, x): self._rule(t, x) for t in range(self.model.horizon) for x in self.model.states}
        self.witness = self.masses(lambda history: self.rules[len(history.steps), history.states[-1]])
        slack = [0.02, 0.3, -0.2] + [0.0] * 2 * (family in ("cvar", "quantile", "total", "until"))
        self.limits = [round(value + rng.choice(slack), 12) for value in self.values(self.witness)[1:]]
        self.sign = rng.choice([1, -1])  # of the objective as it is written
        self.markov = family == "until" and rng.random() < 0.5

    def _rule(self, t: int, state: str) -> dict[str, Fraction]:
        actions = list(self.model.actions(t, state))
        share = Fraction(self.rng.choice([0, 1, 2, 2]), 2) if len(actions) > 1 else Fraction(1)
        return dict(zip(actions, (share, 1 - share), strict=False))

    def masses(self, policy: Callable[[History], Any]) -> np.ndarray:
        weights = self.tree.plan(policy)
        return self.chances * [float(weights.get(k, 0)) for k in range(len(self.chances))]

    def values(self, masses: np.ndarray) -> list[float]:
        return [sum(c * term.value(self.z[term], masses) for c, term in row) for row in self.rows]

    def problem(self) -> ccmdp.Problem:
        records = [
            {
                "time": t,
                "state": state,
                "action": o.action,
                "next_state": o.next_state,
                "probability": float(o.probability),
            }
            | {name: float(x) for name, x in o.columns.items()}
            for (t, state), actions in self.model.rows.items()
            for outcomes in actions.values()
            for o in outcomes
        ]
        table = {name: [it[name] for it in records] for name in records[0] if records[0][name] is not None}
        start = {state: float(p) for state, p in self.model.start.items()}
        terminal = [x for x in self.model.states if not self.model.actions(0, x)]
        mdp = ccmdp.read_table(
            table,
            horizon=self.model.horizon,
            start=start,
            terminal=terminal,
            states={"state": self.model.states},
        )

        def spelled(row: Row, sign: float) -> str:
            return " + ".join(f"{sign * c} * {term.text}" for c, term in row)

        limits = [
            f"{spelled(row, -1)} >= {-limit!r}" if row[0][0] < 0 else f"{spelled(row, 1)} <= {limit!r}"
            for row, limit in zip(self.rows[1:], map(float, self.limits), strict=True)
        ]
        goal = {"minimize" if self.sign > 0 else "maximize": spelled(self.rows[0], self.sign)}
        return ccmdp.Problem(mdp, subject_to=limits, **goal)

    def best_known(self) -> float:
        """The least objective among the feasible policies that the oracle finds."""
        if self.markov:
            pure = (
                self.chances * np.isin(range(len(self.chances)), paths)
                for _, paths in self.tree.deterministic_policies()
            )
            return min(map(self._objective, [self.witness, *pure]))
        risks, best = [term for term in self.terms if term.risk], self._objective(self.witness)
        options = [
            np.unique(it.turn * self.z[it]).tolist()
            if it.risk != "evar"
            else [it.threshold(it.turn * self.z[it], self.witness)]
            for it in risks
        ]
        starts = list(itertools.product(*options))
        for at in self.rng.sample(starts, min(len(starts), MOST_THRESHOLDS)):
            for _ in range(1 + 3 * any(it.risk in ("variance", "evar") for it in risks)):
                if (masses := self._program(dict(zip(risks, at, strict=True)))) is None:
                    break
                best = min(best, self._objective(masses))
                at = tuple(it.threshold(it.turn * self.z[it], masses) for it in risks)
        return best

    def _objective(self, masses: np.ndarray) -> float:
        objective, *others = self.values(masses)
        return objective if all(np.subtract(others, self.limits) <= 1e-12) else math.inf

    def _program(self, thresholds: dict[Term, Any]) -> np.ndarray | None:
        """The best policy at some thresholds. Its variables are the weights of the paths."""
        rows, limits = [], [0.0, *self.limits]
        for i, row in enumerate(self.rows):
            (c, first), costs = row[0], np.zeros(len(self.chances))
            if first.theta:
                rows.append(c / first.theta * np.exp(first.theta * self.z[first]))
                limits[i] = c / first.theta * math.exp(first.theta * limits[i] / c)
                continue
            for c, it in row:
                costs += abs(c) * it.cost(it.turn * self.z[it], thresholds[it]) if it.risk else c * self.z[it]
            rows.append(costs)
        for it in (term for term in thresholds if term.risk == "quantile"):
            rows.append(it.turn * self.z[it] > thresholds[it])
            limits.append(1 - it.level if it.turn > 0 else it.level - 1e-7)
        equations: list[np.ndarray] = []

        def weight(node: Node) -> np.ndarray:
            if node.path is not None:
                return np.eye(1, len(self.chances), node.path)[0]
            firsts = []
            for children in node.branches.values():
                first, *others = map(weight, children)
                equations.extend(other - first for other in others)
                firsts.append(first)
            return np.sum(firsts, axis=0)

        roots, matrix = [weight(root) for root in self.tree.roots], np.array(rows) * self.chances
        sides = [1.0] * len(roots) + [0.0] * len(equations)
        options = {"primal_feasibility_tolerance": 1e-10}
        found = linprog(matrix[0], matrix[1:], limits[1:], roots + equations, sides, options=options)
        return self.chances * found.x.clip(0) if found.status == 0 else None


class _Forced(np.random.Generator):
    """Makes a controller take the action that a history took."""

    wanted = 0

    def choice(self, *_: Any, **__: Any) -> int:
        return self.wanted


def replayed(problem: ccmdp.Problem, policy: ccmdp.Policy) -> Callable[[History], dict[str, float]]:
    """A policy as the rule that a controller has after each history."""
    forced = _Forced(np.random.PCG64(0))
    controller = ccmdp.Controller(problem, policy, seed=forced)

    def rule(history: History) -> dict[str, float]:
        controller.reset(history.states[0])
        for step in history.steps:
            forced.wanted = list(controller.probabilities()).index(step.action)
            controller.act()
            controller.observe(step.next_state, **{name: float(x) for name, x in step.columns.items()})
        return controller.probabilities()

    return rule


def _misvalued(case: Case, answer: Any, masses: np.ndarray) -> bool:
    """Whether a reported value is wrong. One that rests on a rounded total must lie on the safe side."""
    signs = [-1 if row[0][0] < 0 else 1 for row in case.rows[1:]]
    reported = [
        case.sign * answer.value,
        *(s * it.value for s, it in zip(signs, answer.constraints.values(), strict=True)),
    ]
    errors = np.subtract(reported, case.values(masses))
    return bool((errors < -CLOSE).any() or (not answer.rounding and (errors > CLOSE).any()))


def faults(case: Case, time_limit: float | None = None) -> Iterator[str]:
    """What is wrong with the solver's answer to a case."""
    problem, best = case.problem(), case.best_known()
    rows = [(*at, action, float(p)) for at, rule in case.rules.items() for action, p in rule.items() if p]
    witness = ccmdp.Policy.load(
        dict(zip(("time", "state", "action", "probability"), map(list, zip(*rows, strict=True)), strict=True))
    )
    if case.family not in ROUNDED or case.rng.random() < 0.1:  # on the finest grid, this takes a second
        yield from ["wrong evaluation"] * _misvalued(case, ccmdp.evaluate(problem, witness), case.witness)
    remembering = GridProblem if case.family in ON_GRID else ccmdp.with_memory
    gap = 1e-2 if case.family in ROUNDED else 1e-4
    solution = ccmdp.solve(problem if case.markov else remembering(problem), gap=gap, time_limit=time_limit)
    if solution.bound is not None and case.sign * solution.bound > best + CLOSE:
        yield "false bound"
    if solution.policy is None:
        yield from [f"false {solution.status}"] * (
            best < math.inf and not (solution.status == "unknown" and case.family in ROUNDED)
        )
        return
    masses = case.masses(replayed(problem, solution.policy))
    yield from ["wrong value"] * _misvalued(case, solution, masses)
    yield from ["broken limit"] * any(np.subtract(case.values(masses)[1:], case.limits) > CLOSE)
    again = ccmdp.evaluate(problem, ccmdp.Policy.load(solution.policy.to_frame()))
    yield from ["solve and evaluate differ"] * (
        not again.feasible or abs(again.value - solution.value) > CLOSE
    )
    open_gap = solution.status != "optimal" and not abs(solution.value - (solution.bound or 0)) < CLOSE
    yield from ["not optimal"] * (open_gap and case.family not in ("several", *ROUNDED))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m soundness.totals", description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=450)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--time-limit", type=float, default=20.0)
    arguments, found = parser.parse_args(), Counter[str]()
    warnings.simplefilter("ignore", UserWarning)
    for seed in range(arguments.first, arguments.first + arguments.problems):
        family = arguments.families[seed % len(arguments.families)]
        try:
            kinds = list(faults(Case(seed, family), arguments.time_limit))
        except Exception as error:
            kinds = [f"error: {error!r} in {traceback.extract_tb(error.__traceback__)[-1].name}"]
        found.update(kinds)
        if kinds:
            print(f"seed {seed}, {family}: {', '.join(kinds)}", flush=True)
    print(f"{arguments.problems:,} problems, {sum(found.values()):,} faults")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
