"""Puts a case to ccmdp and reads its policies, through public names alone."""

from __future__ import annotations

import re
from fractions import Fraction
from typing import Any

import ccmdp

from .cases import Case
from .histories import History, Policy, Rule, Rules
from .models import TERMINAL

RULE_TOLERANCE = 1e-12
"""How far from 1 rounding may leave the sum of a rule's probabilities."""


def _words(case: Case) -> set[str]:
    return set(re.findall(r"\w+", " ".join([str(case.objective), *case.formulas.values()])))


def table(case: Case) -> dict[str, list[Any]]:
    """The transitions, with the columns that the formulas use."""
    words = _words(case)
    rows = [
        {"time": t, "state": state, "action": o.action, "next_state": o.next_state}
        | {"probability": float(o.probability)}
        | {name: float(x) for name, x in o.columns.items() if name in words}
        for (t, state), actions in case.tree.model.rows.items()
        for outcomes in actions.values()
        for o in outcomes
    ]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return {name: cells for name, cells in columns.items() if any(cell is not None for cell in cells)}


class Adapter:
    def __init__(self, case: Case) -> None:
        model = case.tree.model
        states = {"state": model.states, "worth": [float(x) for x in model.worth.values()]}
        mdp = ccmdp.read_table(
            table(case),
            horizon=model.horizon,
            start={state: float(p) for state, p in model.start.items()},
            states=states if "worth" in _words(case) else None,
            terminal=[TERMINAL] if TERMINAL in model.states else [],
        )
        objective = {"minimize" if case.sign > 0 else "maximize": str(case.objective)}
        self.case, self.problem = case, ccmdp.Problem(mdp, subject_to=case.formulas, **objective)
        simple = {"deterministic": case.deterministic, "stationary": case.stationary}
        self._simple = (
            ccmdp.Problem(mdp, subject_to=case.formulas, **objective, **simple) if case.is_simple else None
        )

    def solve(self, time_limit: float | None = None, warm_start: Rules | None = None) -> ccmdp.Solution:
        problem = ccmdp.with_memory(self.problem) if self.case.memory else self._simple or self.problem
        return ccmdp.solve(problem, time_limit=time_limit, warm_start=warm_start and self._loaded(warm_start))

    def evaluate(self, policy: Rules | ccmdp.Policy) -> ccmdp.Evaluation:
        return ccmdp.evaluate(self.problem, self._loaded(policy) if isinstance(policy, dict) else policy)

    def _loaded(self, rules: Rules) -> ccmdp.Policy:
        rules = self.case.witness | rules  # so that every epoch has a rule
        rows = [(*at, action, float(p)) for at, rule in rules.items() for action, p in rule.items() if p]
        names = ("time", "state", "action", "probability")
        return ccmdp.Policy.load(dict(zip(names, map(list, zip(*rows, strict=True)), strict=True)))

    def _rule(self, policy: ccmdp.Policy, t: int, label: Any) -> Rule:
        rule = {action: Fraction(p) for action, p in policy.probabilities(t, label).items()}
        total = sum(rule.values())
        if abs(total - 1) > RULE_TOLERANCE or min(rule.values()) < 0:
            raise ValueError(f"the rule at time {t} in state {label} is not a distribution")
        return {action: p / total for action, p in rule.items()}

    def rules(self, policy: ccmdp.Policy) -> Rules:
        """A Markov policy's rule at every epoch and state that has one."""
        model = self.case.tree.model
        cells = ((t, x) for t in range(model.horizon) for x in model.states if model.actions(t, x))
        return {cell: self._rule(policy, *cell) for cell in cells}

    def read(self, policy: ccmdp.Policy) -> Policy:
        """A policy as exact rules. With memory, a history takes the rule of the state nearest to it."""
        products, labels = self.case.products if self.case.memory else [], policy.states

        def rule(history: History) -> Rule:
            label: Any = history.states[-1]
            if products:
                held = [float(term.remembered(history)) for term in products]
                label = min(
                    (other for other in labels if other[0] == label),
                    key=lambda other: sum(abs(x - y) for x, y in zip(other[1:], held, strict=True)),
                )
            return self._rule(policy, len(history.steps), label)

        return rule
