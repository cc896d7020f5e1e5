"""Finds the layout of a source's transitions, and gives them with one row for each outcome."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...model.errors import ModelError
from ...model.labels import Labels
from .cells import Factored, Sheet
from .choices import Choices
from .headings import CHAIN, TRANSITIONS, Layout, key
from .matrix import MATRIX, QUANTITY, Matrix, placed, refuse_lost_matrix, shared_states, stacked, unfolded
from .page import Page
from .sheets import none_fits, only_page, several_fit

ONLY_ACTION = "step"
"""The action of a Markov chain."""

# "Low price" may be an action, but a sheet called "Costs" is none, even if a row happens to sum to 1.
_BARE_QUANTITY = re.compile(f"({QUANTITY.pattern})(s|y|ies)?")


@dataclass
class Found:
    """The transitions of a source, and what else it holds."""

    table: Sheet
    reading: dict[str, str]  # for `check`
    others: list[Page] = field(default_factory=list)  # the sheets that hold no transitions
    has_actions: bool = True
    matrix_row: np.ndarray | None = None  # for matrices, the one row of them all that each outcome came from
    mark: str | None = None  # the decimal mark, where cells that prove it are already read


def find_transitions(pages: list[Page], choices: Choices, terminal: Iterable[Any], normalize: bool) -> Found:
    """The transitions in the first layout that fits: a row an outcome, the same with no action, matrices."""
    for layout in (TRANSITIONS, CHAIN):
        page = only_page(pages, layout)
        table = None if page is None else page.sheet(layout)
        if table is None:
            continue
        table, words = choices.selected(table), "one row for each outcome"
        if layout is CHAIN:
            action = Factored([ONLY_ACTION], np.zeros(len(table.rows), np.int64))
            table = replace(table, columns=table.columns | {"action": action})
            words += "; no action column, so a Markov chain"
        reading = {"layout": words, "key columns": _key_columns(table, layout)}
        if page is not None and len(pages) > 1:
            reading[f"sheet {page.title!r}"] = "the transitions"
        return Found(table, reading, [other for other in pages if other is not page], layout is TRANSITIONS)
    return _from_matrices(pages, choices, terminal, normalize)


def _key_columns(table: Sheet, layout: Layout) -> str:
    """The columns that play a part in a layout, each with its heading if that is another word."""
    parts = [part for part in (*layout.required, *layout.optional) if part in table.columns]
    headings = {part: text for part, text in table.headings.items() if text.lower() != part}
    words = {part: f" (headed {text!r})" if text else " (no heading)" for part, text in headings.items()}
    return ", ".join(part + words.get(part, "") for part in parts)


def _from_matrices(pages: list[Page], choices: Choices, terminal: Iterable[Any], normalize: bool) -> Found:
    sheets = {page: sheet for page in pages if not page.hidden and (sheet := page.sheet(MATRIX))}
    if not sheets:
        raise none_fits(pages, TRANSITIONS)
    matrices = _of_probabilities(
        {
            page: Matrix.of(choices.selected(sheet), page.title, choices.decimal)
            for page, sheet in sheets.items()
        }
    )
    with_actions = [page for page, matrix in matrices.items() if "action" in matrix.sheet.columns]
    if with_actions and len(matrices) > 1:
        raise several_fit(list(matrices), "a matrix", can_choose=True)
    states, first = shared_states(list(matrices.values()), terminal), next(iter(matrices))
    for page in (page for page in pages if page not in sheets):
        if page.hidden and page.header(MATRIX):
            warnings.warn(f"{page.name} is hidden, so its matrix is not read as an action.", stacklevel=1)
        elif not (page.hidden or with_actions or QUANTITY.search(page.title)):
            refuse_lost_matrix(page, states)
    reading = {"layout": "one matrix a sheet, and the sheet names the action"}
    tables, origins, count = [], [], 0
    for page, matrix in matrices.items():
        action = page.title.strip() if page.file else ONLY_ACTION
        table, row, words = unfolded(matrix, states, action, normalize)
        tables.append(table)
        origins.append(row + count)
        count += len(matrix.state)
        if with_actions or not page.file:
            chain = "" if with_actions else "; no action column, so a Markov chain"
            reading = {"layout": f"a matrix of {words}{chain}"}
            reading["key columns"] = _key_columns(matrix.sheet, MATRIX)
        if page.file:
            reading[f"sheet {page.title!r}"] = "the matrix" if with_actions else f"an action: {words}"
    marks = {matrix.numerals.mark for matrix in matrices.values()} - {None}
    return Found(
        stacked(first.file, tables),
        reading,
        [page for page in pages if page not in matrices],
        has_actions=bool(with_actions) or len(matrices) > 1,
        matrix_row=np.concatenate(origins),
        mark=marks.pop() if len(marks) == 1 else None,
    )


def _of_probabilities(matrices: dict[Page, Matrix]) -> dict[Page, Matrix]:
    """Without the square sheets that hold costs: by next state, or by actions numbered like the states."""
    sure = {
        p: m
        for p, m in matrices.items()
        if m.has_probabilities and not _BARE_QUANTITY.fullmatch(key(p.title))
    }
    titles = Labels(page.title for page in matrices)
    for page, matrix in matrices.items():
        headings = list(matrix.numerals.values)
        is_data = QUANTITY.search(page.title) or len(placed(headings, titles)) == len(headings)
        if page not in sure and sure and not is_data:
            raise ModelError(
                f"{page.name} is a matrix, but unlike the others none of its rows sums to 1. If it is an "
                'action, mend it. If it holds data by next state, put a word such as "cost" or "reward" in '
                "its name."
            )
    return sure or {p: m for p, m in matrices.items() if not QUANTITY.search(p.title)} or matrices
