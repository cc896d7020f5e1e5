"""Policies with memory: the problem whose state also holds the running products."""

from __future__ import annotations

from .policy import Policy
from .problem import Problem


def lifted(problem: Problem, policy: Policy) -> Problem:
    """The problem on the states that the policy speaks of."""
    return problem
