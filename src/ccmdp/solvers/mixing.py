"""Making one set of rules out of others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model.rules import Rules, pure_rules
from ..reductions.standard_form import Standard

_TREMBLE = 1e-7  # the probability of a random action: too small to move a value, but far above rounding


def action_counts(standard: Standard) -> np.ndarray:
    """(T, S): how many actions each state has at each epoch."""
    mdp = standard.mdp
    return np.array([np.diff(stage.state_ptr) for stage in mdp.stages], np.int32)[mdp.stage_of]


def uniform(standard: Standard) -> Rules:
    """Every action with the same probability."""
    counts = action_counts(standard)
    kinds = np.flatnonzero(np.bincount(counts.ravel()))
    row = np.zeros(kinds[-1] + 1, np.int32)
    row[kinds] = np.where(kinds > 1, -1 - np.arange(len(kinds)), 0)
    return Rules(row[counts], (np.arange(standard.sizes.actions) < kinds[:, None]) / kinds[:, None])


def random_rules(standard: Standard, rng: np.random.Generator, steady: bool) -> Rules:
    """One action drawn for each (t, x), or, if `steady`, for each state."""
    counts = action_counts(standard)
    draws = rng.random(counts.shape[1] if steady else counts.shape, np.float32)
    return pure_rules(np.minimum(draws * counts, counts - 1).astype(np.int32))


def action_probabilities(rules: Rules, cells: np.ndarray, actions: int) -> np.ndarray:
    """(cells, actions): the rules at some positions in the flattened (T, S) table."""
    choice, rows = rules.choice.ravel()[cells], np.zeros((len(cells), actions))
    rows[np.flatnonzero(choice >= 0), choice[choice >= 0]] = 1.0
    rows[choice < 0, : rules.mix.shape[1]] = rules.mix[-1 - choice[choice < 0], :actions]
    return rows


def trembled(standard: Standard, rules: Rules) -> Rules:
    """Nearly the same rules, but they visit every state that can be reached."""
    cells, actions = np.arange(rules.choice.size), standard.sizes.actions
    mix = (1 - _TREMBLE) * action_probabilities(rules, cells, actions) + _TREMBLE * action_probabilities(
        uniform(standard), cells, actions
    )
    return Rules((-1 - cells).astype(np.int32).reshape(rules.choice.shape), mix)


def with_rows(choice: np.ndarray, cells: np.ndarray, rows: np.ndarray) -> Rules:
    """Rules in proportion to `rows` at the cells, which must include all that `choice` randomizes."""
    mixed = np.count_nonzero(rows > 0, axis=1) > 1
    choice = choice.astype(np.int32)
    choice.ravel()[cells] = np.where(mixed, -np.cumsum(mixed), rows.argmax(axis=1))
    mix = np.maximum(rows[mixed], 0)
    return Rules(choice, mix / mix.sum(axis=1, keepdims=True))


def mixture(standard: Standard, members: Sequence[Rules], weights: Sequence[float]) -> Rules:
    """The Markov rules that visit each state and action as often as a draw among the members would.

    Every sum has the same value under both. A product may not.
    """
    first, passes = members[0].choice, standard.readout.passes
    if len(members) == 1:
        return members[0]
    cells = np.flatnonzero(np.logical_or.reduce([(rules.choice != first) | (first < 0) for rules in members]))
    flows = np.zeros((len(cells), standard.sizes.actions))
    for rules, weight in zip(members, weights, strict=True):
        passes.forward(rules)
        visits = passes.masses.reshape(-1, passes.width)[cells, 0]
        flows += (weight * visits)[:, None] * action_probabilities(rules, cells, flows.shape[1])
    unvisited = ~flows.any(axis=1)
    flows[unvisited] = action_probabilities(members[0], cells[unvisited], flows.shape[1])
    return with_rows(first, cells, flows)


def roundings(rules: Rules, most: int) -> list[np.ndarray]:
    """Deterministic choices near some rules: the likeliest actions, and the next likeliest in some places."""
    cells = np.flatnonzero(rules.choice < 0)
    order = np.argsort(-rules.mix[-1 - rules.choice.ravel()[cells]], axis=1, kind="stable")
    corners = [rules.choice.astype(np.int32)]
    if len(cells):
        corners[0].ravel()[cells] = order[:, 0]
        for changed in [slice(None), *range(min(len(cells), most) if len(cells) > 1 else 0)]:
            corners.append(corners[0].copy())
            corners[-1].ravel()[cells[changed]] = order[changed, 1]
    return corners
