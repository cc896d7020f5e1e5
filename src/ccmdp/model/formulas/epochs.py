"""Formulas with no state: of `t`, parameters and data by time alone. All the epochs are computed at once."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from ..errors import ModelError, suggestion
from ..indexed_mdp import IndexedMDP
from .calculator import Calculator
from .scope import BUILT_IN, column_called, with_gaps
from .syntax import names_in, shortened, unparse


class _Epochs:
    """The names that have one value at each epoch."""

    def __init__(self, mdp: IndexedMDP, parameters: Mapping[str, Any], count: int) -> None:
        self.mdp, self.parameters, self.t = mdp, parameters, np.arange(count)
        self.doubts: list[tuple[np.ndarray, str, Any]] = []

    def lookup(self, name: str) -> Any:
        if name == "t":
            return self.t.astype(np.float64)
        if name in self.parameters:
            value = self.parameters[name]
            return value if isinstance(value, str) else np.float64(value)
        found = column_called(name, self.mdp)
        if found is not None and _is_by_time(name, self.mdp):
            table = self.mdp.joined[found]
            values, gaps = with_gaps(table.at(found, self.t, {}), f"the column {found!r}")
            self.doubt(gaps, table.gap(found))
            return values
        if found is not None or name in BUILT_IN:
            raise _needs_a_state(name)
        if name in ("true", "false"):
            return np.float64(name == "true")
        known = [*self.parameters, *(key for key in self.mdp.joined if _is_by_time(key, self.mdp)), "t"]
        raise ModelError(f"there is no parameter or data by time {name!r}. {suggestion(name, known)}")

    def attribute(self, owner: str, name: str) -> Any:
        raise _needs_a_state(f"{owner}.{name}")

    def doubt(self, bad: np.ndarray, fault: str, shown: Any = None) -> None:
        self.doubts.append((bad, fault, shown))


def _needs_a_state(name: str) -> ModelError:
    return ModelError(
        f"{name} depends on the state or the action. Only t, parameters and data by time alone can stand "
        "here."
    )


def _is_by_time(name: str, mdp: IndexedMDP) -> bool:
    table = mdp.joined.get(column_called(name, mdp) or "")
    return table is not None and not table.sizes


def over_time(tree: ast.expr, mdp: IndexedMDP, parameters: Mapping[str, Any], count: int) -> np.ndarray:
    """The finite value of a formula at each of the times 0 … count − 1, or a ModelError."""
    names = _Epochs(mdp, parameters, count)
    values = np.array(np.broadcast_to(Calculator(names).number(tree), count), np.float64)
    for bad, fault, shown in names.doubts:
        for t in np.flatnonzero(bad & np.isnan(values))[:1]:
            raise ModelError(
                f"time {t}: " + (fault if shown is None else fault.replace("{}", str(shown[t]), 1))
            )
    for t in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ModelError(f"time {t}: {shortened(unparse(tree))} is {values[t]}, and it must be finite.")
    return values


def factor_by_time(
    tree: ast.expr, mdp: IndexedMDP, parameters: Mapping[str, Any]
) -> tuple[np.ndarray, ast.expr] | None:
    """A product such as `price * amount` as its factor by time at each epoch, and the formula of the rest.

    None if no factor reads data by time alone, or if that factor is not defined at every epoch.
    """
    if not mdp.data:
        return None
    timed: list[tuple[ast.operator, ast.expr]] = []
    others: list[tuple[ast.operator, ast.expr]] = []
    for operator, factor in _factors(tree):
        names = set(names_in(unparse(factor))) - set(parameters)
        stateless = names and all(name == "t" or _is_by_time(name, mdp) for name in names)
        (timed if stateless else others).append((operator, factor))
    if not set(names_in(unparse(_product(timed)))) - {"t", *parameters}:
        return None
    try:
        return over_time(_product(timed), mdp, parameters, mdp.horizon), _product(others)
    except ModelError:
        return None  # the whole formula is then computed epoch by epoch, which names the place of a defect


def _factors(node: ast.expr) -> list[tuple[ast.operator, ast.expr]]:
    """What a product multiplies and divides by."""
    match node:
        case ast.UnaryOp(op=ast.USub()):
            return [(ast.Mult(), ast.Constant(-1)), *_factors(node.operand)]
        case ast.BinOp(op=ast.Mult()):
            return _factors(node.left) + _factors(node.right)
        case ast.BinOp(op=ast.Div()):
            return [*_factors(node.left), (node.op, node.right)]
    return [(ast.Mult(), node)]


def _product(factors: list[tuple[ast.operator, ast.expr]]) -> ast.expr:
    one: ast.expr = ast.Constant(1)
    return reduce(lambda left, factor: ast.BinOp(left, *factor), factors, one)
