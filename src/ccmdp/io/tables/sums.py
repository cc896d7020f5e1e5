"""Why probabilities do not sum to 1: a column of times or scenarios, or a mistyped label."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np

from ...model.build import Rows
from ...model.labels import Coded, Values
from .choices import TIME_WORDS, time_option
from .headings import key

NEAR_ONE = 0.025
"""How far from 1 a sum of probabilities can be through rounding each of five to two digits."""

_MOST_OF_THEM = (
    0.75  # the share of groups that must sum to 1, so that a slip in one does not hide the pattern
)
_CASE_WORDS = ("scenario", "case", "model", "strategy", "arm", "treatment", "group", "cohort", "sex", "age")


def combined(*columns: Values | None) -> np.ndarray:
    """A number from 0 for each distinct combination of the cells of some columns."""
    ranks = None
    for column in (column for column in columns if column is not None):
        distinct, codes = np.unique(
            column.codes if isinstance(column, Coded) else column, return_inverse=True
        )
        ranks = codes if ranks is None else np.unique(ranks * len(distinct) + codes, return_inverse=True)[1]
    assert ranks is not None
    return ranks


def splitting(rows: Rows, names: Iterable[str], formulas: np.ndarray, rests: np.ndarray) -> Iterator[str]:
    """The columns within each value of which the probabilities sum to 1, while across them they do not.

    `formulas` and `rests` mark the rows whose probability is not known yet.
    """
    names = list(names)
    if not names:
        return
    pair, probability = combined(rows.time, rows.state, rows.action), np.nan_to_num(rows.probability)
    doubtful = (np.bincount(pair, probability) > 1 + NEAR_ONE) | (np.bincount(pair, formulas) > 1)
    at = np.flatnonzero(doubtful[pair])
    for name in names if len(at) else ():
        group = combined(pair[at], rows.columns[name][at])
        sums, unknown, rest = (np.bincount(group, v[at]) for v in (probability, formulas, rests))
        sizes = np.bincount(group)
        whole = np.where(unknown > 0, (rest == 1) | ((rest == 0) & (sizes > 1)), np.abs(sums - 1) <= NEAR_ONE)
        owner = np.zeros(len(sizes), np.int64)
        owner[group] = pair[at]
        # Outcomes of probability 1 are told apart by any column at all, such as their cost.
        telling = sizes.max() > 1 or key(name) in TIME_WORDS or key(name) in _CASE_WORDS
        if telling and whole.mean() >= _MOST_OF_THEM and np.bincount(owner, whole).max() > 1:
            yield name


def split_message(rows: Rows, name: str, has_actions: bool) -> str:
    """What to say of a column that splits the rows, in place of the sums that it spoils."""
    values = rows.columns[name]
    first = values.labels[0] if isinstance(values, Coded) else np.nanmin(values)
    shown = first if isinstance(first, str) else f"{first:.15g}"
    mends = [f"If it tells models apart, choose one under `select` (--select {f'{name}={shown}'!r})."]
    if not isinstance(values, Coded) and rows.time is None:
        mends.append(f"If it counts epochs, name the first, as in {time_option(name, first)}.")
    if not has_actions:
        mends.append("If it is the action, call it `action`.")
    return (
        f"{rows.source}: the probabilities sum to 1 within each value of the column {name!r}, and to more "
        f"across them. {' '.join(mends)}"
    )


def twin_labels(rows: Rows) -> str | None:
    """What to say of two labels that differ only in case, spacing, width or a full stop, if there are any."""
    for what, labels in (("state", rows.states), ("action", rows.actions)):
        seen: dict[str, str] = {}
        for label in () if labels.whole else (label for label in labels if isinstance(label, str)):
            folded = re.sub(r"\s|\.$", "", unicodedata.normalize("NFKC", label).casefold())
            if seen.setdefault(folded, label) != label:
                return (
                    f"{rows.source}: {seen[folded]!r} and {label!r} are read as two {what}s. If they are "
                    "one, spell them alike."
                )
    return None
