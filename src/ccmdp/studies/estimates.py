"""From each episode's path totals to a criterion's estimate and its confidence interval.

A mean gets Student's interval, and an entropic term the same through the delta method. The probability of one
event gets the exact interval of Clopper and Pearson (Biometrika 26, 1934). The mean of a product can rest on
a few episodes, so its effective sample size is checked, as in importance sampling.
A risk measure is a mean at the sample's own threshold, and a quantile lies between two order statistics.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrik, betaincinv, stdtrit

from ..model.indexed_problem import Combination
from ..model.tabulate import Tabulated
from ..model.terms import Expectation, Memory
from ..model.terms.risk import RiskKind

_LEAST_EFFECTIVE = 100  # episodes; with fewer, an interval from the normal law covers too seldom
_IMPLAUSIBLE_MISS = 1e-6  # an exact value outside an interval that misses this seldom is not bad luck
_ROUNDING = 1e-9  # of the exact value, which is summed in another order than the episodes


@dataclass(frozen=True)
class Estimate:
    """A criterion's estimate from the episodes, its confidence interval, and its exact value.

    A constraint with `each` shows the `time` of its least exact slack, and `by_time` holds every epoch.
    """

    value: float
    low: float
    high: float
    exact: float
    time: int | None = None
    by_time: tuple[Estimate, ...] | None = field(default=None, repr=False)

    def __str__(self) -> str:
        when = "" if self.time is None else f" at time {self.time}"
        return f"{self.value:.6g} ({self.low:.6g} to {self.high:.6g}), exact {self.exact:.7g}{when}"


def as_json(found: Estimate) -> dict[str, Any]:
    """An estimate as plain data. Only those of an `each` have the fields of time."""
    record = {name: value for name, value in vars(found).items() if value is not None}
    return record | ({"by_time": [*map(as_json, found.by_time)]} if found.by_time else {})


class Sample(NamedTuple):
    """A term, and the path total Z of its table in each episode. For an `each`, Z is one epoch's step."""

    table: Tabulated
    z: np.ndarray

    @property
    def event(self) -> bool:
        """Whether the term is the probability of an event, so that each episode comes to 1 or 0."""
        return self.table.kind.is_probability

    @property
    def entropic(self) -> bool:
        """Whether the term is the logarithm of a mean, and not a mean."""
        return self.table.kind.expectation is Expectation.LOG_PRODUCT

    @property
    def skewed(self) -> bool:
        """Whether the term rests on a product with no bound, so that a few episodes can make up its mean."""
        return self.table.kind.as_written.memory is not Memory.NOTHING and not self.event

    def totals(self) -> np.ndarray:
        """What each episode came to: a sum, a product, or 1 and 0 for whether an event held."""
        return self.table.kind.on_paths(self.z, self.table.sign)

    def costs(self) -> np.ndarray:
        """Numbers, one for each episode, whose mean is the term's estimate."""
        if not isinstance(kind := self.table.kind, RiskKind):
            return self.totals()
        z = kind.turn * self.z
        threshold = kind.best(np.sort(z), np.full(len(z), 1 / len(z)), 0.0)
        costs = kind.at(threshold, z, 0.0).value
        return kind.turn * (costs - costs.mean()) + kind.value(np.sort(self.z), np.full(len(z), 1 / len(z)))

    def leeway(self, miss: float) -> np.ndarray:
        """How far below and above its estimate a quantile may lie. Other terms show that in their costs."""
        if not (isinstance(kind := self.table.kind, RiskKind) and kind.by_tail):
            return np.zeros(2)
        count, ranked = len(self.z), np.sort(self.z)
        ranks = np.ceil(np.nan_to_num(bdtrik([miss / 2, 1 - miss / 2], count, kind.level))) - np.array([1, 0])
        return ranked[ranks.clip(0, count - 1).astype(int)] - self.costs()[0]

    def weights(self) -> np.ndarray:
        """exp(Z), scaled so that the largest is 1."""
        return np.exp(self.z - self.z.max()) if self.z.max() > -np.inf else np.ones(len(self.z))

    def effective(self) -> float:
        """(Σ w)² / Σ w²: about how many episodes the mean of a product rests on."""
        if self.table.additive:  # under memory, the last state holds the product itself
            with np.errstate(divide="ignore"):
                weights = self._replace(z=np.log(np.abs(self.z))).weights()
        else:
            weights = self.weights()
        return float(weights.sum() ** 2 / np.square(weights).sum())


def estimate(
    criterion: Combination,
    samples: Mapping[Tabulated, Sample],
    exact: float,
    confidence: float,
    *,
    rounded: bool = False,
) -> tuple[Estimate, str | None]:
    """The estimate of a criterion, and a reason to distrust it if there is one.

    With `rounded`, the exact value may be the safe end of a bracket, and so need not lie in the interval.
    """
    parts = [(coefficient, samples[table]) for coefficient, table in criterion.parts if coefficient]
    value, low, high = (criterion.constant + end for end in _interval(parts, 1 - confidence))
    result = Estimate(value, low, high, exact)
    for _, sample in parts:
        if not sample.skewed:
            continue
        if (effective := sample.effective()) < min(_LEAST_EFFECTIVE, len(sample.z) / 2):
            return result, (
                f"the estimate of {sample.table.term} rests on a few episodes, about {effective:.2g} of "
                f"{len(sample.z):,}, so its interval is too narrow. Trust the exact value."
            )
    _, least, most = (criterion.constant + end for end in _interval(parts, _IMPLAUSIBLE_MISS))
    cancelling = (abs(c * sample.z[0]) for c, sample in parts if sample.table.by_epoch)
    rounding = _ROUNDING * max(abs(exact), abs(criterion.constant), *cancelling)
    bracketed = rounded and any(sample.table.needs_totals for _, sample in parts)
    if not (bracketed or least - rounding <= exact <= most + rounding):
        return result, (
            "the exact value lies far outside the interval, so it rests on a few episodes, too rare for "
            "this sample to hold. Trust the exact value."
        )
    return result, None


def _interval(parts: list[tuple[float, Sample]], miss: float) -> tuple[float, float, float]:
    """The estimate of Σ coefficient · term, and the ends of an interval that misses with this probability."""
    if not parts:
        return 0.0, 0.0, 0.0
    scale, first = parts[0]
    if first.entropic:
        weights = first.weights()
        mean, half = weights.mean(), half_width(weights, miss)
        centre = first.z.max() + math.log(mean)
        ends = (centre, centre - half / mean, centre + half / mean)  # by the delta method
        scale /= first.table.kind.theta
    elif len(parts) == 1 and first.event:
        ends = proportion(first.totals().sum(), len(first.z), miss)
    else:
        with np.errstate(all="ignore"):
            values = np.sum([coefficient * sample.costs() for coefficient, sample in parts], axis=0)
            scale = 2.0 ** math.frexp(np.abs(values).max() / 2)[1]  # so that squares stay in range
            mean, half = (values / scale).mean(), half_width(values / scale, miss)
            below, above = sum(np.sort(c * sample.leeway(miss)) for c, sample in parts) / np.full(2, scale)
            ends = (mean, mean - half + below, mean + half + above)
    value, one, other = (float(scale * end) for end in ends)
    return value, min(one, other), max(one, other)


def proportion(hits: float, count: int, miss: float) -> tuple[float, float, float]:
    """A share, and Clopper and Pearson's interval, which has a width even if the event was never seen."""
    low = betaincinv(hits, count - hits + 1, miss / 2) if hits else 0.0
    high = betaincinv(hits + 1, count - hits, 1 - miss / 2) if hits < count else 1.0
    return hits / count, float(low), float(high)


def half_width(values: np.ndarray, miss: float) -> float:
    """Half the width of Student's interval for the mean."""
    return float(stdtrit(len(values) - 1, 1 - miss / 2) * values.std(ddof=1) / math.sqrt(len(values)))
