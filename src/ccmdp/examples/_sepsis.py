"""ICU-Sepsis, a model built from intensive-care records. Its data stays in the `icu-sepsis` package."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ..model.errors import ModelError
from ..model.problem import Problem
from ._recipe import Recipe, within

_LEVELS = 5  # of each treatment. The package's action is 5 · fluids + vasopressor.
_PATIENT_STATES = 713
_DIED, _SURVIVED = 713, 714

_NOTES = """\
ICU-Sepsis, by Kartik Choudhary, Dhawal Gupta and Philip S. Thomas (MIT licence, copyright 2024), built
from the MIMIC-III records. It is a benchmark and not medical advice. Action f2v4 gives level 2 of fluids
and level 4 of vasopressor, each from 0 (none) to 4. State 713 is death, and 714 survival."""


def sepsis(*, horizon: int = 50, risk: float | None = 0.01) -> Problem:
    """Maximize survival, with a probability of at most `risk` of ever giving the highest vasopressor dose.

    The model is ICU-Sepsis (Choudhary, Gupta and Thomas), read from the `icu-sepsis` package. It is a
    benchmark and not medical advice.

    Args:
        horizon: The number of treatment decisions.
        risk: The limit of the constraint "high_dose". None drops the constraint.

    Example:
        >>> import ccmdp
        >>> ccmdp.examples.sepsis(horizon=5).subject_to["high_dose"]
        ever(vasopressor == 4) <= 0.01
    """
    return recipe(horizon=horizon, risk=risk).problem()


def recipe(*, horizon: int = 50, risk: float | None = 0.01) -> Recipe:
    """The data of `sepsis`."""
    parameters = {} if risk is None else {"risk": within(risk, "risk", 0, 1)}
    assets = _assets()
    with np.load(assets / "dynamics.npz", allow_pickle=False) as data:
        probabilities, start, sofa = data["tx_mat"], data["d_0"], data["sofa_scores"]
    # The package fills each action that the records seldom show with the mean of the state's others. Such an
    # action would give part of a high dose's effect without counting as one, so it is left out.
    offered = np.zeros(probabilities.shape[:2], bool)
    for state, line in enumerate((assets / "admissible_actions.txt").read_text().splitlines()[1:]):
        offered[state, [int(action) for action in line.split()]] = state < _PATIENT_STATES
    states, actions, ends = np.nonzero((probabilities > 0) & offered[..., None])
    fluids, vasopressor = np.divmod(actions, _LEVELS)
    names = np.array([f"f{action // _LEVELS}v{action % _LEVELS}" for action in range(_LEVELS**2)])
    return Recipe(
        notes=_NOTES,
        transitions={
            "state": states,
            "action": names[actions],
            "next_state": ends,
            "probability": probabilities[states, actions, ends],
            "fluids": fluids,
            "vasopressor": vasopressor,
        },
        states={"state": np.arange(_SURVIVED + 1), "sofa": sofa[: _SURVIVED + 1]},
        terminal=(_DIED, _SURVIVED),
        horizon=horizon,
        start={int(state): float(start[state]) for state in np.flatnonzero(start)},
        sense="maximize",
        objective=f"final(state == {_SURVIVED})",
        subject_to={} if risk is None else {"high_dose": f"ever(vasopressor == {_LEVELS - 1}) <= risk"},
        parameters=parameters,
    )


def _assets() -> Path:
    """The package's data folder, found without importing it, which would load two versions of Gym."""
    spec = find_spec("icu_sepsis")
    if spec is None or spec.origin is None:
        raise ImportError("the sepsis example needs its data. Install it with: pip install icu-sepsis")
    assets = Path(spec.origin).parent / "envs" / "assets"
    if not (assets / "admissible_actions.txt").is_file():
        raise ModelError("the sepsis example needs version 2 of its data: pip install --upgrade icu-sepsis")
    return assets
