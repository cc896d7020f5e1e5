"""Raising the bound by rounds of the tree and by cutting regions in two, weakest region first."""

from __future__ import annotations

import heapq
import itertools
import math

import numpy as np

from ...model.rules import Rules
from ..bounds.relaxation import Relaxation
from ..incumbent import MANY_CONSTRAINTS, Incumbent, Point
from ..local.descent import descend
from ..local.multistart import LocalSearch
from ..mixing import mixture, roundings
from .merging import Merging
from .range_tree import RangeTree
from .regions import Region, halves
from .root import bound_at_root
from .target import ProofTarget, toward
from .tree import branch_on_actions

_FIRST_ROUND = 2e7  # nominal nanoseconds
_GROWTH = 4.0  # the work of each round, over the last one's
_DESCENT_SHARE, _START_SHARE = 0.2, 0.05  # of the work: for policies that the bound suggests, and new starts
_FIRST_DESCENTS, _BEFORE_NEW_STARTS = 3e7, 5e7  # nominal nanoseconds outside those shares
_MOST_REGION_BYTES, _REGION_OVERHEAD = 3e8, 4000
_MOST_COLUMNS = 2000  # of a region; a larger master program would cost more than the rounds
_LEAST_WORK, _LEAST_SECONDS = 1e8, 0.1  # before these, the pace of the work cannot be measured

# Merging, and after it the ranges, wait until the tree has had the work in which it closes most of the gaps
# that it can. They then share the work evenly with it for a while, and later the higher bound gets more.
_TREE_ALONE, _EVEN_UNTIL, _LEADER_GETS = 2e8, 1e9, 4.0
_PROMISING, _PROMISING_ALONE = 0.5, 1e9  # a tree that has closed this share of the gap is left alone longer

# Rounds can raise a region's bound only up to its best mixture. In terms of the share of the gap that is:
_CUT_BELOW, _GIVE_UP_BELOW = 0.4, 0.01
_SHORT_OF_MIXTURE = 0.25  # a round stops this far short of the mixture, where the tree would be widest

# A round's *stride* is how far it tries to raise the bound.
_STRETCHED_TO_GOAL = 1.3  # a stride that comes this near to the goal is stretched to reach it
_NEAR_THRESHOLD = 0.05  # of the stride; a policy this near to the threshold still cuts the multipliers off
_SHORTER, _SHORTEST = 3, 1e-6  # after a round that ran out of work, and the least share of the gap
_AFFORDED = 0.6  # the share of the work left that one round may plan on
_LAST_ROUND_FROM = _GROWTH**1.7  # with less than this much in hand, two more rounds would not fit
_LEAST_GROWTH, _LEAST_RISE, _LEAST_ROUND = 1.1, 1.2, 1e6  # floors that keep the extrapolation finite
_LEAST_STRETCH, _MOST_STRETCH = 0.1, 2.0

_GREEDY_ROUNDS, _NO_GAIN = 5, 1e-12  # of coordinate descent on a policy that the tree found


class Proof:
    """One attempt. It ends early if it set out to prove infeasibility and finds a feasible policy."""

    def __init__(self, incumbent: Incumbent, local: LocalSearch) -> None:
        self.incumbent, self.local = incumbent, local
        self.run, self.standard = incumbent.run, incumbent.standard
        self.deadline = self.began = self.run.work
        self.descended, self.restarted, self._may_branch = 0.0, local.work, False
        reference = incumbent.best or incumbent.nearest
        assert reference is not None
        assert self.standard.only_products, "a bound on the running product would not hold for this problem"
        self.target = ProofTarget(incumbent, reference)
        self.lagrangian = self.target.lagrangian
        self.relaxation = Relaxation(incumbent, self.lagrangian)
        self.top = Region(-math.inf, self.target.first_multipliers)
        for corner in roundings(
            reference.rules,
            0 if incumbent.large else 2 * min(self.standard.constraint_count, MANY_CONSTRAINTS),
        ):
            self.top.add(incumbent, self.lagrangian, corner)
        self.at_root = self.top.bound, self.top.multipliers
        self.ranges, self._tree_bound = RangeTree(self.target), -math.inf
        self.merging = Merging(self.target, self.relaxation)
        self._next_turn = math.inf  # the work at which they next have a turn

    @property
    def over(self) -> bool:
        """Whether to stop."""
        return self.target.settled or self.run.work > self.deadline

    def bound_root(self, deadline: float) -> None:
        """Find the bound before any branching. A deadline is a count of work."""
        self.deadline = deadline
        self._may_branch = bound_at_root(self.target, self.relaxation, self.top, self._work_left() / 4)
        self.at_root, self._tree_bound = (self.top.bound, self.top.multipliers), self.top.bound

    def close_gap(self, deadline: float) -> None:
        """Go on from the root until the goal is reached, the time is up or nothing more helps."""
        self.deadline, self.began, allowed = deadline, self.run.work, deadline - self.run.work
        self._next_turn = self.run.work + _TREE_ALONE
        if self._may_branch:
            self._branch()
        self.deadline = self.run.work + allowed - self.ranges.work  # the ranges get as much as the tree
        while not self.over and self._tighten():
            self._restart()

    def _branch(self) -> None:
        """Work on the region with the least bound."""
        target, sizes = self.target, self.standard.sizes
        order, closed = itertools.count(), math.inf
        heap = [(self.top.bound, next(order), self.top)]
        most = _MOST_REGION_BYTES / (8 * sizes.horizon * sizes.states + _REGION_OVERHEAD)
        while heap and not self.over:
            region = heapq.heappop(heap)[2]
            after = self._advance(region, may_split=len(heap) < most) if region.bound < target.goal else []
            for part in after:
                heapq.heappush(heap, (part.bound, next(order), part))
            if not after:
                closed = min(closed, region.bound)
            self._tree_bound = min(closed, heap[0][0] if heap else math.inf)
            target.publish(self._tree_bound, "branching")
            if closed < target.goal and heap and heap[0][0] >= closed:
                return  # a region that cannot be raised holds the bound down
            self._restart()
            self._take_turns()

    def _restart(self) -> None:
        """Give the local search its share of the work."""
        share = _DESCENT_SHARE if self.target.infeasibility else _START_SHARE
        due = share * (self.run.work - self.began - _BEFORE_NEW_STARTS)
        if self.local.work - self.restarted < due and not self.over:
            self.local.next()

    def _tighten(self) -> bool:
        """A step of merging or, once that has ended, of the ranges. Says whether there is more to do."""
        bound, multipliers = self.at_root
        return self.merging.step(multipliers, bound) or self.ranges.step(
            multipliers, self._tree_bound, self.relaxation.reaches
        )

    @property
    def _work_aside(self) -> float:
        return self.merging.work + self.ranges.work

    @property
    def _share_aside(self) -> float:
        """The work that merging and the ranges get for each unit that the tree gets."""
        if self._next_turn == math.inf:
            return 0.0
        if self._work_aside < _EVEN_UNTIL:
            return 1.0
        return (
            _LEADER_GETS
            if self.ranges.promising or self.ranges.bound > self._tree_bound
            else 1 / _LEADER_GETS
        )

    def _take_turns(self) -> bool:
        """Give merging or the ranges their share of the work, on top of the tree's. Says whether to stop."""
        at_root = self.at_root[0]
        if (
            self.run.work < self.began + _PROMISING_ALONE
            and self._tree_bound - at_root > _PROMISING * (self.target.goal - at_root)
            and not self._work_aside
        ):
            self._next_turn = max(self._next_turn, self.run.work + 1)
        while self.run.work >= self._next_turn and not self.over:
            before, more = self.run.work, self._tighten()
            spent = self.run.work - before
            self.deadline += spent
            self._next_turn += spent + spent / self._share_aside if more else math.inf
        return self.target.settled

    def _work_left(self) -> float:
        run, seconds = self.run, self.run.seconds_left
        pace = max(run.work, _LEAST_WORK) / max(run.seconds - run.excused, _LEAST_SECONDS)
        timed = math.inf if seconds is None else seconds * pace / (1 + self._share_aside)
        return min(self.deadline - run.work, timed)

    def _advance(self, region: Region, may_split: bool) -> list[Region]:
        """One round of the tree, or a cut in two. Returns what is left to work on."""
        target, table = self.target, region.table()
        mixed, ceiling = target.mix(table)
        if ceiling < target.goal and self._may_descend():
            used = np.flatnonzero(mixed.weights)
            members = [region.rules(region.columns[k].corner) for k in used]
            self._descend(mixture(self.standard, members, mixed.weights[used].tolist()))
        farthest = goal = target.goal
        if self.over or region.bound >= goal:
            return [region]
        if ceiling < goal:
            share = (ceiling - region.bound) / (goal - region.bound)  # of the gap, that rounds can close
            if (
                may_split
                and share <= _CUT_BELOW
                and (parts := halves(self.incumbent, self.lagrangian, region, mixed))
            ):
                return parts
            if share <= _GIVE_UP_BELOW:
                return []
            farthest = ceiling - _SHORT_OF_MIXTURE * min(goal - ceiling, ceiling - region.bound)
        threshold = (
            farthest
            if region.bound + _STRETCHED_TO_GOAL * region.stride >= farthest
            else region.bound + region.stride
        )
        upper = max(target.upper, 2 * goal - region.bound if target.infeasibility else goal)
        level = (threshold + min(ceiling, upper)) / 2
        return self._round(region, toward(self._wanted(region, threshold), mixed, table, level), threshold)

    def _wanted(self, region: Region, threshold: float) -> np.ndarray:
        """The root's best multipliers suit a shallow tree, and the local optimum's suit a deep one."""
        if region is not self.top or self.target.infeasibility or self.incumbent.best is None:
            return region.multipliers
        rates = self.lagrangian.rates(self.incumbent.best.values)
        local = np.append(1.0, (self.incumbent.best.multipliers * rates[0])[1:])
        bound, multipliers = self.at_root
        return multipliers + min(1.0, (threshold - bound) / (self.target.goal - bound)) * (
            local - multipliers
        )

    def _round(self, region: Region, multipliers: np.ndarray, threshold: float) -> list[Region]:
        root = self.relaxation.root(multipliers, region.blends, rounding=True)
        if root is None:
            return []
        allowed = max(_FIRST_ROUND, 4 * _GROWTH * region.work)
        ended = branch_on_actions(
            self.incumbent, root, threshold, min(allowed, self.deadline - self.run.work), self._take_turns
        )
        stride = threshold - region.bound
        if ended.bound > region.bound:
            region.bound, region.multipliers = ended.bound, multipliers
            self.target.support += multipliers
        if ended.policy is not None:
            point = region.add(self.incumbent, self.lagrangian, ended.policy)
            below = multipliers @ region.columns[-1].values < threshold + _NEAR_THRESHOLD * stride
            if below and len(region.columns) < min(_MOST_COLUMNS, _MOST_REGION_BYTES / ended.policy.nbytes):
                self._exploit(region, point, multipliers)
                return [region]
        if ended.bound >= threshold:
            region.stride, region.work = stride * self._stretch(region.work, ended.work), ended.work
            return [region]
        region.stride, region.work = stride / _SHORTER, max(region.work, ended.work / (_SHORTER * _GROWTH))
        return [region] if region.stride >= _SHORTEST * (self.target.goal - region.bound) else []

    def _stretch(self, before: float, work: float) -> float:
        """The next stride over the last, taking the work to grow exponentially with the threshold."""
        affordable = _AFFORDED * self._work_left() / max(work, 1)
        growth = _GROWTH if affordable > _LAST_ROUND_FROM else affordable  # the last round takes what is left
        rise = math.log(max(work / max(before, _LEAST_ROUND), _LEAST_RISE))
        return float(np.clip(math.log(max(growth, _LEAST_GROWTH)) / rise, _LEAST_STRETCH, _MOST_STRETCH))

    def _exploit(self, region: Region, point: Point, multipliers: np.ndarray) -> None:
        """Improve a corner that beat the threshold, and use it as a start."""
        readout, rates = self.standard.readout, self.lagrangian.rates
        prices = multipliers[1:] * (not self.target.infeasibility) / rates(point.values)[0]
        self.incumbent.offer(point, np.append(1.0, prices))
        for _ in range(0 if region.blends else _GREEDY_ROUNDS):
            slopes, before = readout.slopes(point.totals), multipliers @ region.columns[-1].values
            prices = (multipliers * rates(point.values)) @ slopes.coefficients
            rules = readout.passes.greedy(prices, slopes.units)[0]
            self.incumbent.spend(passes=1, calls=15)
            better = region.add(self.incumbent, self.lagrangian, rules.choice)
            if multipliers @ region.columns[-1].values >= before - _NO_GAIN * abs(before):
                region.columns.pop()
                break
            point = better
        if self._may_descend():
            self._descend(point.rules)

    def _may_descend(self) -> bool:
        return (
            self.descended <= _FIRST_DESCENTS + _DESCENT_SHARE * (self.run.work - self.began)
            and not self.over
        )

    def _descend(self, rules: Rules) -> None:
        before, best = self.run.work, self.incumbent.best
        descend(self.incumbent, rules, None if best is None else best.multipliers)
        self.descended += self.run.work - before
