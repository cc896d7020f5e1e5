"""A policy set on the problem whose states it speaks of: with what it remembers, or with no memory."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...model.arguments import as_policy, as_problem
from ...model.errors import ModelError
from ...model.formulas.criteria import parse_criterion
from ...model.policy import Policy
from ...model.problem import Problem
from ...model.range_policy import RangePolicy, Ranges
from ...model.rules import Rules
from ...model.tabulate import Race, Tabulated, tabulate
from ...model.terms import Memory, Term
from .labels import MemoryLabels, read_label
from .problem import (
    SAFE_SO_FAR,
    MemoryProblem,
    named_products,
    remembering,
    safe_name,
    walk_of,
    without_memory,
)
from .walk import Walk


def rules_for(problem: Any, policy: Any, use: str) -> tuple[Problem, Rules | Ranges]:
    """The problem that a user's policy or solution runs on, and the policy's rules there."""
    policy = as_policy(policy, use, without_memory(as_problem(problem, use)))
    problem = lifted(problem, policy)
    if isinstance(policy, RangePolicy):
        return problem, policy.ranges
    return problem, policy.indexed.rules_on(problem.indexed.mdp)


def lifted(problem: Problem, policy: Policy) -> Problem:
    """The problem on the states that a policy speaks of: with what it remembers, or with no memory.

    The policy's states name its products, so it may have come from a problem with other criteria.
    """
    if isinstance(policy, RangePolicy):  # it keeps its memory beside the user's states
        return without_memory(problem)
    if isinstance(problem, MemoryProblem):
        if isinstance(policy.indexed.states, MemoryLabels) and policy.indexed.states.same_as(
            problem.mdp.indexed.states
        ):
            return problem
        problem = without_memory(problem)
    if isinstance(policy.indexed.states, MemoryLabels):
        names = list(policy.indexed.states.names)
    else:
        first = policy.indexed.states[0] if len(policy.indexed.states) else None
        names = list(read_label(str(first))[1])
        if not names or problem.mdp.indexed.states.find(first) is not None:
            return problem
    own = named_products(problem)
    products = {
        name: own[name][0] if name in own else _spelled(name, problem)
        for name in names
        if SAFE_SO_FAR not in name
    }
    safe = {safe_name(name): table.safe for name, table in products.items() if isinstance(table, Race)}
    products = {name: (products | safe).get(name) or _spelled(name, problem) for name in names}
    walk = walk_of(problem, products)
    if not walk.totals:
        _admit(policy, walk)
    return remembering(problem, products, walk)


def _spelled(name: str, problem: Problem) -> Tabulated:
    """A product that the policy remembers and the problem does not have."""
    try:
        term = parse_criterion(name, problem.parameters)
        if isinstance(term, Term) and term.kind.memory is not Memory.NOTHING:
            return tabulate(term, problem.mdp.indexed, problem.parameters)
        cause = "It is not a product."
    except ModelError as error:
        cause = f"It cannot be worked out from this problem: {error.defects[0]}"
    raise ModelError(f"the policy remembers {name}. {cause}")


def _admit(policy: Policy, walk: Walk) -> None:
    """Add the states that a policy has rules for and the walk did not reach, as from another start."""
    labels, states = policy.indexed.states, walk.mdp.states
    kinds = [table.kind.memory is Memory.HAPPENED for table in walk.events]
    if isinstance(labels, MemoryLabels):
        origin = labels.original.positions_in(states)[labels.origin]
        said = np.array([held.shown[labels.memory] for held in labels.memories]).T
    else:
        read = [
            (states.find(state), list(held.values())) for state, held in map(read_label, map(str, labels))
        ]
        read = [(x, words) for x, words in read if x is not None and len(words) == len(kinds)]
        origin = np.array([x for x, _ in read], np.int64)
        said = np.array([words for _, words in read], str).reshape(len(read), len(kinds)) == "yes"
    bits = (said == kinds) @ (1 << np.arange(len(kinds)))
    walk.number([origin[origin >= 0], bits[origin >= 0]])
