"""Local search among stationary randomized policies, by successive linear programming.

Each step minimizes the linear model of the merit function, with a move limit on each state's probabilities.
A limit grows while its state keeps its direction and shrinks when it turns back (Zhang, Kim and Lasdon,
Management Science 31, 1985). A step that the constraints' curvature spoils gets a second-order correction.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..highs import LinearProgram
from ..incumbent import Incumbent, Point
from .decisions import Decisions
from .penalty import Penalty

_MOST_STEPS = 200
_FIRST_LIMIT, _LEAST_LIMIT = 0.25, 1e-13  # on the change of a probability in one step
_LONGER, _SHORTER, _AFTER_FAILURE = 1.5, 0.5, 0.3
_NO_GAIN = 1e-8  # of the objective
_FURTHER_OUT = 0.01  # of a constraint's excess; a smaller rise may be the linear program's tolerance
_DEAREST = 1e7  # a larger cost beside those of 1 would hide them from HiGHS
_DUST = 1e-14  # a probability this small is what rounding leaves of 0
_ENTRY_WORK = 1500.0  # nominal nanoseconds that HiGHS takes for each entry of the matrix


def descend_shares(
    incumbent: Incumbent, decisions: Decisions, shares: np.ndarray, multipliers: np.ndarray, deadline: float
) -> None:
    """Descend from some shares, until no step gains or the work reaches the deadline."""
    run, standard, program = incumbent.run, incumbent.standard, _Step(incumbent, decisions)

    def offered(shares: np.ndarray) -> Point:
        point = incumbent.measure(decisions.mixed_rules(shares))
        incumbent.spend(calls=20)
        incumbent.offer(point, multipliers)
        return point

    point, slopes = offered(shares), decisions.slopes(incumbent, shares, multipliers)
    penalty, last = Penalty(standard, multipliers, slopes), np.zeros(len(shares))
    limits = np.full(len(decisions.first) - 1, _FIRST_LIMIT)
    for _ in range(_MOST_STEPS):
        if run.stopped or incumbent.finished or run.work > deadline or limits.max() < _LEAST_LIMIT:
            return
        values, merit = point.values, penalty.merit(point.values)
        moved = program.solve(shares, slopes, values, penalty, limits)
        predicted = values + (moved - shares) @ slopes
        if not merit - penalty.merit(predicted) > standard.meets(values) * standard.allowance(
            values[0], _NO_GAIN
        ):
            if not penalty.rise(values):
                return
            limits = np.maximum(limits, _FIRST_LIMIT)  # they shrank toward another point
            continue
        trial = offered(moved)
        if not standard.meets(trial.values):
            moved = program.solve(shares, slopes, values + trial.values - predicted, penalty, limits)
            trial = offered(moved)
        if not penalty.merit(trial.values) < merit:
            limits *= _AFTER_FAILURE
            continue
        if (np.maximum(predicted, 0)[1:] > np.maximum(values, standard.edges)[1:] * (1 + _FURTHER_OUT)).any():
            penalty.rise(trial.values)  # it pays to break a constraint, so its penalty is too low
        turned = np.add.reduceat((moved - shares) * last, decisions.first[:-1]) < 0
        limits = np.minimum(limits * np.where(turned, _SHORTER, _LONGER), 1.0)
        shares, point, last = moved, trial, moved - shares
        slopes = decisions.slopes(incumbent, shares, multipliers)


class _Step:
    """The linear program of one step. Its variables are the changes over their limits, then the excesses."""

    def __init__(self, incumbent: Incumbent, decisions: Decisions) -> None:
        self._incumbent, self._decisions, count = incumbent, decisions, len(decisions.owner)
        self._program = LinearProgram(stop=lambda: incumbent.run.stopped)
        self._sums = sparse.csr_array((np.ones(count), (decisions.owner, np.arange(count))))

    def solve(
        self, shares: np.ndarray, slopes: np.ndarray, values: np.ndarray, penalty: Penalty, limits: np.ndarray
    ) -> np.ndarray:
        """The shares after the step, or the same ones if HiGHS finds none."""
        reach = np.maximum(limits, _LEAST_LIMIT)[self._decisions.owner]
        scaled, (states, count), rows = slopes * reach[:, None], self._sums.shape, len(values) - 1
        units = np.abs(scaled).max(axis=0)
        units[units == 0] = 1.0
        scaled, matrix = scaled / units, self._sums
        if rows:
            matrix = sparse.bmat([[matrix, None], [sparse.csr_array(scaled[:, 1:].T), -sparse.eye(rows)]])
        aims = (np.minimum(self._incumbent.standard.edges, 0) * 2 - values)[1:] / units[1:]
        self._program.load(
            np.append(scaled[:, 0], np.minimum(penalty.weights * units[1:] / units[0], _DEAREST)),
            matrix,
            np.append(np.zeros(states), np.full(rows, -np.inf)),
            np.append(np.zeros(states), np.clip(aims, -2 * count, 2 * count)),
            np.append(np.maximum(-shares / reach, -1), np.zeros(rows)),
            np.append(np.ones(count), np.full(rows, np.inf)),
        )
        result = self._program.solve()
        self._incumbent.spend(calls=150)
        self._incumbent.run.work += _ENTRY_WORK * matrix.nnz
        if not result.optimal:
            return shares
        moved = shares + reach * result.values[:count]
        return self._decisions.normalized(np.where(moved > _DUST * reach, moved, 0.0))
