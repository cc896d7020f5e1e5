"""The policy that a study is about, set on the model that it runs on."""

from __future__ import annotations

from ..model.errors import ModelError
from ..model.memory import lifted
from ..model.policy import Policy
from ..model.problem import Problem
from ..model.rules import Rules
from ..model.solution import Solution
from ..model.terms import Term


def as_written(term: Term) -> Term:
    """The user's term. In a problem with memory, a final value stands in for each product."""
    return getattr(term, "_product", term)


def subject(problem: Problem, policy: Policy | Solution) -> tuple[Problem, Rules]:
    """The problem on the states that the policy speaks of, and the policy's rules on it."""
    if not isinstance(problem, Problem):
        raise ModelError(f"expected a Problem first, and then its policy; got {type(problem).__name__}.")
    given = policy.policy if isinstance(policy, Solution) else policy
    if not isinstance(given, Policy):
        if policy is None or given is None:
            raise ModelError("there is no policy: a solution that is infeasible or unknown has none.")
        raise ModelError(f"expected a Policy or a Solution; got {policy!r}. Policy.load reads a file.")
    problem = lifted(problem, given)
    return problem, given._rules_for(problem.mdp)
