"""Pieces that several kernels share: reading a rule, and taking means in logarithms."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .jit import part

NARROW = 0.5  # logarithms this close together are averaged through expm1, which keeps a tiny θ's digits


@part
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


@part
def log_blend(share: float, mean: float, chance: float, value: float) -> float:
    """The log-mean of `mean` and `value`, with the weights `share` and `chance`."""
    if share == 0 or mean == value:
        return value
    top, gap = max(mean, value), -abs(mean - value)
    upper, lower = (share, chance) if mean > value else (chance, share)
    if gap > -NARROW:
        return top + math.log1p(lower / (upper + lower) * math.expm1(gap))
    return top + math.log((upper + lower * math.exp(gap)) / (upper + lower))


@part
def chance_of(rule: int, mix: Any, a: int) -> float:
    """The chance that a rule, as `Rules.choice` holds it, takes the state's pair number a."""
    if rule >= 0:
        return 1.0 if a == rule else 0.0
    return mix[-1 - rule, a] if a < mix.shape[1] else 0.0
