"""The problem and the policy that a user passes to a function, checked in one way for all of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from . import written_policy
from .errors import ModelError
from .policy import Policy
from .problem import Problem
from .solution import Solution

AnyPolicy: TypeAlias = Policy | Solution | Mapping[Any, Any] | Callable[..., Any] | str
"""Whatever can stand for a policy."""


def as_problem(given: Any, use: str) -> Problem:
    """A problem, or an error that says what `use` needs."""
    if not isinstance(given, Problem):
        raise ModelError(f"{use} needs a Problem first; it got {type(given).__name__}.")
    return given


def as_policy(given: Any, use: str, problem: Problem) -> Policy:
    """The policy that a user means, or an error that says what `use` needs.

    A dict, a function and a formula speak of the states of `problem`, and a formula may use its parameters.
    """
    if isinstance(given, Solution):
        if given.policy is None:
            raise ModelError(f"there is no policy: the solution's status is {given.status!r}.")
        return given.policy
    if given is None:
        raise ModelError("there is no policy: a solution that is infeasible or unknown has none.")
    if isinstance(given, Policy):
        return given
    mdp = problem.mdp.indexed
    if isinstance(given, Mapping):
        is_table = {"state", "action"} <= given.keys() and mdp.states.find("action") is None
        return Policy.load(given) if is_table else written_policy.from_mapping(given, mdp)
    if isinstance(given, str) and not given.lower().endswith(".csv"):
        return written_policy.from_formula(given, mdp, problem.parameters)
    if callable(given):
        return written_policy.from_callable(given, mdp)
    got = "a file's name" if isinstance(given, str) else type(given).__name__
    raise ModelError(
        f"{use} needs a Policy, a Solution, a dict, a function or a formula; it got {got}. "
        "Policy.load reads a file or a frame."
    )
