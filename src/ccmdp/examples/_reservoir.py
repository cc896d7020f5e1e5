"""The paper's special case (c): a constraint on the probability of entering a set of error states."""

from __future__ import annotations

import numpy as np

from ..model.problem import Problem
from ._recipe import Recipe, table

_CAPACITY = 6
_NET_INFLOW = {-1: 0.15, 0: 0.2, 1: 0.35, 2: 0.3}  # rain less evaporation
_RELEASES = {"hold": (0, 0.0), "some": (1, 3.0), "much": (2, 5.0)}  # the water let out, and what it earns

_NOTES = """\
A reservoir earns by releasing water, and must seldom run dry. The state is its level. The factor is 1
outside the error state 0, so the product is the probability of never entering it. always(state > 0) says the
same."""


def reservoir() -> Problem:
    """Maximize a reservoir's earnings, while it runs dry with probability at most `risk`: special case (c).

    Example:
        >>> import ccmdp
        >>> ccmdp.examples.reservoir().subject_to["wet"]
        prod(next_state > 0) >= 0.9
    """
    return recipe().problem()


def recipe() -> Recipe:
    """The data of `reservoir`."""
    inflow, probabilities = np.array(list(_NET_INFLOW)), list(_NET_INFLOW.values())
    pairs = (
        (level, name, np.clip(level - water + inflow, 0, _CAPACITY), probabilities, earnings)
        for level in range(_CAPACITY + 1)
        for name, (water, earnings) in _RELEASES.items()
        if water <= level
    )
    return Recipe(
        notes=_NOTES,
        transitions=table(("earnings",), pairs),
        horizon=12,
        start=4,
        sense="maximize",
        objective="sum(earnings)",
        subject_to={"wet": "prod(next_state > 0) >= 1 - risk"},
        parameters={"risk": 0.1},
    )
