"""Episodes drawn side by side, one epoch at a time, so that nothing of size episodes × T is ever held."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..engine.kernels.sampling import accumulate, draw
from ..model.indexed_mdp import IndexedMDP
from ..model.rules import Rules
from ..model.tabulate import Tabulated


class Step(NamedTuple):
    """One epoch of every episode. The first three are indexed by `Level`, and overwritten at the next."""

    state: np.ndarray
    pair: np.ndarray
    outcome: np.ndarray
    next_state: np.ndarray


def steps(mdp: IndexedMDP, rules: Rules, episodes: int, seed: int | np.random.Generator) -> Iterator[Step]:
    """The step of each epoch in turn. Every policy uses the same random numbers for the same seed."""
    rng = np.random.default_rng(seed)
    step = Step(*np.empty((4, episodes), np.int64))
    step.next_state[:] = rng.choice(len(mdp.start), episodes, p=mdp.start)
    uniforms, mix = np.empty((episodes, 2)), np.cumsum(rules.mix, axis=1)
    stage, cumulative = None, np.empty(0)
    for t in range(mdp.horizon):
        if stage is not mdp.stage(t):
            stage = mdp.stage(t)
            cumulative = np.empty(len(stage.probability))
            accumulate(stage.pair_ptr, stage.probability, cumulative)
        assert stage is not None
        step.state[:] = step.next_state
        choice = rules.choice[t][step.state].astype(np.int64)
        rng.random(out=uniforms)
        pointers = stage.state_ptr, stage.pair_ptr
        draw(uniforms, step.state, choice, mix, *pointers, cumulative, step.pair, step.outcome)
        step.next_state[:] = stage.next_state[step.outcome]
        yield step


ByEpoch = Iterator[dict[Tabulated, np.ndarray]]
"""For each of the times 0 … T, what the `each` terms that have a value then come to in every run."""


def values_by_epoch(
    mdp: IndexedMDP, rules: Rules, tables: Sequence[Tabulated], episodes: int, seed: int | np.random.Generator
) -> ByEpoch:
    """Some `each` terms in single episodes, which are those that `steps` gives."""
    for t, step in enumerate(steps(mdp, rules, episodes, seed)):
        yield {table: added(table, t, step) for table in tables}
    yield {table: table.final[step.next_state] for table in tables if table.final is not None}


def added(table: Tabulated, t: int, step: Step) -> np.ndarray:
    """What epoch t adds to a term's path total in each episode."""
    return table.weights[t] * table.tables[table.table_of[t]][step[table.level]]
