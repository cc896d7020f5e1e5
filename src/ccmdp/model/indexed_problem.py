"""A problem with every term tabulated, as the package's own code reads it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .formulas.syntax import names_in
from .indexed_mdp import IndexedMDP
from .tabulate import Tabulated
from .terms import Constraint, Criterion


class Combination(NamedTuple):
    """A criterion on a model:  constant + Σ coefficient · term. Equal terms share one table."""

    criterion: Criterion
    constant: float
    parts: tuple[tuple[float, Tabulated], ...]

    @property
    def is_probability(self) -> bool:
        """Whether the criterion is one probability, neither scaled nor shifted."""
        plain = len(self.parts) == 1 and self.parts[0][0] == 1 and not self.constant
        return plain and self.parts[0][1].kind.is_probability

    @property
    def epochs(self) -> int:
        """The number of epochs at which all its `each` terms have a value, or 0 if it has none."""
        timed = (table for _, table in self.parts if table.by_epoch)
        return min((table.mdp.horizon + (table.final is not None) for table in timed), default=0)


class Relimited(NamedTuple):
    """A constraint's formula, whose terms may hold parameters, and a limit by time in place of its own."""

    formula: str
    limit: str | tuple[float, ...]


class IndexedProblem(NamedTuple):
    """The model, the objective and each constraint's criterion, and what the user wrote for them."""

    mdp: IndexedMDP
    objective: Combination
    constraints: Mapping[str, Combination]
    limits: Mapping[str, np.ndarray]  # one number, or one for each epoch of the criterion
    written_objective: Criterion | str
    written_constraints: Mapping[str, Constraint | str | Relimited]

    @property
    def criteria(self) -> list[Combination]:
        """The objective, and then each constraint's criterion."""
        return [self.objective, *self.constraints.values()]

    @property
    def names(self) -> set[str]:
        """The columns and parameters that the formulas read."""
        written = [self.written_objective, *self.written_constraints.values()]
        inner = [getattr(constraint, part, None) for constraint in written for part in Relimited._fields]
        texts = [*written, *inner, *(it for table in self.tables for it in table.kind.quantities)]
        return {name for text in texts if isinstance(text, str) for name in names_in(text)}

    @property
    def needs_totals(self) -> bool:
        """Whether some term follows a running total. Such a problem is solved over all policies."""
        return any(table.needs_totals for table in self.tables)

    @property
    def tables(self) -> list[Tabulated]:
        """Each distinct term once, in the order written."""
        return list(dict.fromkeys(table for criterion in self.criteria for _, table in criterion.parts))
