"""The paper's lock-down problem."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model.errors import ModelError, require_memory
from ..model.numbers import check_count
from ._recipe import Recipe, as_problem, binomial, checked_levels, table, within

# For each level: the contacts in one slot between one person and all the others, and the cost of a slot.
_LEVELS = {"open": (0.6, 0.0), "distancing": (0.4, 1.0), "closures": (0.25, 2.5), "lockdown": (0.1, 6.0)}

_NOTES = """\
Choose a level of lock-down for each slot, trading its cost against a person's probability of never being
infected. The state is the number infected among {population} people. `rate` is the rate of contact
between two of them. The table is for a recovery probability of {recovery:g} a slot."""


@as_problem
def epidemic(
    *,
    population: int = 20,
    horizon: int = 12,
    infected: int = 2,
    recovery: float = 0.3,
    levels: Mapping[Any, tuple[float, float]] | None = None,
    weight: float = 60.0,
    peak: int | None = None,
    risk: float | None = None,
    budget: float | None = None,
) -> Recipe:
    """Minimize E Σ_t g(Λ_t) − weight · E exp(−Σ_t Λ_t X_t), where X_t of N people are infected.

        X_{t+1} = X_t + Binomial(N − X_t, 1 − exp(−Λ_t X_t)) − Binomial(X_t, recovery)

    `weight`, `risk` and `budget` are parameters of the problem, so `with_values` and `sweep` can change them.

    Args:
        population: N.
        horizon: The number of slots.
        infected: X_0.
        recovery: The probability that an infected person recovers in one slot.
        levels: For each level's name, its contact rate Λ and its cost g. There are four by default,
            with rates 0.6, 0.4, 0.25 and 0.1 divided by N, and costs 0, 1, 2.5 and 6.
        weight: What a person's probability of never being infected is worth, in units of cost.
        peak: The number infected at once that `risk` speaks of. By default it is a fifth of N.
        risk: Adds the constraint "peak": the probability of ever passing `peak` is at most this.
        budget: Adds the constraint "spending": the expected cost is at most this.

    Example:
        >>> import ccmdp
        >>> ccmdp.examples.epidemic(population=10, risk=0.2).subject_to["peak"]
        ever(state > 2) <= 0.2
    """
    check_count(population, "population")
    check_count(infected, "infected", 0)
    within(infected, "infected", 0, population)
    recovery = within(recovery, "recovery", 0, 1)
    if levels is None:
        levels = {name: (contacts / population, cost) for name, (contacts, cost) in _LEVELS.items()}
    levels = checked_levels(levels, "cost")
    require_memory(
        200.0 * len(levels) * (population + 1.0) ** 2,
        f"an epidemic among {population:,} people",
        "Use a smaller population.",
    )
    constraints, parameters = {}, {"weight": weight}
    if risk is not None:
        peak = population // 5 if peak is None else peak
        check_count(peak, "peak", 0)
        constraints["peak"], parameters["risk"] = f"ever(state > {peak}) <= risk", within(risk, "risk", 0, 1)
    elif peak is not None:
        raise ModelError("`peak` needs `risk`, the probability allowed of ever passing it, as in risk=0.05.")
    if budget is not None:
        constraints["spending"], parameters["budget"] = "sum(cost) <= budget", budget
    counts = np.arange(population + 1)
    pairs = (
        (x, name, counts, _next_count(population, x, rate, recovery), cost, rate)
        for x in range(population + 1)
        for name, (rate, cost) in levels.items()
    )
    return Recipe(
        notes=_NOTES.format(population=population, recovery=recovery),
        transitions=table(("cost", "rate"), pairs),
        horizon=horizon,
        start=infected,
        sense="minimize",
        objective="sum(cost) - weight * prod(exp(-rate * state))",
        subject_to=constraints,
        parameters=parameters,
    )


def _next_count(population: int, infected: int, rate: float, recovery: float) -> np.ndarray:
    """The law of the newly infected plus those who have not recovered."""
    newly = binomial(population - infected, -math.expm1(-rate * infected))
    return np.convolve(newly, binomial(infected, 1 - recovery))
