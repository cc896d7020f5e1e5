"""Raising the bound by bound tightening, and by branching on the ranges where that stalls.

The lower the cutoff, the fewer policies the ranges must hold, and the sooner they close in. So each round
sets a cutoff between the bound and the incumbent, and goes depth first until no policy is left below it.
Once the cutoffs lie close together, each round would repeat the last one's tree. So most of the work then
goes to one *dive*, whose cutoff is the goal, and which is never given up.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from itertools import chain

import numpy as np

from ...engine.tolerances import CHORD_ROUNDING
from ..bounds.ranges import Ranges, can_hold
from .target import ProofTarget
from .tightening import Node

_FIRST_SHARE, _LAST_SHARE = 0.5, 0.999  # of the gap, that a round tries to leave; more is not worth a round
_ALLOWED = 3.0  # times all the work before it, after which a round is given up
# The next round's share is this one's to a power, which depends on its work over all the work before it.
_POWERS, _POWER_IF_GIVEN_UP = ((0.3, 1.5), (1.0, 1.0), (math.inf, 0.7)), 0.5
# The dive begins once the gap left is within a share of the root's, and within a multiple of that allowed.
_NEAR_OF_ROOT, _NEAR_OF_ALLOWED = 0.3, 50.0
_DIVE_GETS = 12.0  # times the rest of the work
_NEW_GOAL = 0.02  # the share of the gap by which the goal must fall for the root to be tightened again
_MOST_BYTES = 5e8  # in the nodes that wait
_MARGINS = 100  # a gap of fewer of the chords' margins for rounding than this is not worth trying


class RangeTree:
    """One attempt, which is made a step at a time so that it can take turns with another.

    Attributes:
        bound: What it has proved of the objective, in linear form.
        work: What that took.
        promising: Whether tightening alone is still raising the bound, or the dive has its turn.
    """

    def __init__(self, target: ProofTarget) -> None:
        self.target, self.bound, self.work, self.promising = target, -math.inf, 0.0, True
        self._rival = -math.inf  # the bound of the tree on the actions
        self._steps: Iterator[None] | None = None

    def step(self, multipliers: np.ndarray, bound: float, reaches: Mapping[int, float]) -> bool:
        """Do a little, and say whether there is more to do. The arguments are what the grid has found."""
        run, self._rival = self.target.incumbent.run, bound
        before, self._steps = run.work, self._steps or self._prove(multipliers, bound, reaches)
        more = next(self._steps, False) is None
        self.target.incumbent.spend(calls=5)
        self.work += run.work - before
        self.target.publish(self.bound, "branching")
        return more

    def _prove(self, multipliers: np.ndarray, known: float, reaches: Mapping[int, float]) -> Iterator[None]:
        target, incumbent = self.target, self.target.incumbent
        standard, multipliers = (
            incumbent.standard,
            np.where(target.first_multipliers > 0, target.first_multipliers, multipliers),
        )
        used, size = target.lagrangian.products_in(multipliers), multipliers @ target.lagrangian.magnitudes
        margin = _MARGINS * CHORD_ROUNDING * standard.rounding * standard.sizes.horizon * size
        if target.infeasibility or incumbent.best is None or target.upper - known < margin:
            return
        if not can_hold(standard, used):
            return
        ranges = Ranges(incumbent, target.lagrangian, used, reaches)
        root, share = Node(ranges, multipliers, incumbent.best.rules, target.goal), _FIRST_SHARE
        yield from self._tighten([root])
        dive, dived = list[Node](), 0.0
        while margin < target.upper - self.bound < math.inf and not root.closed and share < _LAST_SHARE:
            if root.cutoff - target.goal > _NEW_GOAL * (root.cutoff - self.bound):
                root.cutoff = target.goal
                yield from self._tighten([root])
            if self._is_near(root) and (due := _DIVE_GETS * (self.work - dived) - dived) > 0:
                self.promising, before, dive = True, self.work, dive or [root.copy()]
                yield from self._round(dive, root.cutoff, due)
                dived += self.work - before
                if not dive:
                    return
            self.promising, before, stack = False, self.work, [root.copy()]
            cutoff = min(root.cutoff, target.goal, target.upper - share * (target.upper - self.bound))
            yield from self._round(stack, cutoff, _ALLOWED * (before - dived))
            spent = (self.work - before) / max(before - dived, 1)
            share **= _POWER_IF_GIVEN_UP if stack else next(power for most, power in _POWERS if spent < most)
            if not stack and cutoff >= min(root.cutoff, target.goal):
                return

    def _is_near(self, root: Node) -> bool:
        """Whether the ranges lead, and are near enough to the goal for the dive."""
        upper = self.target.upper
        near = min(_NEAR_OF_ROOT * (upper - root.bound), _NEAR_OF_ALLOWED * (upper - self.target.goal))
        return upper - self.bound <= near and self.bound > self._rival

    def _round(self, stack: list[Node], cutoff: float, allowed: float) -> Iterator[None]:
        """Go depth first until the stack is empty, or the work or the memory allowed is used up."""
        deadline = self.work + allowed
        while stack and self.work <= deadline and len(stack) * stack[-1].nbytes < _MOST_BYTES:
            for node in stack:  # all of them, since the bound rests on the cutoffs of the closed ones too
                node.cutoff = min(node.cutoff, cutoff, self.target.goal)
            yield from self._tighten(stack)
            parts = [] if stack[-1].closed else stack[-1].halves()
            if not (parts or stack[-1].closed):
                return
            stack[-1:] = sorted(parts, key=lambda part: -part.bound)

    def _tighten(self, stack: list[Node]) -> Iterator[None]:
        """Tighten the last of the nodes that are left of a round."""
        for _ in chain(stack[-1].tighten(), [None]):
            self.bound = max(self.bound, min(stack[-1].cutoff, *(node.bound for node in stack)))
            yield
