"""A model from a table with one row for each outcome, and back."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._files import AnyPath, write_csv
from ..model.build import ANY_TIME, Rows, build_mdp
from ..model.errors import Defects, ModelError, suggestion
from ..model.labels import Coded, Labels, Values
from ..model.mdp import MDP
from ..model.stage import STAY, Level, Stage
from .tables.cells import Sheet
from .tables.headings import STATES, TRANSITIONS, key
from .tables.naming import read_labels, read_times
from .tables.numerals import Numerals
from .tables.sheets import read_sheet

_LABELLED = ("state", "action", "next_state")


def read_table(
    source: Any,
    *,
    horizon: int,
    start: Any,
    states: Any = None,
    terminal: Iterable[Any] = (),
    normalize: bool = False,
    select: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> MDP:
    """A model from a table with the columns state, action, next_state, probability and, optionally, time.

    Args:
        source: A CSV, TSV, XLSX or Parquet file, a pandas or Polars frame, or a dict of columns.
            Further columns, such as a cost, can be used in formulas.
        horizon: The number of decisions.
        start: A state, or a mapping from states to chances.
        states: A second table, with a `state` column and the states' attributes.
        terminal: States with no rows, where sums add 0 and products gain 1.
        normalize: Rescale probabilities that do not sum to 1.
        select: Keep only the rows with these values, as in `{"idoutcome": 0}`.
        sheet: The sheet to read, where several in a workbook hold transitions.
        decimal: "." or ",", where the file leaves a number such as 1,234 in doubt.
        encoding: The code page of a file that is neither Unicode nor Windows-1252.
    """
    table = _selected(read_sheet(source, TRANSITIONS, sheet=sheet, encoding=encoding), select or {})
    rows, mark = _rows(table, decimal)
    del table  # the text of a large file outweighs its model
    defects = Defects()
    attributes = {}
    if states is not None:
        with defects.collecting():
            attributes = _attributes(
                read_sheet(states, STATES, encoding=encoding), rows.states, decimal, mark
            )
    with defects.collecting():
        mdp = build_mdp(
            rows, horizon=horizon, start=start, terminal=terminal, attributes=attributes, normalize=normalize
        )
    defects.check()
    return mdp


def _selected(table: Sheet, select: Mapping[str, Any]) -> Sheet:
    """The rows of one model, where a table holds several."""
    if not isinstance(select, Mapping):
        raise ModelError(f"`select` maps columns to values, as in {{'idoutcome': 0}}; it is {select!r}.")
    for heading, value in select.items():
        names = [name for name in table.columns if name == heading] or _alike(table, heading)
        if len(names) != 1:
            mend = suggestion(heading, list(table.columns))
            raise ModelError(f"{table.name} has no column {heading!r} to select by. {mend}")
        labels, (codes,) = read_labels(table, names, None)
        table = table.take(
            np.flatnonzero(codes == labels.locate(value, f"row in {table.name} with {heading}"))
        )
    for name in _alike(table, "idoutcome"):
        models, _ = read_labels(table, [name], None)
        if len(models) > 1:
            raise ModelError(
                f"{table.name} holds {len(models):,} models, one for each value of {name!r}. Choose one with "
                f"`select = {{ idoutcome = {models[0]!r} }}` (--select idoutcome={models[0]})."
            )
    return table


def _alike(table: Sheet, heading: str) -> list[str]:
    return [name for name in table.columns if key(name) == key(heading)]


def _rows(table: Sheet, decimal: str | None) -> tuple[Rows, str | None]:
    """The table's outcomes, and its decimal mark."""
    if "t" in table.columns:
        raise ModelError(
            f"{table.name}: in formulas `t` is the epoch, which would hide the column 't'. Rename it."
        )
    numerals = Numerals(table, [name for name in table.columns if name not in _LABELLED], decimal)
    defects, time = Defects(), None
    with defects.collecting():
        states, (state, following) = read_labels(table, ["state", "next_state"], numerals.mark)
    with defects.collecting():
        actions, (action,) = read_labels(table, ["action"], numerals.mark)
    with defects.collecting():
        probability = numerals.numbers("probability")
    if "time" in table.columns:
        with defects.collecting():
            time = read_times(table, numerals.numbers("time"), ANY_TIME)
    defects.check()
    rows = Rows(states, actions, state, action, following, probability, numerals.values, time)
    return replace(rows, numbers=table.rows, source=table.name), numerals.mark


def _attributes(table: Sheet, states: Labels, decimal: str | None, mark: str | None) -> dict[str, Values]:
    """Each attribute for each of the model's states. A state that the table leaves out has empty ones."""
    numerals = Numerals(table, [name for name in table.columns if name != "state"], decimal)
    labels, (codes,) = read_labels(table, ["state"], numerals.mark or mark)
    repeated = np.ones(len(codes), bool)
    repeated[np.unique(codes, return_index=True)[1]] = False
    if repeated.any():
        raise ModelError(*table.faults(repeated, "the state {} is listed above too. Keep one row.", "state"))
    own = states.positions_in(labels)
    if (own < 0).all():
        raise ModelError(
            f"{table.name} lists none of the model's states: it has {labels[0]!r} where the transitions have "
            f"{states[0]!r}. Use the same labels in both."
        )
    row = np.argsort(codes)[own]
    return {
        name: Coded(values.labels, np.where(own < 0, -1, values.codes[row]))
        if isinstance(values, Coded)
        else np.where(own < 0, np.nan, values[row])
        for name, values in numerals.values.items()
    }


def write_table(mdp: MDP, path: AnyPath) -> None:
    """Write a model's transitions as CSV. The start, the terminal states and the attributes are not in it."""
    timed = (
        [(t, mdp.indexed.stage(t)) for t in range(mdp.horizon)]
        if mdp.indexed.timed
        else [(None, mdp.indexed.stage(0))]
    )
    header = ["time"] * bool(mdp.indexed.timed) + [*TRANSITIONS.required, *mdp.columns]
    write_csv(path, header, (row for t, stage in timed for row in _stage_rows(mdp, stage, t)))


def _stage_rows(mdp: MDP, stage: Stage, t: int | None) -> Iterator[tuple[Any, ...]]:
    state, action = (stage.spread(v, Level.PAIR, Level.OUTCOME) for v in (stage.pair_state(), stage.action))
    columns = [
        mdp.indexed.states.values[state],
        mdp.indexed.actions.values[action],
        mdp.indexed.states.values[stage.next_state],
    ]
    columns.append(stage.probability)
    for column in stage.columns.values():
        values = stage.spread(column.values, column.level, Level.OUTCOME)
        columns.append(
            np.where(values.codes < 0, np.nan, values.decoded().astype(object))
            if isinstance(values, Coded)
            else values
        )
    if t is not None:
        columns.insert(0, np.full(len(state), t))
    return zip(*(column[action != STAY].tolist() for column in columns), strict=True)
