"""The examples that `ccmdp example` lists, and writes as files to edit."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from inspect import unwrap
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .._files import replacing
from ..model.errors import ModelError, suggestion
from . import _bridges, _maintenance, _queue, _reservoir, _sepsis
from ._epidemic import epidemic
from ._network import network
from ._recipe import Recipe
from ._workbook import workbook


@dataclass(frozen=True)
class Example:
    """One line that says what an example is, and the function that makes its data."""

    summary: str
    recipe: Callable[[], Recipe]


CATALOG: dict[str, Example] = {
    "epidemic": Example("The paper's lock-down problem: cost against escaping infection", unwrap(epidemic)),
    "epidemic-chance": Example(
        "The same, with a chance constraint: at most 5% of ever passing a peak",
        partial(unwrap(epidemic), risk=0.05),
    ),
    "network": Example("A delay-tolerant network: power against failing to deliver", unwrap(network)),
    "queue": Example("Sums only: discounted waiting under an energy budget", _queue.recipe),
    "maintenance": Example("Risk-sensitive: when to repair a machine", _maintenance.recipe),
    "reservoir": Example("Error states: sell water, and seldom run dry", _reservoir.recipe),
    "bridges": Example("A constraint at each epoch: a yearly budget, from a workbook", _bridges.recipe),
    "sepsis": Example("Real data, from the package icu-sepsis: survival against high doses", _sepsis.recipe),
}


def write(name: str, folder: str | PathLike[str]) -> Path:
    """Write NAME.toml and its tables into a folder, and return the problem file's path.

    A file that is there already is never changed, since it may hold someone's edits.
    """
    if name not in CATALOG:
        raise ModelError(f"there is no example {name!r}. {suggestion(name, list(CATALOG))}")
    recipe, folder = CATALOG[name].recipe(), Path(folder).expanduser()
    model = f"{name}.xlsx" if recipe.sheets else f"{name}.csv"
    files = {model: workbook(recipe.sheets) if recipe.sheets else _csv(recipe.transitions)}
    keys: dict[str, Any] = {"transitions": model}
    if recipe.states is not None:
        keys["states"] = f"{name}-states.csv"
        files[keys["states"]] = _csv(recipe.states)
    data = {f"{name}-{part}.csv": _csv(table) for part, table in recipe.data.items()}
    files |= data | {f"{name}.toml": _problem_file(recipe, keys | {"data": list(data) or None}).encode()}
    contents = {folder / file: content for file, content in files.items()}
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() != content:
                raise ModelError(
                    f"{path} exists and differs from the example. Move it, or use another folder."
                )
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ModelError(f"cannot write the example to {folder}: {error.strerror}.") from None
    for path, content in contents.items():
        with replacing(path) as draft:
            draft.write_bytes(content)
    return folder / f"{name}.toml"


def _csv(table: Mapping[str, Any]) -> bytes:
    import pandas as pd

    return pd.DataFrame(table).to_csv(index=False, lineterminator="\n").encode()


def _problem_file(recipe: Recipe, files: Mapping[str, Any]) -> str:
    keys: dict[str, Any] = {**files, "terminal": list(recipe.terminal) or None, "horizon": recipe.horizon}
    keys |= {"start": recipe.start, recipe.sense: recipe.objective}
    lines = [f"# {line}" for line in textwrap.wrap(recipe.notes, 100)]
    lines += [f"{key} = {_toml(value)}" for key, value in keys.items() if value is not None]
    for heading, entries in (("subject_to", recipe.subject_to), ("parameters", recipe.parameters)):
        if entries:
            lines += ["", f"[{heading}]", *(f"{key} = {_toml(value)}" for key, value in entries.items())]
    return "\n".join(lines) + "\n"


def _toml(value: Any) -> str:
    """JSON spells text, numbers and lists as TOML does."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(str(key))} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False, default=np.generic.item)
