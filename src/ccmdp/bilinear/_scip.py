"""The method "scip": SCIP on the compact program, with its policy repaired and its claims checked."""

from __future__ import annotations

import math
from dataclasses import replace

from ..engine.evaluation import evaluate_rules, term_value
from ..engine.recursion import Recursion
from ..model.problem import Problem
from ..model.rules import Rules
from ..model.solution import Conflict, relative_gap
from ..solvers.auto import solve_problem
from ..solvers.local.multistart import polish
from ..solvers.run import Found, Run
from ._criteria import OutOfRange
from ._forms import program
from ._products import parts
from ._scip_model import require_scip
from ._scip_search import Search
from ._size import require_program

_BYTES_PER_ENTRY = 1000  # SCIP's copies, its expressions and its tree
_REPAIR_SHARE, _REPAIR_SECONDS = 0.1, 1.0  # the lesser is kept back from SCIP
_PHASE = "searching with SCIP"


def run_scip(problem: Problem, run: Run, start: Rules | None) -> Found:
    """The better of `start` and SCIP's policy, and a bound on every policy."""
    require_scip()
    require_program(problem, "compact", _BYTES_PER_ENTRY)
    best = _BestPolicy(problem, run)
    if start is not None:
        best.offer(start)
    if run.stopped or best.closed(best.value, None):
        return best.found(None)
    try:
        compact = program(problem, "compact")
    except OutOfRange:
        return best.found(None)
    search, left = Search(compact, best.answer.rules), run.seconds_left
    if run.stopped:
        return best.found(None)
    search.solve(
        run,
        None if left is None else left - min(_REPAIR_SHARE * left, _REPAIR_SECONDS),
        # SCIP's own value may slip in the repair, so it must come twice as near.
        lambda value: best.closed(best.value, search.bound) or best.closed(value, search.bound, 0.5),
        lambda: run.report(_PHASE, best.value, best.bound(search.bound)),
    )
    if search.infeasible and best.value is None:
        return _infeasible(problem, run)
    if (weights := search.best_weights()) is not None:
        best.offer(compact._layers.rules(weights))
    return best.found(search.bound)


class _BestPolicy:
    """The best policy that meets the limits exactly."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run, self._recursion = problem, run, Recursion(problem.mdp.indexed)
        self._sign = 1.0 if problem.sense == "minimize" else -1.0
        self._plain_bound = self._term_by_term()
        self.answer = Found()
        self.value: float | None = None

    def offer(self, rules: Rules) -> None:
        """Consider some rules, and the local optimum that they lead to."""
        for found in (polish(self._problem, rules, self._run), Found(rules)):
            if found.rules is None:
                continue
            evaluation = evaluate_rules(self._problem, found.rules, self._recursion)
            # A gain within the limits' tolerance does not pay for a policy with no shadow prices.
            if evaluation.feasible and (
                self.value is None or self._below(evaluation.value, self.value, 1e-9)
            ):
                self.answer, self.value = found, evaluation.value
        self._run.report(_PHASE, self.value, self.bound(None))

    def bound(self, scip: float | None) -> float | None:
        """The better of two bounds. SCIP's is dropped if a policy in hand shows it to be wrong."""
        if scip is None or (self.value is not None and self._below(self.value, scip)):
            return self._plain_bound
        return (
            scip if self._plain_bound is None or self._below(self._plain_bound, scip) else self._plain_bound
        )

    def closed(self, value: float | None, scip: float | None, share: float = 1.0) -> bool:
        """Whether a value is within a share of the wanted gap."""
        bound = self.bound(scip)
        return value is not None and bound is not None and relative_gap(value, bound) <= share * self._run.gap

    def found(self, scip: float | None) -> Found:
        """The answer."""
        return replace(self.answer, bound=self.bound(scip), exact=False)

    def _below(self, value: float, other: float, share: float = 0.0) -> bool:
        return self._sign * (other - value) > share * abs(other)

    def _term_by_term(self) -> float | None:
        """Each term of the objective at its own best. This holds whatever the scaling, where SCIP may not."""
        objective = self._problem.indexed.objective
        bound = objective.constant + sum(
            coefficient * term_value(self._recursion, table, math.copysign(1, self._sign * coefficient))[0]
            for coefficient, table in parts(objective)
        )
        return bound if math.isfinite(bound) else None


def _infeasible(problem: Problem, run: Run) -> Found:
    """SCIP does not say which limits conflict. Our own search does, and a policy from it overrules SCIP."""
    own = solve_problem(problem, run, prove=True)
    if own.infeasible or (own.rules is not None and evaluate_rules(problem, own.rules).feasible):
        return own
    every = {
        name: Conflict(limit.sense, limit.limit, None, None) for name, limit in problem.subject_to.items()
    }
    return Found(infeasible=True, conflict=every)
