"""A digest of everything that a point's answer depends on."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ..model.display import simplicity
from ..model.indexed_mdp import IndexedMDP
from ..model.indexed_problem import Combination
from ..model.labels import Labels
from ..model.problem import Problem
from ..model.tabulate import OfTotals, Race, Tabulated


def fingerprint(*items: Any) -> str:
    """A digest of plain values, arrays, and containers and dataclasses of those, alike in every run."""
    digest = hashlib.sha256()
    stack = list(items)
    while stack:
        item = stack.pop()
        if isinstance(item, Labels):
            item = item.values
        if isinstance(item, np.ndarray) and item.dtype != object:
            digest.update(f"{item.dtype}{item.shape};".encode())
            digest.update(np.ascontiguousarray(item).data)
            continue
        if is_dataclass(item):
            item = [type(item).__name__, *(getattr(item, field.name) for field in fields(item))]
        elif isinstance(item, Mapping):
            item = list(item.items())
        if isinstance(item, list | tuple | np.ndarray):
            digest.update(f"[{len(item)};".encode())
            stack.extend(item)
        else:
            digest.update(f"{item!r};".encode())
    return digest.hexdigest()


def of_model(mdp: IndexedMDP) -> str:
    """The digest of the labels and the transitions. Columns count through the terms that use them."""
    stages = [(s.state_ptr, s.action, s.pair_ptr, s.next_state, s.probability) for s in mdp.stages]
    return fingerprint(mdp.states, mdp.actions, stages, mdp.start, mdp.terminal)


def _of_table(table: Tabulated) -> list[Any]:
    own = [str(table.term), table.level, table.tables, table.table_of, table.weights, table.final, table.sign]
    if isinstance(table, Race):
        return [*own, _of_table(table.safe), _of_table(table.goal)]
    if isinstance(table, OfTotals):  # its formula is not tabulated, so all that it could read counts
        mdp = table.formula.mdp
        data = [it.columns for it in mdp.stages], mdp.attributes, mdp.data, table.formula.parameters
        return [*own, *map(_of_table, table.addends.values()), data]
    return own


def of_question(problem: Problem) -> str:
    """The digest of the criteria by their numbers, so that a changed function or array counts as a change."""

    def numbers(criterion: Combination) -> list[Any]:
        return [
            criterion.constant,
            *((c, *_of_table(table)) for c, table in criterion.parts),
        ]

    constraints = []
    for name, given in problem.subject_to.items():
        criterion = problem.indexed.constraints[name]
        # A formula's text stays the same when its parameters or its data change.
        limit = problem.indexed.limits[name] if criterion.epochs else given.limit
        constraints.append((name, given.sense, limit, numbers(criterion)))
    objective, kind = numbers(problem.indexed.objective), simplicity(problem).split()
    return fingerprint(problem.mdp.indexed.stage_of, problem.sense, objective, constraints, *kind)
