"""Criteria and constraints written as text: `sum(cost) - weight * prod(f)`, `ever(state > 4) <= risk`."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np

from ..errors import ModelError, suggestion
from ..numbers import number
from ..terms import TERMS, Constraint, Criterion, Each, Term, spelling_of
from .calculator import Calculator
from .mends import refuse_outside_terms
from .syntax import names_in, parse, shortened, unparse

_LINEAR: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_INSIDE_A_TERM = (
    "A column goes inside a term, as in sum({name}). "
    "Only a constraint with each(...) has a limit that can change with time."
)
_DEFAULTS = {"discount": "discount=1", "tail": "tail='upper'"}  # the options that may be left out
_INSIDE_EACH = "A factor that changes with time or the state goes inside the term, as in each({name} * ...)."


class _Parameters:
    """Outside a term, the only names are parameters."""

    def __init__(self, parameters: Mapping[str, Any], mend: str = _INSIDE_A_TERM) -> None:
        self.parameters, self._mend = parameters, mend

    def lookup(self, name: str) -> Any:
        if name not in self.parameters:
            hint = f"{suggestion(name, list(self.parameters))} " if self.parameters else ""
            raise ModelError(f"there is no parameter {name!r}. {hint}{self._mend.format(name=name)}")
        value = self.parameters[name]
        return value if isinstance(value, str) else np.float64(value)

    def attribute(self, owner: str, name: str) -> Any:
        raise ModelError(f"{owner}.{name} must stand inside a term, as in sum({owner}.{name}).")

    def doubt(self, bad: np.ndarray, fault: str, shown: Any = None) -> None:
        raise ModelError(fault)


def parse_criterion(text: str, parameters: Mapping[str, Any]) -> Criterion:
    """The criterion that a formula spells."""
    refuse_outside_terms(tree := parse(text))
    if isinstance(tree, ast.Compare):
        raise ModelError(f"{shortened(text)} is a constraint, not a criterion. Put it under subject_to.")
    value = _linear(tree, Calculator(_Parameters(parameters)))
    return value if isinstance(value, Criterion) else Criterion((), value)


def parse_limit(text: str, parameters: Mapping[str, Any]) -> Constraint:
    """The constraint that a formula states."""
    refuse_outside_terms(tree := parse(text))
    if isinstance(tree, ast.IfExp) and isinstance(tree.body, ast.Compare):
        raise ModelError(f"{shortened(text)}: put the limit in brackets, as in x <= (a if c else b).")
    if not isinstance(tree, ast.Compare):
        raise ModelError(f"{shortened(text)} is not a constraint. End it with <= or >= and a number.")
    if len(tree.ops) > 1:
        raise ModelError(f"{shortened(text)} has two comparisons. Write it as two constraints.")
    if not isinstance(tree.ops[0], ast.LtE | ast.GtE):
        raise ModelError(f"{shortened(text)}: a constraint uses <= or >=. For an equality, give both.")
    calculator = Calculator(_Parameters(parameters, _INSIDE_EACH if _has_each(tree) else _INSIDE_A_TERM))
    tree, by_time = _without_time(tree, parameters)
    left, right = _linear(tree.left, calculator), _linear(tree.comparators[0], calculator)
    if not isinstance(left, Criterion) and not isinstance(right, Criterion):
        raise ModelError(f"{shortened(text)} has no term such as sum(...) or ever(...) to constrain.")
    constraint: Constraint = left <= right if isinstance(tree.ops[0], ast.LtE) else left >= right
    if by_time is None:
        return constraint
    if (constraint.sense == "<=") != isinstance(tree.ops[0], ast.LtE):  # it reads from right to left
        by_time = _negated(by_time)
    if isinstance(by_time, ast.List | ast.Tuple):
        listed = Calculator(_Parameters(parameters, "A list of limits holds numbers and parameters."))
        limits = (number(float(listed.number(item)), shortened(unparse(item))) for item in by_time.elts)
        return replace(constraint, limit=tuple(limit + constraint.limit for limit in limits))
    if constraint.limit:
        by_time = ast.BinOp(by_time, ast.Add(), ast.Constant(constraint.limit))
    return replace(constraint, limit=unparse(by_time))


def _has_each(tree: ast.AST) -> bool:
    return any(_is_term(node) and TERMS[node.func.id] is Each for node in ast.walk(tree))


def _without_time(tree: ast.Compare, parameters: Mapping[str, Any]) -> tuple[ast.Compare, ast.expr | None]:
    """Take the addends that change with time out of a constraint with `each`, as one on the right side."""
    if not _has_each(tree):
        return tree, None

    def split(node: ast.expr) -> tuple[ast.expr, ast.expr | None]:
        """A node as the sum of a criterion and of what changes with time, if anything does."""
        if not _has_term(node):
            listed = isinstance(node, ast.List | ast.Tuple)
            timed = listed or not set(names_in(unparse(node))) <= set(parameters)
            return (ast.Constant(0), node) if timed else (node, None)
        match node:
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                rest, moved = split(node.operand)
                return ast.UnaryOp(sign, rest), _combined(None, sign, moved)
            case ast.BinOp(op=ast.Add() | ast.Sub() as op):
                (left, first), (right, second) = split(node.left), split(node.right)
                return ast.BinOp(left, op, right), _combined(first, op, second)
            case ast.BinOp(op=ast.Mult() | ast.Div() as op) if not _has_term(node.right):
                rest, moved = split(node.left)
                return ast.BinOp(rest, op, node.right), moved and ast.BinOp(moved, op, node.right)
            case ast.BinOp(op=ast.Mult() as op) if not _has_term(node.left):
                rest, moved = split(node.right)
                return ast.BinOp(node.left, op, rest), moved and ast.BinOp(node.left, op, moved)
        return node, None

    (left, first), (right, second) = split(tree.left), split(tree.comparators[0])
    return ast.Compare(left, tree.ops, [right]), _combined(second, ast.Sub(), first)


def _combined(first: ast.expr | None, op: ast.AST, second: ast.expr | None) -> ast.expr | None:
    """The sum or the difference of two formulas, where None is 0."""
    minus = isinstance(op, ast.Sub | ast.USub)
    if first is None or second is None:
        return _negated(second) if second and minus else first or second
    return ast.BinOp(first, ast.Sub() if minus else ast.Add(), second)


def _negated(node: ast.expr) -> ast.expr:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return node.operand
    return ast.UnaryOp(ast.USub(), node)


def with_limit(text: str, parameters: Mapping[str, Any], value: float) -> str:
    """A constraint's formula with another limit. The parameters in its terms stay parameters."""
    whole = parse(text)
    assert isinstance(whole, ast.Compare)
    tree = _without_time(whole, parameters)[0]
    constraint = parse_limit(unparse(tree), parameters)
    sides = [unparse(side) for side in (tree.left, *tree.comparators) if _has_term(side)]
    bound = repr(value) if len(sides) == 1 else f"{sides[1]} + {value - constraint.limit!r}"
    return f"{sides[0]} {constraint.sense} {bound}"


def _is_term(node: ast.AST) -> TypeGuard[Any]:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") in TERMS


def _has_term(node: ast.AST) -> bool:
    return any(map(_is_term, ast.walk(node)))


def _linear(node: ast.expr, calculator: Calculator) -> Any:
    """A number, or a criterion where the node holds a term."""
    if not _has_term(node):
        return number(float(calculator.number(node)), shortened(unparse(node)))
    match node:
        case ast.Call(func=ast.Name(id=name)) if name in TERMS:
            return _term(name, node, calculator)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            return _linear(node.operand, calculator) * (-1 if isinstance(node.op, ast.USub) else 1)
        case ast.BinOp() if type(node.op) in _LINEAR:
            left, right = _linear(node.left, calculator), _linear(node.right, calculator)
            if not (isinstance(node.op, ast.Div) and isinstance(right, Criterion)):
                return _LINEAR[type(node.op)](left, right)
    raise ModelError(
        f"{shortened(unparse(node))} is not linear in its terms. Terms can only be added, subtracted, "
        "and multiplied or divided by numbers."
    )


def _term(name: str, node: ast.Call, calculator: Calculator) -> Term:
    _, quantities, allowed = spelling_of(TERMS[name])
    count = len(quantities)
    given: dict[str | None, ast.expr] = dict(zip(allowed, node.args[count:], strict=False))
    given.update((keyword.arg, keyword.value) for keyword in node.keywords)
    miscounted = len(node.args) < count or len(given) != len(node.args) - count + len(node.keywords)
    if miscounted or not set(allowed) - set(_DEFAULTS) <= set(given) <= set(allowed):
        usage = ", ".join([*quantities, *(_DEFAULTS.get(option, option) for option in allowed)])
        raise ModelError(f"{shortened(unparse(node))} has the wrong arguments. Write {name}({usage}).")
    options = {str(key): _option(str(key), value, calculator) for key, value in given.items()}
    texts: list[Any] = [unparse(argument) for argument in node.args[:count]]
    return TERMS[name](*texts, **options)


def _option(key: str, node: ast.expr, calculator: Calculator) -> Any:
    if key != "tail":
        return float(calculator.number(node))
    if isinstance(node, ast.Name):
        return node.id if node.id in ("upper", "lower") else calculator.names.lookup(node.id)
    return node.value if isinstance(node, ast.Constant) else unparse(node)
