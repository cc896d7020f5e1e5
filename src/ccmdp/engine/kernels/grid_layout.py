"""What the sweeps on the grid share: their buffers, and how a place in them is found."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...solvers.bounds.grid import SLOPE, WINDOW, ZERO, Grid
from ..graph import Graph
from .jit import part
from .quads import add, at, load, splat, store, total

LEAST, ROUNDED, WORK = range(3)
"""The places in `Work.result`."""

# A slope is multiplied up again later, so it is cut off only toward lower values, which keeps the bound.
TINY, HUGE, LOST = 1e-100, 1e100, -1e150

STATE_WORK, PAIR_WORK, OUTCOME_WORK, BIT_WORK, POINT_WORK = 20.0, 5.0, 8.0, 2.5, 0.5  # in ns


class Costs(NamedTuple):
    """The Lagrangian for some multipliers, and the mixed actions that stand in for a few states' own."""

    stage: np.ndarray  # (groups, T, pairs)
    final: np.ndarray  # (S, places)
    falling: np.ndarray  # (groups,): whether the value may fall as y grows
    blend_of: np.ndarray  # (T, S): 0, or 1 + a position in `blends`
    blends: np.ndarray  # (blends, actions, actions): each row is a mixed action


class Work(NamedTuple):
    """One thread's buffers. For a bound alone, `values` may hold two epochs, and `q` and `fresh` one."""

    values: np.ndarray  # (T + 1, S, places)
    q: np.ndarray  # (T, pairs, places)
    fresh: np.ndarray  # (T, pairs): whether q was computed
    banned: np.ndarray  # (T, pairs): how many branches rule the pair out
    masses: np.ndarray  # (2, S, places)
    scratch: np.ndarray  # (actions, places)
    rounded: np.ndarray  # (T, S): the last node's policy
    branch: np.ndarray  # (3,): the (t, x, action) to branch on
    result: np.ndarray  # (3,)


@part
def ratio_of(powers: Any, one: int, spacing: float, shift: int, upper: float) -> float:
    """An outcome's factor, times y_0 here, over y_0 in the next state. `one` is the position of power 0."""
    whole = at(powers, one + shift) if 2 * abs(shift) < powers.shape[1] else math.exp(shift * spacing)
    return whole * (1 + upper * (at(powers, one + 1) - 1))


@part
def layout(grid: Grid, g: int) -> tuple[int, int, int, int, int]:
    """A group's first place, copies, points and stride, and the position of its power 0."""
    shape, one = grid.shape, g * grid.powers.shape[1] + grid.powers.shape[1] // 2
    return at(shape, 4 * g), at(shape, 4 * g + 1), at(shape, 4 * g + 2), at(shape, 4 * g + 3), one


@part
def outcomes_of(graph: Graph, t: int, pair: int) -> tuple[int, int, int]:
    """The range of a pair's outcomes in the graph, and where its epoch's begin."""
    origin, place = at(graph.starts, 3 * t + 2), at(graph.starts, 3 * t + 1) + pair
    return origin + at(graph.pair_ptr, place), origin + at(graph.pair_ptr, place + 1), origin


@part
def places_of(grid: Grid, g: int, t: int, origin: int) -> tuple[int, int]:
    """For a group at one epoch: where the graph's outcome 0 would be in `moves`, and state 0 in `base`."""
    table = 3 * ((at(grid.starts, t) - origin) * len(grid.shape) + g)
    return table, (g * grid.base.shape[1] + t) * len(grid.start)


@part
def shift_of(grid: Grid, move: int, bases: int, x: int, target: int) -> int:
    """How many whole points an outcome moves y, from the window of state x to that of its target."""
    windows = at(grid.base, bases + x) - at(grid.base, bases + len(grid.start) + target)
    return windows + int(at(grid.moves, move + 1))


@part
def pairs_of(graph: Graph, t: int, x: int) -> tuple[int, int]:
    place = at(graph.starts, 3 * t) + x
    return at(graph.state_ptr, place), at(graph.state_ptr, place + 1)


@part
def entrance(grid: Grid, g: int) -> int:
    """The place where every product is 1."""
    offset, copies, points, stride, _ = layout(grid, g)
    return offset + (copies - 1) * stride + (WINDOW + points // 2 if points else 0)


@part
def margins(grid: Grid, cells: Any, x: int, fold: bool) -> None:
    """Extend each window's values by four points each way. Or, the reverse, fold masses there back in."""
    for g in range(len(grid.shape)):
        offset, copies, points, stride, one = layout(grid, g)
        for copy in range(copies if points else 0):
            row = x * cells.shape[1] + offset + copy * stride
            first, last, below = row + WINDOW, row + WINDOW + points - 1, load(grid.powers, one - 4)
            beyond = load(grid.powers, one + points) - splat(at(grid.powers, one + points - 1))
            under, over, zero = splat(0.0), splat(0.0), at(cells, row + ZERO)
            if fold:
                lower, higher = load(cells, first - 4), load(cells, last + 1)
                add(cells, row + ZERO, total(lower - lower * below))
                add(cells, first, total(lower * below))
                add(cells, last, total(higher))
                add(cells, row + SLOPE, total(higher * beyond))
            else:
                under = splat(zero) + splat(at(cells, first) - zero) * below
                over = splat(at(cells, last)) + splat(at(cells, row + SLOPE)) * beyond
            store(cells, first - 4, under)
            store(cells, last + 1, over)
