"""Fewer randomized rules with the same values: at most one for each limit.

Moving flow from one action to another, while later states keep their rules, changes every sum linearly.
Among any K + 1 such moves, some combination changes no limit. Follow it, in the direction that does not
raise the objective, until a flow is 0. This is Carathéodory's argument, run as one forward sweep that
carries K moves along. For products it holds to first order only, so the caller must check the result.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..engine.graph import Graph, epoch
from ..engine.kernels.averages import chance_of
from ..engine.kernels.jit import lean_kernel, part
from ..model.rules import Rules
from ..reductions.standard_form import Standard
from .mixing import chances, with_rows

_NOISE = 1e-11


def purified(standard: Standard, rules: Rules, multipliers: np.ndarray) -> Rules:
    """Rules that randomize in at most K places, and have the same values if the problem has only sums."""
    readout, (_, states, _, _, actions), limits = standard.readout, standard.sizes, standard.constraint_count
    passes, rules = readout.passes, rules.widened()
    totals = passes.forward(rules)
    weights, advantages = passes.gradient(rules, readout.slopes(totals), multipliers)
    cells = np.flatnonzero(rules.choice < 0)
    rules = with_rows(rules.choice, cells, chances(rules, cells, actions))
    cells = np.flatnonzero(rules.choice < 0)
    if not len(cells):
        return rules
    t, x = np.divmod(cells, states)
    first = passes.graph.state_ptr[passes.graph.starts[t, 0] + x]
    pairs = np.minimum(first[:, None] + np.arange(actions), advantages.shape[1] - 1)
    per_flow = weights[t, x] / np.maximum(passes.masses[t, x, 0], 1e-30 * weights[t, x])
    effects = advantages[t[:, None], pairs] * (per_flow[:, None] * (rules.mix > 0))[:, :, None]
    scales = np.maximum(np.abs(effects).max(axis=(0, 1)), 1e-4 * readout.magnitudes(totals) + 1e-300)
    table = np.zeros((limits + 2, 2 * limits + 2 + 3 * (limits + actions)))
    table[: limits + 1, : limits + 1] = np.eye(limits + 1)
    table[1 : limits + 1, limits + 2 : 2 * limits + 2] = np.eye(limits)
    table[0, limits + 2 : 2 * limits + 2] = np.maximum(-readout.values(totals)[1:], 0) / scales[1:]
    basis = np.zeros((2, states, limits + 1))
    basis[t[0] % 2, :, 0] = passes.masses[t[0], :, 0]
    owners = np.full((table.shape[1], 2), -1)
    _eliminate(passes.graph, *rules, effects / scales, t[0], t[-1], basis, table, owners)
    return with_rows(rules.choice, cells, rules.mix)


@lean_kernel
def _eliminate(
    graph: Graph,
    choice: Any,
    mix: Any,
    effects: Any,
    first: int,
    last: int,
    basis: Any,
    table: Any,
    owners: Any,
) -> None:
    """The table's rows are the present point, K moves that each loosen one limit by 1, and a new move.

    Its columns are: coefficients on `basis`, which gives the mass of each state at this epoch; the
    objective; the limits' slacks; and the flows of the rules still in play, whose (rule, action) is in
    `owners`. The last of these two kinds must stay at or above 0.
    """
    kept, states = basis.shape[2], choice.shape[1]
    for t in range(first, last + 1):
        now, ahead = basis[t % 2], basis[1 - t % 2]
        for x in range(states):
            if choice[t, x] < 0:
                _admit(-1 - choice[t, x], now[x], mix, effects, table, owners)
        state_ptr, pair_ptr, next_state, probability = epoch(graph, t)
        for x in range(states):
            for r in range(kept):
                ahead[x, r] = 0.0
        for x in range(states):
            rule = choice[t, x]
            for r in range(kept):
                mass = _mass(table[r], now[x])
                for a in range(max(rule, 0), rule + 1 if rule >= 0 else mix.shape[1]):
                    flow = mass * chance_of(rule, mix, a)
                    for column in range(2 * kept, len(owners) if rule < 0 else 0):
                        if owners[column, 0] == -1 - rule and owners[column, 1] == a:
                            flow = table[r, column]
                    if flow != 0:
                        pair = np.int64(state_ptr[x]) + a
                        for o in range(pair_ptr[pair], pair_ptr[pair + 1]):
                            ahead[next_state[o], r] += flow * probability[o]
        for r in range(kept):
            for k in range(kept):
                table[r, k] = r == k
    for column in range(2 * kept, len(owners)):
        if owners[column, 0] >= 0:
            mix[owners[column, 0], owners[column, 1]] = table[0, column]


@part
def _mass(row: Any, basis: Any) -> float:
    mass = 0.0
    for k in range(len(basis)):
        mass += row[k] * basis[k]
    return mass


@part
def _admit(rule: int, basis: Any, mix: Any, effects: Any, table: Any, owners: Any) -> None:
    """Bring one randomized rule into play, and make one move for each action after its first."""
    kept, free = len(basis), 0
    for column in range(2 * kept, len(owners)):
        free += owners[column, 0] < 0
    if free < mix.shape[1]:
        return
    column = 2 * kept
    for a in range(mix.shape[1]):
        if mix[rule, a] > 0:
            while owners[column, 0] >= 0:
                column += 1
            owners[column, 0], owners[column, 1] = rule, a
            for r in range(kept):
                table[r, column] = _mass(table[r], basis) * mix[rule, a]
    source = -1
    for column in range(2 * kept, len(owners)):
        if owners[column, 0] == rule:
            if source >= 0:
                _move(
                    source, column, effects[rule, owners[source, 1]], effects[rule, owners[column, 1]], table
                )
            if source < 0 or table[0, column] > table[0, source]:
                source = column
    _retire(kept, mix, table, owners)


@part
def _move(source: int, target: int, given_up: Any, taken: Any, table: Any) -> None:
    kept, width = len(table) - 1, table.shape[1]
    new, size = table[kept], 0.0
    for column in range(width):
        new[column] = 0.0
    new[source], new[target], new[kept] = -1.0, 1.0, taken[0] - given_up[0]
    for r in range(1, kept):
        for column in range(width):
            new[column] -= (taken[r] - given_up[r]) * table[r, column]
    for column in range(2 * kept, width):
        size = max(size, abs(new[column]))
    up, down, blocks_up, blocks_down = np.inf, np.inf, -1, -1
    for column in range(kept + 1, width):
        if abs(new[column]) > _NOISE * size:
            length = max(table[0, column], 0.0) / abs(new[column])
            if new[column] < 0 and length <= up:
                up, blocks_up = length, column
            if new[column] > 0 and length <= down:
                down, blocks_down = length, column
    # Where the objective does not care, stop at a flow and not at a limit: that leaves one rule fewer.
    forward = new[kept] < 0 if abs(new[kept]) > _NOISE * size else blocks_up >= 2 * kept
    blocks = blocks_up if forward else blocks_down
    if blocks >= 0:
        for r in range(kept):
            share = table[r, blocks] / new[blocks]
            for column in range(width):
                table[r, column] -= share * new[column]
            table[r, blocks] = 0.0


@part
def _retire(kept: int, mix: Any, table: Any, owners: Any) -> None:
    """Drop the flows that are 0 for good, and then the rules that have one action left."""
    for column in range(2 * kept, len(owners)):
        alive = False
        for r in range(kept):
            alive |= table[r, column] != 0
        if owners[column, 0] >= 0 and not alive:
            mix[owners[column, 0], owners[column, 1]] = 0.0
            owners[column, 0] = -1
    for column in range(2 * kept, len(owners)):
        siblings = 0
        for other in range(2 * kept, len(owners)):
            siblings += owners[other, 0] == owners[column, 0]
        if owners[column, 0] >= 0 and siblings == 1:
            mix[owners[column, 0], owners[column, 1]] = 1.0
            owners[column, 0] = -1
            for r in range(kept):
                table[r, column] = 0.0
