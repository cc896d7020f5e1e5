"""A model from a table in any of its layouts, with its data tables, and back."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._files import AnyPath, write_csv
from ..model.build import Rows, build_mdp
from ..model.errors import Defects, ModelError
from ..model.indexed_mdp import IndexedMDP
from ..model.labels import Coded, Labels, Values
from ..model.mdp import MDP
from ..model.stage import STAY, Level, Stage
from .tables.cells import Sheet
from .tables.choices import Choices
from .tables.formula_cells import formula_model
from .tables.headings import STATES, TRANSITIONS
from .tables.joins import Joins
from .tables.layouts import find_transitions
from .tables.naming import read_labels
from .tables.numerals import Numerals
from .tables.outcomes import Transitions, read_outcomes
from .tables.page import Page
from .tables.sheets import pages_of, read_sheet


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
    columns: Sequence[str] | None = None,
    data: Any = None,
    time: Mapping[str, float] | None = None,
    parameters: Mapping[str, float | str] | None = None,
) -> MDP:
    """A model from a table: one row for each outcome, a matrix, or a workbook with one matrix a sheet.

    Args:
        source: A CSV, TSV, XLSX, XLS, ODS or Parquet file, a pandas or Polars frame, or a dict of columns.
            It has the columns state, action, next_state, probability and, optionally, time, or else one
            column for each next state. Further columns, such as a cost, can be used in formulas.
        horizon: The number of decisions.
        start: A state, a mapping from states to probabilities, or a condition that one state meets.
        states: A second table, with a `state` column and the states' attributes.
        terminal: States with no rows, where sums add 0 and products gain 1.
        normalize: Rescale probabilities that do not sum to 1.
        select: Keep only the rows with these values, as in `{"idoutcome": 0}`.
        sheet: The sheet to read, where several in a workbook hold transitions.
        decimal: "." or ",", where the file leaves a number such as 1,234 in doubt.
        encoding: The code page of a file that is neither Unicode nor Windows-1252.
        columns: The names of the columns, where the source has no header.
        data: A table or a list of tables, each joined by whichever of time, state, action and next_state
            it holds. Formulas use their columns by name.
        time: A column that counts epochs, with its value at epoch 0, as in `{"year": 2025}`.
        parameters: Values for the parameters of probabilities that are formulas. A `Problem` can give
            them instead.

    Example:
        >>> import ccmdp
        >>> matrix = {"state": ["good", "worn"], "good": ["rest", 0], "worn": ["wear", 1]}
        >>> costs = {"state": ["good", "worn"], "cost": [0, 10]}
        >>> mdp = ccmdp.read_table(matrix, horizon=2, start="good", data=costs, parameters={"wear": 0.25})
        >>> mdp.states, mdp.columns
        (('good', 'worn'), ('cost',))
    """
    choices = Choices(select or {}, time or {}, decimal, encoding)
    if isinstance(terminal, Iterator):
        terminal = list(terminal)
    found, others = _transitions(source, choices, sheet, _names(columns), terminal, normalize)
    joins, defects = Joins(found.rows, choices, found.mark), Defects()
    for page in others if found.from_matrices else ():
        with defects.collecting():
            joins.add_sheet(page, beside_matrices=True)
    for table in _tables(data):
        with defects.collecting(), pages_of(table, encoding=encoding) as pages:
            joins.add_file(pages)
    if states is not None:
        with defects.collecting():
            table = read_sheet(states, STATES, encoding=encoding)
            joins.add_attributes(
                table.name, _attributes(table, found.rows.states, decimal, found.mark), others
            )
    for page in others if not found.from_matrices else ():
        joins.leave_sheet(page)
    if not defects.found:
        choices.require_used(found.rows.source, "select")
        choices.require_used(found.rows.source, "time")
    elif found.formulas is not None:
        defects.check()  # the formulas would miss the columns of a table that could not be read

    def build(rows: Rows) -> IndexedMDP:
        options: dict[str, Any] = {"horizon": horizon, "start": start, "terminal": terminal}
        reading = tuple((found.reading | joins.reading).items())
        return build_mdp(
            rows,
            **options,
            attributes=joins.attributes,
            normalize=normalize,
            data=joins.data,
            reading=reading,
        ).indexed

    with defects.collecting(), found.explaining_sums(normalize):
        if found.formulas is None:
            model = build(found.rows)
        else:
            model = formula_model(found.rows, found.formulas, build, parameters or {}, normalize)
    defects.check()
    return MDP(model)


def _transitions(
    source: Any,
    choices: Choices,
    sheet: str | None,
    columns: list[str] | None,
    terminal: Any,
    normalize: bool,
) -> tuple[Transitions, list[Page]]:
    """The outcomes, and a workbook's other sheets. A large file's text outweighs its model, and ends here."""
    ends = [terminal] if isinstance(terminal, str) or not isinstance(terminal, Iterable) else terminal
    with pages_of(source, sheet=sheet, encoding=choices.encoding, columns=columns) as pages:
        found = find_transitions(pages, choices, [label for label in ends if label is not None], normalize)
    del pages
    return read_outcomes(found, choices), found.others


def _names(columns: Any) -> list[str] | None:
    if columns is None:
        return None
    names = columns.split(",") if isinstance(columns, str) else columns
    if isinstance(names, Mapping) or not isinstance(names, Iterable):
        raise ModelError(f"`columns` lists the names of the columns, in order; it is {columns!r}.")
    return [str(name).strip() for name in names]


def _tables(data: Any) -> list[Any]:
    """The data tables. A list of dicts of single cells is one table, with a dict for each row."""
    if not isinstance(data, list | tuple):
        return [] if data is None else [data]
    is_row = (
        data
        and isinstance(data[0], Mapping)
        and all(np.ndim(cell) == 0 and not isinstance(cell, Mapping) for cell in data[0].values())
    )
    return [data] if is_row else list(data)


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
    header = ["time"] * bool(mdp.indexed.timed) + [*TRANSITIONS.required, *mdp.indexed.columns]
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
