"""The method "scip": SCIP on the compact program, with its policy repaired and its claims checked.

The paper's Theorem 2 lets a global solver of the bilinear program solve the problem. SCIP's point meets the
constraints only to its tolerances, so the local search repairs it and the engine evaluates it. SCIP's bound
is kept only if no policy in hand contradicts it.
"""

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
from ._program import construction_of
from ._scip_model import require_scip
from ._scip_solver import ScipSolver
from ._size import require_program

_BYTES_PER_ENTRY = 1000  # SCIP's copies, its expressions and its tree
_REPAIR_SHARE, _REPAIR_SECONDS = 0.1, 1.0  # the lesser is kept back from SCIP
_SCIP_GAP_SHARE = 0.5  # SCIP's own value may slip in the repair, so it must come twice as near the bound
_LEAST_GAIN = 1e-9  # a relative gain within the constraints' tolerance does not pay for losing shadow prices
_PHASE = "branch and bound in SCIP"


def run_scip(problem: Problem, run: Run, start: Rules | None) -> Found:
    """The better of `start` and SCIP's policy, and a bound on every policy."""
    require_scip()
    require_program(problem, "compact", _BYTES_PER_ENTRY)
    best = _Incumbent(problem, run)
    if start is not None:
        best.offer(start)
    if run.stopped or best.closed(best.value, None):
        return best.found(None)
    try:
        compact = program(problem, "compact")
    except OutOfRange:
        return best.found(None)
    scip, left = ScipSolver(compact, best.answer.rules), run.seconds_left
    if run.stopped:
        return best.found(None)
    scip.solve(
        run,
        None if left is None else left - min(_REPAIR_SHARE * left, _REPAIR_SECONDS),
        lambda value: best.closed(best.value, scip.bound) or best.closed(value, scip.bound, _SCIP_GAP_SHARE),
        lambda: run.report(_PHASE, best.value, best.bound(scip.bound)),
    )
    if scip.infeasible and best.value is None:
        return _infeasible(problem, run)
    if (weights := scip.best_weights()) is not None:
        best.offer(construction_of(compact).layers.rules(weights))
    return best.found(scip.bound)


class _Incumbent:
    """The best feasible policy so far, by exact evaluation."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run, self._recursion = problem, run, Recursion(problem.mdp.indexed)
        self._sign = 1.0 if problem.sense == "minimize" else -1.0
        self._termwise_bound = self._term_by_term()
        self.answer = Found()
        self.value: float | None = None

    def offer(self, rules: Rules) -> None:
        """Consider some rules, and the local optimum that they lead to."""
        for found in (polish(self._problem, rules, self._run), Found(rules)):
            if found.rules is None:
                continue
            evaluation = evaluate_rules(self._problem, found.rules, self._recursion)
            if evaluation.feasible and (
                self.value is None or self._below(evaluation.value, self.value, _LEAST_GAIN)
            ):
                self.answer, self.value = found, evaluation.value
        self._run.report(_PHASE, self.value, self.bound(None))

    def bound(self, scip: float | None) -> float | None:
        """The better of two bounds. SCIP's is dropped if a policy in hand shows it to be wrong."""
        if scip is None or (self.value is not None and self._below(self.value, scip)):
            return self._termwise_bound
        return (
            scip
            if self._termwise_bound is None or self._below(self._termwise_bound, scip)
            else self._termwise_bound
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
    """SCIP does not say which constraints conflict. The default method does, and can overrule SCIP."""
    own = solve_problem(problem, run, prove=True)
    if own.infeasible or (own.rules is not None and evaluate_rules(problem, own.rules).feasible):
        return own
    every = {}
    for name, given in problem.subject_to.items():
        epochs, limit = problem.indexed.constraints[name].epochs, float(problem.indexed.limits[name][0])
        every[name] = Conflict(given.sense, limit, None, None, ((0, epochs - 1),) if epochs else ())
    return Found(infeasible=True, conflict=every)
