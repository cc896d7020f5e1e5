"""Local search among deterministic policies, by changing one or two decisions at a time.

A *move* gives one decision another option. The gradient holds the effect of every move on every row, exactly
for a single (time, state), and nearly for several together. Choosing moves is then a knapsack problem, in
which pairs can fill a limit that single moves overshoot. Each choice is checked by a forward pass.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..incumbent import Incumbent, Point
from .decisions import Decisions
from .penalty import Penalty

_MOST_ROUNDS = 300  # a safeguard: most descents take under 30
_LISTED_ENTRIES, _LEAST_LISTED = 30_000, 300  # moves times rows that one round chooses among
_PAIRED_ENTRIES = 60_000  # pairs of moves times rows
_MOST_MOVES = 60  # in one round, after which the gradient is out of date
_SINGLES_TRIED = 4  # where the planned moves all fail
_MEASURED_WORK = 5e6  # nominal nanoseconds within which each stationary move gets a pass of its own
_NO_GAIN = 1e-9  # of the objective
_ENTRY = 60  # the work on one entry of an array, in multiplications inside BLAS


def exchange(
    incumbent: Incumbent, decisions: Decisions, picks: np.ndarray, multipliers: np.ndarray, deadline: float
) -> None:
    """Descend from some picks, until no move gains or the work reaches the deadline."""
    run, point, penalty = incumbent.run, _offered(incumbent, decisions, picks, multipliers), None
    for _ in range(_MOST_ROUNDS):
        if run.stopped or incumbent.finished or run.work > deadline:
            return
        picks, effects = _effects(incumbent, decisions, picks, point, multipliers)
        penalty = penalty or Penalty(incumbent.standard, multipliers, effects)
        moves = np.flatnonzero(effects.any(axis=1))
        least = incumbent.standard.allowance(point.values[0], _NO_GAIN)
        while True:
            plans = _plans(
                incumbent, decisions.owner[moves], effects[moves], point.values, penalty, multipliers, least
            )
            if better := _first_better(
                incumbent,
                decisions,
                picks,
                (moves[plan] for plan in plans),
                penalty,
                penalty.merit(point.values) - least,
                multipliers,
            ):
                picks, point = better
                break
            if run.stopped or not penalty.rise(point.values):
                return


def _first_better(
    incumbent: Incumbent,
    decisions: Decisions,
    picks: np.ndarray,
    plans: Iterator[np.ndarray],
    penalty: Penalty,
    merit: float,
    multipliers: np.ndarray,
) -> tuple[np.ndarray, Point] | None:
    for options in plans:
        trial = picks.copy()
        trial[decisions.owner[options]] = options
        point = _offered(incumbent, decisions, trial, multipliers)
        if penalty.merit(point.values) < merit:
            return trial, point
        if incumbent.run.stopped:
            break
    return None


def _offered(incumbent: Incumbent, decisions: Decisions, picks: np.ndarray, multipliers: np.ndarray) -> Point:
    point = incumbent.measure(decisions.rules(picks))
    incumbent.offer(point, multipliers)
    return point


def _effects(
    incumbent: Incumbent, decisions: Decisions, picks: np.ndarray, point: Point, multipliers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The picks, perhaps with better ones where they never come, and each option's effect on the rows."""
    if not decisions.stationary:
        rules = point.rules.widened()  # the incumbent may hold the point's own
        effects = decisions.slopes_at(incumbent, point._replace(rules=rules), multipliers)
        return decisions.first[:-1] + rules.choice.ravel(), effects
    effects = decisions.slopes(incumbent, decisions.shares_of(picks), multipliers)
    effects[picks] = 0
    moves = np.flatnonzero(effects.any(axis=1))
    if len(moves) * incumbent.pass_cost < _MEASURED_WORK and len(moves) < _LEAST_LISTED:
        for option in moves:  # a change at every epoch is far from linear
            trial = picks.copy()
            trial[decisions.owner[option]] = option
            effects[option] = _offered(incumbent, decisions, trial, multipliers).values - point.values
    return picks, effects


def _plans(
    incumbent: Incumbent,
    owner: np.ndarray,
    effects: np.ndarray,
    values: np.ndarray,
    penalty: Penalty,
    multipliers: np.ndarray,
    least: float,
) -> Iterator[np.ndarray]:
    """Sets of moves that should lower the merit: a greedy plan, its beginnings, and the best single moves."""
    if not len(effects):
        return
    merits, rows = penalty.merit(values + effects), effects.shape[1]
    # A move is worth listing if it gains by itself, or if it shifts the constraints at a low reduced cost.
    reduced, shift = effects @ multipliers, np.abs(effects[:, 1:]) @ penalty.weights
    at_stake = max(penalty.merit(values) - values @ multipliers, 0) - min(reduced.min(), 0)
    rate = np.where((reduced < at_stake) & (shift > least), reduced / np.maximum(shift, least), np.inf)
    most = max(_LISTED_ENTRIES // rows, _LEAST_LISTED) // 2
    singles, cheap = np.argsort(merits, kind="stable")[:most], np.argsort(rate, kind="stable")[:most]
    listed = np.array(list(dict.fromkeys(np.column_stack((cheap, singles)).ravel().tolist())))
    incumbent.spend(calls=15, products=_ENTRY * (effects.size + 30 * len(effects)))
    steps = _greedy(incumbent, owner[listed], effects[listed], values, penalty, least)
    while steps:
        yield listed[np.concatenate(steps)]
        steps = steps[: len(steps) // 2]
    for move in singles[:_SINGLES_TRIED]:
        if merits[move] < penalty.merit(values) - least:
            yield np.array([move])


def _greedy(
    incumbent: Incumbent,
    owner: np.ndarray,
    effects: np.ndarray,
    values: np.ndarray,
    penalty: Penalty,
    least: float,
) -> list[np.ndarray]:
    """The best move again and again, as if effects added up. Where none gains, a last pair may."""
    steps, free = list[np.ndarray](), np.ones(len(owner), np.bool_)
    while len(steps) < _MOST_MOVES:
        merits = np.where(free, penalty.merit(values + effects), np.inf)
        incumbent.spend(calls=4, products=_ENTRY * effects.size)
        if not merits[best := merits.argmin()] < penalty.merit(values) - least:
            break
        steps.append(np.array([best]))
        values, free = values + effects[best], free & (owner != owner[best])
    few = np.flatnonzero(free)[: math.isqrt(_PAIRED_ENTRIES // effects.shape[1])]
    if len(few) > 1 and not steps:
        merits = penalty.merit((values + effects[few])[:, None] + effects[few])
        merits[owner[few][:, None] == owner[few]] = np.inf
        incumbent.spend(calls=6, products=2 * _ENTRY * merits.size * effects.shape[1])
        if merits.min() < penalty.merit(values) - least:
            steps.append(few[np.array(np.unravel_index(merits.argmin(), merits.shape))])
    return steps
