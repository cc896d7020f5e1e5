"""Policies with memory: the problem whose state also holds the running products."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from .criteria import parse_criterion
from .errors import ModelError
from .frozen import FrozenMap
from .memory_entropic import KnownTotal, final_value
from .memory_labels import MemoryLabels, read_label
from .memory_model import Augmented, MemoryMDP
from .memory_walk import TooLarge, Walk
from .policy import Policy
from .problem import Problem
from .syntax import parse, unparse
from .tabulate import Tabulated, tabulate
from .terms import Always, Criterion, Entropic, Ever, Final, Term


class MemoryProblem(Problem):
    """A problem on a `MemoryMDP`, which knows the problem that it was made from."""

    mdp: MemoryMDP
    _original: Problem

    def with_values(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Problem:
        """Other values can change what there is to remember, so the memory is built again."""
        return with_memory(self._original.with_values(values, **named))


class _Recalled(Final):
    """A product, read off the last state. It keeps its spelling, so answers use the user's words."""

    _product: Term

    def __init__(self, product: Term) -> None:
        self.__dict__.update(product.__dict__, discount=1.0, _product=product)

    def __repr__(self) -> str:
        return repr(self._product)


def with_memory(problem: Problem) -> Problem:
    """The problem whose state also holds the running products, so that every criterion is linear.

    Its optimum is the best over policies that may use the whole history, so it bounds the Markov one.
    A state is the tuple `(state, value, ...)`, with one value for each distinct product: whether an `Ever`
    has happened, whether an `Always` has held, a `Product`'s size so far, or an `Entropic`'s total so far.
    `Controller` runs its policy on the original model. A problem with no product is returned as it is.

    With general factors the number of states can grow exponentially in the horizon. A model of more than
    1,000,000 states or 10,000,000 outcomes is refused, unless it is within 16 times the original's size.
    """
    if not isinstance(problem, Problem):
        raise ModelError(f"with_memory takes a Problem; it got {type(problem).__name__}.")
    if isinstance(problem, MemoryProblem):
        return problem
    products = {name: tables[0] for name, tables in _products(problem).items()}
    return _remembering(problem, products) if products else problem


def lifted(problem: Problem, policy: Policy) -> Problem:
    """The problem on the states that a policy speaks of: with what it remembers, or with no memory.

    The policy's states name its products, so it may have come from a problem with other criteria.
    """
    if not isinstance(problem, Problem) or not isinstance(policy, Policy):
        return problem  # the caller has the better message
    if isinstance(problem, MemoryProblem):
        if isinstance(policy._states, MemoryLabels) and policy._states.same_as(problem.mdp._states):
            return problem
        problem = problem._original
    if isinstance(policy._states, MemoryLabels):
        names = list(policy._states.names)
    else:
        first = policy._states[0] if len(policy._states) else None
        names = list(read_label(str(first))[1])
        if not names or problem.mdp._states.find(first) is not None:
            return problem
    own = _products(problem)
    products = {name: own[name][0] if name in own else _spelled(name, problem) for name in names}
    return _remembering(problem, products, policy)


def _products(problem: Problem) -> dict[str, list[Tabulated]]:
    """The problem's products by name, in the order written. Those that differ only in spacing are one."""
    products: dict[str, list[Tabulated]] = {}
    for criterion in (problem.objective, *(limit.criterion for limit in problem.subject_to.values())):
        for _, term in criterion._parts:
            table = problem._tables[term]
            if table.additive or any(table in tables for tables in products.values()):
                continue
            name = spelling = _name(term, problem)
            while name in products and not isinstance(term._quantity, str):
                name = f"{spelling} #{len(products) + 1}"
            products.setdefault(name, []).append(table)
    return products


def _name(term: Term, problem: Problem) -> str:
    quantity = term._quantity
    if not isinstance(quantity, str):
        return repr(term)
    formula = f"`{quantity}`" if quantity in problem.mdp.columns else quantity
    return repr(term).replace(f"({quantity}", f"({unparse(parse(formula))}", 1)


def _spelled(name: str, problem: Problem) -> Tabulated:
    """A product that the policy remembers and the problem does not have."""
    try:
        term = parse_criterion(name, problem.parameters)
        if isinstance(term, Term) and not (table := tabulate(term, problem.mdp, problem.parameters)).additive:
            return table
        cause = "It is not a product."
    except ModelError as error:
        cause = f"It cannot be worked out from this problem: {error.defects[0]}"
    raise ModelError(f"the policy remembers {name}. {cause}")


def _remembering(
    problem: Problem, products: Mapping[str, Tabulated], policy: Policy | None = None
) -> Problem:
    """The problem on states that hold these products. Its other terms stay what they are."""
    events = [table for table in products.values() if isinstance(table.term, Ever | Always)]
    others = [table for table in products.values() if table not in events]
    try:
        walk = Walk(problem.mdp, events, others)
    except TooLarge as error:
        raise ModelError(f"{error} {_mend(problem, others)}") from None
    if policy is not None and not others:
        _admit(policy, walk)
    model = Augmented(walk, products)
    twins = {
        table: products.get(name, table) for name, tables in _products(problem).items() for table in tables
    }
    moved = {table: _moved(twins.get(table, table), model) for table in set(problem._tables.values())}

    def carried(criterion: Criterion) -> Criterion:
        parts = tuple((weight, moved[problem._tables[term]].term) for weight, term in criterion._parts)
        return Criterion(parts, criterion._constant)

    limits = FrozenMap(
        {name: replace(it, criterion=carried(it.criterion)) for name, it in problem.subject_to.items()}
    )
    objective = carried(problem.objective)
    result = object.__new__(MemoryProblem)
    result.__dict__.update(problem.__dict__, mdp=model.mdp, objective=objective, subject_to=limits)
    result.__dict__.update(_tables={table.term: table for table in moved.values()}, _original=problem)
    return result


def _moved(table: Tabulated, model: Augmented) -> Tabulated:
    if not model.remembers(table):
        return model.carried(table)
    if isinstance(table.term, Entropic):  # which stays one, so that its value keeps the user's units
        carried = model.carried(table)
        known = {field.name: getattr(carried, field.name) for field in fields(carried)}
        return KnownTotal(**known, theta=table.term.theta, totals=model.last_values(table))
    return final_value(_Recalled(table.term), model.mdp, model.last_values(table))


def _admit(policy: Policy, walk: Walk) -> None:
    """Add the states that a policy has rules for and the walk did not reach, as from another start."""
    labels, states = policy._states, walk.mdp._states
    kinds = [isinstance(table.term, Ever) for table in walk.events]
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


def _mend(problem: Problem, others: list[Tabulated]) -> str:
    if not problem.subject_to and len(problem.objective._parts) == 1:
        return "For one product with no limits, memory gains nothing: solve the problem as it is."
    if others:
        names = " and ".join(str(table.term) for table in others)
        return f"The cause is the many values of {names}. Shorten the horizon, or round the data."
    return "Use fewer ever and always terms, or do without memory."
