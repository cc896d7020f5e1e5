"""Pieces that several kernels share: reading a rule, and taking means in logarithms."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .jit import inlined

NARROW = 0.5  # logarithms this close together are averaged through expm1, which keeps a tiny θ's digits


@inlined
def log_expected(
    first: int, end: int, next_state: Any, probability: Any, scale: float, logs: Any, ahead: Any
) -> float:
    """log Σ p exp(scale · logs + ahead[next state]) over a range of outcomes."""
    top, bottom = -np.inf, np.inf
    for o in range(first, end):
        z = scale * logs[o] + ahead[next_state[o]]
        top, bottom = max(top, z), min(bottom, z)
    if top == bottom:
        return top
    mean, narrow = 0.0, top - bottom < NARROW
    for o in range(first, end):
        z = min(scale * logs[o] + ahead[next_state[o]] - top, 0.0)
        mean += probability[o] * (math.expm1(z) if narrow else math.exp(z))
    return top + (math.log1p(mean) if narrow else math.log(mean))


@inlined
def log_weighted_mean(left_weight: float, left: float, right_weight: float, right: float) -> float:
    """The logarithm of the weighted mean of exp(left) and exp(right)."""
    if left_weight == 0 or left == right:
        return right
    top, gap = max(left, right), -abs(left - right)
    upper, lower = (left_weight, right_weight) if left > right else (right_weight, left_weight)
    if gap > -NARROW:
        return top + math.log1p(lower / (upper + lower) * math.expm1(gap))
    return top + math.log((upper + lower * math.exp(gap)) / (upper + lower))


@inlined
def action_probability(rule: int, mix: Any, a: int) -> float:
    """The probability that a rule, as `Rules.choice` holds it, takes the state's action number a."""
    if rule >= 0:
        return 1.0 if a == rule else 0.0
    return mix[-1 - rule, a] if a < mix.shape[1] else 0.0
