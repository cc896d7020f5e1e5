"""Choosing among the methods: an exact one where it applies, and otherwise search, bound and branch."""

from __future__ import annotations

from ..engine.evaluation import Evaluator
from ..engine.goals import goals_of
from ..engine.recursion import Recursion
from ..engine.tolerances import LEAST_SUBTRACTED
from ..model.problem import Problem
from ..reductions.standard_form import Standard
from .exact.induction import is_simple, optimize_alone
from .run import Found, Run


def solve_problem(
    problem: Problem, run: Run, recursion: Recursion | None = None, *, prove: bool, starts: int | None = None
) -> Found:
    """The best policy that can be found and, if `prove`, a bound on every other."""
    recursion, goals = recursion or Recursion(problem.mdp.indexed), goals_of(problem)
    standard = Standard(recursion, goals, may_subtract=len(goals) > 1 or len(goals[0].parts) > 1)
    found = _solve(problem, standard, run, prove, starts)
    if standard.subtracted and found.rules is not None:
        evaluator = Evaluator(found.rules, recursion)
        gross = abs(goals[0].offset) + evaluator.gross(goals[0])
        if gross < LEAST_SUBTRACTED * standard.subtracted:
            run.warm_start = found.rules
            return _solve(problem, Standard(recursion, goals, may_subtract=False), run, prove, starts)
    return found


def _solve(problem: Problem, standard: Standard, run: Run, prove: bool, starts: int | None) -> Found:
    if not standard.constraint_count and is_simple(standard, 0) and not problem.stationary:
        return Found(optimize_alone(standard, 0)[1][0], exact=prove)
    if problem.deterministic or problem.stationary:
        with run.loading():
            from .simple.decisions import Decisions
            from .simple.schedule import solve_simple

        decisions = Decisions(
            standard.mdp, deterministic=problem.deterministic, stationary=problem.stationary
        )
        return solve_simple(standard, run, decisions, prove=prove, starts=starts)
    with run.loading():
        from .general import solve_general  # its imports would slow the simplest jobs down

    return solve_general(standard, run, prove=prove, starts=starts)
