"""The records of the passes on the grid, and how a place in their buffers is found.

`solvers/bounds/grid.py` says what the grid is. Each state has one vector of *places*, in which the groups lie
end to end. A group has one *copy* of its grid for each setting of its indicators' bits. A copy holds:

    ZERO      the value at y = 0
    SLOPE     the slope at y = ∞, times the window's first point y_0
              two unused places, and one quad of points below the window
    WINDOW    the values at the window's points, and then one quad of points above it

A group of indicators alone has no window, so each copy is the one place ZERO.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .graph import Graph
from .jit import inlined
from .simd import add, at, load, splat, store, total

ZERO, SLOPE, WINDOW = 0, 1, 8
PLACES_BESIDE_WINDOW = WINDOW + 4

# A slope is multiplied up again later, so it is cut off only toward lower values, which keeps the bound.
# One that falls below LOWEST_SLOPE could overflow, and then there is no bound.
TINY, HUGE, LOWEST_SLOPE = 1e-100, 1e100, -1e150

# Nominal nanoseconds for a state, a pair, an outcome with a window and without one, and a point.
STATE_WORK, PAIR_WORK, OUTCOME_WORK, BIT_WORK, POINT_WORK = 20.0, 5.0, 8.0, 2.5, 0.5

GROUP_LAYOUT = np.dtype(
    [
        ("offset", np.int64),  # the group's first place
        ("copies", np.int64),
        ("points", np.int64),  # in the window
        ("stride", np.int64),  # the places in one copy
    ],
    align=True,
)

MOVE = np.dtype(
    [
        ("kept_bits", np.int64),  # the indicators whose factor is 1
        ("shift", np.int64),  # the whole points by which the general factor moves y
        ("upper_share", np.float64),  # the chord's weight on the next point up, or ZERO_FACTOR
    ],
    align=True,
)
"""What one outcome does to one group's running products."""

ZERO_FACTOR = -1.0

STATUS = np.dtype(
    [
        ("least_bound", np.float64),  # of the nodes that were closed
        ("policy_value", np.float64),  # the Lagrangian of `Workspace.rounded`, if it is below the threshold
        ("work", np.float64),
        ("branch_epoch", np.int64),  # where rounding cost most, and the action that it took there
        ("branch_state", np.int64),
        ("branch_action", np.int64),
    ],
    align=True,
)
"""What the passes on the grid report."""


class Grid(NamedTuple):
    """What the kernels need to know of the groups."""

    groups: np.ndarray  # (groups,) of GROUP_LAYOUT
    spacing: np.ndarray  # (groups,): between the logarithms of neighbouring points
    powers: np.ndarray  # (groups, 2 n): exp(j · spacing) for j from -n
    base: np.ndarray  # (groups, T + 1, S): log y_0, in units of the spacing
    moves: np.ndarray  # (outcomes, groups) of MOVE
    starts: np.ndarray  # (T,): where each epoch begins in `moves`
    reachable: np.ndarray  # (T + 1, S)
    start: np.ndarray  # (S,): the probability of starting in each state


class Costs(NamedTuple):
    """The Lagrangian for some multipliers, and the region of policies over which it is minimized.

    In a region, a few rules must lie in a smaller simplex, whose vertices stand in for the state's actions.
    """

    stage: np.ndarray  # (groups, T, pairs)
    final: np.ndarray  # (S, places)
    decreasing: np.ndarray  # (groups,): whether the value may fall as y grows
    simplex_of: np.ndarray  # (T, S): 0 for a free rule, or 1 + a position in `simplices`
    simplices: np.ndarray  # (restricted rules, vertices, actions)
    by_place: np.ndarray  # empty, or (T, pairs, places) of further costs where no rule is restricted


class Workspace(NamedTuple):
    """One thread's buffers. For a bound alone, `values` may hold two epochs, and `q` and `computed` one."""

    values: np.ndarray  # (T + 1, S, places)
    q: np.ndarray  # (T, pairs, places)
    computed: np.ndarray  # (T, pairs): whether q is up to date and the pair is allowed
    forbidden: np.ndarray  # (T, pairs): how many branching decisions rule the pair out
    masses: np.ndarray  # (2, S, places)
    scratch: np.ndarray  # (actions, places)
    rounded: np.ndarray  # (T, S): the Markov policy that the last node was rounded to
    losses: np.ndarray  # (T, S): what that cost in each state
    status: np.ndarray  # (1,) of STATUS


@inlined
def ratio_of(powers: Any, one: int, spacing: float, shift: int, upper_share: float) -> float:
    """An outcome's factor, times y_0 here, over y_0 in the next state. `one` is the position of power 0."""
    whole = at(powers, one + shift) if 2 * abs(shift) < powers.shape[1] else math.exp(shift * spacing)
    return whole * (1 + upper_share * (at(powers, one + 1) - 1))


@inlined
def layout(grid: Grid, g: int) -> tuple[int, int, int, int, int]:
    """A group's offset, copies, points and stride, and the position of its power 0 in `powers`."""
    group, one = at(grid.groups, g), g * grid.powers.shape[1] + grid.powers.shape[1] // 2
    return group.offset, group.copies, group.points, group.stride, one


@inlined
def outcomes_of(graph: Graph, t: int, pair: int) -> tuple[int, int, int]:
    """The range of a pair's outcomes in the graph, and where its epoch's outcomes begin."""
    starts = at(graph.starts, t)
    origin, place = starts.outcome, starts.pair + pair
    return origin + at(graph.pair_ptr, place), origin + at(graph.pair_ptr, place + 1), origin


@inlined
def origins_of(grid: Grid, g: int, t: int, origin: int) -> tuple[int, int]:
    """For a group at one epoch: where the graph's outcome 0 would be in `moves`, and state 0 in `base`."""
    return (at(grid.starts, t) - origin) * len(grid.groups) + g, (g * grid.base.shape[1] + t) * len(
        grid.start
    )


@inlined
def shift_of(grid: Grid, move: Any, bases: int, x: int, target: int) -> int:
    """How many whole points an outcome moves y, from the window of state x to that of its target."""
    return at(grid.base, bases + x) - at(grid.base, bases + len(grid.start) + target) + move.shift


@inlined
def pairs_of(graph: Graph, t: int, x: int) -> tuple[int, int]:
    """The range of a state's pairs within its epoch."""
    place = at(graph.starts, t).state + x
    return at(graph.state_ptr, place), at(graph.state_ptr, place + 1)


@inlined
def initial_place(grid: Grid, g: int) -> int:
    """The place where every product of a group is 1, as it is at the start."""
    offset, copies, points, stride, _ = layout(grid, g)
    return offset + (copies - 1) * stride + (WINDOW + points // 2 if points else 0)


@inlined
def extend_windows(grid: Grid, values: Any, x: int) -> None:
    """Fill in the quad on each side of a state's windows: by the chord to y = 0, and by the last slope."""
    for g in range(len(grid.groups)):
        offset, copies, points, stride, one = layout(grid, g)
        for copy in range(copies if points else 0):
            row = x * values.shape[1] + offset + copy * stride
            first, last, below = row + WINDOW, row + WINDOW + points - 1, load(grid.powers, one - 4)
            beyond = load(grid.powers, one + points) - splat(at(grid.powers, one + points - 1))
            zero = at(values, row + ZERO)
            under = splat(zero) + splat(at(values, first) - zero) * below
            over = splat(at(values, last)) + splat(at(values, row + SLOPE)) * beyond
            store(values, first - 4, under)
            store(values, last + 1, over)


@inlined
def fold_windows(grid: Grid, masses: Any, x: int) -> None:
    """The transpose of `extend_windows`: move the masses beside a state's windows back in."""
    for g in range(len(grid.groups)):
        offset, copies, points, stride, one = layout(grid, g)
        for copy in range(copies if points else 0):
            row = x * masses.shape[1] + offset + copy * stride
            first, last, below = row + WINDOW, row + WINDOW + points - 1, load(grid.powers, one - 4)
            beyond = load(grid.powers, one + points) - splat(at(grid.powers, one + points - 1))
            under, over = load(masses, first - 4), load(masses, last + 1)
            add(masses, row + ZERO, total(under - under * below))
            add(masses, first, total(under * below))
            add(masses, last, total(over))
            add(masses, row + SLOPE, total(over * beyond))
            store(masses, first - 4, splat(0.0))
            store(masses, last + 1, splat(0.0))
