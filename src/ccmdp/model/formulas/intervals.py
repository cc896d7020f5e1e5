"""The least and the greatest value of a formula, where some of its names are known only within a range.

This is interval arithmetic (Moore, 1966). Both ends are always valid, and they are tight where the formula
uses each such name once. A comparison that may go either way gives the range from 0 to 1.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from ..errors import ModelError
from .calculator import ARITHMETIC, Calculator
from .syntax import shortened, unparse

Interval = tuple[Any, Any]

_RISING = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "min": np.minimum, "max": np.maximum}


class Intervals:
    """Walks a checked tree. The calculator gives every part that has none of the uncertain names."""

    def __init__(self, calculator: Calculator, ranges: Mapping[str, Interval]) -> None:
        self._calculator, self._ranges = calculator, ranges

    @np.errstate(all="ignore")
    def of(self, node: ast.expr) -> Interval:
        """The range of a node's value."""
        if not self._is_uncertain(node):
            value = self._calculator.number(node)
            return value, value
        match node:
            case ast.Name(id=name):
                return self._ranges[name]
            case ast.UnaryOp(op=ast.Not()):
                return _not(self._truth(node.operand))
            case ast.UnaryOp(op=op):
                low, high = self.of(node.operand)
                return (-high, -low) if isinstance(op, ast.USub) else (low, high)
            case ast.BinOp(op=op) if not isinstance(op, ast.Mod):
                return _arithmetic(op, self.of(node.left), self.of(node.right))
            case ast.BoolOp(op=op):
                return _each_end(
                    np.maximum if isinstance(op, ast.Or) else np.minimum, map(self._truth, node.values)
                )
            case ast.IfExp():
                (surely, possibly), body, other = (
                    self._truth(node.test),
                    self.of(node.body),
                    self.of(node.orelse),
                )
                first, second = (
                    [np.where(test, *ends) for ends in zip(body, other, strict=True)]
                    for test in (surely, possibly)
                )
                return np.minimum(first[0], second[0]), np.maximum(first[1], second[1])
            case ast.Compare():
                links = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
                return _each_end(np.minimum, (self._compare(*link) for link in links))
            case ast.Call(func=ast.Name(id="abs"), args=[argument]):
                low, high = self.of(argument)
                return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
            case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _RISING:
                low, high = self.of(argument)
                return _RISING[name](low if name == "exp" else np.maximum(low, 0)), _RISING[name](high)
            case ast.Call(func=ast.Name(id=name)) if name in _RISING:
                return _each_end(_RISING[name], map(self.of, node.args))
        raise ModelError(
            f"{shortened(unparse(node))} needs the exact total, and this one has to be rounded. Round the "
            "data to a common step, such as cents, and use no discount."
        )

    def _is_uncertain(self, node: ast.expr) -> bool:
        return any(isinstance(part, ast.Name) and part.id in self._ranges for part in ast.walk(node))

    def _truth(self, node: ast.expr) -> Interval:
        low, high = self.of(node)
        return 1.0 * ((low > 0) | (high < 0)), 1.0 * ((low != 0) | (high != 0))

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Interval:
        if not (self._is_uncertain(left) or self._is_uncertain(right)):
            return self.of(ast.Compare(left, [op], [right]))
        if isinstance(op, ast.In | ast.NotIn):
            options = (self._compare(left, ast.Eq(), option) for option in getattr(right, "elts", ()))
            found = _each_end(np.maximum, [(0.0, 0.0), *options])
            return found if isinstance(op, ast.In) else _not(found)
        if isinstance(op, ast.Gt | ast.GtE):
            left, right = right, left
        (low, high), (least, most) = self.of(left), self.of(right)
        if isinstance(op, ast.Eq | ast.NotEq):
            found = 1.0 * ((low == most) & (high == least)), 1.0 * ((low <= most) & (high >= least))
            return found if isinstance(op, ast.Eq) else _not(found)
        below = np.less if isinstance(op, ast.Lt | ast.Gt) else np.less_equal
        return 1.0 * below(high, least), 1.0 * below(low, most)


def _not(truth: Interval) -> Interval:
    return 1 - truth[1], 1 - truth[0]


def _each_end(rising: Any, intervals: Any) -> Interval:
    lows, highs = zip(*intervals, strict=True)
    return reduce(rising, lows), reduce(rising, highs)


def _arithmetic(op: ast.operator, left: Interval, right: Interval) -> Interval:
    """Each operation is monotone in each operand away from 0, so its extremes lie at the corners or there."""
    lefts = [*left, np.clip(0.0, *left)] if isinstance(op, ast.Pow) else left
    corners = [ARITHMETIC[type(op)](a, b) for a in lefts for b in right]
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    if isinstance(op, ast.Div | ast.FloorDiv):
        unbounded = (right[0] <= 0) & (right[1] >= 0)
    elif isinstance(op, ast.Pow):
        unbounded = (left[0] <= 0) & (((right[0] < 0) & (left[1] >= 0)) | (right[0] != right[1]))
    else:
        return low, high
    return np.where(unbounded, -np.inf, low), np.where(unbounded, np.inf, high)
