"""The problem and the policy that a user passes to a function, checked in one way for all of them."""

from __future__ import annotations

from typing import Any

from .errors import ModelError
from .policy import Policy
from .problem import Problem
from .solution import Solution


def as_problem(given: Any, use: str) -> Problem:
    """A problem, or an error that says what `use` needs."""
    if not isinstance(given, Problem):
        raise ModelError(f"{use} needs a Problem first; it got {type(given).__name__}.")
    return given


def as_policy(given: Any, use: str) -> Policy:
    """A policy, or a solution's policy, or an error that says what `use` needs."""
    if isinstance(given, Solution):
        if given.policy is None:
            raise ModelError(f"there is no policy: the solution's status is {given.status!r}.")
        return given.policy
    if given is None:
        raise ModelError("there is no policy: a solution that is infeasible or unknown has none.")
    if not isinstance(given, Policy):
        raise ModelError(
            f"{use} needs a Policy or a Solution; it got {type(given).__name__}. Policy.load reads a file."
        )
    return given
