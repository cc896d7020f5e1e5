"""The columns that a policy file gains where the policy remembers numbers.

`settled EVENT` holds yes or no. `from TOTAL in steps of STEP` holds the least total at which a row's rule
applies, and is empty for a state's first rule.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from .._files import AnyPath, csv_cell, write_csv_lines
from ..model.build import ANY_TIME
from ..model.errors import Defects, ModelError, listed
from ..model.indexed_mdp import SUM_TOLERANCE
from ..model.labels import TRUTH, Labels
from ..model.range_policy import FROM, IN_STEPS, SETTLED, Counter, Ranges
from .tables.cells import Sheet
from .tables.numerals import Numerals

_MOST_EVENTS = 30  # that fit in the bits of one number
_LONGEST_STEP, _STEPS = 60, (1e-200, 1e200)  # characters, and sizes that a double can count in


def write_ranges(ranges: Ranges, path: AnyPath) -> None:
    """Write a policy file, whole or not at all."""
    variables = {name: values[ranges.state] for name, values in ranges.states.variable_columns().items()}
    remembered = ranges.columns()
    columns = [
        ["" if t == ANY_TIME else str(t) for t in ranges.time.tolist()],
        _cells(ranges.states)[ranges.state],
        *(
            [csv_cell(value).removesuffix(".0") for value in values.tolist()]
            for values in remembered.values()
        ),
        _cells(ranges.actions)[ranges.action],
        [repr(share).removesuffix(".0") for share in ranges.probability.tolist()],
        *(map(str, values.tolist()) for values in variables.values()),
    ]
    header = ("time", "state", *remembered, "action", "probability", *variables)
    write_csv_lines(path, header, (",".join(row) + "\n" for row in zip(*columns, strict=True)))


def _cells(labels: Labels) -> np.ndarray:
    return np.array([csv_cell(str(label) if label is None else label) for label in labels], object)


def remembered_columns(sheet: Sheet) -> list[str]:
    """The headings of the columns that say what is remembered."""
    return [name for name in sheet.columns if name.startswith((SETTLED, FROM)) and "(" in name]


def read_ranges(
    sheet: Sheet, mark: str | None, states: Labels, actions: Labels, rows: tuple[np.ndarray, ...]
) -> Ranges:
    """The policy, given each row's time, state, action and probability."""
    time, state, action, probability = rows
    events, totals = (
        [it for it in remembered_columns(sheet) if it.startswith(word)] for word in (SETTLED, FROM)
    )
    if len(events) > _MOST_EVENTS:
        raise ModelError(f"{sheet.name} remembers {len(events)} events, and the limit is {_MOST_EVENTS}.")
    settled, lows, defects = np.zeros(len(time), np.int64), np.empty((len(time), len(totals))), Defects()
    for bit, name in enumerate(events):
        items, codes = sheet.columns[name].distinct()
        truth = np.array(
            [({"1": 1, "0": 0} | TRUTH).get(str(item).lower().removesuffix(".0"), -1) for item in items],
            np.int64,
        )[codes]
        defects.add(*sheet.faults(truth < 0, f"the column {name!r} must hold yes or no."))
        settled |= truth.clip(0) << bit
    for k, name in enumerate(totals):
        with defects.collecting():
            lows[:, k] = np.nan_to_num(
                Numerals(sheet, [name], mark).numbers(name), nan=-np.inf, neginf=-np.inf
            )
    defects.check()
    order = np.lexsort((action, *lows.T[::-1], state, settled, time))
    ranges = Ranges(
        None if time.min() == ANY_TIME else int(time.max()) + 1,
        states,
        actions,
        tuple(name.removeprefix(SETTLED) for name in events),
        tuple(_counter(sheet, name) for name in totals),
        *(column[order] for column in (time, settled, state, lows, action, probability)),
    )
    if len(set(ranges.names)) < len(ranges.names):
        raise ModelError(f"{sheet.name} has two columns for one total. Remove one.")
    firsts = np.flatnonzero(ranges.firsts)
    sums = np.add.reduceat(ranges.probability, firsts)
    if len(off := np.flatnonzero(np.abs(sums - 1) > SUM_TOLERANCE)):
        messages = (
            f"{sheet.place(order[firsts[k]])}: the probabilities of the actions for this state and range sum "
            f"to {sums[k]:.9g}, not 1. Mend them, or begin another range."
            for k in off
        )
        raise ModelError(*listed(messages, len(off)))
    # Probabilities that sum to 1 already keep every bit, so that a saved policy reads back exactly.
    ranges.probability[:] /= np.where(np.abs(sums - 1) < 1e-14, 1.0, sums)[np.cumsum(ranges.firsts) - 1]
    return ranges


def _counter(sheet: Sheet, heading: str) -> Counter:
    name, found, text = heading.removeprefix(FROM).partition(IN_STEPS)
    try:
        sized = len(text) <= _LONGEST_STEP and _STEPS[0] < float(text.partition("/")[0] or 0) < _STEPS[1]
        if not found or (sized and Fraction(text) > _STEPS[0]):
            return Counter(name, Fraction(text) if found else None)
    except (ValueError, ZeroDivisionError):
        pass
    raise ModelError(f"{sheet.name}: the heading {heading!r} must end in a step above 0, such as 0.01.")
