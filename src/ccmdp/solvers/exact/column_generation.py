"""Problems with only sums and a few constraints, solved exactly by column generation.

Backward induction finds the best policy for some multipliers, which also gives a lower bound. The master
program mixes the policies found so far and proposes the next multipliers, until the two meet. This is the
decomposition of Dantzig and Wolfe (1960), with the smoothing of the multipliers by Wentges (1997).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...engine.tolerances import EXACT_GAP
from ...model.rules import Rules
from ...reductions.standard_form import Standard
from ..incumbent import Incumbent, Point
from ..master import Master, Mixture
from ..mixing import mixture
from .induction import certify

_NO_GAIN = 1e-13  # a column that gains less than this share of the Lagrangian's amounts gains only rounding
_STALLED_WITHIN = 1e3  # times the gap aimed at, which is the master program's own tolerance
_MOST_ROUNDS = 5000  # a safeguard: a dozen constraints take a few hundred
_MOST_KEPT = 1 << 26  # cells; past this, a policy is found again from its multipliers when it is needed
_SMOOTHING = 0.5  # the share of the way from the master's multipliers back to the best so far
_SMOOTHED_FROM = 3  # constraints; with fewer, the master's multipliers do not swing about


class _Column(NamedTuple):
    multipliers: np.ndarray
    values: np.ndarray
    rules: Rules | None


def generate_columns(incumbent: Incumbent) -> None:
    """Leave the optimum and its bound with the incumbent, or the proof that there is no feasible policy."""
    standard, run = incumbent.standard, incumbent.run
    columns: list[_Column] = []
    multipliers = centre = np.eye(1, standard.constraint_count + 1)[0]
    master, mixed, smoothed, lower, closed = None, None, False, -math.inf, 0.0
    for _ in range(_MOST_ROUNDS):
        began = run.seconds - run.excused
        rules, totals = _price(standard, multipliers)
        incumbent.spend(passes=1, calls=60)
        values, magnitudes = standard.readout.values(totals), standard.readout.magnitudes(totals)
        lagrangian, noise = float(multipliers @ values), _NO_GAIN * float(multipliers @ magnitudes)
        if multipliers[0] == 0 and lagrangian > incumbent.infeasible_above(multipliers, magnitudes):
            certify(incumbent, multipliers)
            if incumbent.certificate is not None:
                return
        if multipliers[0] > 0 and lagrangian - noise > lower:
            centre, lower = multipliers, lagrangian - noise
        if not columns:
            incumbent.unconstrained = float(values[0])
        if not columns and standard.meets(values):
            incumbent.offer(Point(rules, totals, values), multipliers, converged=True)
            break
        keep = len(columns) * rules.choice.size < _MOST_KEPT
        columns.append(_Column(multipliers, values, rules if keep else None))
        table = np.array([column.values for column in columns])
        improves = (
            mixed is None or (table[:-1] @ mixed.multipliers).min() - values @ mixed.multipliers > noise
        )
        if not (improves or smoothed):
            break
        master = master or Master(standard.edges)
        mixed = master.best(table)
        incumbent.report("column generation", mixed.value if mixed.feasible else math.inf, lower)
        if mixed.feasible:
            closed = 2 * _NO_GAIN * float(mixed.multipliers @ magnitudes)
            closed += standard.allowance(mixed.value, incumbent.large * EXACT_GAP / 2, least=0)
            if mixed.value - lower <= closed:
                break
        # Mixing takes up to two passes for each member, so that time is kept in hand.
        needed = 2 * np.count_nonzero(mixed.weights) * (run.seconds - run.excused - began) * incumbent.large
        if run.stopped or (run.seconds_left is not None and run.seconds_left < needed):
            break
        smoothed = mixed.feasible and improves and standard.constraint_count >= _SMOOTHED_FROM
        multipliers = mixed.multipliers + smoothed * _SMOOTHING * (centre - mixed.multipliers)
    if mixed is not None:
        converged = mixed.feasible and mixed.value - lower <= _STALLED_WITHIN * closed
        incumbent.offer(_mixed(incumbent, columns, mixed), centre, converged=converged)
    certify(incumbent, centre)
    incumbent.report("column generation")


def _price(standard: Standard, multipliers: np.ndarray) -> tuple[Rules, np.ndarray]:
    return standard.readout.passes.greedy(multipliers @ standard.readout.coefficients)


def _mixed(incumbent: Incumbent, columns: list[_Column], mixed: Mixture) -> Point:
    used = np.flatnonzero(mixed.weights)
    used = used[np.argsort(-mixed.weights[used], kind="stable")]
    members = [columns[k].rules or _price(incumbent.standard, columns[k].multipliers)[0] for k in used]
    return incumbent.measure(mixture(incumbent.standard, members, mixed.weights[used].tolist()))
