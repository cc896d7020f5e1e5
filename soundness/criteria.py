"""Criteria with their exact values, and constraints with the breach that the interface allows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Context
from fractions import Fraction
from functools import cached_property, lru_cache

from .histories import Plan, Tree, Vector
from .models import spell
from .terms import Term

LIMIT_TOLERANCE = Fraction("1e-9")
"""A limit holds to this share of its size."""

ROUNDING = Fraction("1e-12")
"""The share of the amounts added up that may be put down to rounding: thousands of last places."""

EDGE, EDGE_TOLERANCE = Fraction("1e-8"), Fraction("1e-6")
"""A probability within `EDGE` of 0 or 1 holds to six digits of that distance..."""

NEAR_ONE = Fraction("1e-15")
"""... but doubles below 1 are 1.1e-16 apart, so no limit there can hold to less than a few such steps."""

_DIGITS = Context(prec=90)


@lru_cache(maxsize=4096)
def exp(x: Fraction) -> Fraction:
    return Fraction(_DIGITS.exp(_DIGITS.divide(x.numerator, x.denominator)))


def log(x: Fraction) -> Fraction:
    return Fraction(_DIGITS.ln(_DIGITS.divide(x.numerator, x.denominator)))


Parts = Sequence[tuple[Fraction, Term]]


def spell_parts(parts: Parts) -> str:
    text = " ".join(
        f"{'-' if c < 0 else '+'} {'' if abs(c) == 1 else spell(abs(c)) + ' * '}{term.text}"
        for c, term in parts
    )
    return text.removeprefix("+ ")


class Criterion:
    """A linear combination of terms, plus a constant.

    Its *level* is the mean of `vector` over the paths, so it is linear in a plan. The value rises with the
    level, and equals it unless the term is entropic.
    """

    def __init__(self, tree: Tree, parts: Parts, constant: Fraction = Fraction(0)) -> None:
        self.tree, self.parts, self.constant = tree, parts, constant
        coefficient, first = parts[0]
        self.theta = first.theta
        self.is_probability = first.is_probability and (len(parts), coefficient, constant) == (1, 1, 0)
        self._slope = coefficient / (self.theta or 1)
        self._sign = 1 if self._slope > 0 else -1

    def __str__(self) -> str:
        return spell_parts(self.parts) + (f" + {spell(self.constant)}" if self.constant else "")

    @cached_property
    def vector(self) -> Vector:
        if self.theta:
            totals = [self._sign * exp(self.theta * self.parts[0][1].total(path)) for path in self.tree.paths]
        else:
            totals = [
                sum((c * term.total(path) for c, term in self.parts), self.constant)
                for path in self.tree.paths
            ]
        return Vector([path.probability * x for path, x in zip(self.tree.paths, totals, strict=True)])

    def value_at(self, level: Fraction) -> Fraction:
        if not self.theta:
            return level
        # Rounding off the last digits gives a total that is certain its exact decimal value.
        return round(self._slope * log(self._sign * level), 75) + self.constant

    def level_at(self, value: Fraction) -> Fraction:
        return self._sign * exp((value - self.constant) / self._slope) if self.theta else value

    def value(self, plan: Plan) -> Fraction:
        return self.value_at(self.vector.mean(plan))

    def gross(self, plan: Plan) -> Fraction:
        """The size of the amounts that are added up, before any cancel. It only scales tolerances."""
        total = float(abs(self.constant) + (abs(self._slope) if self.theta else 0))
        for path, weight in plan.items():
            history = self.tree.paths[path]
            size = sum(abs(float(c) * (term.gross or term.total)(history)) for c, term in self.parts)
            total += float(weight) * float(history.probability) * size
        return Fraction(total)


@dataclass(frozen=True)
class Row:
    """One inequality: a whole constraint, or one epoch of an `each` constraint."""

    name: str
    criterion: Criterion
    sign: int  # 1 for <= and -1 for >=
    limit: Fraction
    epoch: int | None = None

    def excess(self, plan: Plan) -> Fraction:
        return self.sign * (self.criterion.value(plan) - self.limit)

    def tolerance(self, plan: Plan) -> Fraction:
        """The greatest excess that is no breach."""
        if not self.criterion.is_probability:
            size = max(abs(self.limit), abs(self.limit - self.criterion.constant))
            return LIMIT_TOLERANCE * size + ROUNDING * self.criterion.gross(plan)
        size = min(abs(self.limit), abs(1 - self.limit))
        tolerance = max(LIMIT_TOLERANCE * size, EDGE_TOLERANCE * min(size, EDGE))
        return max(tolerance, NEAR_ONE) if self.limit > Fraction(1, 2) else tolerance
