"""Probabilities that are written as formulas, or as `rest`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...model.build import Rows
from ...model.errors import ModelError
from ...model.formulas.probabilities import REST, ProbabilityFormulas, constant, parameters_of
from ...model.formulas.syntax import names_in, parse
from ...model.indexed_mdp import IndexedMDP
from ...model.labels import Coded, coded
from ...model.stage import STAY, Level
from .cells import Factored, Sheet
from .numerals import is_text, looks_like_date, not_numbers
from .sums import combined

_CONSTANT, _FORMULA = "\0constant", "\0formula"  # columns that follow the rows as they are sorted into stages


def without_formulas(table: Sheet) -> tuple[Sheet, Coded]:
    """The table with 0 for each probability that is a formula, and each row's formula if it has one."""
    items, codes = table.columns["probability"].distinct()
    numbers, formulas = list(items), list[str | None]([None] * len(items))
    for k, item in enumerate(items):
        if not is_text(item):
            continue
        text = str(item).removeprefix("=").strip()
        try:
            parse(text)
            if names_in(text):
                numbers[k], formulas[k] = 0, REST if text.lower() == REST else text
            elif looks_like_date(text):
                raise not_numbers(table, "probability", codes == k)
            else:
                numbers[k] = constant(text)
        except ModelError as error:
            cause = f" As a formula: {error}" if any(sign in text for sign in "*(^") else ""
            raise not_numbers(table, "probability", codes == k, cause) from None
    columns = table.columns | {"probability": Factored(numbers, codes)}
    return replace(table, columns=columns), coded(formulas)[codes]


def is_rest(formulas: Coded) -> np.ndarray:
    """Which rows have the probability `rest`."""
    return np.array([*(text == REST for text in formulas.labels), False])[formulas.codes]


def formula_model(
    rows: Rows,
    formulas: Coded,
    build: Callable[[Rows], IndexedMDP],
    parameters: Mapping[str, Any],
    normalize: bool,
) -> IndexedMDP:
    """The model of rows with formulas. `build` makes a model of rows whose probabilities are numbers."""
    pair, written = combined(rows.time, rows.state, rows.action), formulas.codes >= 0
    rests = is_rest(formulas)
    for row in np.flatnonzero(rests & (np.bincount(pair, rests)[pair] > 1))[:1]:
        raise ModelError(f"{rows.place(row)}: only one outcome of a state and action can be `rest`.")
    # The outline gives equal shares to the outcomes that can happen. A defective number stays, to be named.
    possible = written | (rows.probability > 0)
    share = np.where(possible, 1 / np.maximum(np.bincount(pair, possible), 1)[pair], rows.probability)
    columns = {**rows.columns, _CONSTANT: rows.probability, _FORMULA: formulas}
    outline = build(replace(rows, probability=share, columns=columns))
    stages, constants, places = [], [], []
    for stage in outline.stages:
        own = dict(stage.columns)
        fixed, formula = own.pop(_CONSTANT).values, own.pop(_FORMULA).values
        assert isinstance(fixed, np.ndarray) and isinstance(formula, Coded)
        constants.append(np.where(stage.spread(stage.action == STAY, Level.PAIR, Level.OUTCOME), 1.0, fixed))
        order = np.argsort(formula.codes, kind="stable")
        used, firsts = np.unique(formula.codes[order], return_index=True)
        parts = zip(used, np.split(order, firsts[1:]), strict=True)
        places.append({formulas.labels[code]: outcomes for code, outcomes in parts if code >= 0})
        stages.append(replace(stage, columns=own))
    outline = replace(outline, stages=tuple(stages))
    values = {}
    alone = written & (np.bincount(pair, written)[pair] == 1) & (not normalize)
    for code in np.unique(formulas.codes[written]):
        text = formulas.labels[code]
        for name in parameters_of(text, outline):
            values[name] = parameters.get(name)
            # With no other formula beside it, the probability could not vary, so it is more likely a slip.
            for row in np.flatnonzero(alone & (formulas.codes == code))[:1] if values[name] is None else ():
                cells = Sheet(
                    rows.source, {"probability": Factored([text], np.zeros(1, int))}, _numbers(rows)[[row]]
                )
                mend = f" If {name!r} is a parameter, give it a value."
                raise not_numbers(cells, "probability", np.ones(1, bool), mend)
    recipe = ProbabilityFormulas(
        values=values,
        outline=outline,
        constants=tuple(constants),
        written=tuple(places),
        normalize=normalize,
    )
    return recipe.model(outline.horizon)


def _numbers(rows: Rows) -> np.ndarray:
    assert rows.numbers is not None
    return rows.numbers
