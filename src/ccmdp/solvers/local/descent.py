"""Proximal steps from one start to a local optimum, judged by an ℓ1 merit function."""

from __future__ import annotations

import numpy as np

from ...model.rules import Rules
from ..incumbent import Candidate, Incumbent, Point, improves
from .step import Step, Stepper

# A step's length is counted in units of one over the typical advantage, so no criterion's scale matters.
_FIRST_LENGTH, _LONGEST, _SHORTEST = 3.0, 1e6, 1e-13
_FIRST_CAP, _HIGHEST_CAP = 30.0, 1e14  # on a multiplier, in units of the ratio of typical advantages
_STUCK = 1e-3  # a step that mends less than this share of the excess over the limits is no progress
_MOST_REPAIRS = 12
_LAST_STEP = 4  # on a large model, a step that gains less than this many times the precision ends the run


class Descent:
    """One run of the local method. Every feasible point that it meets is offered to the search."""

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
        self.multipliers = np.eye(len(self.point.values))[0] if multipliers is None else multipliers
        self.best: Candidate | None = None
        # On a large model, short steps randomize millions of rules.
        self.length = _FIRST_LENGTH * (10 if incumbent.large else 1)
        self.scales = np.ones(len(self.point.values))
        self._note(self.point)
        self._linearize()
        self.units = self.scales[0] / self.scales  # of each multiplier
        self.cap = np.append(1.0, np.maximum(_FIRST_CAP * self.units, 4 * self.multipliers)[1:])
        self.radius = self.cap.copy() if multipliers is None else 0.1 * multipliers + 0.01 * self.units
        self.penalties = np.zeros(len(self.cap))

    def run(self, precision: float, steps: int) -> Candidate | None:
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
            enough += 1e-15 * (self.multipliers @ self.magnitudes) + held * _STUCK * (merit - values[0])
            if predicted <= enough:
                if not failures and self.length < _LONGEST:
                    self.length = min(100 * self.length, _LONGEST)
                elif not held:
                    break
                elif not self._raise_cap(300):
                    return self.best  # no step comes nearer to the limits
                continue
            last = self.incumbent.large and not held and predicted <= _LAST_STEP * enough
            trial = self._land(step) if last else self._try(step, predicted)
            if last and self.standard.meets(trial.values):
                return self.best
            gain = merit - self._merit(trial.values)
            if not gain > 1e-3 * predicted:
                failures += 1
                self.length /= 3**failures
                if self.length < _SHORTEST:
                    break
                continue
            growth = 1 if failures else 6 if gain > 0.85 * predicted else 2 if gain > 0.3 * predicted else 0.7
            self.point, self.length, failures = trial, min(growth * self.length, _LONGEST), 0
            self._linearize()
            slow = 0 if gain > 10 * enough or (held and self.best is None) else slow + 1
            if held and not self.standard.meets(trial.values):
                self._raise_cap(4)
            if slow >= 3:
                break
        prices = self.multipliers  # a repair's own multipliers say nothing of the limits' worth
        self._repair()
        self.multipliers = prices
        return self.best

    def _repair(self) -> None:
        """Step inside the limits if the point is just outside, aiming further in at each try."""
        excess = np.inf
        self.cap[1:] = np.maximum(self.cap, 1e3 * (self.multipliers + self.units))[1:]
        for attempt in range(_MOST_REPAIRS):
            values = self.point.values
            if self.standard.meets(values) or self.incumbent.run.stopped:
                break
            over = np.maximum(values - self.standard.edges, 0)
            over[0] = 0
            before, excess = excess, float(over @ self.units)
            if excess > 0.9 * before and attempt > 3:
                break
            margin = attempt * (over * 0.01 * 2**attempt + 1e-15 * self.magnitudes)
            self.length = min(self.length, 1e3) / (1 + 9 * (excess > 0.3 * before))
            self.point = self.incumbent.measure(self._step(values + margin).rules)
            if not self._note(self.point):
                self._linearize()

    def _linearize(self) -> None:
        readout, point = self.standard.readout, self.point
        gradient = readout.passes.gradient(point.rules, readout.slopes(point.totals), self.multipliers)
        self.incumbent.spend(passes=1.5, calls=25)
        self.stepper = Stepper(self.incumbent, point.rules, gradient, self.frozen)
        self.magnitudes = readout.magnitudes(point.totals)
        floor = 1e-6 * np.minimum(self.magnitudes, np.abs(point.values) + 1e-3 * self.magnitudes)
        scales, noise = self.stepper.scales(), 1e-13 * self.magnitudes
        # A limit that no rule moves, but for rounding, gets that much room, or its multiplier would run away.
        self.room = (scales < noise) * np.clip(self.standard.edges / 4, 0, noise)
        scales = np.maximum(scales, floor / self.standard.sizes.horizon)
        self.scales = np.where(scales > 0, np.clip(scales, 1e-120, 1e120), self.scales)

    def _take(self, aim: np.ndarray) -> Step:
        length = self.length / (self.multipliers @ self.scales)
        return self.stepper.take(length, aim, self.multipliers, self.radius, self.cap)

    def _step(self, values: np.ndarray) -> Step:
        step = self._take(self._aimed(values))
        self.radius = 2 * np.abs(step.multipliers - self.multipliers) + 1e-3 * (step.multipliers + self.units)
        self.multipliers = step.multipliers
        wanted = 2 * self.multipliers + 1e-2 * self.units
        self.penalties = np.minimum(self.cap, np.maximum(wanted, (self.penalties + wanted) / 2))
        return step

    def _aimed(self, values: np.ndarray) -> np.ndarray:
        """The limits' values as a step should see them: one that holds is not pushed further in."""
        edges = self.standard.edges
        return np.where((values > 0) & (values <= edges), 0.0, values - 2 * np.minimum(edges, 0)) - self.room

    def _merit(self, values: np.ndarray) -> float:
        return float(values[0] + self.penalties[1:] @ np.maximum(values - self.standard.edges / 2, 0)[1:])

    def _try(self, step: Step, predicted: float) -> Point:
        """The step's point, corrected once for the limits' curvature if that is what holds it back."""
        values, trial = self.point.values, self.incumbent.measure(step.rules)
        self._note(trial)
        surprise = trial.values - values - step.change
        shortfall = self._merit(trial.values) - self._merit(values + step.change)
        if shortfall > 0.7 * predicted and self.multipliers @ surprise < 0.7 * predicted:
            trial = self.incumbent.measure(self._take(self._aimed(values) + surprise).rules)
            self._note(trial)
        return trial

    def _land(self, step: Step) -> Point:
        """The step's point, corrected until it meets the limits. That is cheaper than a new gradient."""
        aim = self._aimed(self.point.values)
        trial = self.incumbent.measure(step.rules)
        for attempt in range(1, 4):
            if self._note(trial):
                return trial
            aim = aim + (self.multipliers > 0) * (trial.values + 0.03 * attempt**2 * np.abs(trial.values))
            trial = self.incumbent.measure(self._take(aim).rules)
        self._note(trial)
        return trial

    def _held(self, step: Step) -> bool:
        """Whether a cap on some multiplier kept the step outside the limits."""
        return bool((step.multipliers >= self.cap)[1:].any()) and not self.standard.meets(self.point.values)

    def _raise_cap(self, factor: float) -> bool:
        """Weigh all the limits more against the objective, unless it hardly counts already."""
        if (self.cap > _HIGHEST_CAP * np.maximum(self.units, self.scales[0] / self.scales))[1:].all():
            return False
        self.radius = np.where(self.multipliers >= self.cap, factor * self.cap, factor * self.radius)
        self.cap[1:] *= factor
        return True

    def _note(self, point: Point) -> bool:
        feasible = self.standard.meets(point.values)
        if feasible and (self.best is None or improves(point.values, self.best.values, self.multipliers)):
            self.best = Candidate(point.rules, point.values, self.multipliers)
        self.incumbent.offer(point, self.multipliers)
        return feasible
