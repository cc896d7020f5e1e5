"""Choosing among the methods: an exact one where it applies, and otherwise search, bound and branch."""

from __future__ import annotations

from ..engine.recursion import Recursion
from ..model.problem import Problem
from ..reductions.standard_form import standardize
from .exact.induction import is_simple, optimize_alone
from .run import Found, Run


def solve_problem(
    problem: Problem, run: Run, recursion: Recursion | None = None, *, prove: bool, starts: int | None = None
) -> Found:
    """The best policy that can be found and, if `prove`, a bound on every other."""
    standard = standardize(problem, recursion)
    if not standard.constraint_count and is_simple(standard, 0):
        return Found(optimize_alone(standard, 0)[1][0], exact=prove)
    from .general import solve_general  # its imports would slow the simplest jobs down

    return solve_general(standard, run, prove=prove, starts=starts)
