"""From a search to its answer: as few randomized rules as will do, and a rule for every state."""

from __future__ import annotations

import math

import numpy as np

from ..model.rules import Rules, pure_rules
from .descent import Descent
from .mixing import chances, with_rows
from .purify import purified
from .run import Found, Run
from .search import Candidate, Search

_NO_LOSS = 1e-10  # the share of the value that a purer policy may give up


def finish(search: Search, *, bounded: bool = False) -> Found:
    """The answer in the user's units. If no policy met the limits, the nearest is given, for evaluation."""
    standard, best = search.standard, search.best or search.nearest
    bound = standard.in_user_units(search.bound) if bounded and search.bound > -math.inf else None
    if bound is not None and not math.isfinite(bound):
        bound = None
    if best is None:
        return Found(bound=bound)
    if search.best is not None:
        best = _simplest(search, best)
    rules, readout = best.rules.widened(), standard.readout
    slopes = readout.slopes(readout.sweeper.forward(rules))
    readout.sweeper.complete(rules, best.multipliers @ slopes.coefficients, slopes.units)
    slack = best.values < -np.maximum(1e3 * standard.tolerances, 1e-9)
    multipliers = np.where(
        slack & (best.values * best.multipliers < -standard.allowance(best.values[0], 1e-4)),
        0,
        best.multipliers,
    )
    exact = bounded and best.values[0] - search.bound <= 4 * search.noise + standard.allowance(
        best.values[0], 2 * _NO_LOSS
    )
    return Found(
        _compact(rules, standard.sizes.actions),
        bound,
        bool(exact),
        standard.shadow_prices(best.values[0], multipliers),
    )


def _compact(rules: Rules, actions: int) -> Rules:
    cells = np.flatnonzero(rules.choice < 0)
    return with_rows(rules.choice, cells, chances(rules, cells, actions))


def _simplest(search: Search, best: Candidate) -> Candidate:
    """The first of some purer policies that loses nothing, or else the given one."""
    standard, mixed = search.standard, np.count_nonzero(best.rules.choice < 0)
    if not mixed:
        return best
    loss = standard.allowance(best.values[0], _NO_LOSS)
    if search.finished:
        loss = min(loss, max(search.bound - search.target, 0.0))
    enough = best.values[0] + loss + 1e-14 * abs(best.values[0])
    choice = best.rules.choice
    rounded = pure_rules(
        np.where(choice < 0, best.rules.mix.argmax(axis=1)[np.maximum(-1 - choice, 0)], choice).astype(
            np.int32
        )
    )
    point = search.measure(rounded)
    if standard.meets(point.values) and point.values[0] <= enough:
        return Candidate(rounded, point.values, best.multipliers)
    binding = np.count_nonzero(best.multipliers[1:])
    if mixed <= binding or (search.run.stopped and search.sweep_cost > 1e7):
        return best
    point = search.measure(purified(standard, best.rules, best.multipliers))
    purer: Candidate | None = Candidate(point.rules, point.values, best.multipliers)
    if standard.products or not standard.meets(point.values):
        trial = Search(standard, Run(), quiet=True)
        descent = Descent(trial, point.rules, best.multipliers, frozen=True)
        purer = descent.run(_NO_LOSS / 10, 0 if search.sweep_cost > 1e7 else 20)
    if purer is None or purer.values[0] > enough:
        return best
    return purer._replace(multipliers=best.multipliers)
