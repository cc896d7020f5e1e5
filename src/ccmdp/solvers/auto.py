"""Choosing among the methods: an exact one where it applies, and otherwise search, bound and branch."""

from __future__ import annotations

from ..engine.standard import Standard
from .induction import is_simple, optimize_alone
from .run import Found, Run


def solve_standard(standard: Standard, run: Run, *, prove: bool, starts: int | None = None) -> Found:
    """The best policy that can be found and, if `prove`, a bound on every other."""
    if not standard.limits and is_simple(standard, 0):
        return Found(optimize_alone(standard, 0)[1][0], exact=prove)
    from .general import solve_general  # its imports would slow the simplest jobs down

    return solve_general(standard, run, prove=prove, starts=starts)
