"""From a search to its answer: as few randomized rules as will do, and a rule for every state."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..model.rules import Rules
from ..reductions.standard_form import Standard
from .incumbent import Candidate, Incumbent
from .local.descent import Descent
from .mixing import chances, with_rows
from .purify import purified
from .run import Found, Run

_COUNTABLE = 1e190  # the sweeps cut larger values off, so these are never taken as exact


def finish(incumbent: Incumbent, *, bounded: bool = False) -> Found:
    """The answer in the user's units. If no policy met the limits, the nearest is given, for evaluation."""
    standard, best = incumbent.standard, incumbent.best or incumbent.nearest
    bound = standard.in_user_units(incumbent.bound) if bounded and incumbent.bound > -math.inf else math.inf
    found = Found(bound=bound if math.isfinite(bound) else None)
    if best is None:
        return found
    if incumbent.best is not None:
        best = _simplest(incumbent, best)
    value, multipliers = float(best.values[0]), best.multipliers
    counted = bounded and incumbent.best is not None and abs(value) < _COUNTABLE
    exact = counted and value - incumbent.bound <= incumbent.rounding
    # A search that was cut short may have a multiplier on a limit that plainly has room.
    idle = (best.values < -1e3 * standard.tolerances) & (
        best.values * multipliers < -standard.allowance(value, 1e-3)
    )
    prices = standard.shadow_prices(value, np.where(idle, 0, multipliers))
    return replace(found, rules=_completed(standard, best), exact=bool(exact), shadow_prices=prices)


def _completed(standard: Standard, best: Candidate) -> Rules:
    """The rules with the best action for the Lagrangian wherever they never come."""
    rules, readout = best.rules.widened(), standard.readout
    slopes = readout.slopes(readout.passes.forward(rules))
    if not readout.passes.masses[:-1, :, 0].all():
        readout.passes.complete(rules, best.multipliers @ slopes.coefficients, slopes.units)
    cells = np.flatnonzero(rules.choice < 0)
    return with_rows(rules.choice, cells, chances(rules, cells, standard.sizes.actions))


def _simplest(incumbent: Incumbent, best: Candidate) -> Candidate:
    """A purer policy that loses nothing, or else the given one."""
    standard, cells = incumbent.standard, np.flatnonzero(best.rules.choice < 0)
    if not len(cells):
        return best
    loss = standard.allowance(best.values[0], incumbent.precision / 4, least=0)
    if incumbent.finished:
        loss = min(loss, incumbent.bound - incumbent.target)
    enough = best.values[0] + loss + 1e-14 * abs(best.values[0])
    binding = np.count_nonzero(best.multipliers[1:])
    if not (incumbent.large and binding):
        rows = chances(best.rules, cells, standard.sizes.actions)
        point = incumbent.measure(
            with_rows(best.rules.choice, cells, np.eye(rows.shape[1])[rows.argmax(axis=1)])
        )
        if standard.meets(point.values) and point.values[0] <= enough:
            return Candidate(point.rules, point.values, best.multipliers)
    if len(cells) <= binding or (incumbent.run.stopped and incumbent.large):
        return best
    point = incumbent.measure(purified(standard, best.rules, best.multipliers))
    purer: Candidate | None = Candidate(point.rules, point.values, best.multipliers)
    if not (standard.meets(point.values) and point.values[0] <= enough):
        descent = Descent(Incumbent(standard, Run(), quiet=True), point.rules, best.multipliers, frozen=True)
        purer = descent.run(1e-11, 0 if incumbent.large else 20)
    if purer is None or purer.values[0] > enough:
        return best
    return purer._replace(multipliers=best.multipliers)
