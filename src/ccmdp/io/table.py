"""A model from a table with one row for each outcome, and back."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..model.build import ANY_TIME, Rows, build_mdp
from ..model.labels import Coded, Labels, Values
from ..model.mdp import MDP
from ..model.stage import STAY, Level, Stage
from .files import AnyPath, unguarded, write_csv

_ALIASES = {"idstatefrom": "state", "idaction": "action", "idstateto": "next_state"}


def _cells(source: Any) -> dict[str, list[str]]:
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        return {name: ["" if v is None or v != v else str(v) for v in source[name]] for name in source}
    with Path(source).open(encoding="utf-8", newline="") as file:
        return {
            _ALIASES.get(c[0], c[0]): list(map(unguarded, c[1:])) for c in zip(*csv.reader(file), strict=True)
        }


def _coded(*columns: list[str]) -> tuple[Labels, list[np.ndarray]]:
    texts = list(dict.fromkeys(text for column in columns for text in column))
    whole = all(text.lstrip("-").isdigit() for text in texts)
    labels = Labels(sorted(map(int, texts)) if whole else texts)
    return labels, [np.array([labels.find(text) for text in column]) for column in columns]


def _values(cells: list[str]) -> Values:
    try:
        return np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        labels, (codes,) = _coded(cells)
        return Coded(labels, codes)


def read_table(
    source: Any,
    *,
    horizon: int,
    start: Any,
    states: Any = None,
    terminal: Iterable[Any] = (),
    normalize: bool = False,
) -> MDP:
    """A model from a table with the columns state, action, next_state and probability."""
    cells, extra = _cells(source), {} if states is None else _cells(states)
    labels, (own, state, following) = _coded(
        extra.pop("state", []), cells.pop("state"), cells.pop("next_state")
    )
    actions, (action,) = _coded(cells.pop("action"))
    chance = np.array(cells.pop("probability"), float)
    time = np.array([int(float(t or ANY_TIME)) for t in cells.pop("time")]) if "time" in cells else None
    columns = {name: _values(column) for name, column in cells.items()}
    attributes = {name: _values(column)[np.argsort(own)] for name, column in extra.items()}
    name = Path(source).name if isinstance(source, str | Path) else ""
    rows = Rows(
        labels, actions, state, action, following, chance, columns, time, np.arange(len(state)) + 2, name
    )
    return build_mdp(
        rows, horizon=horizon, start=start, terminal=terminal, attributes=attributes, normalize=normalize
    )


def write_table(mdp: MDP, path: AnyPath) -> None:
    """Write a model's transitions as a CSV table."""
    timed = [(t, mdp._stage(t)) for t in range(mdp.horizon)] if mdp._timed else [(None, mdp._stage(0))]
    header = ["time"] * bool(mdp._timed) + ["state", "action", "next_state", "probability", *mdp.columns]
    write_csv(path, header, (row for t, stage in timed for row in _stage_rows(mdp, stage, t)))


def _stage_rows(mdp: MDP, stage: Stage, t: int | None) -> Iterator[tuple[Any, ...]]:
    state, action = (stage.spread(v, Level.PAIR, Level.OUTCOME) for v in (stage.pair_state(), stage.action))
    columns = [mdp._states.values[state], mdp._actions.values[action], mdp._states.values[stage.next_state]]
    columns.append(stage.probability)
    for column in stage.columns.values():
        values = stage.spread(column.values, column.level, Level.OUTCOME)
        columns.append(values.decoded() if isinstance(values, Coded) else values)
    if t is not None:
        columns.insert(0, np.full(len(state), t))
    return zip(*(column[action != STAY].tolist() for column in columns), strict=True)
