"""The transition law on X × {0,1}^M, from section III of the paper.

Given the outcome, the bits move independently. Copy l of the states has the bits `patterns(M)[l]`.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..model.stage import Level, Stage
from ._products import Factors


class Outcomes(NamedTuple):
    """Where pairs lead. Copy l's pair k is at l · pairs + k, and its state x is at l · S + x."""

    pair: np.ndarray
    next_state: np.ndarray
    probability: np.ndarray


def patterns(count: int) -> np.ndarray:
    """Every z in {0,1}^count, from all ones down to all zeros."""
    return np.array(list(product((1, 0), repeat=count)), np.int64).reshape(2**count, count)


def outcome_pairs(stage: Stage) -> np.ndarray:
    """The pair that owns each outcome."""
    return stage.spread(np.arange(stage.size(Level.PAIR)), Level.PAIR, Level.OUTCOME)


def bit_outcomes(stage: Stage, products: Sequence[Factors], t: int) -> Outcomes:
    """Q̄ = Q · Π_i ρ_i: a bit that is 1 stays so with probability f_i, and a bit that is 0 stays 0."""
    source, target, weights = np.zeros(1, np.int64), np.zeros(1, np.int64), stage.probability[None, :]
    for factors in products:
        log = factors.logs[t]
        weights = np.concatenate((weights * np.exp(log), weights * -np.expm1(log), weights))
        source = np.concatenate((2 * source, 2 * source, 2 * source + 1))
        target = np.concatenate((2 * target, 2 * target + 1, 2 * target + 1))
    move, outcome = np.nonzero(weights)
    return Outcomes(
        source[move] * stage.size(Level.PAIR) + outcome_pairs(stage)[outcome],
        target[move] * stage.size(Level.STATE) + stage.next_state[outcome],
        weights[move, outcome],
    )
