"""Problems with only sums and many constraints, by Newton's method on the smoothed dual.

At each temperature τ, Newton's method maximizes the smoothed dual plus a logarithmic barrier that keeps the
multipliers above 0. Then τ and the barrier's weight fall, and the multipliers are extrapolated along their
path, as in an interior-point method (Boyd and Vandenberghe, "Convex Optimization", 2004, chapter 11). The
number of steps hardly grows with the states or the constraints. Once few rules still randomize, a small
linear program in those finds the exact optimum. If the constraints conflict, the multipliers grow without
end, and their direction is the proof.
"""

from __future__ import annotations

import numpy as np

from ...model.rules import Rules
from ..incumbent import Candidate, Incumbent, Point
from ..mixing import uniform
from .induction import certify
from .smoothing import SmoothedDual
from .vertex import Vertex

# Temperatures are in units of the objective's typical advantage, and multipliers in `_Path.units`.
_FIRST_TEMPERATURE = _FIRST_MULTIPLIER = 0.3  # every action is then still in play, and no row dominates
_COOLING = 4.0  # after a larger fall, the extrapolated multipliers are too far off for Newton's method
_COLDEST = 1e-11  # of the Lagrangian's amounts; at this temperature, rounding shows in the probabilities
_BARRIER = 0.03  # κ / τ; the slack that it leaves is less than the rules that still randomize can take up
_CEILING = 100.0  # where the barrier begins to hold a multiplier back
_UNMOVED = 1e-13  # a row whose advantages are this share of its amounts is the same under every policy
_MOST_STAGES, _MOST_STEPS, _MOST_TRIALS = 60, 40, 25  # safeguards: a solve takes about 7 stages of 3 steps
_MOST_ATTEMPTS = 3  # at the vertex; if these fail, the program is too ill-conditioned for doubles

# Steps are measured in *reaches*. A reach is the change of a multiplier that moves a typical advantage by τ.
_CENTRED = 0.3  # a full step shorter than this ends the stage
_FIRST_RADIUS, _RADIUS_GROWTH, _RADIUS_AFTER_COOLING = 3.0, 3.0, 10.0  # of a step along a flat direction
_SUFFICIENT_GAIN, _BACKTRACKING = 0.1, 0.35  # the constants of Armijo's line search
_LEAST_SHARE = 0.02  # of a multiplier, that one step must leave
_LEAST_SLACK = 0.1  # of the slack at the centre; a violated row's multiplier may then rise tenfold in a step
_RIDGE = 1e-13  # keeps the system regular where constraints repeat each other
_SMOOTH_FROM, _HESSIAN_KEPT = 100, 3  # with so many randomized rules a row, a Hessian serves so many steps


def solve_by_newton(incumbent: Incumbent, near: Candidate | None = None) -> None:
    """Leave the optimum and its bound with the incumbent, or the proof that there is no feasible policy."""
    free = np.eye(1, incumbent.standard.constraint_count + 1)[0]
    point = incumbent.measure(certify(incumbent, free))
    incumbent.unconstrained = float(point.values[0])
    incumbent.offer(point, free, converged=True)
    if incumbent.best is not None or incumbent.run.stopped:
        return
    path = _Path(incumbent)
    vertex = Vertex(incumbent, path.dual.effects, path.units)
    if (
        incumbent.certificate is not None
        or incumbent.run.stopped
        or (near and vertex.solve(near.rules, near.multipliers))
    ):
        return
    attempts = 0
    for _ in range(_MOST_STAGES):
        point = path.centre()
        if incumbent.certificate is not None:
            return
        incumbent.offer(point, path.multipliers)
        certify(incumbent, path.multipliers)
        incumbent.report("Newton's method")
        if incumbent.run.stopped or (
            incumbent.best and incumbent.quiet and not incumbent.standard.goals[0].parts
        ):
            return
        cold = path.is_cold(point)
        if vertex.is_near(point, path.multipliers, cold):
            attempts += 1
            if vertex.solve(point.rules, path.multipliers):
                return
        if cold or attempts == _MOST_ATTEMPTS:
            return
        path.cool()


class _Path:
    """The multipliers that maximize  g_τ(λ) + Σ κ_i (log λ_i − λ_i / ceiling_i),  as τ and κ fall.

    The second part of the barrier keeps a multiplier finite where its constraint can only just be met.

    Attributes:
        rows: The constraints that some policy can affect. The others keep a multiplier of 0.
        units: For each row, a multiplier at which it would matter as much as the objective.
    """

    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent, self.dual, standard = incumbent, SmoothedDual(incumbent), incumbent.standard
        point = incumbent.measure(uniform(standard))
        spreads = self.dual.spreads(point.rules)
        moved = spreads > _UNMOVED * standard.readout.magnitudes(point.totals)
        for i in 1 + np.flatnonzero((~moved & (point.values > standard.tolerances))[1:])[:1]:
            certify(incumbent, np.eye(1, len(spreads), i)[0])
        warmth = np.append(self.dual.warmth, self.dual.warmth[-1])
        self._typical = spreads[0] / np.sqrt(warmth[:-1].sum()) if moved[0] else 1.0
        self.rows = 1 + np.flatnonzero(moved[1:])
        self._warmth = warmth[self.dual.effects.last[self.rows]]
        self.units = np.zeros(len(spreads))
        self.units[self.rows] = self._typical * np.sqrt(self._warmth) / spreads[self.rows]
        self.temperature = _FIRST_TEMPERATURE * self._typical
        self.multipliers = np.append(1.0, _FIRST_MULTIPLIER * self.units[1:])
        self._ceiling, self._radius = _CEILING * self.units[self.rows], _FIRST_RADIUS
        self._before: tuple[float, np.ndarray] | None = None

    def centre(self) -> Point:
        """Take Newton steps at the present temperature, and return the softmin policy."""
        incumbent, rows = self.incumbent, self.rows
        reach = self.units[rows] * self.temperature / self._typical
        (merit, point), length, covariance = self._at(self.multipliers, -np.inf), 1.0, np.zeros(0)
        assert point is not None
        for count in range(_MOST_STEPS if len(rows) else 0):
            if incumbent.run.stopped or self._proves_infeasible(point):
                break
            if length < 1 or count % _HESSIAN_KEPT == 0 or len(point.rules.mix) < _SMOOTH_FROM * len(rows):
                covariance = self.dual.covariance(point.rules)[np.ix_(rows, rows)]
            gradient, step = self._newton_step(point, covariance, reach)
            trial, prices = self.multipliers.copy(), self.multipliers[rows]
            for length in _BACKTRACKING ** np.arange(_MOST_TRIALS):
                trial[rows] = np.maximum(prices + length * step, _LEAST_SHARE * prices)
                predicted = float(gradient @ (trial[rows] - prices))
                gained, better = self._at(
                    trial, merit + _SUFFICIENT_GAIN * predicted if predicted > 0 else np.inf
                )
                if better is not None or incumbent.run.stopped:
                    break
            if better is None:
                break
            self._radius = max(self._radius * (_RADIUS_GROWTH if length == 1 else length**0.5), 1.0)
            self.multipliers, merit, point = trial, gained, better
            if length == 1 and np.mean((step / reach) ** 2) < _CENTRED**2:
                break
        return point

    def cool(self) -> None:
        """Lower the temperature, and move the multipliers to where their path seems to lead."""
        temperature, now = self.temperature / _COOLING, self.multipliers
        if self._before is not None:
            earlier, multipliers = self._before
            share = (self.temperature - temperature) / (earlier - self.temperature)
            self.multipliers = np.maximum(now + share * (now - multipliers), now / (2 * _COOLING))
        self._before, self.temperature = (self.temperature, now), temperature
        self._radius = min(self._radius, _RADIUS_AFTER_COOLING)

    def is_cold(self, point: Point) -> bool:
        """Whether a lower temperature would be lost in rounding."""
        amounts = self.multipliers @ self.incumbent.standard.readout.magnitudes(point.totals)
        return bool(self.temperature < _COLDEST * amounts)

    @property
    def _barrier(self) -> np.ndarray:
        return _BARRIER * self.temperature * self._warmth

    def _at(self, multipliers: np.ndarray, needed: float) -> tuple[float, Point | None]:
        """The function that is maximized and, if it reaches what is needed, the softmin policy."""
        value, rules = self.dual.solve(multipliers, self.temperature)
        prices = multipliers[self.rows]
        merit = value + float(self._barrier @ (np.log(prices) - prices / self._ceiling))
        return merit, None if merit < needed else self.incumbent.measure(
            Rules(rules.choice, rules.mix.copy())
        )

    def _newton_step(
        self, point: Point, covariance: np.ndarray, reach: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and a primal-dual step. It is damped, since a row may have no curvature at all."""
        prices, barrier = self.multipliers[self.rows], self._barrier
        slack = barrier / self._ceiling - point.values[self.rows]
        gradient = barrier / prices - slack
        damping = np.abs(gradient) / (self._radius * reach)
        curvature = covariance / self.temperature + np.diag(
            np.maximum(slack, _LEAST_SLACK * barrier / prices) / prices + damping
        )
        scales = curvature.diagonal() ** -0.5
        system = curvature * scales * scales[:, None] + _RIDGE * np.eye(len(prices))
        self.incumbent.spend(calls=30, products=len(prices) ** 3)
        return gradient, scales * np.linalg.solve(system, scales * gradient)

    def _proves_infeasible(self, point: Point) -> bool:
        """Only where the policy in hand passes the limits on the whole can every policy do so."""
        ray = np.append(0.0, self.multipliers[1:])
        if self.incumbent.best is None and ray @ point.values > 0:
            certify(self.incumbent, ray)
            self.incumbent.measure(point.rules)  # the Hessian needs its masses
        return self.incumbent.certificate is not None
