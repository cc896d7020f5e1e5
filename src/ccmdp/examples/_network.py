"""The two-hop delay-tolerant network, and the policy that Jensen's approximation of it gives."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model.errors import ModelError, require_memory
from ..model.numbers import check_count
from ..model.policy import Policy
from ..model.problem import Problem
from ..model.solution import Solution
from ..model.terms import Sum
from ._recipe import Recipe, as_problem, binomial, checked_levels, table, within

# For each level: the relays that the source meets in one slot, and the power that this takes.
_LEVELS = {"off": (0.0, 0.0), "low": (0.5, 0.25), "medium": (1.0, 1.0), "high": (2.0, 4.0)}
_OBJECTIVE = "sum(power) + weight * prod(exp(-meeting * state))"

_NOTES = """\
A source must get a message to its destination before a deadline. It chooses its power in each slot, and
hands a copy to each relay that it meets. The state is the number of copies that its {relays} relays
hold. Each holder meets the destination at the rate `meeting`, so the product is the probability that the
message is never delivered."""


@as_problem
def network(
    *,
    relays: int = 15,
    horizon: int = 10,
    meeting: float = 0.2,
    levels: Mapping[Any, tuple[float, float]] | None = None,
    weight: float = 100.0,
    copies: float | None = 3.0,
) -> Recipe:
    """Minimize E Σ_t power(Λ_t) + weight · E exp(−meeting Σ_t X_t), subject to E X_T <= `copies`.

        X_{t+1} = X_t + Binomial(relays − X_t, 1 − exp(−Λ_t)),   X_0 = 0

    X_t relays hold a copy of a message, and the product is the probability that none delivers it. `meeting`,
    `weight` and `copies` are parameters of the problem.

    Args:
        relays: The number of relays.
        horizon: The number of slots before the deadline.
        meeting: The rate at which each relay meets the destination.
        levels: For each power level's name, the rate Λ at which the source meets one relay, and its
            power. There are four by default, with rates 0, 0.5, 1 and 2 divided by `relays`, and powers
            0, 0.25, 1 and 4.
        weight: The cost of a failed delivery, in units of power.
        copies: The limit of the constraint "spread". None drops the constraint.

    Example:
        >>> import ccmdp
        >>> ccmdp.examples.network(relays=5, copies=2).subject_to["spread"]
        final(state) <= 2
    """
    check_count(relays, "relays")
    if levels is None:
        levels = {name: (met / relays, power) for name, (met, power) in _LEVELS.items()}
    levels = checked_levels(levels, "power")
    require_memory(100.0 * len(levels) * (relays + 1.0) ** 2, f"a network of {relays:,} relays", "Use fewer.")
    constraints, parameters = (
        {},
        {"meeting": within(meeting, "meeting", 0), "weight": within(weight, "weight", 0)},
    )
    if copies is not None:
        constraints["spread"], parameters["copies"] = "final(state) <= copies", within(copies, "copies", 0)
    pairs = (
        (x, name, np.arange(x, relays + 1), binomial(relays - x, -math.expm1(-rate)), power)
        for x in range(relays + 1)
        for name, (rate, power) in levels.items()
    )
    return Recipe(
        notes=_NOTES.format(relays=relays),
        transitions=table(("power",), pairs),
        horizon=horizon,
        start=0,
        sense="minimize",
        objective=_OBJECTIVE,
        subject_to=constraints,
        parameters=parameters,
    )


def jensen_policy(problem: Problem) -> Policy:
    """The best policy for a `network` problem if E exp(−meeting Σ X_t) is replaced by exp(−meeting E Σ X_t).

    That approximation is convex in the mean exposure m = meeting · E Σ X_t, and for a given m only sums are
    left. So minimizing over m, with an exact solve at each point, finds its optimum. Evaluate the policy on
    `problem` to see what the approximation loses.

    Args:
        problem: A problem that `network` made.

    Example:
        >>> import ccmdp
        >>> problem = ccmdp.examples.network(relays=3, horizon=3)
        >>> ccmdp.evaluate(problem, ccmdp.examples.jensen_policy(problem)).feasible
        True
    """
    from scipy.optimize import minimize_scalar

    from .._solve import solve

    if not isinstance(problem, Problem) or problem.indexed.written_objective != _OBJECTIVE:
        raise ModelError("jensen_policy takes a problem that ccmdp.examples.network made.")
    mdp, constraints, parameters = problem.mdp, dict(problem.subject_to), problem.parameters
    exposure = float(parameters["meeting"]) * Sum("state")

    def solved(**statement: Any) -> tuple[float, Policy]:
        solution: Solution = solve(Problem(mdp, **statement, parameters=parameters))
        if solution.value is None or solution.policy is None:
            raise ModelError(
                "no policy meets this network's constraint. Allow more copies, or a lower level."
            )
        return solution.value, solution.policy

    def approximate(mean: float) -> tuple[float, Policy]:
        power, policy = solved(
            minimize=Sum("power"), subject_to={**constraints, "exposure": exposure >= mean}
        )
        return power + float(parameters["weight"]) * math.exp(-mean), policy

    most = solved(maximize=exposure, subject_to=constraints)[0]
    best = minimize_scalar(lambda mean: approximate(mean)[0], bounds=(0, most), options={"xatol": 1e-8})
    return approximate(best.x)[1]
