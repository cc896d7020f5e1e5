"""Problems with only sums, solved exactly by column generation.

Backward induction finds the best policy for some multipliers, which also gives a bound. A small linear
program mixes the policies found so far and proposes the next multipliers, until the two meet.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...model.rules import Rules
from ...reductions.standard_form import Standard
from ..incumbent import EXACT, Incumbent, Point
from ..master import Master, Mixture
from ..mixing import mixture

_CLOSED = 1e-12  # rounding, as a share of the amounts in the Lagrangian
_MOST_ROUNDS = 5000
_MOST_KEPT = 1 << 26  # cells; past this, a policy is found again from its multipliers when it is needed
_STEADYING = 0.5


class _Column(NamedTuple):
    multipliers: np.ndarray
    values: np.ndarray
    rules: Rules | None


def generate_columns(incumbent: Incumbent) -> None:
    """Leave the optimum and its bound in the search, or the proof that there is no feasible policy."""
    standard, run = incumbent.standard, incumbent.run
    columns: list[_Column] = []
    multipliers = centre = np.eye(standard.constraint_count + 1)[0]
    master, mixed, steadied = None, None, False
    for _ in range(_MOST_ROUNDS):
        rules, totals = _price(standard, multipliers)
        incumbent.spend(passes=1, calls=60)
        values, magnitudes = standard.readout.values(totals), standard.readout.magnitudes(totals)
        lagrangian, noise = float(multipliers @ values), _CLOSED * float(multipliers @ magnitudes)
        if multipliers[0] == 0 and incumbent.refutes(multipliers, lagrangian, magnitudes):
            return
        if multipliers[0] > 0 and lagrangian - noise > incumbent.bound:
            centre = multipliers
            incumbent.raise_bound(lagrangian - noise, noise)
        if not columns and standard.meets(values):
            incumbent.offer(Point(rules, totals, values), multipliers)
            return
        keep = len(columns) * rules.choice.size < _MOST_KEPT
        columns.append(_Column(multipliers, values, rules if keep else None))
        table = np.array([column.values for column in columns])
        improves = (
            mixed is None or (table[:-1] @ mixed.multipliers).min() - values @ mixed.multipliers > noise
        )
        if not (improves or steadied):
            break
        master = master or Master(standard.tolerances)
        mixed = master.best(table)
        incumbent.report("column generation", mixed.value if mixed.feasible else math.inf)
        closed = (
            2 * noise + standard.allowance(mixed.value, incumbent.large * EXACT / 2, least=0)
            if mixed.feasible
            else -math.inf
        )
        if run.stopped or mixed.value - incumbent.bound <= closed:
            break
        # With many limits the program's multipliers swing about, so pull them toward the best so far.
        steadied = mixed.feasible and improves and standard.constraint_count > 2
        multipliers = mixed.multipliers + steadied * _STEADYING * (centre - mixed.multipliers)
    if mixed is not None:
        _offer_mixture(incumbent, columns, mixed, centre)


def _price(standard: Standard, multipliers: np.ndarray) -> tuple[Rules, np.ndarray]:
    return standard.readout.passes.greedy(multipliers @ standard.readout.coefficients)


def _offer_mixture(incumbent: Incumbent, columns: list[_Column], mixed: Mixture, centre: np.ndarray) -> None:
    used = np.flatnonzero(mixed.weights)
    used = used[np.argsort(-mixed.weights[used], kind="stable")]
    members = [columns[k].rules or _price(incumbent.standard, columns[k].multipliers)[0] for k in used]
    rules = mixture(incumbent.standard, members, mixed.weights[used].tolist())
    incumbent.offer(incumbent.measure(rules), centre)
