"""From the cells of a table with one row for each outcome to the rows of a model."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ...model.build import Rows
from ...model.errors import Defects, ModelError
from ...model.labels import Coded
from .choices import BEFORE_START, Choices, clock_words, epochs_of, guessed_clock, time_like
from .formula_cells import is_rest, without_formulas
from .layouts import Found
from .naming import read_labels
from .numerals import Numerals
from .sums import combined, split_message, splitting, twin_labels

_LABELLED = ("state", "action", "next_state")


@dataclass(frozen=True, eq=False)
class Transitions:
    """The outcomes of a table, before they are checked as a model."""

    rows: Rows
    formulas: Coded | None  # each row's probability, where that is a formula
    mark: str | None  # the table's decimal mark
    reading: dict[str, str]
    has_actions: bool
    from_matrices: bool

    def splitting_column(self, names: Iterable[str]) -> str | None:
        """The first of some columns within whose values, and not across them, the probabilities sum to 1."""
        written = rests = np.zeros(len(self.rows.state), bool)
        if self.formulas is not None:
            written, rests = self.formulas.codes >= 0, is_rest(self.formulas)
        return next(splitting(self.rows, names, written, rests), None)

    @contextmanager
    def explaining_sums(self, normalize: bool) -> Iterator[None]:
        """Where the model is built: name what spoils the sums, where rescaling would only hide it."""
        if normalize and (name := self.splitting_column(self.rows.columns)):
            message = split_message(self.rows, name, self.has_actions)
            warnings.warn(f"{message} As it is, `normalize` averages over them.", stacklevel=1)
        try:
            yield
        except ModelError as error:
            if not normalize and (name := self.splitting_column(self.rows.columns)):
                raise ModelError(split_message(self.rows, name, self.has_actions)) from None
            if twins := twin_labels(self.rows):
                raise ModelError(twins, *error.defects) from None
            raise


def read_outcomes(found: Found, choices: Choices) -> Transitions:
    """The labels, numbers, formulas and times of a table."""
    table, decimal, formulas = found.table, choices.decimal or found.mark, None
    if "t" in table.columns:
        raise ModelError(
            f"{table.name}: in formulas `t` is the epoch, which would hide the column 't'. Rename it."
        )
    names = [name for name in table.columns if name not in _LABELLED]
    numerals, defects, time = Numerals(table, names, decimal), Defects(), None
    with defects.collecting():
        if isinstance(numerals.values["probability"], Coded):
            table, formulas = without_formulas(table)
            numerals, formulas = Numerals(table, names, decimal), formulas if len(formulas.labels) else None
        probability = numerals.numbers("probability")
    with defects.collecting():
        states, (state, following) = read_labels(table, ["state", "next_state"], numerals.mark)
    with defects.collecting():
        actions, (action,) = read_labels(table, ["action"], numerals.mark)
    clock = choices.clock(table)
    with defects.collecting():
        time = clock and epochs_of(table, numerals, clock)
    defects.check()
    rows = Rows(
        states, actions, state, action, following, probability, numerals.values, time, table.rows, table.name
    )
    read = Transitions(
        rows, formulas, numerals.mark, found.reading, found.has_actions, found.matrix_row is not None
    )
    if clock is None and (name := read.splitting_column(time_like(numerals.values))):
        clock = guessed_clock(table, name, numerals.values[name])
        read = replace(read, rows=replace(rows, time=epochs_of(table, numerals, clock)))
    if found.matrix_row is not None:
        _refuse_repeated_rows(read, found.matrix_row)
    table.warn_of_broken()
    if clock and clock != ("time", 0):
        read.reading["time"] = clock_words(clock)
    if formulas is not None:
        read.reading["probabilities"] = f"{int((formulas.codes >= 0).sum()):,} are formulas or `rest`"
    return _from_first_epoch(read) if clock and clock[1] else read


def _refuse_repeated_rows(read: Transitions, matrix_row: np.ndarray) -> None:
    """A matrix has one row for a state and action. A second would be added to the first."""
    rows, firsts = read.rows, np.unique(matrix_row, return_index=True)[1]
    pair = combined(None if rows.time is None else rows.time[firsts], rows.state[firsts], rows.action[firsts])
    early = np.zeros(len(firsts), bool) if rows.time is None else rows.time[firsts] == BEFORE_START
    early[np.unique(pair, return_index=True)[1]] = True
    for row in firsts[~early][:1]:
        if name := read.splitting_column(rows.columns):
            raise ModelError(split_message(rows, name, read.has_actions))
        raise ModelError(
            f"{rows.place(row)}: the matrix has a row for this above. Keep one row, or give each matrix a "
            "sheet of its own, or tell them apart by a column `action` or `time`."
        )


def _from_first_epoch(read: Transitions) -> Transitions:
    """Without the rows from before the first epoch."""
    rows = read.rows
    assert rows.time is not None and rows.numbers is not None
    kept = rows.time != BEFORE_START
    arrays = {name: getattr(rows, name)[kept] for name in (*_LABELLED, "probability", "time", "numbers")}
    rows = replace(rows, **arrays, columns={name: values[kept] for name, values in rows.columns.items()})
    return replace(read, rows=rows, formulas=read.formulas and read.formulas[kept])
