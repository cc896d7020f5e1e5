"""A problem from a TOML file."""

from __future__ import annotations

import tomllib
from pathlib import Path

from ..model.problem import Problem
from .files import AnyPath
from .table import read_table


def read_problem(path: AnyPath, *, normalize: bool | None = None) -> Problem:
    """Read a problem file. `normalize` takes the place of the file's own."""
    keys, folder = tomllib.loads(Path(path).read_text("utf-8")), Path(path).parent
    mdp = read_table(
        folder / keys["transitions"],
        horizon=keys["horizon"],
        start=keys["start"],
        states=folder / keys["states"] if "states" in keys else None,
        terminal=keys.get("terminal", ()),
        normalize=keys.get("normalize", False) if normalize is None else normalize,
    )
    given = {key: keys.get(key) for key in ("minimize", "maximize", "subject_to")}
    return Problem(mdp, **given, parameters=keys.get("parameters"))
