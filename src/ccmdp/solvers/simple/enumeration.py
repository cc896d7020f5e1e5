"""Implicit enumeration of deterministic policies, in time order, for a problem with only sums.

For any multipliers, a policy's Lagrangian is its least value plus Σ μ_t(x) · regret_t(x, a), where the regret
Q − V is never negative. Once the earlier decisions are made, μ_t(x) is known, so each decision raises the
bound by one multiplication. The bounds of several multipliers are kept side by side. Those that give the
objective no weight show that a constraint can no longer hold. Each round proves a higher threshold than the
last (Korf's iterative deepening, 1985).

Leaving a probability out only lowers the bounds. So states below a *floor* are not followed, which spares the
countless ways to act where it hardly matters. The floor falls when it hides too much to reach the threshold.
"""

from __future__ import annotations

import math

import numpy as np

from ...engine.kernels.enumeration import CURSOR, STEP, next_policy
from ...engine.tolerances import EPOCH_ROUNDING, PROOF_MARGINS
from ...model.rules import pure_rules
from ...reductions.standard_form import Standard
from ..incumbent import MANY_CONSTRAINTS, Candidate
from .decisions import Decisions
from .exchange import exchange
from .standing import Standing

_SCALED = (1.0, 0.0, 0.5, 0.8, 0.95, 1.05, 1.25, 2.0)  # multiples of the multipliers; the best comes first
_EACH_SCALED = (0.0, 0.7, 1.4)  # likewise for one multiplier at a time
_MOST_ENTRIES = 2e7  # of the table of regrets
_FIRST_SHARE, _GROWTH = (
    1 / 32,
    4.0,
)  # the first round's share of the gap, and each round's work over the last's
_LEAST_WORK, _MOST_STRETCH = 1e5, 2.0  # a round of less work says nothing of the next
_FIRST_FLOOR, _LOWER_FLOOR, _LEAST_FLOOR = 0.1, 0.4, 1e-7  # below the least, the floor falls to 0
_SLICE = 2e7  # nominal nanoseconds between looks at the clock


def can_enumerate(standard: Standard) -> bool:
    """Whether a problem has only sums, and its regrets fit in memory."""
    (horizon, _, pairs, outcomes, _), count = standard.sizes, standard.constraint_count
    columns = len(_SCALED) + count + len(_EACH_SCALED) * min(count, MANY_CONSTRAINTS)
    return not standard.products and max(horizon * pairs, outcomes) * columns <= _MOST_ENTRIES


class Enumeration:
    """A search that can be taken up again."""

    def __init__(self, incumbent: Standing, decisions: Decisions, relaxed: Candidate) -> None:
        self.incumbent, self._decisions, self._prices = incumbent, decisions, relaxed.multipliers
        standard, table = incumbent.standard, _multipliers(relaxed.multipliers)
        horizon, states, _, outcomes, _ = standard.sizes
        self._objectives = int(np.count_nonzero(table[:, 0]))
        self._regrets, self._order, least, sizes = _regrets(standard, table)
        incumbent.spend(calls=20 * horizon, products=80.0 * horizon * outcomes * len(table))
        leeway = [standard.leeway(it, incumbent.scale) if it[0] else it @ standard.tolerances for it in table]
        self._totals, self._margin = (
            np.zeros((horizon * states + 1, len(table))),
            standard.rounding * sizes[0],
        )
        self._totals[0] = least - standard.rounding * sizes - leeway
        self._masses, self._choice = np.zeros((horizon, states)), np.zeros((horizon, states), np.int32)
        self._masses[0] = standard.mdp.start
        self._path, self._cursor = np.zeros(horizon * states + 1, STEP), np.zeros(1, CURSOR)
        self._proved, self._floor = float(self._totals[0, : self._objectives].max()), _FIRST_FLOOR
        self._stride, self._last_work = math.inf, 0.0
        self._begin()

    def _begin(self) -> None:
        if self._stride == math.inf:  # which it stays until there is a feasible policy
            self._stride = _FIRST_SHARE * (self.incumbent.aim - self._proved)
        self._threshold, self._work = self._proved + self._stride, 0.0
        self._cursor[0], self._path["turn"][0] = (0, math.inf, 0.0), -1

    def advance(self, deadline: float) -> bool:
        """Work until the deadline. Says whether more could be done."""
        incumbent, run, cursor = self.incumbent, self.incumbent.run, self._cursor
        tables = incumbent.standard.recursion.graph, self._regrets, self._order, self._objectives
        state = self._masses, self._totals, self._path, self._choice, cursor
        while not (run.stopped or run.work >= deadline):
            if incumbent.settled or not np.isfinite(self._totals[0]).all():
                return False
            if incumbent.best and self._threshold == math.inf:
                self._floor = _FIRST_FLOOR
                self._begin()
            threshold = min(self._threshold, incumbent.aim)
            found = next_policy(*tables, *state, threshold, self._floor, min(_SLICE, deadline - run.work))
            incumbent.spend(calls=5)
            run.work, self._work = run.work + cursor["work"][0], self._work + cursor["work"][0]
            if found and self._floor and incumbent.best is None:  # a whole policy is needed first
                self._floor = 0.0
                self._begin()
            elif found and self._floor:
                picks = self._decisions.first[:-1] + self._choice.ravel()
                exchange(incumbent, self._decisions, picks, self._prices, deadline)
                if cursor["least_bound"][0] < min(self._threshold, incumbent.aim):
                    self._floor *= _LOWER_FLOOR * (self._floor > _LEAST_FLOOR)
                    self._begin()
            elif found:
                incumbent.offer(incumbent.measure(pure_rules(self._choice.copy())), self._prices)
            elif cursor["depth"][0] < 0 and not self._end_round(threshold):
                return False
        return True

    def _end_round(self, threshold: float) -> bool:
        """Publish what a round has proved. Says whether another could prove more."""
        incumbent, least = self.incumbent, float(self._cursor["least_bound"][0])
        if least < math.inf:
            incumbent.raise_bound(least, PROOF_MARGINS * self._margin)
        elif incumbent.best is None:
            incumbent.certificate = np.append(0.0, np.ones(len(self._prices) - 1))
        incumbent.report("enumerating")
        if least < threshold or least >= incumbent.aim:
            return False
        work = max(self._work, _LEAST_WORK)
        rise = math.log(work / max(self._last_work, _LEAST_WORK))
        self._stride *= math.log(_GROWTH) / max(rise, math.log(_GROWTH) / _MOST_STRETCH)
        self._proved, self._last_work = least, work
        self._begin()
        return self._threshold > least


def _multipliers(best: np.ndarray) -> np.ndarray:
    """One vector a row: some around the best, and then each constraint alone and the best ones together."""
    units, priced = np.eye(len(best)), np.flatnonzero(best[1:]) + 1
    ray = best - units[0]
    near = [units[0] + scale * ray for scale in (_SCALED if len(priced) else _SCALED[:1])]
    if 1 < len(priced) <= MANY_CONSTRAINTS:
        near += [best + (scale - 1) * best[i] * units[i] for i in priced for scale in _EACH_SCALED]
    return np.array([*near, *units[1:], *[ray] * (len(priced) > 1)])


def _regrets(standard: Standard, table: np.ndarray) -> tuple[np.ndarray, ...]:
    """Backward induction for each vector of multipliers, with each Q lowered to cover its rounding.

    Returns:
        The regrets (T, pairs, vectors), each state's actions by rising regret under the first vector, each
        Lagrangian's least value, and the size of the amounts that it is made of.
    """
    readout, mdp, (horizon, _, pairs, *_) = standard.readout, standard.mdp, standard.sizes
    passes, lanes = readout.passes, readout.passes.lanes
    prices = np.stack([passes.epoch_prices(it) for it in readout.lowered(table)], axis=2)
    regrets, order = np.zeros((horizon, pairs, len(table))), np.zeros((horizon, pairs), np.int32)
    values = lanes.final[:, : passes.linear] @ prices[-1]
    for t in reversed(range(horizon)):
        stage = mdp.stage(t)
        count, state = len(stage.action), stage.pair_state()
        data, ahead = (
            lanes.data[lanes.starts["data"][t] :][:count],
            stage.probability[:, None] * values[stage.next_state],
        )
        q = data @ prices[t] + np.add.reduceat(ahead - EPOCH_ROUNDING * np.abs(ahead), stage.pair_ptr[:-1])
        values = np.minimum.reduceat(q, stage.state_ptr[:-1])
        regrets[t, :count] = q - values[state]
        order[t, :count] = np.lexsort((q[:, 0], state)) - stage.state_ptr[state]
    constants = table @ readout.constant
    return (
        regrets,
        order,
        constants + mdp.start @ values,
        table @ np.abs(readout.constant) + mdp.start @ np.abs(values),
    )
