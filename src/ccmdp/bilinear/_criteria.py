"""The objective and the constraints in the paper's form: stage costs, and a weight α for each product."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.errors import ModelError
from ..model.indexed_problem import Combination
from ..model.problem import Problem
from ..model.stage import Level
from ..model.tabulate import Tabulated
from ..model.terms import Expectation
from ._products import Factors, parts

_LARGEST_LOG = 690.0  # leaves room below the largest double, e^709.8, for a few sums


class OutOfRange(ModelError):
    """A product's scale is too large for a double."""


@dataclass(frozen=True)
class Logarithm:
    """An entropic criterion as a function of its scaled product P:  slope · (log P + log_scale) + shift.

    It rises with sign(slope) · P, which is its surrogate in the program.
    """

    slope: float
    log_scale: float
    shift: float

    @property
    def sign(self) -> float:
        return math.copysign(1.0, self.slope)

    def of_log(self, log_product: float) -> float:
        """The criterion, given log P."""
        return self.slope * (log_product + self.log_scale) + self.shift

    def of(self, surrogate: float) -> float:
        """The criterion, given its surrogate."""
        product = self.sign * surrogate
        return self.of_log(math.log(product) if product > 0 else -math.inf)

    def surrogate(self, value: float) -> float:
        """The inverse of `of`. P is at most 1, so e serves for any level above that."""
        return self.sign * math.exp(min((value - self.shift) / self.slope - self.log_scale, 1.0))

    def __str__(self) -> str:
        inner = "v" if self.slope > 0 else "-v"
        return f"{self.slope!r} * (log({inner}) + {self.log_scale!r}) + {self.shift!r}"


@dataclass(frozen=True, eq=False)
class Costs:
    """constant + E[Σ_t stages[t](X_t, A_t) + final(X_T) + Σ_j alphas[j] Π_t f_{t,j}], as in equation (2).

    A criterion with `each` is one such for each epoch t, with E by_epoch[t](X_t, A_t) added.
    """

    stages: list[np.ndarray]  # for each epoch, (pairs,)
    final: np.ndarray  # (S,)
    alphas: np.ndarray  # (products,)
    constant: float
    logarithm: Logarithm | None
    by_epoch: Sequence[np.ndarray] = ()  # (pairs,) at each decision, and (S,) at the time T

    @property
    def magnitude(self) -> float:
        """The most that one unit of probability can add to the criterion or take from it, `each` apart."""
        return float(
            sum(np.abs(part).max() for part in (*self.stages, self.final)) + np.abs(self.alphas).sum()
        )

    def surrogate(self, value: float) -> float:
        """What these costs come to when the user's criterion has this value."""
        return self.logarithm.surrogate(value) if self.logarithm else value

    def original(self, value: float) -> float:
        """The user's criterion when these costs come to this value."""
        return self.logarithm.of(value) if self.logarithm else value


def costs_of(problem: Problem, criterion: Combination, products: Sequence[Factors]) -> Costs:
    """One of a problem's criteria, with each product's sign and scale absorbed into its α."""
    mdp, position = problem.mdp.indexed, {product.table: j for j, product in enumerate(products)}
    stages = [np.zeros(mdp.stage(t).size(Level.PAIR)) for t in range(mdp.horizon)]
    final, alphas = np.zeros(len(mdp.states)), np.zeros(len(products))
    constant, logarithm = criterion.constant, None
    by_epoch = [np.zeros_like(part) for part in (*stages, final)[: criterion.epochs]]
    for coefficient, table in parts(criterion):
        if table.needs_totals:
            raise table.unsupported("the bilinear program")
        if table.by_epoch:
            for t, amounts in enumerate(by_epoch[: mdp.horizon]):
                amounts += coefficient * _by_pair(table, t)
            if table.final is not None and len(by_epoch) > mdp.horizon:
                by_epoch[-1] += coefficient * table.final
            continue
        if table.additive:
            for t, stage_costs in enumerate(stages):
                stage_costs += coefficient * _by_pair(table, t)
            final += 0.0 if table.final is None else coefficient * table.final
            continue
        j = position[table]
        log_scale = products[j].log_scale
        if table.kind.expectation is Expectation.LOG_PRODUCT:
            logarithm = Logarithm(coefficient / table.kind.theta, log_scale, constant)
            alphas[j], constant = logarithm.sign, 0.0
            continue
        log_alpha = log_scale + math.log(abs(coefficient))
        if max(log_scale, log_alpha) > _LARGEST_LOG:
            raise OutOfRange(
                f"scaling the factors of {table.term} needs a coefficient near "
                f"1e{max(log_scale, log_alpha) / math.log(10):.0f}, which a double cannot carry. "
                "Use entropic, or divide the factors by a constant."
            )
        if table.kind.expectation is Expectation.COMPLEMENT:
            constant, coefficient = constant + coefficient, -coefficient
        elif table.kind.expectation is not Expectation.PRODUCT:
            raise table.unsupported("the bilinear program")
        alphas[j] += coefficient * table.sign * math.exp(log_scale)
    return Costs(stages, final, alphas, constant, logarithm, by_epoch)


def _by_pair(table: Tabulated, t: int) -> np.ndarray:
    """The mean step of each pair of epoch t."""
    return table.mdp.stage(t).expected(table.steps(t), Level.OUTCOME)
