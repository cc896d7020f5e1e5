"""The grid bound for given multipliers, on a grid fitted to the problem."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...engine.kernels.depth_first import DECISION, traverse
from ...engine.kernels.grid_layout import (
    BIT_WORK,
    OUTCOME_WORK,
    POINT_WORK,
    STATUS,
    Costs,
    Grid,
    Workspace,
)
from ...engine.kernels.simd import aligned
from ...engine.tolerances import GRID_ROUNDING, SHARED_COST_ROUNDING
from ..incumbent import Incumbent
from .grid import Group, build_grid, fits_in_integers, grouped, table_bytes
from .lagrangian import Lagrangian

Blends = Mapping[tuple[int, int], np.ndarray]
"""For some (t, x), the mixed actions that stand in for the state's own, one a row."""

_MOST_BYTES = 1.5e9  # for a bound alone
_MOST_TREE_BYTES = 2e8  # for each thread's Q-values
_FIRST_POINTS, _MOST_POINTS = 16, 256  # past that, what is left of the gap is the worth of memory
_COSTLY_PASS = 1e8  # nominal nanoseconds; then the first grid has half the points
_WIDEST = 12.0  # half a window, in logarithms; the mass beyond it is negligible
_WORTH_MOVING = 0.01  # the share of the gap that another width must close
_WIDTHS, _WIDTHS_IF_DOUBLED, _NARROWER = (0.5, 2.0), (1.3, 2.0), 0.7  # the changes of width that are tried
_MOST_FITTED = 8  # grids kept for different sets of products
_SECONDS_OF_WORK = 2e-9  # a nominal nanosecond on a slow machine, to tell if a pass would overrun
_WORTH_DOUBLING = 0.08  # the share of the gap that twice the points must close
_NO_PATH = np.zeros(0, DECISION)


class Root(NamedTuple):
    """The bound with nothing branched on, in the grid's terms: add `offset` to get the Lagrangian's."""

    relaxed: Relaxed
    costs: Costs
    offset: float
    bound: float
    rounded: float  # the Lagrangian of the rounded policy in `relaxed.work`, if it was asked for


class Relaxed:
    """One grid, with its buffers."""

    def __init__(self, incumbent: Incumbent, lagrangian: Lagrangian, groups: Sequence[Group]) -> None:
        self.incumbent, self.lagrangian, self.groups = incumbent, lagrangian, list(groups)
        self.grid: Grid = build_grid(incumbent.standard, groups, lagrangian.centres)
        self.branches = _tree_bytes(incumbent, groups) <= _MOST_TREE_BYTES
        each = sum(
            (OUTCOME_WORK + POINT_WORK * g.points if g.points else BIT_WORK) * 2 ** len(g.bits)
            for g in groups
        )
        self.seconds = (
            _SECONDS_OF_WORK * each * incumbent.standard.sizes.horizon * incumbent.standard.sizes.outcomes
        )
        self._works: list[Workspace] = []
        self.work = self.buffers(0)
        incumbent.spend(calls=30 + 20 * len(self.grid.moves) // incumbent.standard.sizes.outcomes)
        incumbent.run.work += 30.0 * len(self.grid.moves) * len(groups)

    def buffers(self, k: int) -> Workspace:
        """Set number k. The first is the root's."""
        horizon, states, pairs, _, actions = self.incumbent.standard.sizes
        width, kept = sum(group.width for group in self.groups), horizon if self.branches else 1
        while len(self._works) <= k:
            self._works.append(
                Workspace(
                    values=aligned(kept + 1, states, width),
                    q=aligned(kept, pairs, width),
                    computed=np.zeros((kept, pairs), np.bool_),
                    forbidden=np.zeros((horizon, pairs), np.int32),
                    masses=aligned(2, states, width),
                    scratch=aligned(actions, width),
                    rounded=np.zeros((kept, states), np.int32),
                    losses=np.zeros((kept, states)),
                    status=np.frombuffer(
                        aligned(8), STATUS, 1
                    ),  # a cache line that no other thread writes to
                )
            )
        return self._works[k]

    def root(self, multipliers: np.ndarray, blends: Blends, *, rounding: bool = False) -> Root | None:
        """The bound for these multipliers. None if doubles cannot hold it, or it would overrun the time."""
        left = self.incumbent.run.seconds_left
        if left is not None and self.seconds > left + 1:
            return None
        standard, lagrangian = self.incumbent.standard, self.lagrangian
        ends = lagrangian.final_costs(multipliers, self.groups, self.grid)
        if ends is None:
            return None
        stage = lagrangian.stage_costs(multipliers, self.groups)
        blend_of, actions = np.zeros(standard.sizes[:2], np.int32), standard.sizes.actions
        for k, cell in enumerate(blends, start=1):
            blend_of[cell] = k
        simplices = np.array([*blends.values()]).reshape(-1, actions, actions)
        offset = float(multipliers @ lagrangian.constant) - self.margin(multipliers)
        if len(self.groups) > 1:
            offset -= SHARED_COST_ROUNDING * float(np.abs(stage).max(axis=2).sum())
        return self.solve(
            Costs(stage, *ends, blend_of, simplices, self.work.q[:0]), offset, rounding=rounding
        )

    def solve(self, costs: Costs, offset: float, *, rounding: bool) -> Root | None:
        """The bound for some costs, and with `rounding` a Markov policy near it. None after an overflow."""
        work, graph = self.work, self.incumbent.standard.recursion.graph
        threshold = math.inf if rounding and self.branches else -math.inf
        traverse(graph, self.grid, costs, work, work.q[:0], work.rounded, _NO_PATH, 0, 0, threshold, 0.0)
        self.incumbent.spend(calls=40 * len(self.groups))
        self.incumbent.run.work += work.status["work"][0] + 3.0 * costs.stage.size
        bound, rounded = (float(work.status[name][0]) for name in ("least_bound", "policy_value"))
        return Root(self, costs, offset, bound, rounded) if math.isfinite(bound) else None

    def margin(self, multipliers: np.ndarray) -> float:
        """What is taken off a bound for rounding, and for the policies that use the tolerances."""
        standard, magnitudes = self.incumbent.standard, self.lagrangian.magnitudes
        leeway = standard.leeway(multipliers, self.incumbent.scale) if multipliers[0] else 0.0
        return GRID_ROUNDING * standard.rounding * float(multipliers @ magnitudes) + leeway


class Relaxation:
    """Keeps a fitted grid for each set of products that the multipliers bring into play."""

    def __init__(self, incumbent: Incumbent, lagrangian: Lagrangian) -> None:
        self.incumbent, self.lagrangian = incumbent, lagrangian
        self._fitted: dict[tuple[int, ...], Relaxed | None] = {}
        self._known: dict[int, Group] = {}  # the last fit of each general product

    @property
    def reaches(self) -> dict[int, float]:
        """For each general product that has been fitted, half its window in logarithms."""
        return {j: group.reach for j, group in self._known.items()}

    def root(self, multipliers: np.ndarray, blends: Blends, *, rounding: bool = False) -> Root | None:
        """The bound for these multipliers."""
        relaxed = self._for(multipliers)
        return relaxed.root(multipliers, blends, rounding=rounding) if relaxed else None

    def apart(self, multipliers: np.ndarray) -> Relaxed | None:
        """The grid for these multipliers, with buffers of its own."""
        relaxed = self._for(multipliers)
        return self._made(relaxed.groups) if relaxed and relaxed.branches else None

    def _for(self, multipliers: np.ndarray) -> Relaxed | None:
        used = self.lagrangian.products_in(multipliers)
        if used not in self._fitted:
            large = self.incumbent.pass_cost > _COSTLY_PASS
            groups = grouped(self.incumbent.standard.products, used, _FIRST_POINTS // (1 + large))
            for g, group in enumerate(groups):
                if group.general in self._known:
                    groups[g] = self._known[group.general]._replace(bits=group.bits)
            if len(self._fitted) > _MOST_FITTED:
                self._fitted.clear()
            self._fitted[used] = self._made(groups)
        return self._fitted[used]

    def fit(self, multipliers: np.ndarray, root: Root, goal: float, allowed: float) -> Root:
        """Move each window's width, and add points, while that closes enough of the gap to the goal."""
        run, used = self.incumbent.run, self.lagrangian.products_in(multipliers)
        deadline = run.work + allowed

        def attempt(g: int, points: float, reach: float, needed: float) -> bool:
            nonlocal root
            groups, gap = list(root.relaxed.groups), goal - root.bound - root.offset
            groups[g] = groups[g]._replace(
                points=int(groups[g].points * points), reach=groups[g].reach * reach
            )
            if gap <= 0 or run.stopped or run.work > deadline or groups[g].points > _MOST_POINTS:
                return False
            relaxed = self._made(groups) if groups[g].reach <= _WIDEST else None
            trial = (
                relaxed.root(multipliers, {})
                if relaxed and relaxed.branches >= root.relaxed.branches
                else None
            )
            if trial is None or trial.bound + trial.offset - root.bound - root.offset <= needed * gap:
                return False
            root = trial
            return True

        for g, group in enumerate(root.relaxed.groups):
            if group.general is not None:
                for change in _WIDTHS:
                    while attempt(g, 1, change, _WORTH_MOVING):
                        pass
                while any(attempt(g, 2, change, _WORTH_DOUBLING) for change in _WIDTHS_IF_DOUBLED):
                    attempt(g, 1, _NARROWER, _WORTH_MOVING)
                self._known[group.general] = root.relaxed.groups[g]
        self._fitted = {used: root.relaxed}
        return root

    def _made(self, groups: Sequence[Group]) -> Relaxed | None:
        standard = self.incumbent.standard
        horizon, states, pairs, *_ = standard.sizes
        size = table_bytes(standard, groups) + 8.0 * len(groups) * horizon * (pairs + states)
        size += 8.0 * sum(group.width for group in groups) * (pairs + 6 * states)
        if size > _MOST_BYTES or not fits_in_integers(standard.products, groups):
            return None
        return Relaxed(self.incumbent, self.lagrangian, groups)


def _tree_bytes(incumbent: Incumbent, groups: Sequence[Group]) -> float:
    horizon, states, pairs, *_ = incumbent.standard.sizes
    return 8.0 * horizon * (pairs + states) * sum(group.width for group in groups)
