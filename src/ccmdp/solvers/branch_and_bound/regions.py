"""Regions of policy space, for problems where no multipliers close the gap.

The Lagrangian bound cannot pass the best mixture of deterministic policies. Where that beats every Markov
policy, the simplex of one rule is cut in two. Each half has mixed actions as its corners, is linear in
them as before, and gets multipliers of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...engine.graph import first_pairs
from ...model.rules import Rules, pure_rules
from ..bounds.lagrangian import Lagrangian
from ..bounds.relaxation import Blends
from ..incumbent import Incumbent, Point
from ..master import Mixture

_KEPT_BESIDES = 6  # columns that a half inherits, besides those in the mixture
_LEAST_SHARE = 0.15  # a cut stays this far from a corner, so that both halves shrink
_WIDTH_COUNTS = 1e-3  # a rule with no effect at first order still scores this share of the best, by its width
_NARROWEST = 1e-9  # a narrower range of probabilities is not cut again


class Column(NamedTuple):
    """A corner of a region: one of its mixed actions for each (t, x), and the rows in linear form."""

    corner: np.ndarray
    values: np.ndarray


@dataclass
class Region:
    """The policies whose rules lie within some blends, and what is known of them."""

    bound: float
    multipliers: np.ndarray
    blends: Blends = field(default_factory=dict)
    columns: list[Column] = field(default_factory=list)
    stride: float = np.inf  # how far the next round tries to raise the bound
    work: float = 0.0  # of the last round that ended

    def rules(self, corner: np.ndarray) -> Rules:
        """The policy at a corner."""
        if not self.blends:
            return pure_rules(corner)
        choice, cells = corner.copy(), tuple(np.array([*self.blends]).T)
        choice[cells] = -1 - np.arange(len(self.blends))
        return Rules(choice, np.array([blend[corner[cell]] for cell, blend in self.blends.items()]))

    def add(self, incumbent: Incumbent, lagrangian: Lagrangian, corner: np.ndarray) -> Point:
        """Evaluate a corner and keep it."""
        point = incumbent.measure(self.rules(corner))
        self.columns.append(Column(corner, lagrangian.linear(point.values)))
        return point

    def table(self) -> np.ndarray:
        """(columns, rows)."""
        return np.array([column.values for column in self.columns])


def halves(incumbent: Incumbent, lagrangian: Lagrangian, region: Region, mixed: Mixture) -> list[Region]:
    """Cut the rule on which the mixture's members disagree most. Gives nothing if they agree throughout."""
    standard, used = incumbent.standard, np.flatnonzero(mixed.weights)
    readout, actions = standard.readout, standard.sizes.actions
    corners = np.array([region.columns[k].corner for k in used])
    t, x = np.nonzero((corners != corners[0]).any(axis=0))
    flows, stakes = np.zeros((len(t), actions)), np.zeros((len(t), actions, standard.constraint_count + 1))
    first = first_pairs(standard.recursion.graph, t, x)
    pairs = np.minimum(first[:, None] + np.arange(actions), standard.sizes.pairs - 1)
    for corner, weight in zip(corners, mixed.weights[used], strict=True):
        point = incumbent.measure(region.rules(corner.copy()))
        gradient = readout.passes.gradient(point.rules, readout.slopes(point.totals), region.multipliers)
        flow = weight * gradient.weights[t, x]
        flows[np.arange(len(t)), corner[t, x]] += flow
        stakes += flow[:, None, None] * gradient.advantages[t[:, None], pairs]
        incumbent.spend(passes=readout.passes.gradient_passes(len(point.values)), calls=25)
    if not len(t):
        return []
    one, other = np.argsort(-flows, axis=1, kind="stable")[:, :2].T
    shares = flows[np.arange(len(t)), other] / np.maximum(flows.sum(axis=1), 1e-300)
    edges = np.eye(actions)[one] - np.eye(actions)[other]
    for n, cell in enumerate(zip(t.tolist(), x.tolist(), strict=True)):
        if cell in region.blends:
            edges[n] = edges[n] @ region.blends[cell]
    effects = np.abs(np.einsum("na,nai->ni", edges, stakes)) @ mixed.multipliers
    scores = (
        shares * (1 - shares) * (effects + _WIDTH_COUNTS * effects.max() * np.abs(edges).sum(axis=1) + 1e-200)
    )
    n = int(scores.argmax())
    if not scores[n] > 0 or np.abs(edges[n]).max() < _NARROWEST:
        return []
    cell, share = (int(t[n]), int(x[n])), float(np.clip(shares[n], _LEAST_SHARE, 0.5))
    blend = region.blends.get(cell, np.eye(actions))
    middle = (1 - share) * blend[one[n]] + share * blend[other[n]]
    others = [k for k in np.argsort(region.table() @ mixed.multipliers) if k not in used][:_KEPT_BESIDES]
    inherited = [region.columns[k] for k in (*used, *others)]
    return [
        _half(incumbent, lagrangian, region, inherited, cell, blend, end, middle)
        for end in (one[n], other[n])
    ]


def _half(
    incumbent: Incumbent,
    lagrangian: Lagrangian,
    region: Region,
    inherited: list[Column],
    cell: tuple[int, int],
    blend: np.ndarray,
    end: int,
    middle: np.ndarray,
) -> Region:
    """The half in which `middle` takes the place of one corner."""
    blend = blend.copy()
    blend[end] = middle
    half = replace(region, blends={**region.blends, cell: blend}, columns=[], stride=np.inf)
    for column in inherited:
        if column.corner[cell] == end:
            half.add(incumbent, lagrangian, column.corner)
        else:
            half.columns.append(column)
    return half
