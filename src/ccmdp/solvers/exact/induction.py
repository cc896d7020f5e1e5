"""Criteria that backward induction settles: one sum, or one product alone."""

from __future__ import annotations

import math

import numpy as np

from ...engine.layers import SumLayer
from ...engine.tolerances import COVERED_ROUNDING, LARGEST_LOG
from ...model.rules import Rules
from ...reductions.standard_form import Standard
from ..incumbent import Incumbent


def is_simple(standard: Standard, i: int) -> bool:
    """Whether row i is a single layer, so that `optimize_alone` is exact."""
    row = standard.rows[i]
    return row.log is not None or len(row.sums) + len(row.on_product) + len(row.on_complement) <= 1


def optimize_alone(standard: Standard, i: int, *, lowered: bool = False) -> tuple[float, list[Rules]]:
    """The least of row i with each of its layers optimized alone, and the best rules for each layer.

    With `lowered`, the addends are lowered to cover rounding, so that the result can serve in a proof.
    """
    row, recursion, products = standard.rows[i], standard.recursion, standard.products
    if row.log:
        log, rules = recursion.log_product(products[row.log.product].table, math.copysign(1, row.log.slope))
        return row.log.of(log), [rules]
    share = lowered * COVERED_ROUNDING * standard.rounding
    sums = [layer.lowered(share) for layer in row.sums] if lowered else row.sums
    if not (sums or row.on_product or row.on_complement):
        sums = [SumLayer(standard.mdp, [], standard.mdp.stage_of * 0.0)]
    parts = [recursion.total(layer, 1.0) for layer in sums]
    for j, part in row.on_product.items():
        log, rules = recursion.log_product(products[j].table, math.copysign(1, part.lowered(share)))
        parts.append((part.lowered(share) * math.exp(log) if log <= LARGEST_LOG else -math.inf, rules))
    for j, part in row.on_complement.items():
        probability, rules = recursion.first_entry(products[j].table, math.copysign(1, part.lowered(share)))
        parts.append((part.lowered(share) * probability, rules))
    return row.constant + sum(value for value, _ in parts), [rules for _, rules in parts]


def certify(incumbent: Incumbent, multipliers: np.ndarray) -> Rules:
    """Prove what some multipliers can for a problem with only sums, and return the rules that they favour.

    By weak duality, the least of c_0 + Σ λ_i c_i is a lower bound. With no weight on the objective, a least
    value above 0 proves infeasibility (Farkas's lemma).
    """
    standard, readout = incumbent.standard, incumbent.standard.readout
    prices = readout.lowered(multipliers)
    rules, totals = readout.passes.greedy(prices)
    incumbent.spend(passes=1, calls=20)
    magnitudes = readout.magnitudes(totals)
    least = float(multipliers @ readout.constant + prices @ totals)
    if multipliers[0] == 0:
        incumbent.proves_infeasible(multipliers, least, magnitudes)
    else:
        rounding = standard.rounding * float(multipliers @ magnitudes)
        incumbent.raise_bound(least - rounding - standard.leeway(multipliers, incumbent.scale), 3 * rounding)
    return rules
