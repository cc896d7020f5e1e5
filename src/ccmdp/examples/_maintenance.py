"""The paper's special case (b): a risk-sensitive MDP."""

from __future__ import annotations

from ..model.problem import Problem
from ._recipe import Recipe, table

_BREAKDOWN = (0.0, 0.02, 0.05, 0.1, 0.2)  # the probability in one period, by wear
_WEARING = 0.4
_REPAIR_COST, _BREAKDOWN_COST = 4.0, 15.0

_NOTES = """\
A machine wears as it runs, and the more worn it is, the likelier a costly breakdown. The state is its
wear. A repair or a breakdown makes it new. The larger theta is, the more a run of bad luck counts; 0
gives the mean."""


def maintenance() -> Problem:
    """Minimize (1/θ) log E Π_t exp(θ β^t cost) by repairing a machine in time: special case (b).

    Example:
        >>> import ccmdp
        >>> ccmdp.examples.maintenance().objective
        entropic(cost, 0.2, discount=0.98)
    """
    return recipe().problem()


def recipe() -> Recipe:
    """The data of `maintenance`."""
    pairs: list[tuple[object, ...]] = []
    for wear, breaks in enumerate(_BREAKDOWN):
        following = [wear, min(wear + 1, len(_BREAKDOWN) - 1), 0]
        probabilities = [(1 - breaks) * (1 - _WEARING), (1 - breaks) * _WEARING, breaks]
        pairs.append((wear, "run", following, probabilities, [0.0, 0.0, _BREAKDOWN_COST]))
        pairs.append((wear, "repair", 0, 1.0, _REPAIR_COST))
    return Recipe(
        notes=_NOTES,
        transitions=table(("cost",), pairs),
        horizon=20,
        start=0,
        sense="minimize",
        objective="entropic(cost, theta, discount=beta)",
        parameters={"theta": 0.2, "beta": 0.98},
    )
