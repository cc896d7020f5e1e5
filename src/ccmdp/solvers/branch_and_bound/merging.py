"""Adding up what branching gains at many states, by merging each two branches into one problem again.

A policy's Lagrangian is the grid's bound plus its *regrets*, which are how far the Q-value of each of its
actions lies above the least. Branching at one (t, x) gives two problems, each with a higher bound and regrets
of its own. Every deterministic Markov policy belongs to one of them, so its Lagrangian is at least the lower
bound plus the lesser regrets. That is one problem like the first, so the gains of states add up.
It is a disjunctive cut (Balas, Annals of Discrete Mathematics 5, 1979) kept in the costs. So n states take
3 n passes where a tree takes 2^n, at the price of what each merger gives away.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ...engine.kernels.grid_layout import HUGE, SLOPE, WINDOW, ZERO
from ...engine.kernels.regrets import Branch, bound_branch, merge_branches
from ...engine.kernels.simd import aligned
from ...engine.kernels.threads import available, together
from ...engine.tolerances import MERGING_ROUNDING
from ..bounds.relaxation import Relaxation, Relaxed, Root
from .target import ProofTarget
from .tree import branch_on_actions

# The incumbent's multipliers suit a bound that comes near its value, and the root's one that stays far off.
_TOWARD_INCUMBENT, _WIDER_AT_MOST = (1.0, 0.5, 0.0), 1.5  # shares of the way, and of the root's gap
_COVERED = 0.98  # the share of the loss in the states that one sweep takes
_WORTH_MERGING = 0.1  # the share of a state's loss that both branches must gain
_WORTH_A_SWEEP = 0.1  # the share of the gap that a sweep must close for another to follow
_TRIAL, _LEAST_YIELD = 12, 0.1  # after so many states, a sweep ends if it has gained less of their loss
_TREE_STRIDES, _LEAST_TREE_WORK = (
    (0.25, 0.5, 0.7, 0.85, 1.0),
    3e7,
)  # shares of what the regrets can still gain
_WORTH_A_THREAD = 4e5  # nominal nanoseconds of a pass


class Merging:
    """One attempt, which is made a step at a time so that it can take turns with another.

    Attributes:
        bound: What it has proved of the objective, in linear form.
        work: What that took.
    """

    def __init__(self, target: ProofTarget, relaxation: Relaxation) -> None:
        self.target, self._relaxation, self.bound, self.work = target, relaxation, -math.inf, 0.0
        self._bounds: Iterator[float] | None = None

    def step(self, multipliers: np.ndarray, bound: float) -> bool:
        """Do a little, and say whether there is more to do. The arguments are what the root has found."""
        run = self.target.incumbent.run
        before, self._bounds = run.work, self._bounds or self._prove(multipliers, bound)
        found = next(self._bounds, None)
        self.work += run.work - before
        if found is not None:
            self.bound = max(self.bound, found)
            self.target.publish(self.bound, "branching")
        return found is not None

    def _prove(self, multipliers: np.ndarray, known: float) -> Iterator[float]:
        target = self.target
        if target.infeasibility or (root := self._root(multipliers, known)) is None:
            return
        regrets = Regrets(target, root)
        while (before := regrets.bound) < target.goal:
            yield from regrets.sweep()
            if regrets.bound - before <= _WORTH_A_SWEEP * (target.goal - before):
                yield from regrets.branch(max(self.work, _LEAST_TREE_WORK))
                return

    def _root(self, multipliers: np.ndarray, known: float) -> Root | None:
        target, root = self.target, None
        for share in _TOWARD_INCUMBENT:
            wanted = multipliers + share * (target.first_multipliers - multipliers)
            relaxed = self._relaxation.apart(wanted)
            root = relaxed.root(wanted, {}) if relaxed else None
            if not root or target.upper - root.bound - root.offset <= _WIDER_AT_MOST * (target.upper - known):
                break
        return root


class Regrets:
    """A problem whose costs are regrets, and which adds up with `bound` to no more than the Lagrangian.

    It takes over the buffers of the root's grid.
    """

    def __init__(self, target: ProofTarget, root: Root) -> None:
        self.target, self.incumbent, self._relaxed = target, target.incumbent, root.relaxed
        self._at_root, self._gained = root.bound + root.offset, 0.0
        self._pruned_at = math.inf  # the least bound of the branches that were left out
        work, grid, mdp = root.relaxed.work, root.relaxed.grid, self.incumbent.standard.mdp
        self._used, regrets = _places_in_use(root.relaxed), aligned(*work.q.shape)
        for t in range(mdp.horizon):
            state = mdp.stage(t).pair_state()
            counts = self._used & grid.reachable[t, state, None]
            np.subtract(
                work.q[t, : len(state)], work.values[t, state], regrets[t, : len(state)], where=counts
            )
        np.nan_to_num(regrets, copy=False, nan=0.0).clip(0, HUGE, out=regrets)
        stage, final, decreasing = (np.zeros_like(it) for it in root.costs[:3])
        self._costs = root.costs._replace(stage=stage, final=final, decreasing=decreasing, by_place=regrets)
        shape = work.values[:-1].shape
        self._branches = [
            Branch(aligned(*shape), np.zeros(shape[:2], np.uint8), aligned(2, *regrets.shape[1:]), aligned(1))
            for _ in range(2)
        ]
        self.incumbent.spend(calls=10 * mdp.horizon + regrets.size / 1000)

    @property
    def bound(self) -> float:
        """No Markov policy's Lagrangian is below this."""
        return min(self._at_root + (1 - MERGING_ROUNDING) * self._gained, self._pruned_at)

    def sweep(self) -> Iterator[float]:
        """Branch and merge at the states that lose most by one action for all, those first."""
        if self._relaxed.solve(self._costs, 0.0, rounding=True) is None:
            return
        losses, before = self._relaxed.work.losses, self._gained
        order = np.argsort(-losses.ravel(), kind="stable")[: np.count_nonzero(losses)]
        covered = np.cumsum(losses.ravel()[order])
        for n, cell in enumerate(order[: np.searchsorted(covered, _COVERED * losses.sum()) + 1]):
            t, x = divmod(int(cell), losses.shape[1])
            self._merge_at(t, x, _WORTH_MERGING * losses[t, x])
            yield self.bound
            if self.bound >= self.target.goal or (
                n >= _TRIAL and self._gained - before < _LEAST_YIELD * covered[n]
            ):
                return

    def branch(self, allowed: float) -> Iterator[float]:
        """Go on by the tree, which finds what several states gain only together."""
        root, run = self._relaxed.solve(self._costs, self.bound, rounding=True), self.incumbent.run
        if root is None:
            return
        room = min(self.target.goal - self.bound, root.rounded)
        for stride in _TREE_STRIDES:
            threshold = self.bound + stride * room
            ended = branch_on_actions(self.incumbent, root, threshold, allowed, lambda: run.stopped)
            yield min(self.bound + (1 - MERGING_ROUNDING) * (ended.bound - self.bound), self._pruned_at)
            if ended.bound < threshold:
                return

    def _merge_at(self, t: int, x: int, least: float) -> None:
        """Branch on "the usual action" against "another", and merge if both gain enough."""
        standard, run, usual = self.incumbent.standard, self.incumbent.run, self._relaxed.work.rounded
        first, end = standard.mdp.stage(t).state_ptr[x : x + 2]
        regrets, is_usual = self._costs.by_place[t, first:end], np.arange(end - first) == usual[t, x]
        sides = is_usual, ~is_usual
        extras, gains = np.array([regrets[side].min(axis=0, initial=HUGE) for side in sides]), np.zeros(2)
        given, branches = (standard.recursion.graph, self._relaxed.grid, self._costs), self._branches
        threads = min(available(), 2) if branches[0].work[0] > _WORTH_A_THREAD else 1

        def bound(thread: int) -> None:
            for b in range(thread, 2, threads):
                gains[b] = bound_branch(*given, branches[b], usual, t, x, extras[b])

        together(bound, threads)
        self.incumbent.spend(calls=12)
        if not np.isfinite(gains).all():
            return
        run.work += float(branches[0].work[0] + branches[1].work[0])
        if not gains.min() > least:
            return
        # The branch that gains more needs only a share of its values, which changes the regrets less.
        shares, kept, high = gains.min() / gains, [0, 1], int(gains.argmax())
        if (reached := self.bound + (1 - MERGING_ROUNDING) * gains[high]) >= self.target.goal:
            self._pruned_at, shares, kept = min(self._pruned_at, reached), np.ones(2), [1 - high] * 2
        works = np.zeros(threads)

        def merge(thread: int) -> None:
            merged = branches[kept[0]], branches[kept[1]], shares
            works[thread] = merge_branches(*given, *merged, np.arange(thread, t, threads), branches[thread].q)

        together(merge, threads)
        for b, side in enumerate(sides):
            regrets[side] = regrets[side] - shares[b] * extras[b] if b in kept else HUGE * self._used
        self._gained, run.work = self._gained + float(gains.min()), run.work + float(works.sum())


def _places_in_use(relaxed: Relaxed) -> np.ndarray:
    """The places that hold a Q-value. The others are padding, or repeat a window's ends."""
    used = np.zeros(relaxed.work.q.shape[2], np.bool_)
    for offset, copies, points, stride in relaxed.grid.groups.tolist():
        own = [ZERO, SLOPE, *range(WINDOW, WINDOW + points)] if points else [ZERO]
        used[np.add.outer(offset + stride * np.arange(copies), own)] = True
    return used
