"""Episodes drawn side by side, one epoch at a time, so that nothing of size episodes × T is ever held."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..engine.kernels.jit import kernel
from ..model.indexed_mdp import IndexedMDP
from ..model.rules import Rules


class Step(NamedTuple):
    """One epoch of every episode. The first three are indexed by `Level`, and overwritten at the next."""

    state: np.ndarray
    pair: np.ndarray
    outcome: np.ndarray
    next_state: np.ndarray


def steps(mdp: IndexedMDP, rules: Rules, episodes: int, seed: int) -> Iterator[Step]:
    """The step of each epoch in turn. Every policy uses the same random numbers for the same seed."""
    rng = np.random.default_rng(seed)
    step = Step(*np.empty((4, episodes), np.int64))
    step.next_state[:] = rng.choice(len(mdp.start), episodes, p=mdp.start)
    draws, mix = np.empty((episodes, 2)), np.cumsum(rules.mix, axis=1)
    stage, chances = None, np.empty(0)
    for t in range(mdp.horizon):
        if stage is not mdp.stage(t):
            stage = mdp.stage(t)
            chances = _running_chances(stage.pair_ptr, stage.probability)
        assert stage is not None
        step.state[:] = step.next_state
        choice = rules.choice[t][step.state].astype(np.int64)
        _draw(
            rng.random(out=draws),
            step.state,
            choice,
            mix,
            stage.state_ptr,
            stage.pair_ptr,
            chances,
            *step[1:3],
        )
        step.next_state[:] = stage.next_state[step.outcome]
        yield step


@kernel
def _running_chances(pair_ptr: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """The cumulative sums within each pair. One sum over the whole stage would lose small chances."""
    running = np.empty(len(probability))
    for pair in range(len(pair_ptr) - 1):
        total = 0.0
        for outcome in range(pair_ptr[pair], pair_ptr[pair + 1]):
            total += probability[outcome]
            running[outcome] = total
    return running


@kernel
def _pick(running: np.ndarray, low: int, high: int, draw: float) -> int:
    """The first entry of low … high whose cumulative chance passes a draw from [0, 1)."""
    target = draw * running[high]
    while low < high:
        middle = (low + high) // 2
        if running[middle] > target:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def _draw(
    draws: np.ndarray,
    state: np.ndarray,
    choice: np.ndarray,
    mix: np.ndarray,
    state_ptr: np.ndarray,
    pair_ptr: np.ndarray,
    chances: np.ndarray,
    pair: np.ndarray,
    outcome: np.ndarray,
) -> None:
    for episode in range(len(state)):
        offset = choice[episode]
        if offset < 0:
            offset = _pick(mix[-1 - offset], np.int64(0), mix.shape[1] - 1, draws[episode, 0])
        k = pair[episode] = state_ptr[state[episode]] + offset
        outcome[episode] = _pick(chances, np.int64(pair_ptr[k]), pair_ptr[k + 1] - 1, draws[episode, 1])
