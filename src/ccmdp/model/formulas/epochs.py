"""Formulas with no state: of `t`, parameters and data by time alone. All the epochs are computed at once."""

from __future__ import annotations

import ast
from collections.abc import Mapping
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


_ONE, _ZERO = ast.Constant(1), ast.Constant(0)
_MOST_PRODUCTS = 8  # multiplying out brackets can double their number each time

_Product = tuple[ast.expr, ast.expr]  # a factor with no state, and a factor with no data by time


class _Entangled(Exception):
    """Data by time stands inside a function or a comparison together with the state."""


def factors_by_time(
    tree: ast.expr, mdp: IndexedMDP, parameters: Mapping[str, Any]
) -> list[tuple[np.ndarray, ast.expr]]:
    """A formula such as `price * amount + wear` as a sum of products of a number by epoch and a formula.

    The list is empty if the formula reads no data by time alone, or if it cannot be written so.
    """

    def names(node: ast.expr) -> set[str]:
        return set(names_in(unparse(node))) - set(parameters)

    def reads_data(node: ast.expr) -> bool:
        return any(_is_by_time(name, mdp) for name in names(node))

    def stateless(node: ast.expr) -> bool:
        return all(name == "t" or _is_by_time(name, mdp) for name in names(node))

    def products(node: ast.expr) -> list[_Product]:
        if stateless(node) and names(node):
            return [(node, _ONE)]
        if not reads_data(node):
            return [(_ONE, node)]
        found: list[_Product] = []
        match node:
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                found = [(timed, ast.UnaryOp(node.op, rest)) for timed, rest in products(node.operand)]
            case ast.BinOp(op=ast.Add()):
                found = products(node.left) + products(node.right)
            case ast.BinOp(op=ast.Sub()):
                found = products(node.left) + products(ast.UnaryOp(ast.USub(), node.right))
            case ast.BinOp(op=ast.Mult() | ast.Div() as op):
                left, right = products(node.left), products(node.right)
                if isinstance(op, ast.Mult) or len(right) == 1:
                    found = [(ast.BinOp(a, op, c), ast.BinOp(b, op, d)) for a, b in left for c, d in right]
            case ast.IfExp(test=test) if not reads_data(test):
                found = [(timed, ast.IfExp(test, rest, _ZERO)) for timed, rest in products(node.body)]
                found += [(timed, ast.IfExp(test, _ZERO, rest)) for timed, rest in products(node.orelse)]
        if not 0 < len(found) <= _MOST_PRODUCTS:
            raise _Entangled
        return found

    try:
        parts = products(tree) if mdp.data and reads_data(tree) else []
    except _Entangled:
        return []
    return [(over_time(timed, mdp, parameters, mdp.horizon), rest) for timed, rest in parts]
