"""The paper's special case (a): a constrained MDP with discounted sums alone."""

from __future__ import annotations

from ..model.problem import Problem
from ._recipe import Recipe, table

_PLACES = 8
_ARRIVAL = 0.5
# For each speed: the probability of a service, and its energy.
_SPEEDS = {"rest": (0.0, 0.0), "slow": (0.5, 1.0), "fast": (0.9, 4.0)}

_NOTES = """\
A server chooses its speed in each slot. The state is the number of jobs waiting, and one more arrives
half the time. Keep the discounted waiting low, within a discounted budget of energy."""


def queue() -> Problem:
    """Minimize a queue's discounted length, within a discounted `budget` of energy: special case (a).

    Example:
        >>> import ccmdp
        >>> ccmdp.examples.queue().subject_to["energy"]
        sum(energy, discount=0.95) <= 25
    """
    return recipe().problem()


def recipe() -> Recipe:
    """The data of `queue`."""
    pairs = []
    for jobs in range(_PLACES + 1):
        for speed, (service, energy) in _SPEEDS.items():
            served = service if jobs else 0.0
            down, up = served * (1 - _ARRIVAL), (1 - served) * _ARRIVAL if jobs < _PLACES else 0.0
            pairs.append((jobs, speed, [jobs - 1, jobs, jobs + 1], [down, 1 - down - up, up], energy))
    return Recipe(
        notes=_NOTES,
        transitions=table(("energy",), pairs),
        horizon=30,
        start=3,
        sense="minimize",
        objective="sum(state, discount=beta)",
        subject_to={"energy": "sum(energy, discount=beta) <= budget"},
        parameters={"beta": 0.95, "budget": 25},
    )
