"""Proximal steps from one start to a local optimum, judged by an ℓ1 merit function.

The merit is c_0 plus a penalty on each constraint's excess. A step is kept if it gains a share of what the
linear model predicted, and its length grows or shrinks as in a trust-region method. A step that fails only
because the constraints curve gets a second-order correction (Fletcher, 1982). Each multiplier has a cap,
which keeps a step finite where the linearized constraints cannot hold, and rises while the point is
infeasible.
"""

from __future__ import annotations

import numpy as np

from ...model.rules import Rules
from ..incumbent import MANY_CONSTRAINTS, Incumbent, Point, improves
from .linearization import follow_linearizations
from .step import Step, Stepper

_MOST_STEPS = 400  # a safeguard: most descents take 5 to 50
_NEARLY_BINDING = 0.01  # of a row's amounts; a constraint with less slack joins the working set
_LARGEST_GRADIENT, _MOST_LINEARIZATIONS = (
    2e7,
    8,
)  # entries; past that, a step costs more than a linear program
_MOST_WORKING = 0.7  # a larger share of the constraints saves too little to risk another round

# A step's length is counted in units of one over the typical advantage, so no criterion's scale matters.
_FIRST_LENGTH, _LONGEST, _SHORTEST = 3.0, 1e6, 1e-13
_LONGER_IF_LARGE = 10  # on a large model, short steps would randomize millions of rules
_LONGER_IF_FLAT = 100  # where a step predicts no gain, a far longer one is tried before giving up
_SHORTER_IF_FAILED = 3  # raised to the number of failures in a row
_ACCEPTED, _FAIR, _GOOD = 1e-3, 0.3, 0.85  # shares of the predicted gain
_AFTER_POOR, _AFTER_FAIR, _AFTER_GOOD = 0.7, 2, 6  # the change of the length after each
_CORRECTED_FROM = 0.7  # a step that loses this share of its gain to curvature gets a correction
_SLOW_GAIN, _MOST_SLOW = 10, 3  # so many steps in a row that gain under so many precisions end the run
_LAST_STEP = 4  # on a large model, a step that gains less than this many times the precision ends the run

# Multipliers are counted in units of the ratio of the typical advantages of the objective and of their row.
_FIRST_CAP, _HIGHEST_CAP = 30.0, 1e14
_CAP_OVER_GIVEN = 4  # room for multipliers that the caller gave to rise
_CAP_IF_HELD, _CAP_IF_STUCK, _CAP_IN_REPAIR = 4, 300, 1e3  # how much it rises, by rising urgency
_FIRST_RADIUS, _FIRST_RADIUS_UNITS, _LEAST_RADIUS = 0.1, 0.01, 1e-3  # where the next multipliers are sought
_LEAST_PENALTY = 1e-2  # an exact penalty must exceed the multiplier, so it is twice that and this much more
_STUCK = 1e-3  # a step that mends less than this share of the excess is no progress

_MOST_REPAIRS, _REPAIRS_BEFORE_GIVING_UP, _MOST_LANDINGS = 12, 3, 3
_REPAIR_LENGTH = 1e3  # a longer step's linear model is too poor to land within a tolerance
_REPAIR_SLOW, _REPAIR_STALLED = 0.3, 0.9  # shares of the excess left, at which it shortens and gives up
_REPAIR_MARGIN, _LANDING_MARGIN = 0.01, 0.03  # of the excess, to aim further in at each try

_LAST_DIGITS, _NOISE = 1e-15, 1e-13  # of a row's amounts: what cannot be gained, and what cannot be moved
_LEAST_SCALE, _LEAST_VALUE = 1e-6, 1e-3  # floors on a row's typical advantage, as shares of its amounts
_WIDEST_SCALE = 1e120  # the ratio of two scales is still a double


def descend(incumbent: Incumbent, rules: Rules, multipliers: np.ndarray | None = None) -> float:
    """Descend from one start, and return the best feasible c_0 on the way.

    Of many constraints, it heeds only a working set: those with a multiplier, and any that it has broken. If
    even their gradient is large, it solves successive linear programs instead.
    """
    standard, run = incumbent.standard, incumbent.run
    given = np.eye(1, standard.constraint_count + 1)[0] if multipliers is None else multipliers
    working, point = given > 0, None
    while standard.constraint_count > MANY_CONSTRAINTS or run.stopped:
        converged, point = point is not None and not run.stopped, incumbent.measure(rules.widened())
        incumbent.offer(point, given, converged=converged)
        if run.stopped or (converged and standard.meets(point.values)):
            return float(point.values[0]) if standard.meets(point.values) else np.inf
        margin = _NEARLY_BINDING * standard.readout.magnitudes(point.totals)
        working |= point.values > standard.edges - margin
        if (
            standard.sizes.horizon * standard.sizes.pairs * working.sum() > _LARGEST_GRADIENT
            and standard.products
        ):
            last = follow_linearizations(incumbent, point.rules, _MOST_LINEARIZATIONS)
            if incumbent.best is not None or incumbent.certificate is not None or run.stopped:
                return float(last.values[0]) if last and standard.meets(last.values) else np.inf
        if working.mean() > _MOST_WORKING:
            break
        part = Incumbent(standard.restricted(np.flatnonzero(working)), run, quiet=True)
        descent = Descent(part, point.rules, None if multipliers is None else given[working])
        best = descent.run(part.precision, _MOST_STEPS)
        if best is None:
            incumbent.offer(incumbent.measure(descent.point.rules), given)
            return np.inf
        rules, multipliers = best.rules, (given := np.zeros(len(working)))
        given[working] = descent.multipliers
    descent = Descent(incumbent, rules, multipliers)
    best = descent.run(incumbent.precision, _MOST_STEPS)
    if best is None:
        return np.inf
    if not run.stopped:
        incumbent.offer(best, descent.multipliers, converged=True)
    return float(best.values[0])


def _growth(share: float) -> float:
    """The change of the length, after a step that gained this share of what was predicted."""
    return _AFTER_GOOD if share > _GOOD else _AFTER_FAIR if share > _FAIR else _AFTER_POOR


class Descent:
    """One run of the local method. Every feasible point that it meets is offered to the incumbent."""

    def __init__(
        self,
        incumbent: Incumbent,
        rules: Rules,
        multipliers: np.ndarray | None = None,
        *,
        frozen: bool = False,
    ) -> None:
        self.incumbent, self.standard, self.frozen = incumbent, incumbent.standard, frozen
        self.point = incumbent.measure(rules.widened())
        self.multipliers = np.eye(1, len(self.point.values))[0] if multipliers is None else multipliers
        self.best: Point | None = None
        self.length = _FIRST_LENGTH * (_LONGER_IF_LARGE if incumbent.large else 1)
        self.scales = np.ones(len(self.point.values))
        self._note(self.point)
        self._linearize()
        self.units = self.scales[0] / self.scales  # of each multiplier
        self.cap = np.append(1.0, np.maximum(_FIRST_CAP * self.units, _CAP_OVER_GIVEN * self.multipliers)[1:])
        near = _FIRST_RADIUS * self.multipliers + _FIRST_RADIUS_UNITS * self.units
        self.radius = self.cap.copy() if multipliers is None else near
        self.penalties = np.zeros(len(self.cap))

    def run(self, precision: float, steps: int) -> Point | None:
        """Descend until a step gains less than `precision` of the value. Returns the best feasible point."""
        failures, slow = 0, 0
        for _ in range(steps):
            if self.incumbent.run.stopped:
                break
            values = self.point.values
            step = self._step(values)
            merit, held = self._merit(values), self._held(step)
            predicted = merit - self._merit(values + step.change)
            enough = self.standard.allowance(values[0], precision)
            enough += _LAST_DIGITS * (self.multipliers @ self.magnitudes) + held * _STUCK * (
                merit - values[0]
            )
            if predicted <= enough:
                if not failures and self.length < _LONGEST:
                    self.length = min(_LONGER_IF_FLAT * self.length, _LONGEST)
                elif not held:
                    break
                elif not self._raise_cap(_CAP_IF_STUCK):
                    return self.best  # no step comes nearer to feasibility
                continue
            last = self.incumbent.large and not held and predicted <= _LAST_STEP * enough
            trial = self._land(step) if last else self._try(step, predicted)
            if last and self.standard.meets(trial.values):
                return self.best
            gain = merit - self._merit(trial.values)
            if not gain > _ACCEPTED * predicted:
                failures += 1
                self.length /= _SHORTER_IF_FAILED**failures
                if self.length < _SHORTEST:
                    break
                continue
            growth = 1 if failures else _growth(gain / predicted)
            self.point, self.length, failures = trial, min(growth * self.length, _LONGEST), 0
            if self.incumbent.run.stopped:
                break
            self._linearize()
            slow = 0 if gain > _SLOW_GAIN * enough or (held and self.best is None) else slow + 1
            if held and not self.standard.meets(trial.values):
                self._raise_cap(_CAP_IF_HELD)
            if slow >= _MOST_SLOW:
                break
        prices = self.multipliers  # a repair's own multipliers say nothing of the constraints' worth
        self._repair()
        self.multipliers = prices
        return self.best

    def _repair(self) -> None:
        """Step inside the constraints if the point is just outside, aiming further in at each try."""
        excess = np.inf
        self.cap[1:] = np.maximum(self.cap, _CAP_IN_REPAIR * (self.multipliers + self.units))[1:]
        for attempt in range(_MOST_REPAIRS):
            values = self.point.values
            if self.standard.meets(values) or self.incumbent.run.stopped:
                break
            over = np.maximum(values - self.standard.edges, 0)
            over[0] = 0
            before, excess = excess, float(over @ self.units)
            if excess > _REPAIR_STALLED * before and attempt > _REPAIRS_BEFORE_GIVING_UP:
                break
            margin = attempt * (over * _REPAIR_MARGIN * 2**attempt + _LAST_DIGITS * self.magnitudes)
            self.length = min(self.length, _REPAIR_LENGTH) / (10 if excess > _REPAIR_SLOW * before else 1)
            self.point = self.incumbent.measure(self._step(values + margin).rules)
            if not (self._note(self.point) or self.incumbent.run.stopped):
                self._linearize()

    def _linearize(self) -> None:
        readout, point = self.standard.readout, self.point
        gradient = readout.passes.gradient(point.rules, readout.slopes(point.totals), self.multipliers)
        self.incumbent.spend(passes=readout.passes.gradient_passes(len(point.values)), calls=25)
        self.stepper = Stepper(self.incumbent, point.rules, gradient, self.frozen)
        self.magnitudes = readout.magnitudes(point.totals)
        floor = _LEAST_SCALE * np.minimum(
            self.magnitudes, np.abs(point.values) + _LEAST_VALUE * self.magnitudes
        )
        scales, noise = self.stepper.scales(), _NOISE * self.magnitudes
        # A row that only rounding moves gets that much room, or its multiplier would run away.
        self.room = (scales < noise) * np.clip(self.standard.edges / 4, 0, noise)
        scales = np.maximum(scales, floor / self.standard.sizes.horizon)
        self.scales = np.where(scales > 0, np.clip(scales, 1 / _WIDEST_SCALE, _WIDEST_SCALE), self.scales)

    def _take(self, aim: np.ndarray) -> Step:
        length = self.length / (self.multipliers @ self.scales)
        return self.stepper.take(length, aim, self.multipliers, self.radius, self.cap)

    def _step(self, values: np.ndarray) -> Step:
        step = self._take(self._aimed(values))
        moved = np.abs(step.multipliers - self.multipliers)
        self.radius = 2 * moved + _LEAST_RADIUS * (step.multipliers + self.units)
        self.multipliers = step.multipliers
        wanted = 2 * self.multipliers + _LEAST_PENALTY * self.units
        self.penalties = np.minimum(self.cap, np.maximum(wanted, (self.penalties + wanted) / 2))
        return step

    def _aimed(self, values: np.ndarray) -> np.ndarray:
        """The constraints' values as a step should see them: one that holds is not pushed further in."""
        edges = self.standard.edges
        return np.where((values > 0) & (values <= edges), 0.0, values - 2 * np.minimum(edges, 0)) - self.room

    def _merit(self, values: np.ndarray) -> float:
        return float(values[0] + self.penalties[1:] @ np.maximum(values - self.standard.edges / 2, 0)[1:])

    def _try(self, step: Step, predicted: float) -> Point:
        """The step's point, corrected once for the constraints' curvature if that is what holds it back."""
        values, trial = self.point.values, self.incumbent.measure(step.rules)
        self._note(trial)
        surprise = trial.values - values - step.change
        shortfall = self._merit(trial.values) - self._merit(values + step.change)
        if (
            shortfall > _CORRECTED_FROM * predicted > self.multipliers @ surprise
            and not self.incumbent.run.stopped
        ):
            trial = self.incumbent.measure(self._take(self._aimed(values) + surprise).rules)
            self._note(trial)
        return trial

    def _land(self, step: Step) -> Point:
        """The step's point, corrected until it is feasible. That is cheaper than a new gradient."""
        aim = self._aimed(self.point.values)
        trial = self.incumbent.measure(step.rules)
        for attempt in range(1, _MOST_LANDINGS + 1):
            if self._note(trial):
                return trial
            margin = _LANDING_MARGIN * attempt**2 * np.abs(trial.values)
            aim = aim + (self.multipliers > 0) * (trial.values + margin)
            trial = self.incumbent.measure(self._take(aim).rules)
        self._note(trial)
        return trial

    def _held(self, step: Step) -> bool:
        """Whether a cap on some multiplier kept the step infeasible."""
        return bool((step.multipliers >= self.cap)[1:].any()) and not self.standard.meets(self.point.values)

    def _raise_cap(self, factor: float) -> bool:
        """Weigh all the constraints more against the objective, unless it hardly counts already."""
        if (self.cap > _HIGHEST_CAP * np.maximum(self.units, self.scales[0] / self.scales))[1:].all():
            return False
        self.radius = np.where(self.multipliers >= self.cap, factor * self.cap, factor * self.radius)
        self.cap[1:] *= factor
        return True

    def _note(self, point: Point) -> bool:
        feasible = self.standard.meets(point.values)
        if feasible and (self.best is None or improves(point.values, self.best.values, self.multipliers)):
            self.best = point
        self.incumbent.offer(point, self.multipliers)
        return feasible
