"""Raising the bound to the best policy's value, or to a proof that no policy meets the limits.

With no feasible policy at hand, the objective is left out, and the quantity bounded is the worst limit's
excess. Otherwise the two proofs are the same.
"""

from __future__ import annotations

import heapq
import itertools
import math

import numpy as np

from ..model.rules import Rules, pure_rules
from .lagrangian import Lagrangian
from .local import LocalSearch, descend
from .master import Master, Mixture
from .mixing import mixture
from .regions import Region, halves
from .relaxation import Relaxation
from .search import Point, Search
from .tree import search_tree

_FIRST_ROUND = 2e7  # nominal nanoseconds
_GROWTH = 4.0  # the work of each round, over the last one's
_DESCENT_SHARE, _START_SHARE = 0.2, 0.05  # of the work: for policies that the bound suggests, and new starts
_MOST_CUTS = 40
_MOST_REGION_BYTES = 3e8


class Proof:
    """One attempt. It ends early if it set out to prove infeasibility and finds a feasible policy."""

    def __init__(self, search: Search, local: LocalSearch, deadline: float) -> None:
        self.search, self.local, self.run, self.standard = search, local, search.run, search.standard
        self.deadline, self.began, self.descended, self.restarted = deadline, search.run.work, 0.0, local.work
        reference = search.best or search.nearest
        assert reference is not None
        self.refuting = search.best is None
        self.lagrangian = Lagrangian(self.standard, reference.rules)
        self.relaxation, self.master = Relaxation(search, self.lagrangian), Master(self.standard.tolerances)
        sizes = np.maximum(np.abs(self.lagrangian.linear(reference.values)), 1e6 * self.standard.tolerances)
        self.scales = np.where(sizes > 0, np.maximum(sizes, 1e-6 * self.lagrangian.magnitudes), 1.0)[1:]
        self.top = Region(-math.inf, self._normalized(reference.multipliers))
        self.support = np.zeros(len(sizes))  # the multipliers that the proof rests on, added up
        for corner in _roundings(reference.rules, 2 * self.standard.limits):
            self.top.add(search, self.lagrangian, corner)

    @property
    def goal(self) -> float:
        """The bound to reach, in linear form."""
        if not self.refuting:
            return self.lagrangian.linear_objective(self.search.target)
        units = np.eye(len(self.support))[1:] / self.scales[:, None]
        return 1e-11 + 1.01 * max(self.search.margin(unit, self.lagrangian.magnitudes) for unit in units)

    @property
    def over(self) -> bool:
        """Whether to stop."""
        changed = self.refuting and self.search.best is not None
        return changed or self.search.finished or self.run.stopped or self.run.work > self.deadline

    def prove(self) -> None:
        """Work on the region with the least bound, until it reaches the goal or the time is up."""
        if not self._bound_at_root():
            return
        order, closed = itertools.count(), math.inf
        heap = [(self.top.bound, next(order), self.top)]
        most = _MOST_REGION_BYTES / (8 * self.standard.sizes.horizon * self.standard.sizes.states + 4000)
        while heap and not self.over:
            region = heapq.heappop(heap)[2]
            after = self._advance(region, may_split=len(heap) < most) if region.bound < self.goal else []
            for part in after:
                heapq.heappush(heap, (part.bound, next(order), part))
            if not after:
                closed = min(closed, region.bound)
            self._publish(min(closed, heap[0][0] if heap else math.inf), "branching")
            if closed < self.goal and heap and heap[0][0] >= closed:
                return  # a region that cannot be raised holds the bound down
            share = _DESCENT_SHARE if self.refuting else _START_SHARE
            if (
                self.local.work - self.restarted < share * (self.run.work - self.began - 5e7)
                and not self.over
            ):
                self.local.next()

    def _publish(self, bound: float, phase: str) -> None:
        if not self.refuting:
            noise = 1e-12 * float(self.top.multipliers @ self.lagrangian.magnitudes)
            reached = self.search.target if bound >= self.goal else -math.inf
            self.search.raise_bound(
                max(self.lagrangian.standard_objective(bound), reached), noise, self.lagrangian.magnitudes
            )
        elif bound >= self.goal and self.search.best is None:
            self.search.refutation = self.support
        self.search.report(phase)

    def _normalized(self, multipliers: np.ndarray) -> np.ndarray:
        if not self.refuting:
            return multipliers
        weights = multipliers[1:] if multipliers[1:].any() else 1 / self.scales
        return np.append(0.0, weights / (weights @ self.scales))

    def _mix(self, table: np.ndarray) -> tuple[Mixture, float]:
        """The best mixture of some columns, and the ceiling that it puts on the bound."""
        self.search.spend(calls=120)
        mixed = self.master.nearest(table, self.scales) if self.refuting else self.master.best(table)
        return mixed, mixed.value if self.refuting or mixed.feasible else math.inf

    def _bound_at_root(self) -> bool:
        """Fit the grid, and optimize its multipliers by cutting planes. Says if branching can follow."""
        top, multipliers = self.top, self.top.multipliers
        self.search.report("bounding")
        root = self.relaxation.root(multipliers, {})
        if root is None:
            return False
        cuts = [column.values for column in top.columns]
        allowed = min(self.deadline - self.run.work, self._work_left()) / 4
        root = self.relaxation.fit(multipliers, root, self.goal, allowed)
        self.preferred, deadline = multipliers, self.run.work + allowed
        for _ in range(_MOST_CUTS):
            bound = root.bound + root.offset
            if bound > top.bound:
                top.bound, top.multipliers = bound, multipliers
                self.support = multipliers.copy()
                self._publish(bound, "bounding")
            if self.over or self.run.work > deadline or not self.standard.limits:
                break
            cuts.append(self._cut(multipliers, bound))
            mixed, ceiling = self._mix(np.array(cuts))
            ceiling = min(ceiling, self._upper())
            if ceiling - top.bound < 0.03 * (self.goal - top.bound):
                break
            multipliers = _toward(
                top.multipliers, mixed, np.array(cuts), top.bound + 0.6 * (ceiling - top.bound)
            )
            trial = self.relaxation.root(multipliers, {})
            if trial is None:
                break
            root = trial
        self.at_root = top.bound, top.multipliers
        return root.relaxed.branches

    def _cut(self, multipliers: np.ndarray, bound: float) -> np.ndarray:
        """The relaxed policy's rows, from how the bound moves with each multiplier."""
        values, magnitudes = np.zeros(len(multipliers)), self.lagrangian.magnitudes
        for i in range(1, len(values)):
            nudged = multipliers.copy()
            nudged[i] += 1e-7 * (multipliers @ magnitudes + 1e-30) / max(magnitudes[i], self.scales[i - 1])
            root = (
                self.relaxation.root(nudged, {})
                if multipliers[i] > 0 or self.search.sweep_cost < 1e6
                else None
            )
            values[i] = (
                0 if root is None else (root.bound + root.offset - bound) / (nudged[i] - multipliers[i])
            )
        values[0] = 0 if self.refuting else bound - multipliers @ values
        return values

    def _upper(self) -> float:
        """What the bounded quantity is at the best policy known."""
        if not self.refuting or self.search.nearest is None:
            return self.lagrangian.linear_objective(self.search.value)
        return float((self.lagrangian.linear(self.search.nearest.values)[1:] / self.scales).max())

    def _work_left(self) -> float:
        seconds = self.run.seconds_left
        if seconds is None:
            return self.deadline - self.run.work
        return min(
            self.deadline - self.run.work,
            seconds * max(self.run.work, 1e8) / max(self.run.seconds - self.run.compiling, 0.1),
        )

    def _advance(self, region: Region, may_split: bool) -> list[Region]:
        """One round of the tree, or a cut in two. Returns what is left to work on."""
        table = region.table()
        mixed, ceiling = self._mix(table)
        if ceiling < self.goal and self._may_descend():
            used = np.flatnonzero(mixed.weights)
            members = [region.rules(region.columns[k].corner) for k in used]
            self._descend(mixture(self.standard, members, mixed.weights[used].tolist()), region)
        aim = goal = self.goal
        if self.over or region.bound >= goal:
            return [region]
        if ceiling < goal:
            if may_split and ceiling - region.bound <= 0.4 * (goal - region.bound):
                parts = halves(self.search, self.lagrangian, region, mixed)
                if parts:
                    return parts
            if ceiling - region.bound <= 0.01 * (goal - region.bound):
                return []
            aim = ceiling - 0.25 * min(goal - ceiling, ceiling - region.bound)
        threshold = aim if region.bound + 1.3 * region.stride >= aim else region.bound + region.stride
        level = threshold + 0.5 * (
            min(ceiling, max(self._upper(), 2 * goal - region.bound if self.refuting else goal)) - threshold
        )
        multipliers = _toward(self._wanted(region, threshold), mixed, table, level)
        return self._round(region, multipliers, threshold)

    def _wanted(self, region: Region, threshold: float) -> np.ndarray:
        """The root's best multipliers suit a shallow tree, and the local optimum's suit a deep one."""
        if region is not self.top or self.refuting or self.search.best is None:
            return region.multipliers
        rates = self.lagrangian.rates(self.search.best.values)
        local = np.append(1.0, (self.search.best.multipliers * rates[0])[1:])
        bound, multipliers = self.at_root
        return multipliers + min(1.0, (threshold - bound) / (self.goal - bound)) * (local - multipliers)

    def _round(self, region: Region, multipliers: np.ndarray, threshold: float) -> list[Region]:
        root = self.relaxation.root(multipliers, region.blends, rounding=True)
        if root is None:
            return []
        allowed = max(_FIRST_ROUND, 4 * _GROWTH * region.work)
        ended = search_tree(self.search, root, threshold, min(allowed, self.deadline - self.run.work))
        stride = threshold - region.bound
        if ended.bound > region.bound:
            region.bound, region.multipliers = ended.bound, multipliers
            self.support += multipliers
        if ended.policy is not None:
            point = region.add(self.search, self.lagrangian, ended.policy)
            if (
                multipliers @ region.columns[-1].values < threshold + 0.05 * stride
                and len(region.columns) < 2000
            ):
                self._exploit(region, point, multipliers)
                return [region]
        if ended.bound >= threshold:
            rise = math.log(max(ended.work / max(region.work, 1e6), 1.2))
            region.work, growth = ended.work, min(_GROWTH, 0.7 * self._work_left() / max(ended.work, 1))
            if _GROWTH**1.7 * ended.work > 0.7 * self._work_left():  # the last round takes all that is left
                growth = 0.6 * self._work_left() / max(ended.work, 1)
            region.stride = stride * float(np.clip(math.log(max(growth, 1.1)) / rise, 0.1, 2.0))
            if region.stride < 0 or not math.isfinite(region.stride):
                region.stride = math.inf
        else:
            region.stride, region.work = stride / 3, max(region.work, ended.work / (3 * _GROWTH))
            if region.stride < 1e-6 * (self.goal - region.bound):
                return []
        return [region]

    def _exploit(self, region: Region, point: Point, multipliers: np.ndarray) -> None:
        """Improve a corner that beat the threshold, and use it as a start."""
        readout = self.standard.readout
        self.search.offer(point.rules, point.values, self._local_multipliers(multipliers, point))
        for _ in range(0 if region.blends else 5):
            slopes, before = readout.slopes(point.totals), multipliers @ region.columns[-1].values
            prices = (multipliers * self.lagrangian.rates(point.values)) @ slopes.coefficients
            rules = readout.sweeper.greedy(prices, slopes.units)[0]
            self.search.spend(sweeps=1, calls=15)
            better = region.add(self.search, self.lagrangian, rules.choice)
            if multipliers @ region.columns[-1].values >= before - 1e-12 * abs(before):
                region.columns.pop()
                break
            point = better
        if self._may_descend():
            self._descend(point.rules, region)

    def _local_multipliers(self, multipliers: np.ndarray, point: Point) -> np.ndarray:
        return np.append(1.0, multipliers[1:] * (not self.refuting) / self.lagrangian.rates(point.values)[0])

    def _may_descend(self) -> bool:
        return self.descended <= 3e7 + _DESCENT_SHARE * (self.run.work - self.began) and not self.over

    def _descend(self, rules: Rules, region: Region) -> None:
        before, best = self.run.work, self.search.best
        descend(self.search, rules, None if best is None else best.multipliers)
        self.descended += self.run.work - before


def _toward(wanted: np.ndarray, mixed: Mixture, table: np.ndarray, level: float) -> np.ndarray:
    """From `wanted`, move toward the mixture's multipliers until no column's Lagrangian is below `level`."""
    ray = wanted[0] > 0 and not mixed.feasible
    direction = mixed.multipliers if ray else mixed.multipliers - wanted
    short, rise = level - table @ wanted, table @ direction
    helped = (short > 0) & (rise > 0)
    length = float((short[helped] / rise[helped]).max(initial=0.0))
    return np.maximum(wanted + min(length, math.inf if ray else 1.0) * direction, 0)


def _roundings(rules: Rules, most: int) -> list[np.ndarray]:
    """Corners near some rules: the likeliest actions, and the next likeliest in a few places."""
    cells = np.flatnonzero(rules.choice < 0)
    order = np.argsort(-rules.mix[-1 - rules.choice.ravel()[cells]], axis=1, kind="stable")
    corners = [pure_rules(rules.choice.astype(np.int32)).choice]
    if len(cells):
        corners[0].ravel()[cells] = order[:, 0]
        for changed in [slice(None), *range(min(len(cells), most) if len(cells) > 1 else 0)]:
            corners.append(corners[0].copy())
            corners[-1].ravel()[cells[changed]] = order[changed, 1]
    return corners
