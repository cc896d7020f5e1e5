"""What is true of a problem. Every objective here is a *cost*: the value, negated where it is maximized."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import islice, takewhile
from operator import mul
from random import Random

from .cases import Case
from .histories import ONE, Plan, Rule, Rules, Vector, markov
from .simplex import Column, Mixtures

STATIONARY_SAMPLES = 40
"""The number of random policies that a stationary randomized problem is held against."""

MOST_BLENDED = 30
"""So many of the deterministic policies of least cost are each blended with every neighbour."""


@dataclass(frozen=True)
class Listed:
    """A Markov policy, with the level of its cost and of each row, signed so that less is better."""

    rules: Rules
    plan: Plan
    levels: Column


class Oracle:
    def __init__(self, case: Case) -> None:
        self.case = case
        self.limits = [row.limit for row in case.rows]
        self._signed = [
            (case.sign, case.objective.vector),
            *((r.sign, r.criterion.vector) for r in case.rows),
        ]
        self._by_path = list(zip(*(vector.numerators for _, vector in self._signed), strict=True))
        self._mixtures = Mixtures(len(case.rows), self._cheapest)

    def _cheapest(self, weights: Column) -> Column:
        scaled = [
            Fraction(w * sign, v.denominator) for w, (sign, v) in zip(weights, self._signed, strict=True)
        ]
        whole = Vector(scaled).numerators
        return self._totals(self.case.tree.cheapest_paths([sum(map(mul, whole, x)) for x in self._by_path]))

    def _totals(self, paths: list[int]) -> Column:
        return [vector.total(paths) if sign > 0 else -vector.total(paths) for sign, vector in self._signed]

    def levels(self, plan: Plan) -> Column:
        return [sign * vector.mean(plan) for sign, vector in self._signed]

    def limit_levels(self, limits: Sequence[Fraction]) -> Column:
        return [r.sign * r.criterion.level_at(b) for r, b in zip(self.case.rows, limits, strict=True)]

    def cost_at(self, level: Fraction) -> Fraction:
        return self.case.sign * self.case.objective.value_at(self.case.sign * level)

    def least_cost(self, limits: Sequence[Fraction]) -> Fraction | None:
        """The optimum over all policies, with any memory, or None if none meets the limits."""
        level = self._mixtures.minimum(self.limit_levels(limits))
        return None if level is None else self.cost_at(level)

    @cached_property
    def optimum(self) -> Fraction | None:
        return self.least_cost(self.limits)

    @cached_property
    def witness(self) -> Listed:
        plan = self.case.tree.plan(markov(self.case.witness))
        return Listed(self.case.witness, plan, self.levels(plan))

    @cached_property
    def listed(self) -> list[Listed]:
        """Those of the problem's class among the witness and the deterministic ones, by rising cost."""
        policies = [
            Listed(rules, dict.fromkeys(paths, ONE), self._totals(paths))
            for rules, paths in self.case.tree.deterministic_policies()
        ]
        if self.case.stationary and not self.case.deterministic:
            policies += self._stationary_mixtures()
        members = (policy for policy in [self.witness, *policies] if self.is_in_class(policy.rules))
        return sorted(members, key=lambda policy: policy.levels[0])

    def _steady_actions(self, state: str) -> list[str]:
        """The actions that a state has at every epoch at which it has any."""
        model = self.case.tree.model
        menus = [menu for t in range(model.horizon) if (menu := model.actions(t, state))]
        return [action for action in (menus[0] if menus else ()) if all(action in menu for menu in menus)]

    def _stationary_mixtures(self) -> list[Listed]:
        model, rng, policies = self.case.tree.model, Random(0), []
        for _ in range(STATIONARY_SAMPLES):
            rules: Rules = {}
            for state in model.states:
                if actions := self._steady_actions(state):
                    drawn = [rng.choice(actions)] * rng.randint(1, 9) + [rng.choice(actions)] * rng.randint(
                        0, 9
                    )
                    rule = {action: Fraction(drawn.count(action), len(drawn)) for action in drawn}
                    rules |= {(t, state): rule for t in range(model.horizon)}
            plan = self.case.tree.plan(markov(rules))
            policies.append(Listed(rules, plan, self.levels(plan)))
        return policies

    def is_in_class(self, rules: Rules) -> bool:
        """Whether some rules are as simple as the problem asks."""
        first: dict[str, Rule] = {}
        for (_, state), given in rules.items():
            rule = {action: p for action, p in given.items() if p}
            steady = first.setdefault(state, rule) == rule and set(rule) <= set(self._steady_actions(state))
            if (self.case.deterministic and len(rule) > 1) or (self.case.stationary and not steady):
                return False
        return True

    @cached_property
    def _limit_levels(self) -> Column:
        return self.limit_levels(self.limits)

    def is_feasible(self, policy: Listed) -> bool:
        return all(x <= limit for x, limit in zip(policy.levels[1:], self._limit_levels, strict=True))

    @cached_property
    def best_listed(self) -> Listed | None:
        return next(filter(self.is_feasible, self.listed), None)

    @cached_property
    def attained(self) -> Fraction | None:
        """The least cost that a policy of the problem's class is known to reach within the limits."""
        if self.case.is_linear:
            return self.optimum
        return self.best_listed and self.cost_at(self.best_listed.levels[0])

    @cached_property
    def least_known(self) -> Fraction | None:
        """Like `attained`, but also over the policies that randomize between two actions in one place.

        Such a policy is a mixture of two deterministic ones, so its levels are linear in the probability.
        """
        if self.case.is_linear or self.case.is_simple:
            return self.attained
        pure = [policy for policy in self.listed if policy is not self.witness]
        levels = [self.best_listed.levels[0]] if self.best_listed else []
        for one in islice(takewhile(lambda policy: not self.is_feasible(policy), pure), MOST_BLENDED):
            for other in pure:
                if sum(other.rules.get(at, rule) != rule for at, rule in one.rules.items()) == 1:
                    levels += self._feasible_ends(one.levels, other.levels)
        return self.cost_at(min(levels)) if levels else None

    def _feasible_ends(self, one: Column, other: Column) -> list[Fraction]:
        """The levels of cost at the ends of the feasible part of a segment."""
        low, high = Fraction(0), ONE
        for start, end, limit in zip(one[1:], other[1:], self._limit_levels, strict=True):
            if min(start, end) > limit:
                return []
            if start > limit:
                low = max(low, (limit - start) / (end - start))
            if end > limit:
                high = min(high, (limit - start) / (end - start))
        return [one[0] + share * (other[0] - one[0]) for share in (low, high) if low <= high]
