"""Best-first branch and bound over the decisions of a simple policy.

A node allows each decision some of its options. Its bound is the Lagrangian dual over the policies that keep
to those, but may randomize and change with time. Cutting planes find the multipliers, and the master program
gives the relaxation's policy. A deterministic decision on which that policy is divided branches into "this
option" and "not this option". A randomized one has its simplex of probabilities cut in two.
"""

from __future__ import annotations

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from ...engine.tolerances import GRID_ROUNDING, PROOF_MARGINS
from ...model.indexed_mdp import IndexedMDP
from ...model.rules import Rules, pure_rules
from ...model.stage import Level
from ..incumbent import MANY_CONSTRAINTS, Candidate
from ..master import Master
from .decisions import Decisions
from .restricted import Least, Restricted
from .standing import Standing

_CUTS, _CUTS_FOR_EACH_ROW, _CUTS_IF_MANY = 6, 4, 3  # the most for one node
_WORTH_A_CUT = 0.3  # the share of a node's gap that further cuts must be able to close
_MOST_BYTES, _NODE_BYTES = 3e8, 1000  # for all open nodes, and for one besides its options
_MOST_UNBOUNDED = 200  # options of a problem that is branched on where no bound can be computed
_UNDIVIDED = 1e-6  # what a decision's visits count for, beside the visits that go to other options
_NARROWEST = 1e-9  # a narrower range of probabilities is not cut again


class _Node(NamedTuple):
    bound: float
    order: int  # falling, so that among equal bounds the search goes deep
    multipliers: np.ndarray
    allowed: np.ndarray  # (options,)
    vertices: dict[int, np.ndarray]  # for some states, the mixtures that stand in for their options


class _Column(NamedTuple):
    values: np.ndarray
    flows: np.ndarray  # (options,), where an option may be a vertex


class Branching:
    """A tree that can be taken up again. Its open nodes' bounds are in the linear form of `Restricted`."""

    def __init__(self, incumbent: Standing, decisions: Decisions, relaxed: Candidate) -> None:
        self.incumbent, self.decisions, self._multipliers = incumbent, decisions, relaxed.multipliers
        self._bounds = Restricted(incumbent, (incumbent.best or relaxed).rules, relaxed.multipliers)
        self._master, self._order = Master(incumbent.standard.edges), itertools.count(0, -1)
        top = _Node(-math.inf, 1, relaxed.multipliers, np.ones(len(decisions.owner), np.bool_), {})
        # With no bound, the tree lists the policies one by one.
        listable = decisions.deterministic and len(decisions.owner) <= _MOST_UNBOUNDED
        self._open, self._closed = ([top], math.inf) if self._bounds.usable or listable else ([], -math.inf)
        self._support = np.zeros(len(relaxed.multipliers))  # of the proofs that nodes are infeasible

    def advance(self, deadline: float) -> bool:
        """Work on the weakest node until the deadline. Says whether more could be done."""
        incumbent, run, heap = self.incumbent, self.incumbent.run, self._open
        most = _MOST_BYTES / (len(self.decisions.owner) + _NODE_BYTES)
        while heap and len(heap) < most and heap[0].bound < self._goal:
            if run.stopped or run.work > deadline:
                return True
            for child in self._children(heapq.heappop(heap)):
                heapq.heappush(heap, child)
            bound = min(self._closed, self._in_standard_form(heap[0].bound) if heap else math.inf)
            if bound == math.inf and incumbent.best is None:
                incumbent.certificate = self._support
            elif math.isfinite(bound):
                rounding = incumbent.standard.rounding * (self._multipliers @ self._bounds.magnitudes)
                incumbent.raise_bound(bound, PROOF_MARGINS * rounding)
            incumbent.report("branching")
        return False

    @property
    def exhausted(self) -> bool:
        """Whether every node is bounded and closed, so that no search could find a better policy."""
        return self._closed > -math.inf and not (self._open and self._open[0].bound < self._goal)

    @property
    def _goal(self) -> float:
        return self._bounds.linear_objective(self.incumbent.aim) if self.incumbent.best else math.inf

    def _in_standard_form(self, bound: float) -> float:
        if not math.isfinite(bound):
            return bound
        return max(
            self._bounds.standard_objective(bound), self.incumbent.aim if bound >= self._goal else -math.inf
        )

    def _children(self, node: _Node) -> list[_Node]:
        """Bound a node, and split it unless that closes it."""
        node, flows, least = self._bounded(node)
        closed, decisions = self._in_standard_form(node.bound), self.decisions
        if node.bound < self._goal and flows is not None:
            self._round(node, flows)
            if children := self._split(node, flows, least):
                return children
        if node.bound < self._goal and decisions.deterministic:
            rules = decisions.rules(decisions.largest(1.0 * node.allowed))
            self.incumbent.spend(passes=3, calls=5 * len(rules.choice))
            if children := self._split(node, decisions.flows(rules, _reached(decisions.mdp, rules)), None):
                return children
            closed = max(closed, self._single(rules))
        self._closed = min(self._closed, closed)
        return []

    def _single(self, rules: Rules) -> float:
        """The bound of a node whose policies all do the same, from evaluating one."""
        incumbent, standard = self.incumbent, self.incumbent.standard
        incumbent.offer(point := incumbent.measure(rules), self._multipliers)
        least = point.values - GRID_ROUNDING * standard.rounding * standard.readout.magnitudes(point.totals)
        broken = np.append(False, (least > standard.tolerances)[1:])
        self._support += broken
        return math.inf if broken.any() else float(np.nan_to_num(least[0], nan=-math.inf))

    def _bounded(self, node: _Node) -> tuple[_Node, np.ndarray | None, Least | None]:
        """The node with its own bound, its relaxation's flows, and the last bound if the cuts stalled."""
        incumbent, decisions, bounds = self.incumbent, self.decisions, self._bounds
        forbidden, rows = decisions.forbidden(node.allowed), incumbent.standard.constraint_count
        simplices = decisions.simplices(node.vertices, incumbent.standard.sizes.actions)
        multipliers, columns, flows, stalled = node.multipliers, list[_Column](), None, None
        for _ in range(_CUTS_IF_MANY if rows > MANY_CONSTRAINTS else _CUTS + _CUTS_FOR_EACH_ROW * rows):
            if (least := bounds.least(multipliers, forbidden, simplices)) is None:
                break
            if multipliers[0] > 0 and least.bound > node.bound:
                node = node._replace(bound=least.bound, multipliers=multipliers)
            elif multipliers[0] == 0 and least.bound > incumbent.infeasible_above(
                multipliers, bounds.magnitudes
            ):
                self._support += multipliers
                return node._replace(bound=math.inf), None, None
            if node.bound >= self._goal:
                break
            columns.append(self._column(least.corner, simplices))
            table = np.array([column.values for column in columns])
            mixed = self._master.best(table)
            incumbent.spend(calls=70 + len(simplices) / 10)
            flows = mixed.weights @ np.array([column.flows for column in columns])
            room, gap = mixed.value - node.bound, min(self._goal - node.bound, abs(mixed.value))
            repeated = (table[:-1] == table[-1]).all(axis=1).any() and np.array_equal(
                multipliers, mixed.multipliers
            )
            if repeated or (mixed.feasible and room < _WORTH_A_CUT * gap) or incumbent.run.stopped:
                stalled = least if repeated else None
                break
            multipliers = mixed.multipliers
        return node, flows, stalled

    def _column(self, corner: np.ndarray, simplices: dict[tuple[int, int], np.ndarray]) -> _Column:
        rules = pure_rules(corner)
        if simplices:
            choice = corner.copy()
            choice[tuple(np.array([*simplices]).T)] = -1 - np.arange(len(simplices))
            rules = Rules(choice, np.array([simplex[corner[cell]] for cell, simplex in simplices.items()]))
        point = self.incumbent.measure(rules)
        if not self.decisions.stationary:
            self.incumbent.offer(point, self._multipliers)
        visits = self.incumbent.standard.readout.passes.masses[:, :, 0]
        return _Column(self._bounds.linear(point.values), self.decisions.flows(pure_rules(corner), visits))

    def _round(self, node: _Node, flows: np.ndarray) -> None:
        """Offer the stationary policy that is nearest to a relaxation's."""
        decisions = self.decisions
        if not decisions.stationary:
            return
        picks = decisions.largest(np.where(node.allowed, flows, -1))
        self.incumbent.offer(self.incumbent.measure(decisions.rules(picks)), self._multipliers)
        if not decisions.deterministic:
            unvisited = np.add.reduceat(flows, decisions.first[:-1])[decisions.owner] == 0
            shares = decisions.normalized(flows + unvisited * decisions.shares_of(picks))
            for x, mixtures in node.vertices.items():
                own = slice(*decisions.first[x : x + 2])
                shares[own] = shares[own] @ mixtures
            self.incumbent.spend(calls=20)
            self.incumbent.offer(self.incumbent.measure(decisions.mixed_rules(shares)), self._multipliers)

    def _split(self, node: _Node, flows: np.ndarray, stalled: Least | None) -> list[_Node]:
        """Two nodes that hold all of this one's policies, or none if those all do the same."""
        decisions, first = self.decisions, self.decisions.first
        self.incumbent.spend(calls=25, products=200 * len(flows))
        visits, most = np.add.reduceat(flows, first[:-1]), np.maximum.reduceat(flows, first[:-1])
        widths = 1.0 * (np.add.reduceat(node.allowed, first[:-1], dtype=np.int64) > 1)
        for x, mixtures in node.vertices.items():
            widths[x] = width if (width := np.ptp(mixtures, axis=0).max()) > _NARROWEST else 0.0
        scores = (visits - most + _UNDIVIDED * visits) * widths
        chosen = int(scores.argmax())
        if stalled and stalled.remembers_at and decisions.deterministic:
            wanted = decisions.decision_at(*stalled.remembers_at)
            chosen = wanted if widths[wanted] and not decisions.stationary else chosen
        if not (widths[chosen] and (scores[chosen] > 0 or stalled)):
            return []
        own = slice(*first[chosen : chosen + 2])
        ranked = np.argsort(np.where(node.allowed[own], -flows[own], np.inf), kind="stable")
        if decisions.deterministic:
            without, only = node.allowed.copy(), node.allowed.copy()
            only[own] = False
            without[own.start + ranked[0]], only[own.start + ranked[0]] = False, True
            return [node._replace(order=next(self._order), allowed=allowed) for allowed in (without, only)]
        mixtures = node.vertices.get(chosen, np.eye(len(ranked)))
        distances = np.abs(mixtures - mixtures[ranked[0]]).sum(axis=1)
        ends = [ranked[0], (distances * (flows[own] + _UNDIVIDED * visits[chosen])).argmax()]
        halves = [mixtures.copy(), mixtures.copy()]
        halves[0][ends[0]] = halves[1][ends[1]] = mixtures[ends].mean(axis=0)
        return [
            node._replace(order=next(self._order), vertices=node.vertices | {chosen: it}) for it in halves
        ]


def _reached(mdp: IndexedMDP, rules: Rules) -> np.ndarray:
    """(T, S): 1 where some rules can come, even if the probability is too small for a double."""
    reached = [mdp.start > 0]
    for t in range(mdp.horizon - 1):
        stage = mdp.stage(t)
        here = stage.spread(reached[t], Level.STATE, Level.PAIR)
        reached.append(stage.successors(here & (rules.weights(t, stage) > 0)))
    return np.array(reached, float)
