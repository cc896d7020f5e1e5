"""A stock of bridges under a yearly budget, as a workbook of matrices. The numbers are made up."""

from __future__ import annotations

from ._recipe import Recipe
from ._workbook import Sheet

_STATES = ("good", "fair", "poor", "closed")
# For each action and each state that has it: its cost in thousands, and the probability of each next state.
_ACTIONS: dict[str, dict[str, tuple[float, dict[str, float]]]] = {
    "wait": {
        "good": (0, {"good": 0.9, "fair": 0.1}),
        "fair": (0, {"fair": 0.88, "poor": 0.12}),
        "poor": (0, {"poor": 0.85, "closed": 0.15}),
        "closed": (0, {"closed": 1}),
    },
    "seal": {
        "good": (6, {"good": 0.97, "fair": 0.03}),
        "fair": (10, {"fair": 0.96, "poor": 0.04}),
    },
    "repair": {
        "fair": (90, {"good": 0.85, "fair": 0.15}),
        "poor": (220, {"good": 0.3, "fair": 0.6, "poor": 0.1}),
    },
    "replace": {
        "poor": (900, {"good": 1}),
        "closed": (900, {"good": 1}),
    },
}
_DELAY = (0, 8, 40, 150)  # what a year in each state costs road users, in thousands
_FUNDS = [9000] * 4 + [5000] * 6 + [6500] * 10  # a grant, then lean years

_NOTES = """\
A county keeps 400 bridges for 20 years. Money is in thousands. The model follows one bridge, so 400 times
an expected value is that of the whole stock. The workbook has a matrix for each action, a sheet of costs,
and a sheet of what the delays cost road users."""


def recipe() -> Recipe:
    """The workbook, the funds of each year, and the question."""
    sheets: dict[str, Sheet] = {
        action: [
            ["state", *_STATES],
            *([x, *(rows[x][1].get(y) if x in rows else None for y in _STATES)] for x in _STATES),
        ]
        for action, rows in _ACTIONS.items()
    }
    sheets["cost"] = [
        ["state", *_ACTIONS],
        *([x, *(rows[x][0] if x in rows else None for rows in _ACTIONS.values())] for x in _STATES),
    ]
    sheets["users"] = [["state", "delay"], *zip(_STATES, _DELAY, strict=True)]
    return Recipe(
        notes=_NOTES,
        sheets=sheets,
        data={"funds": {"time": range(len(_FUNDS)), "funds": _FUNDS}},
        horizon=len(_FUNDS),
        start={"good": 0.35, "fair": 0.43, "poor": 0.2, "closed": 0.02},
        sense="minimize",
        objective="400 * sum(cost + state.delay, discount=0.96)",
        subject_to={
            "budget": "400 * each(cost) <= funds + extra",
            "closed": "each(state == 'closed') <= 0.05",
        },
        parameters={"extra": 0},
    )
