"""Policies with memory: the problem whose state also holds the running products."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from ...model.arguments import as_problem
from ...model.formulas.syntax import parse, unparse
from ...model.frozen import FrozenMap
from ...model.indexed_problem import Combination
from ...model.mdp import MDP
from ...model.problem import Problem
from ...model.tabulate import Race, Tabulated, final_value
from ...model.terms import Criterion, Final, Kind, Memory, Term
from ...model.terms.final import FinalKind
from ...model.terms.kind import Phrase
from .known_total import KnownTotal
from .model import Augmented
from .walk import TooLarge, Walk

SAFE_SO_FAR = " safe so far"


class MemoryProblem(Problem):
    """A problem on a model with memory, which knows the problem that it was made from."""

    _original: Problem

    def __init__(self, original: Problem, mdp: MDP, moved: Mapping[Tabulated, Tabulated]) -> None:
        """`moved` gives the table, on `mdp`, that takes the place of each of the original's."""

        def carried(criterion: Combination) -> Criterion:
            return Criterion(
                tuple((c, moved[table].term) for c, table in criterion.parts), criterion.constant
            )

        constraints = {
            name: replace(constraint, criterion=carried(original.indexed.constraints[name]))
            for name, constraint in original.subject_to.items()
        }
        self.__dict__.update(original.__getstate__(), mdp=mdp, _original=original)
        self.__dict__.update(objective=carried(original.indexed.objective), subject_to=FrozenMap(constraints))
        self.__dict__.update(_tables={table.term: table for table in moved.values()})

    def with_values(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Problem:
        """Other values can change what there is to remember, so the memory is built again."""
        return with_memory(self._original.with_values(values, **named))


class GridProblem(MemoryProblem):
    """A problem whose products take too many values to list. Its solver keeps them on a grid."""

    def __init__(self, original: Problem) -> None:
        self.__dict__.update(original.__getstate__(), _original=original)


def over_all_policies(problem: Problem) -> bool:
    """Whether a problem's policies may use the whole history, so that its bound holds for every policy."""
    return isinstance(problem, MemoryProblem) or problem.indexed.needs_totals


@dataclass(frozen=True, eq=False, kw_only=True)
class _RecalledKind(FinalKind):
    written: Kind

    @property
    def as_written(self) -> Kind:
        return self.written

    @property
    def is_probability(self) -> bool:
        return self.written.is_probability

    def words(self) -> Phrase:
        return self.written.words()


class _Recalled(Final):
    """A product, read off the last state. It keeps its spelling, so answers use the user's words."""

    _product: Term

    def __init__(self, product: Term) -> None:
        self.__dict__.update(product.__dict__, discount=1.0, _product=product)

    @property
    def kind(self) -> Kind:
        return _RecalledKind(self._quantity, written=self._product.kind)

    def __repr__(self) -> str:
        return repr(self._product)


def with_memory(problem: Problem) -> Problem:
    """The problem whose state also holds the running products, so that every criterion is linear.

    Its optimum is the best over policies that may use the whole history, so it bounds the Markov one.
    A state is the tuple `(state, value, ...)`, with one value for each distinct product: whether an `Ever`
    has happened, whether an `Always` has held, a `Product`'s size so far, or an `Entropic`'s total so far.
    `Controller` runs its policy on the original model. A problem with no product is returned as it is.

    With general factors the number of states can grow exponentially in the horizon. Past 1,000,000 states or
    10,000,000 outcomes, and 16 times the original's size, the model stays as it is. `solve` then keeps each
    such product on a grid, which it refines until the gap is met. A problem with a running total or a risk
    measure is solved over all policies anyway, and is returned as it is.

    Args:
        problem: The problem, which may have any number of products.

    Example:
        >>> import ccmdp
        >>> ccmdp.with_memory(ccmdp.examples.reservoir()).mdp.states[:2]
        ((0, 0.0), (1, 0.0))
    """
    if over_all_policies(as_problem(problem, "with_memory")):
        return problem
    products = {name: tables[0] for name, tables in named_products(problem).items()}
    try:
        return (
            remembering(problem, products, walk_of(problem, products, foresee=True)) if products else problem
        )
    except TooLarge:
        if all(table.kind.memory.is_event for table in products.values()):
            raise
        return GridProblem(problem)


def without_memory(problem: Problem) -> Problem:
    """The problem that `with_memory` was given, or else this one."""
    return problem._original if isinstance(problem, MemoryProblem) else problem


def named_products(problem: Problem) -> dict[str, list[Tabulated]]:
    """The problem's products by name, in the order written. Those that differ only in spacing are one."""
    products: dict[str, list[Tabulated]] = {}
    for table in problem.indexed.tables:
        if table.kind.memory is not Memory.NOTHING and not table.needs_totals:
            name = spelling = _name(table.term, problem)
            while name in products and not all(isinstance(it, str) for it in table.kind.quantities):
                name = f"{spelling} #{len(products) + 1}"
            if isinstance(table, Race) and name not in products:
                products[safe_name(name)] = [table.safe]
            products.setdefault(name, []).append(table)
    return products


def safe_name(name: str) -> str:
    """What is remembered beside an `until`: whether its safe condition has always held."""
    return name + SAFE_SO_FAR


def _name(term: Term, problem: Problem) -> str:
    quantity = term.kind.quantity
    if not isinstance(quantity, str) or len(term.kind.quantities) > 1:
        return repr(term)
    formula = f"`{quantity}`" if quantity in problem.mdp.columns else quantity
    return repr(term).replace(f"({quantity}", f"({unparse(parse(formula))}", 1)


def walk_of(problem: Problem, products: Mapping[str, Tabulated], *, foresee: bool = False) -> Walk:
    """The states that the problem's model can reach while it remembers these products."""
    events = [table for table in products.values() if table.kind.memory.is_event]
    others = [table for table in products.values() if table not in events]
    try:
        return Walk(problem.mdp.indexed, events, others, foresee=foresee and bool(others))
    except TooLarge as error:
        raise TooLarge(f"{error} {_mend(others)}") from None


def remembering(problem: Problem, products: Mapping[str, Tabulated], walk: Walk) -> Problem:
    """The problem on the states of a walk, which hold these products. Its other terms stay what they are."""
    model = Augmented(walk, products)
    twins = {
        table: products.get(name, table)
        for name, tables in named_products(problem).items()
        for table in tables
    }
    moved = {table: _moved(twins.get(table, table), model) for table in problem.indexed.tables}
    return MemoryProblem(problem, MDP(model.mdp), moved)


def _moved(table: Tabulated, model: Augmented) -> Tabulated:
    if not model.remembers(table):
        return model.carried(table)
    if table.kind.memory is Memory.TOTAL:  # which stays as it is, so that its value keeps the user's units
        carried = model.carried(table)
        known = {field.name: getattr(carried, field.name) for field in fields(carried)}
        return KnownTotal(**known, theta=table.kind.theta, totals=model.last_values(table))
    return final_value(_Recalled(table.term), model.mdp, model.last_values(table))


def _mend(others: list[Tabulated]) -> str:
    if others:
        names = " and ".join(str(table.term) for table in others)
        return f"The cause is the many values of {names}. Shorten the horizon, or round the data."
    return "Use fewer ever and always terms, or do without memory."
