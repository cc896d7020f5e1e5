"""The best policy with memory so far, its bound, and the work that they took."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

from ...engine.goals import Goal
from ...engine.memory.catalogue import Catalogue
from ...engine.memory.evaluation import Valuation
from ...engine.tolerances import EXACT_GAP, EXCUSED_AT_MOST, EXCUSED_OF_SCALE, EXCUSED_OF_VALUE
from ...model.range_policy import Ranges
from ...model.rules import Rules
from ...model.solution import Evaluation
from ...model.terms import Expectation
from ..run import Prices, Run

_GAP_AIMED_AT = 0.999  # just inside, so that the evaluation agrees
_OF_GAP = 0.2
_OF_GAIN = 0.5  # the gain over a rival is known well enough once the gap is this share of it
_GRACE = 2  # budgets
_PURIFYING_SHARE = 0.25
_POLISHED_UP_TO = 2e9  # nominal nanoseconds, within which a finer gap is aimed at than was asked for


class Spent(Exception):
    """The time or the work allowed is used up."""


class Best:
    """Values are in the user's units, with the sign that makes the objective one to minimize.

    Args:
        budget: The nominal nanoseconds allowed.
        rival: The value of a Markov policy, if all that is wanted is how much memory gains over it.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        goals: Sequence[Goal],
        run: Run,
        budget: float,
        *,
        quiet: bool = False,
        rival: float = math.inf,
    ) -> None:
        self.catalogue, self.goals, self.run, self.quiet, self._rival = catalogue, goals, run, quiet, rival
        self.policy: Rules | Ranges | None = None
        self.evaluation: Evaluation | None = None
        self.prices: Prices = {}
        self.purer: Callable[[], Ranges | None] | None = None  # finds a policy like it that randomizes less
        self.value, self.bound, self.scale = math.inf, -math.inf, 0.0
        self.conflict: set[str] = set()  # the constraints that some proof of infeasibility has used
        self.finer = 1.0  # the share of the gap to aim at while that costs little; 0 closes it wholly
        self._began, self._deadline, self._budget = run.work, run.work + budget, budget

    @property
    def work_done(self) -> float:
        """In nominal nanoseconds."""
        return self.run.work - self._began

    @property
    def work_left(self) -> float:
        """In nominal nanoseconds."""
        seconds = self.run.seconds_left
        return min(self._deadline - self.run.work, math.inf if seconds is None else 1e9 * seconds)

    def spend(self, work: float) -> None:
        """Count work that is about to be done. A search of its own goes on longer while it has no policy."""
        grace = _GRACE * self._budget if self.policy is None and not self.quiet else 0.0
        overdue = work and self.run.work > self._deadline + grace
        # A pass that does not fit costs infinity. A side question takes none larger than its whole budget.
        too_large = work == math.inf or (self.quiet and work > self._budget)
        if self.run.stopped or overdue or too_large:
            raise Spent
        self.run.work += work

    @property
    def gap(self) -> float:
        """The gap aimed at."""
        polishing = not self.quiet and self.work_done < _POLISHED_UP_TO
        return min(self.run.gap, max(self.finer * self.run.gap, EXACT_GAP)) if polishing else self.run.gap

    @property
    def precision(self) -> float:
        """The share of its value to which a linear problem is solved. Beside a rival, a rough one will do."""
        rough = self._rival < math.inf and self.policy is not None
        return _OF_GAP * max(
            self.gap, (self.value - self.bound) / (abs(self.value) or 1.0) / 2 if rough else 0
        )

    @property
    def rounding(self) -> float:
        """A gap this small is only the bound's margin."""
        return max(EXCUSED_OF_VALUE * abs(self.value), min(EXCUSED_OF_SCALE * self.scale, EXCUSED_AT_MOST))

    @property
    def target(self) -> float:
        """The bound that would end the work."""
        value = min(self.value, self._rival)
        if value == math.inf:
            return value
        if self._rival == math.inf:
            return value - max(_GAP_AIMED_AT * self.gap * abs(value), self.rounding)
        return value - max(_GAP_AIMED_AT * self.gap * abs(value), _OF_GAIN * (self._rival - value))

    @property
    def excess(self) -> float:
        """How many times wider the gap is than it may be."""
        allowed = min(self.value, self._rival) - self.target
        return (self.value - self.bound) / allowed if allowed > 0 else math.inf

    @property
    def finished(self) -> bool:
        """Whether nothing is left to prove."""
        return self.bound >= self.target

    def offer(self, policy: Rules | Ranges, prices: Prices | None = None, loss: float = 0.0) -> bool:
        """Evaluate a policy, and keep it if it is feasible and the best so far, but for some loss."""
        valuation = Valuation(self.catalogue, policy, self.goals)
        evaluation, objective = valuation.evaluation(), self.goals[0]
        better = evaluation.feasible and objective.direction * evaluation.value < self.value + loss
        if better:
            self.policy, self.evaluation, self.prices = policy, evaluation, prices or {}
            self.value = objective.direction * evaluation.value
            self.scale = abs(objective.offset) + valuation.evaluator(objective).gross(objective)
            risks = ((c, it) for c, it in objective.parts if it.kind.expectation is Expectation.RISK)
            self.scale += sum(abs(c) * self.catalogue.total_of(table).spread for c, table in risks)
            self.raise_bound(self.bound)
        return better

    def purify(self) -> None:
        """Take a policy that randomizes less, if that costs no more than a share of the room in the gap."""
        if self.purer is None:
            return
        self._deadline, gap = math.inf, self.value - self.bound
        room = (
            self.rounding - gap
            if gap <= self.rounding
            else _PURIFYING_SHARE * (self.run.gap * abs(self.value) - gap)
        )
        with suppress(Spent):
            if room > 0 and (policy := self.purer()):
                self.offer(policy, self.prices, room)

    def raise_bound(self, bound: float) -> None:
        """Note that no feasible policy is better than this."""
        self.bound = max(self.bound, float(bound))
        if not self.quiet:
            ends = (self.value, min(self.bound, self.value))
            value, bound_shown = (self.goals[0].direction * it if math.isfinite(it) else None for it in ends)
            self.run.report("induction with memory", value, bound_shown)
