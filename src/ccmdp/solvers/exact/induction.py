"""Criteria that backward induction settles: one sum, or one product alone."""

from __future__ import annotations

import math

from ...engine.evaluation import LARGEST_LOG
from ...engine.layers import SumLayer
from ...model.rules import Rules
from ...reductions.standard_form import Standard


def is_simple(standard: Standard, i: int) -> bool:
    """Whether row i is a single layer, so that `optimize_alone` is exact."""
    row = standard.rows[i]
    return row.log is not None or len(row.sums) + len(row.on_product) + len(row.on_complement) <= 1


def optimize_alone(standard: Standard, i: int) -> tuple[float, list[Rules]]:
    """A lower bound on row i with each of its layers optimized alone, and the best rules for each layer."""
    row, recursion, products = standard.rows[i], standard.recursion, standard.products
    if row.log:
        log, rules = recursion.log_product(products[row.log.product].table, math.copysign(1, row.log.slope))
        return row.log.of(log), [rules]
    sums = row.sums
    if not (sums or row.on_product or row.on_complement):
        sums = [SumLayer(standard.mdp, [], standard.mdp.stage_of * 0.0)]
    parts = [recursion.total(layer, 1.0) for layer in sums]
    for j, coefficient in row.on_product.items():
        log, rules = recursion.log_product(products[j].table, math.copysign(1, coefficient))
        parts.append((coefficient * math.exp(log) if log <= LARGEST_LOG else -math.inf, rules))
    for j, coefficient in row.on_complement.items():
        chance, rules = recursion.first_entry(products[j].table, math.copysign(1, coefficient))
        parts.append((coefficient * chance, rules))
    return row.constant + sum(value for value, _ in parts), [rules for _, rules in parts]
