"""Drawing actions and outcomes, by inverting their cumulative probabilities."""

from __future__ import annotations

import numpy as np

from .jit import inlined, kernel


@kernel
def accumulate(pair_ptr: np.ndarray, probability: np.ndarray, cumulative: np.ndarray) -> None:
    """The cumulative sums within each pair. One sum over the whole stage would lose small probabilities."""
    for pair in range(len(pair_ptr) - 1):
        total = 0.0
        for outcome in range(pair_ptr[pair], pair_ptr[pair + 1]):
            total += probability[outcome]
            cumulative[outcome] = total


@inlined
def _bisect(cumulative: np.ndarray, low: int, high: int, uniform: float) -> int:
    """The first entry of low … high whose cumulative probability passes a draw from [0, 1)."""
    target = uniform * cumulative[high]
    while low < high:
        middle = (low + high) // 2
        if cumulative[middle] > target:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def draw(
    uniforms: np.ndarray,
    state: np.ndarray,
    choice: np.ndarray,
    cumulative_mix: np.ndarray,
    state_ptr: np.ndarray,
    pair_ptr: np.ndarray,
    cumulative: np.ndarray,
    pair: np.ndarray,
    outcome: np.ndarray,
) -> None:
    """Fill in each episode's `pair` and `outcome`, from its state, its rule and two uniform numbers."""
    for episode in range(len(state)):
        a, for_action, for_outcome = choice[episode], uniforms[episode, 0], uniforms[episode, 1]
        if a < 0:
            a = _bisect(cumulative_mix[-1 - a], np.int64(0), cumulative_mix.shape[1] - 1, for_action)
        k = pair[episode] = state_ptr[state[episode]] + a
        outcome[episode] = _bisect(cumulative, np.int64(pair_ptr[k]), pair_ptr[k + 1] - 1, for_outcome)
