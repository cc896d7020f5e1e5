"""The totals and events that a problem can remember, and the names by which a policy knows them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from ...model.errors import ModelError
from ...model.formulas.criteria import parse_criterion
from ...model.formulas.syntax import TOTAL, parse, unparse
from ...model.problem import Problem
from ...model.tabulate import Tabulated, tabulate
from ...model.terms import Expectation, Memory, Term
from ...model.terms.kind import text_of
from ...model.totals import total_name
from .axes import Ratio, Total, is_product, is_sum

_LOG = "log "
_AFTER_NUMBER = re.compile(r"\) #\d+ [+-] ")
_PLUS_MULTIPLE = re.compile(r" ([+-]) (\d+(?:\.\d+)?(?:e[+-]\d+)?) \* ")


class Catalogue:
    """What a problem can remember, under the names by which a policy knows it."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.mdp = problem, problem.indexed.mdp
        self._totals: dict[str, Total] = {}
        self._total_of: dict[Tabulated, Total] = {}
        self.events: dict[str, Tabulated] = {}
        for table in problem.indexed.tables:
            self._note_totals(table)
        for table in sorted(problem.indexed.tables, key=is_product):
            if table.kind.expectation is Expectation.RISK or is_product(table):
                self.total_of(table)
            if table.kind.as_written.memory.is_event or table.kind.memory is Memory.PRODUCT:
                self.events[_unused(self._spelling(table), self.events)] = table

    def _note_totals(self, table: Tabulated) -> None:
        for name, addends in table.running_totals.items():
            self._totals.setdefault(name, Total(name, addends))

    def total_of(self, table: Tabulated) -> Total:
        """The total that a sum, a risk measure or a product is a function of. A product has its own."""
        if table not in self._total_of:
            kind = table.kind
            name = total_name(self._quantities(table), kind.discount)
            if kind.memory is Memory.PRODUCT:
                name = _LOG + self._spelling(table)
            if is_product(table) or not isinstance(kind.quantity, str):
                alike = (it for known, it in self._total_of.items() if _same_total(known, table))
                name = next((it.name for it in alike), None) or _unused(name, self._totals)
            self._total_of[table] = self._totals.setdefault(name, Total(name, table))
        return self._total_of[table]

    def totals_of(self, tables: Iterable[Tabulated]) -> list[Total]:
        """The totals that some terms need an axis for, apart from products."""
        found = []
        for table in tables:
            found += [self._totals[name] for name in table.running_totals]
            found += [self.total_of(table)] if table.kind.expectation is Expectation.RISK else []
        return list(dict.fromkeys(found))

    def total(self, name: str) -> Total:
        """The total that a policy remembers under a name."""
        if name not in self._totals and (ratio := self._ratio(name)):
            self._totals[name] = ratio
        if name not in self._totals:
            if _AFTER_NUMBER.search(name):  # a formula ends at #, which would drop the second total
                raise ModelError(
                    f"the policy remembers {name}, which cannot be worked out from this problem."
                )
            formula = "sum" + name.removeprefix(TOTAL) if name.startswith(TOTAL) else name.removeprefix(_LOG)
            table = self._tabulated(formula, name)
            if not is_sum(table) and table.kind.memory is not Memory.PRODUCT:
                raise ModelError(f"the policy remembers {name}, which is no total such as total(cost).")
            self._note_totals(table)
            self._totals[name] = Total(name, table)
        return self._totals[name]

    def _ratio(self, name: str) -> Ratio | None:
        """A name of the form `total + number * total`. Inside a formula, such a sign leaves no two totals."""
        for sign in _PLUS_MULTIPLE.finditer(name):
            with suppress(ModelError):
                first, base = self.total(name[: sign.start()]), self.total(name[sign.end() :])
                if not (first.table.running_totals or base.table.running_totals):
                    return Ratio(name, first.table, first, base, float(sign[1] + sign[2]))
        return None

    def event(self, name: str) -> Tabulated:
        """The event that a policy remembers under a name."""
        if name not in self.events:
            table = self._tabulated(name, name)
            if not (table.kind.as_written.memory.is_event or table.kind.memory is Memory.PRODUCT):
                raise ModelError(f"the policy remembers {name}, which is no event such as ever(cost > 5).")
            self._note_totals(table)
            self.events[name] = table
        return self.events[name]

    def _tabulated(self, formula: str, name: str) -> Tabulated:
        try:
            term = parse_criterion(formula, self.problem.parameters)
            if isinstance(term, Term):
                return tabulate(term, self.mdp, self.problem.parameters)
            cause = "It is not one term."
        except ModelError as error:
            cause = f"It cannot be worked out from this problem: {error.defects[0]}"
        raise ModelError(f"the policy remembers {name}. {cause}")

    def _quantities(self, table: Tabulated) -> str:
        columns = (*self.mdp.columns, *self.mdp.joined)
        return ", ".join(
            unparse(parse(f"`{it}`" if it in columns else it)) if isinstance(it, str) else text_of(it)
            for it in table.kind.as_written.quantities
        )

    def _spelling(self, table: Tabulated) -> str:
        name = repr(table.term).partition("(")[0]
        return f"{name}({self._quantities(table)})"


def _same_total(first: Tabulated, second: Tabulated) -> bool:
    """Whether two terms on arrays or functions, neither of them a product, add up the same values."""
    apart = any(is_product(table) or table.running_totals for table in (first, second))
    if apart or not np.array_equal(first.weights, second.weights):
        return False
    alike = first.level == second.level and np.array_equal(first.table_of, second.table_of)
    return alike and all(map(np.array_equal, first.tables, second.tables))


def _unused(name: str, taken: Iterable[str]) -> str:
    """The name, numbered if it is taken. A formula ends at #, so the number does not change its meaning."""
    taken = set(taken)
    return next(
        it for k in range(1, len(taken) + 2) if (it := f"{name} #{k}".removesuffix(" #1")) not in taken
    )
