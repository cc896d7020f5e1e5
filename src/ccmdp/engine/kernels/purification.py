"""The pivoting of purification, as one forward pass. `solvers/purify.py` states the method.

It works on a tableau like that of the simplex method. With K constraints, and n = K + 1:

    row 0          the present policy
    rows 1 … K     moves, each of which loosens one constraint by 1 and leaves the others alone
    row n          the move that is being tried

    columns 0 … K        coefficients on `basis`, which gives each state's probability at this epoch
    column n             the objective
    columns n + 1 … n + K    the constraints' slacks, which must stay at or above 0
    columns from 2 n     the flows of the randomized rules that are still in play, which must too
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .averages import action_probability
from .graph import Graph, epoch
from .jit import inlined, kernel

FLOW_OWNER = np.dtype([("rule", np.int64), ("action", np.int64)], align=True)
"""The row of `mix`, and the action, whose flow a column of the tableau holds."""

FREE = -1
"""The rule of a column that is not in use."""

_PIVOT_TOLERANCE = 1e-11  # an entry that is this share of a move's largest flow is rounding


@kernel
def eliminate(
    graph: Graph,
    choice: Any,
    mix: Any,
    effects: Any,
    first: int,
    last: int,
    basis: Any,
    tableau: Any,
    owners: Any,
) -> None:
    """Purify the rules from epoch `first` to `last`, and leave each one's flows, not normalized, in `mix`.

    `effects[rule, a]` is what a unit of flow through action a adds to each criterion.
    """
    criteria, states = basis.shape[2], choice.shape[1]
    for t in range(first, last + 1):
        now, ahead = basis[t % 2], basis[1 - t % 2]
        for x in range(states):
            if choice[t, x] < 0:
                _admit(-1 - choice[t, x], now[x], mix, effects, tableau, owners)
        state_ptr, pair_ptr, next_state, probability = epoch(graph, t)
        for x in range(states):
            for row in range(criteria):
                ahead[x, row] = 0.0
        for x in range(states):
            rule = choice[t, x]
            for row in range(criteria):
                mass = _mass(tableau[row], now[x])
                for a in range(max(rule, 0), rule + 1 if rule >= 0 else mix.shape[1]):
                    flow = mass * action_probability(rule, mix, a)
                    for column in range(2 * criteria, len(owners) if rule < 0 else 0):
                        if owners[column].rule == -1 - rule and owners[column].action == a:
                            flow = tableau[row, column]
                    if flow != 0:
                        pair = np.int64(state_ptr[x]) + a
                        for o in range(pair_ptr[pair], pair_ptr[pair + 1]):
                            ahead[next_state[o], row] += flow * probability[o]
        for row in range(criteria):
            for k in range(criteria):
                tableau[row, k] = row == k
    for column in range(2 * criteria, len(owners)):
        if owners[column].rule != FREE:
            mix[owners[column].rule, owners[column].action] = tableau[0, column]


@inlined
def _mass(row: Any, basis: Any) -> float:
    """A state's probability under one row of the tableau."""
    mass = 0.0
    for k in range(len(basis)):
        mass += row[k] * basis[k]
    return mass


@inlined
def _admit(rule: int, basis: Any, mix: Any, effects: Any, tableau: Any, owners: Any) -> None:
    """Bring one randomized rule into play, and pivot once for each action after its first."""
    criteria, free = len(basis), 0
    first_flow = 2 * criteria
    for column in range(first_flow, len(owners)):
        free += owners[column].rule == FREE
    if free < mix.shape[1]:
        return
    column = first_flow
    for a in range(mix.shape[1]):
        if mix[rule, a] > 0:
            while owners[column].rule != FREE:
                column += 1
            owners[column].rule, owners[column].action = rule, a
            for row in range(criteria):
                tableau[row, column] = _mass(tableau[row], basis) * mix[rule, a]
    source = -1
    for column in range(first_flow, len(owners)):
        if owners[column].rule == rule:
            if source >= 0:
                given_up, taken = effects[rule, owners[source].action], effects[rule, owners[column].action]
                _pivot(source, column, given_up, taken, tableau)
            if source < 0 or tableau[0, column] > tableau[0, source]:
                source = column
    _retire(criteria, mix, tableau, owners)


@inlined
def _pivot(source: int, target: int, given_up: Any, taken: Any, tableau: Any) -> None:
    """Move flow between two columns, offset so that no constraint changes, until a flow or a slack is 0."""
    criteria, width = len(tableau) - 1, tableau.shape[1]
    move, objective, first_flow, size = tableau[criteria], criteria, 2 * criteria, 0.0
    for column in range(width):
        move[column] = 0.0
    move[source], move[target], move[objective] = -1.0, 1.0, taken[0] - given_up[0]
    for row in range(1, criteria):
        for column in range(width):
            move[column] -= (taken[row] - given_up[row]) * tableau[row, column]
    for column in range(first_flow, width):
        size = max(size, abs(move[column]))
    # The ratio test, in both directions.
    up, down, blocks_up, blocks_down = np.inf, np.inf, -1, -1
    for column in range(objective + 1, width):
        if abs(move[column]) > _PIVOT_TOLERANCE * size:
            length = max(tableau[0, column], 0.0) / abs(move[column])
            if move[column] < 0 and length <= up:
                up, blocks_up = length, column
            if move[column] > 0 and length <= down:
                down, blocks_down = length, column
    # Where the objective does not care, stop at a flow and not at a slack: that leaves one rule fewer.
    matters = abs(move[objective]) > _PIVOT_TOLERANCE * size
    forward = move[objective] < 0 if matters else blocks_up >= first_flow
    blocking = blocks_up if forward else blocks_down
    if blocking >= 0:
        for row in range(criteria):
            share = tableau[row, blocking] / move[blocking]
            for column in range(width):
                tableau[row, column] -= share * move[column]
            tableau[row, blocking] = 0.0


@inlined
def _retire(criteria: int, mix: Any, tableau: Any, owners: Any) -> None:
    """Drop the flows that are 0 for good, and then the rules that have one action left."""
    first_flow = 2 * criteria
    for column in range(first_flow, len(owners)):
        owner, alive = owners[column], False
        for row in range(criteria):
            alive |= tableau[row, column] != 0
        if owner.rule != FREE and not alive:
            mix[owner.rule, owner.action], owner.rule = 0.0, FREE
    for column in range(first_flow, len(owners)):
        owner, actions_left = owners[column], 0
        for other in range(first_flow, len(owners)):
            actions_left += owners[other].rule == owner.rule
        if owner.rule != FREE and actions_left == 1:
            mix[owner.rule, owner.action], owner.rule = 1.0, FREE
            for row in range(criteria):
                tableau[row, column] = 0.0
