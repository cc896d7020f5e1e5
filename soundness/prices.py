"""Judges shadow prices against the slopes of the exact optimum.

A price is handled as a *rate*: the fall of the cost for each unit by which a limit is loosened.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

from .histories import ONE, History, Plan, Policy, Rule
from .oracle import Oracle

STEP = Fraction("1e-50")
"""Far shorter than any piece of the optimum as a function of a limit, so a secant gives a one-sided slope."""

PRICE_TOLERANCE = Fraction("1e-3")
"""The share by which a price may be off: ten times the gap at which a search may stop."""

NEGLIGIBLE = Fraction("1e-7")
"""An error in a price is ignored if, over the whole size of the limit, it moves the cost by this share."""

INVISIBLE = Fraction("1e-9")
"""A first piece of the optimum that gains less than this share in all, as in a state of probability 1e-12, is
lost in the other figures' tolerances. The slope just beyond it is right too."""


class Prices:
    """The rates that are right for the rows of a problem, where `plan` is optimal."""

    def __init__(self, oracle: Oracle, plan: Plan, scale: Fraction) -> None:
        self.oracle, self.rows, self.plan, self.scale = oracle, oracle.case.rows, plan, scale

    def _margin(self, i: int, rate: Fraction) -> Fraction:
        size = max(self.rows[i].criterion.gross(self.plan), ONE)
        return PRICE_TOLERANCE * abs(rate) + NEGLIGIBLE * max(self.scale, ONE) / size

    def _secant(self, limits: list[Fraction], cost: Fraction, i: int, step: Fraction) -> Fraction | None:
        moved = [limit + self.rows[i].sign * step * (j == i) for j, limit in enumerate(limits)]
        other = self.oracle.least_cost(moved)
        return None if other is None else (cost - other) / step

    def rates(self, i: int) -> Iterator[Fraction]:
        """The one-sided rates over all policies, on each side that is feasible.

        The solver may use a limit's tolerance, so the rates that far away count too.
        """
        tolerances = [row.tolerance(self.plan) for row in self.rows]
        loosened = [row.limit + row.sign * x for row, x in zip(self.rows, tolerances, strict=True)]
        beyond = INVISIBLE * max(self.rows[i].criterion.gross(self.plan), ONE)
        moved = [limit + self.rows[i].sign * beyond * (j == i) for j, limit in enumerate(self.oracle.limits)]
        for limits in (self.oracle.limits, loosened, moved):
            cost = self.oracle.least_cost(limits) if limits is not self.oracle.limits else self.oracle.optimum
            steps = () if cost is None else (STEP, -STEP, tolerances[i], -2 * tolerances[i])
            for step in filter(None, steps):
                rate = self._secant(limits, cost, i, step)
                if rate is not None:
                    yield rate

    def fault_in_linear(self, i: int, rate: Fraction) -> str | None:
        """Any rate between the one-sided ones is right."""
        margin, seen = self._margin(i, rate), []
        for slope in self.rates(i):
            seen.append(slope)
            if min(seen) - margin <= rate <= max(seen) + margin:
                return None
        return f"the exact rate is from {float(min(seen)):.9g} to {float(max(seen)):.9g}" if seen else None

    def fault_in_markov(self, i: int, rate: Fraction, policy: Policy) -> str | None:
        """Bracket the rate at the tightest limit, where the Markov policy is as good as any with memory.

        Loosening the limit gains no more than it does with memory, and no less than a change of one rule.
        """
        oracle, margin = self.oracle, self._margin(i, rate)
        if rate < -margin:
            return "loosening a limit cannot raise the cost"
        cost = oracle.cost_at(oracle.levels(self.plan)[0])
        if oracle.optimum is None or abs(cost - oracle.optimum) > NEGLIGIBLE * self.scale:
            return None
        if self._secant(oracle.limits, oracle.optimum, i, -STEP) is not None:
            return None
        if not any(rate <= slope + margin for slope in self.rates(i)):
            return f"even with memory the rate is only {float(max(self.rates(i))):.9g}"
        least = max(self._rates_of_changes(i, policy), default=Fraction(0))
        if rate < least - margin and all(rate < slope - margin for slope in self.rates(i)):
            return f"changing one rule gains at the rate {float(least):.9g}"
        return None

    def _rates_of_changes(self, i: int, policy: Policy) -> Iterator[Fraction]:
        """The rate of each small change of one rule that uses up row i and no other."""
        oracle, row, tree = self.oracle, self.rows[i], self.oracle.case.tree
        here = oracle.levels(self.plan)
        visited = {at for path in self.plan for at in enumerate(tree.paths[path].states[:-1])}
        for t, state in visited:
            for action in tree.model.actions(t, state):

                def changed(history: History, at: tuple = (t, state), action: str = action) -> Rule:
                    return (
                        {action: ONE} if (len(history.steps), history.states[-1]) == at else policy(history)
                    )

                there = oracle.levels(tree.plan(changed))
                rising = [j for j in range(len(self.rows)) if there[1 + j] > here[1 + j]]
                gain = oracle.cost_at(here[0]) - oracle.cost_at(there[0])
                if rising == [i] and gain > INVISIBLE * self.scale:
                    near = [x + STEP * (y - x) for x, y in zip(here, there, strict=True)]
                    before, after = (row.criterion.value_at(row.sign * x[1 + i]) for x in (here, near))
                    if after != before:
                        yield (oracle.cost_at(here[0]) - oracle.cost_at(near[0])) / abs(after - before)
