"""Criteria as functions of the lanes' totals, with their derivatives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..model.errors import require_memory
from .lanes import Layer, ProductLayer
from .layers import Factors, Form, SumLayer
from .passes import Passes, Slopes
from .recursion import Recursion
from .tolerances import ACCEPTED_ROUNDING, COVERED_ROUNDING, NEGLIGIBLE_GROSS, rounding_share

_WIDEST_SCALED = 680.0  # within this range of a product's logarithm, a mass that underflows never matters
_LARGEST_VALUE_LOG = 460.0  # a product is cut off at 1e200, which leaves room to multiply it by a price
_LARGEST_SLOPE_LOG = 650.0  # likewise for a derivative, which is multiplied only by masses
_BELOW_ANY_PROBABILITY = 800.0  # exp(-800) is less than any double


class LogForm(NamedTuple):
    """c = slope · (log(P + exp(floor)) − level), for a criterion that is one product P alone.

    A product changes by ratios, so its logarithm is nearly linear where the product itself is not. The floor
    keeps that from running away as P vanishes. `edge` is log P where a constraint is just met.
    """

    product: int
    slope: float
    level: float
    floor: float
    edge: float
    coefficient: float | None  # of P in the criterion; None for an entropic one

    def of(self, log: float) -> float:
        """c, given log P."""
        return self.slope * (float(np.logaddexp(log, self.floor)) - self.level)


@dataclass
class ProductPart:
    """A product's coefficient in a row, and the sum of the sizes of the coefficients that make it up."""

    coefficient: float = 0.0
    gross: float = 0.0

    def lowered(self, share: float) -> float:
        """The coefficient, less a share of its gross size."""
        return self.coefficient - share * self.gross


@dataclass
class Row:
    """c = constant + Σ sums + Σ on_product · P + Σ on_complement · (1 − P), or else a log form."""

    constant: float
    tolerance: float = 0.0
    sums: list[SumLayer] = field(default_factory=list)
    on_product: dict[int, ProductPart] = field(default_factory=dict)
    on_complement: dict[int, ProductPart] = field(default_factory=dict)
    log: LogForm | None = None

    @property
    def has_products(self) -> bool:
        """Whether it is more than a sum."""
        return bool(self.log or self.on_product or self.on_complement)


class Readout:
    """The rows as functions of the totals of a pass.

    Attributes:
        coefficients: (rows, totals). A row is its constant plus these times the totals, unless in log form.
        gross: Likewise for the row's gross amount, of which rounding is a share.
    """

    def __init__(self, recursion: Recursion, rows: Sequence[Row], products: Sequence[Factors]) -> None:
        mdp, self.rounding = recursion.mdp, rounding_share(recursion.sizes.horizon)
        entries: list[tuple[int, Layer, float, float]] = [
            (i, layer, 1.0, layer.sign) for i, row in enumerate(rows) for layer in row.sums
        ]
        entries += [
            (i, layer.unsigned, 0.0, 1.0)
            for i, row in enumerate(rows)
            for layer in row.sums
            if not layer.sign and self.rounding * layer.largest_gross > NEGLIGIBLE_GROSS * row.tolerance
        ]
        layers = [*dict.fromkeys(entry[1] for entry in entries)] or [SumLayer(mdp, [], np.ones(mdp.horizon))]
        direct: dict[int, ProductLayer] = {}
        for j, factors in enumerate(products):
            linear = [
                (i, row.on_product[j]) for i, row in enumerate(rows) if j in row.on_product and not row.log
            ]
            if linear or any(row.log and row.log.product == j for row in rows):
                layers.append(direct.setdefault(j, ProductLayer(factors, _form(factors, bool(linear)))))
                for i, part in linear:
                    unit = math.exp(direct[j].shifts.sum())
                    entries.append((i, direct[j], unit * part.coefficient, unit * part.gross))
            if complements := [
                (i, row.on_complement[j]) for i, row in enumerate(rows) if j in row.on_complement
            ]:
                layers.append(ProductLayer(factors, Form.FIRST_ENTRY))
                entries += [(i, layers[-1], part.coefficient, part.gross) for i, part in complements]
        self.passes = Passes(recursion, layers)
        lane_of = dict(zip(layers, self.passes.lane_of, strict=True))
        self.constant = np.array([row.constant for row in rows])
        require_memory(40.0 * len(rows) * self.passes.size, f"{len(rows) - 1:,} constraints")
        self.coefficients, self.gross = np.zeros((2, len(rows), self.passes.size))
        for i, layer, coefficient, gross in entries:
            self.coefficients[i, lane_of[layer]] += coefficient
            self.gross[i, lane_of[layer]] += gross
        self._sizes, self._accepted = (
            np.abs(self.coefficients),
            ACCEPTED_ROUNDING * self.rounding * self.gross[1:],
        )
        self.product_in_lane = np.full(self.passes.size, -1)
        for layer, lane in lane_of.items():
            if isinstance(layer, ProductLayer):
                self.product_in_lane[lane] = products.index(layer.factors)
        self._direct = direct
        self._logs = [(i, row.log) for i, row in enumerate(rows) if row.log]
        self._places = {
            j: (
                lane_of[layer],
                layer.shifts.sum(),
                min(layer.factors.extremes[:, 0].sum(), 0) - _BELOW_ANY_PROBABILITY,
            )
            for j, layer in direct.items()
        }
        self._middles = {lane_of[layer]: layer.factors.extremes.sum() / 2 for layer in direct.values()}

    def log_product(self, j: int, totals: np.ndarray) -> float:
        """log P of product j. A product of 0 counts as one below any other, which keeps the rows finite."""
        lane, shift, least = self._places[j]
        if lane >= self.passes.linear:
            return float(totals[lane]) if totals[lane] > -math.inf else least
        return math.log(totals[lane]) + shift if totals[lane] > 0 else least

    def log_means(self, j: int) -> np.ndarray:
        """(T + 1, S): the log of product j's mean so far, given the state, in the last forward pass.

        Where it has none, the state gets the epoch's mean.
        """
        lane, masses = self._places[j][0], self.passes.masses
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = masses[:, :, lane] if lane >= self.passes.linear else np.log(masses[:, :, lane])
            overall, logs = np.logaddexp.reduce(logs, axis=1), logs - np.log(masses[:, :, 0])
        logs = np.where(np.isfinite(logs), logs, np.where(np.isfinite(overall), overall, 0)[:, None])
        return logs + np.append(0, np.cumsum(self._direct[j].shifts))[:, None]

    def _plain(self, totals: np.ndarray) -> np.ndarray:
        plain = totals.copy() if self.passes.logged else totals
        for lane in self.passes.logged:
            plain[lane] = math.exp(min(totals[lane], _LARGEST_VALUE_LOG))
        return plain

    def values(self, totals: np.ndarray) -> np.ndarray:
        """Each row's c. A constraint's is 0 where it differs from 0 only by rounding."""
        plain = self._plain(totals)
        values = self.constant + self.coefficients @ plain
        values[1:] *= np.abs(values[1:]) > self._accepted @ plain
        for i, form in self._logs:
            values[i] = form.of(self.log_product(form.product, totals))
        return values

    def magnitudes(self, totals: np.ndarray) -> np.ndarray:
        """The size of the amounts that make up each row, which is what rounding is a share of."""
        plain = self._plain(totals)
        sizes = np.abs(self.constant) + np.maximum(self._sizes @ np.abs(plain), self.gross @ plain)
        for i, form in self._logs:
            sizes[i] = abs(form.slope) * (1 + abs(form.level) + abs(self.log_product(form.product, totals)))
        return sizes

    def lowered(self, multipliers: np.ndarray) -> np.ndarray:
        """The Lagrangian's price for each total, with every addend lowered to cover rounding."""
        return multipliers @ self.coefficients - COVERED_ROUNDING * self.rounding * (multipliers @ self.gross)

    def loosened(self, amounts: np.ndarray) -> Readout:
        """The same rows, less some amounts. It shares the passes."""
        other = copy(self)
        other.constant = self.constant - amounts
        other._logs = [
            (i, form._replace(level=form.level + amounts[i] / form.slope)) for i, form in self._logs
        ]
        return other

    def restricted(self, rows: np.ndarray) -> Readout:
        """Some rising rows alone, of which the objective is the first. It shares the passes."""
        other, places = copy(self), {i: k for k, i in enumerate(rows.tolist())}
        other.constant, other.coefficients, other.gross = (
            self.constant[rows],
            self.coefficients[rows],
            self.gross[rows],
        )
        other._sizes, other._accepted = self._sizes[rows], self._accepted[rows[1:] - 1]
        other._logs = [(places[i], form) for i, form in self._logs if i in places]
        return other

    def slopes(self, totals: np.ndarray) -> Slopes:
        """The rows' derivatives at these totals."""
        coefficients, (tilt, units) = self.coefficients.copy(), np.zeros((2, len(totals)))
        for lane in self.passes.logged:
            units[lane] = totals[lane] if totals[lane] > -math.inf else self._middles[lane]
            coefficients[:, lane] *= math.exp(min(units[lane], _LARGEST_VALUE_LOG))
        for i, form in self._logs:
            lane, shift, least = self._places[form.product]
            log = self.log_product(form.product, totals)
            unit = units[lane] if lane >= self.passes.linear else shift
            divisor = unit if log == least and form.floor == -math.inf else np.logaddexp(log, form.floor)
            per_unit = math.exp(min(unit - divisor, _LARGEST_SLOPE_LOG))
            coefficients[i, lane], tilt[lane] = form.slope * per_unit, max(tilt[lane], per_unit)
        return Slopes(coefficients, tilt, units)


def _form(factors: Factors, in_linear_row: bool) -> Form:
    """Scaled where doubles hold the product's whole range, and where that needs no table for each epoch."""
    least, greatest = factors.extremes.sum(axis=0)
    weights = factors.table.weights
    too_far = in_linear_row and abs(least + greatest) / 2 > _LARGEST_VALUE_LOG
    if (
        greatest - least > _WIDEST_SCALED
        or too_far
        or factors.outgrows_its_probability
        or (weights != weights[0]).any()
    ):
        return Form.LOG
    return Form.SCALED
