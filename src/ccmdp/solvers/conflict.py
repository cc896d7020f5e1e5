"""What a user needs after a proof of infeasibility: which limits conflict, and how near each can come."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..engine.evaluation import criterion_value
from ..model.indexed_problem import Combination
from ..model.solution import Conflict
from ..model.terms import Criterion
from ..reductions.standard_form import Goal, Standard
from .incumbent import Incumbent

_ANY_POLICY = Goal("", Combination(Criterion(()), 0.0, ()), 1.0)


def explain(
    standard: Standard, multipliers: np.ndarray, work_on: Callable[[Standard], Incumbent]
) -> dict[str, Conflict]:
    """The limits with a multiplier cannot all hold. Drop each that the proof can do without."""
    conflict = [goal for goal, weight in zip(standard.goals[1:], multipliers[1:], strict=True) if weight > 0]
    for goal in list(conflict):
        rest = [other for other in conflict if other is not goal]
        if len(rest) < len(conflict) and rest:
            smaller = work_on(standard.with_goals([_ANY_POLICY, *rest])).refutation
            if smaller is not None:
                conflict = [other for other, weight in zip(rest, smaller[1:], strict=True) if weight > 0]

    def best(goal: Goal, limits: Sequence[Goal]) -> float | None:
        found = work_on(standard.with_goals([goal._replace(limit=0.0), *limits])).best
        return found and criterion_value(goal.criterion, found.rules, standard.recursion)

    answer = {}
    for goal in conflict:
        rest = [other for other in conflict if other is not goal]
        alone = best(goal, [])
        together = best(goal, rest) if rest else alone
        answer[goal.name] = Conflict("<=" if goal.direction > 0 else ">=", goal.limit, alone, together)
    return answer
