"""Holds each claim of a solution against the oracle."""

from __future__ import annotations

import traceback
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import islice
from typing import Any

from .adapter import Adapter
from .cases import SENSES, Case, draw_case
from .criteria import Criterion, Row
from .handicap import handicapped
from .histories import Plan, Policy
from .oracle import Listed, Oracle
from .prices import Prices

GAP, GAP_FLOOR = 1e-4, 1e-9
"""The default gap, and the least value that it is a share of."""

VALUE_TOLERANCE = Fraction("1e-10")
"""The share of a criterion's addends by which a reported value may be off."""

BOUND_TOLERANCE = Fraction("1e-6")
"""The share of the objective's addends by which a policy may beat a bound."""

NEAR_MISS, MOST_NEAR_MISSES = Fraction("1e-6"), 3
"""`evaluate` is asked about this many of the best policies that pass no limit by more than this share."""

SHORT_LIMIT, UNLIMITED_EVERY = 0.05, 20
"""An open gap costs seconds, so a Markov problem with products gets a short time limit on most seeds."""

RANGES_ALONE_BUT = 4
"""With a poor incumbent, the grid and its tree take part on one seed in so many."""

LEEWAYS = 4
"""A linear program may keep a gap of this many times what the tolerances of its limits are worth."""

SHORTFALLS = ("unknown", "not optimal", "poor policy")
"""The faults that a time limit can excuse. They count only when they remain without one."""


@dataclass
class Verdict:
    faults: dict[str, str] = field(default_factory=dict)  # the first of each kind, in words
    counts: Counter[str] = field(default_factory=Counter)
    solution: Any = None


class Judge:
    def __init__(self, case: Case, adapter: Adapter) -> None:
        self.case, self.adapter, self.oracle = case, adapter, Oracle(case)

    def verdict(self, solution: Any) -> Verdict:
        self._solution, self._verdict = solution, Verdict(solution=solution)
        self._verdict.counts[solution.status] += 1
        plans = [self.oracle.best_listed.plan] if self.oracle.best_listed else []
        if solution.policy is not None:
            policy = self.adapter.read(solution.policy)
            plans.append(self.case.tree.plan(policy))
        self._scale = max([Fraction(GAP_FLOOR), *map(self.case.objective.gross, plans)])
        self._check_status()
        self._check_bound("false bound", self.oracle.least_known)
        self._check_evaluate()
        if solution.policy is not None:
            self._check_policy(plans[-1])
            if self.case.is_simple and not self.oracle.is_in_class(self.adapter.rules(solution.policy)):
                self._fault("wrong class", "the policy is not as simple as was asked")
            if solution.status == "optimal" and not self._verdict.faults:
                self._check_prices(policy, plans[-1])
        return self._verdict

    def verdict_on_bound(self, handicapped: Any, usual: Any) -> Verdict:
        """Hold a bound against the oracle, and against the usual policy, which may randomize anywhere."""
        self._solution, self._verdict = handicapped, Verdict(solution=handicapped)
        costs, plans = [self.oracle.least_known], [self.oracle.witness.plan]
        if usual.policy is not None:
            plans.append(self.case.tree.plan(self.adapter.read(usual.policy)))
            costs += (
                [] if self._breach(plans[-1]) else [self.case.sign * self.case.objective.value(plans[-1])]
            )
        self._scale = max([Fraction(GAP_FLOOR), *map(self.case.objective.gross, plans)])
        for cost in costs:
            self._check_bound("false bound", cost)
        if handicapped.status == "infeasible" and any(cost is not None for cost in costs):
            self._fault("false infeasible", "a feasible policy is known")
        self._verdict.counts[
            "bounds over a poor incumbent" if handicapped.status == "feasible" else "other"
        ] += 1
        return self._verdict

    def _fault(self, kind: str, detail: str) -> None:
        self._verdict.faults.setdefault(kind, detail)

    def _value_of(self, cost: Fraction) -> str:
        return f"{float(self.case.sign * cost):.12g}"

    def _check_status(self) -> None:
        solution, attained = self._solution, self.oracle.attained
        if (solution.policy is None) != (solution.status in ("infeasible", "unknown")):
            self._fault("inconsistent", f"the policy does not go with the status {solution.status}")
        elif solution.status == "infeasible":
            if (known := self.oracle.least_known) is not None:
                self._fault("false infeasible", f"a policy has the value {self._value_of(known)}")
        elif solution.status == "unknown":
            if attained is not None or self.case.is_linear or self._is_clearly_infeasible():
                self._fault("unknown", "no policy exists" if attained is None else "a policy exists")
        else:
            self._check_gap()

    def _is_clearly_infeasible(self) -> bool:
        return self.case.deterministic and not self._near_misses()

    def _check_gap(self) -> None:
        solution, attained = self._solution, self.oracle.attained
        distance = float("inf") if solution.bound is None else abs(solution.value - solution.bound)
        gap = distance / max(abs(solution.value), GAP_FLOOR)
        if solution.bound is not None and abs(solution.gap - gap) > 1e-9 * gap:
            self._fault("inconsistent", f"the value and the bound give a gap of {gap:.3g}")
        if solution.status == "optimal":
            if gap > GAP:
                self._fault("inconsistent", f"optimal, with a gap of {gap:.3g}")
            return
        # No relative gap can close on a value of 0, so a bound within rounding is as good as a proof.
        if self.case.is_linear and distance > VALUE_TOLERANCE * max(self._scale, 1):
            if distance <= LEEWAYS * self._leeway():
                self._verdict.counts["gaps that a tolerance explains"] += 1
            else:
                self._fault("not optimal", f"a linear program is left with a gap of {gap:.3g}")
        if self.case.deterministic and distance > 10 * GAP * max(self._scale, 1) and not self._near_misses():
            self._fault("not optimal", f"so few policies are left with a gap of {gap:.3g}")
        shortfall = 0 if attained is None else self.case.sign * solution.value - attained
        if shortfall > 10 * GAP * self._scale and not (self.case.is_linear and shortfall <= self._leeway()):
            self._fault("poor policy", f"a policy has the value {self._value_of(attained)}")

    def _leeway(self) -> Fraction:
        """What the exact optimum gains if every limit is passed by its tolerance."""
        oracle, plan = self.oracle, self.case.tree.plan(self.adapter.read(self._solution.policy))
        looser = oracle.least_cost([row.limit + row.sign * row.tolerance(plan) for row in self.case.rows])
        return Fraction(0) if looser is None or oracle.optimum is None else oracle.optimum - looser

    def _check_bound(self, kind: str, cost: Fraction | None) -> None:
        bound = self._solution.bound
        if bound is None or cost is None:
            return
        if self.case.sign * bound - cost > BOUND_TOLERANCE * max(self._scale, abs(cost)):
            if kind == "false bound" and self._solution.status == "optimal":
                kind = "false optimal"
            self._fault(kind, f"a policy has the value {self._value_of(cost)}, and the bound is {bound:.12g}")

    def _check_values(self, result: Any, plan: Plan, source: str) -> None:
        """Compare the figures of a solution or an evaluation with the exact ones."""
        figures: list[tuple[str, Criterion, float]] = [("the objective", self.case.objective, result.value)]
        figures += [(row.name, row.criterion, _figures(result, row)[0]) for row in self.case.rows]
        for name, criterion, reported in figures:
            exact = criterion.value(plan)
            error = abs(Fraction(reported) - exact)
            if error > VALUE_TOLERANCE * abs(exact) and error > VALUE_TOLERANCE * criterion.gross(plan):
                self._fault("wrong value", f"{source} gives {name} as {reported!r}, not {float(exact)!r}")

    def _breach(self, plan: Plan) -> str | None:
        for row in self.case.rows:
            excess = row.excess(plan)
            if excess > 0 and excess > row.tolerance(plan):
                return f"{row.name} is passed by {float(excess):.3g}"
        return None

    def _check_policy(self, plan: Plan) -> None:
        self._check_values(self._solution, plan, "solve")
        if breach := self._breach(plan):
            self._fault("broken limit", breach)
        if not self.adapter.evaluate(self._solution.policy).feasible:
            self._fault("solve and evaluate differ", "evaluate refuses the solution's policy")

    def _near_misses(self) -> list[Listed]:
        """The best policies that pass a limit by a little, and beat every listed policy that does not."""
        oracle = self.oracle
        limits = [row.limit + row.sign * NEAR_MISS * (1 + abs(row.limit)) for row in self.case.rows]
        levels = oracle.limit_levels(limits)
        better = oracle.listed[: oracle.listed.index(oracle.best_listed) if oracle.best_listed else None]
        near = (p for p in better if all(x <= limit for x, limit in zip(p.levels[1:], levels, strict=True)))
        return list(islice(near, MOST_NEAR_MISSES))

    def _check_evaluate(self) -> None:
        """`evaluate` accepts what is feasible and refuses a breach, and the proof covers all it accepts."""
        for policy in (self.oracle.witness, *self._near_misses()):
            evaluation = self.adapter.evaluate(policy.rules)
            self._check_values(evaluation, policy.plan, "evaluate")
            if not evaluation.feasible:
                if self.oracle.is_feasible(policy):
                    self._fault("evaluate refuses", "the witness meets every limit exactly")
            elif breach := self._breach(policy.plan):
                self._fault("evaluate accepts", breach)
            elif not self.oracle.is_feasible(policy) and self.oracle.is_in_class(policy.rules):
                self._check_bound("solve and evaluate differ", self.oracle.cost_at(policy.levels[0]))
                if self._solution.status == "infeasible":
                    self._fault("solve and evaluate differ", "evaluate accepts a policy")

    def _check_prices(self, policy: Policy, plan: Plan) -> None:
        prices = Prices(self.oracle, plan, self._scale)
        for i, row in enumerate(self.case.rows):
            price = _figures(self._solution, row)[1]
            self._verdict.counts["null prices" if price is None else "prices"] += 1
            if price is None:
                continue
            if self.case.is_simple:
                self._fault("wrong price", f"{row.name} has a price, where none is known")
                continue
            rate = -self.case.sign * row.sign * Fraction(price)
            if self.case.is_linear:
                fault = prices.fault_in_linear(i, rate)
            else:
                fault = prices.fault_in_markov(i, rate, policy)
            if fault:
                self._fault("wrong price", f"{row.name} gains at the rate {float(rate):.9g}, but {fault}")


def _figures(result: Any, row: Row) -> tuple[float, float | None]:
    """A row's value and shadow price. A result may state `a <= b` as `b - a >= 0`, which negates both."""
    constraint = result.constraints[row.name]
    entry = constraint if row.epoch is None else constraint.by_time[row.epoch]
    sign = 1 if constraint.sense == SENSES[row.sign] else -1
    return sign * entry.value, entry.shadow_price and sign * entry.shadow_price


def check(seed: int, families: Sequence[str] = (), *, poor: bool = False) -> Verdict:
    """Draw the problem of a seed, solve it, and judge the answer. With `poor`, see `handicap`."""
    case = draw_case(seed, families)
    if poor and (case.is_linear or case.memory or case.is_simple):
        return Verdict(counts=Counter(["passed over"]))
    hurried = not case.is_linear and seed % UNLIMITED_EVERY != 0
    with warnings.catch_warnings(action="ignore"):  # random constraints often say nothing
        try:
            adapter = Adapter(case)
            judge = Judge(case, adapter)
            if poor:
                usual = adapter.solve(SHORT_LIMIT)
                with handicapped(ranges_alone=seed % RANGES_ALONE_BUT != 0):
                    return judge.verdict_on_bound(adapter.solve(warm_start=case.witness), usual)
            verdict = judge.verdict(adapter.solve(SHORT_LIMIT if hurried else None))
            if hurried and verdict.faults and set(verdict.faults) <= set(SHORTFALLS):
                verdict = judge.verdict(adapter.solve())
        except Exception as error:
            return Verdict({"error": "".join(traceback.format_exception(error))})
    return verdict
