"""The choices that apply to every table of a model: which rows to keep, and which column is the time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from ...model.build import ANY_TIME
from ...model.errors import ModelError, suggestion
from ...model.labels import Coded, Values
from .cells import Sheet
from .headings import key, playing
from .naming import read_labels, read_times
from .numerals import Numerals

TIME_WORDS = frozenset(
    key(word) + ending
    for word in [
        "cycle",
        "year",
        "yr",
        "period",
        "stage",
        "step",
        "round",
        "quarter",
        "month",
        "week",
        "day",
        "hour",
        "minute",
        "timeperiod",
    ]
    for ending in ("", "s", "no", "number", "index")
) | {"modelcycle", "markovcycle", "modelyear", "calendaryear", "fiscalyear", "decisionepoch"}
"""Headings that may count epochs. `age` is not among them, since a life table from 0 is no cohort from 0."""

BEFORE_START = ANY_TIME - 1
"""The epoch of a row from before the first."""


@dataclass
class Choices:
    """The options of `read_table` that data tables share with the transitions."""

    select: Mapping[str, Any]
    time: Mapping[str, Any]  # a column's heading, and its value at epoch 0
    decimal: str | None
    encoding: str | None
    _used: set[tuple[str, str]] = field(default_factory=set)
    _headings: dict[str, None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.select, Mapping):
            raise ModelError(
                f"`select` maps columns to values, as in {{'idoutcome': 0}}; it is {self.select!r}."
            )
        if not isinstance(self.time, Mapping) or not all(isinstance(v, Real) for v in self.time.values()):
            raise ModelError(
                f"`time` maps a column to its number at epoch 0, as in {{'year': 2025}}; it is {self.time!r}."
            )

    def selected(self, table: Sheet) -> Sheet:
        """The rows of one model, where a table holds several."""
        self._headings |= dict.fromkeys(table.columns)
        for heading, value in self.select.items():
            if name := self._column(table, "select", heading):
                labels, (codes,) = read_labels(table, [name], None)
                wanted = labels.locate(value, f"row in {table.name} with {heading}")
                table = table.take(np.flatnonzero(codes == wanted))
        for name in (name for name in table.columns if key(name) == "idoutcome"):
            models, _ = read_labels(table, [name], None)
            if len(models) > 1:
                self.require_used(table.name, "select")
                raise ModelError(
                    f"{table.name} holds {len(models):,} models, one for each value of {name!r}. Choose one "
                    f"with `select = {{ idoutcome = {models[0]!r} }}` (--select idoutcome={models[0]})."
                )
        return table

    def selecting(self, table: Sheet) -> list[str]:
        """The columns that rows were selected by."""
        return [name for heading in self.select if (name := self._column(table, "select", heading))]

    def clock(self, table: Sheet) -> tuple[str, float] | None:
        """The column that the user, or its own heading, names as the time, and its value at epoch 0."""
        named = [(name, first) for h, first in self.time.items() if (name := self._column(table, "time", h))]
        if "time" in table.columns:
            return next((clock for clock in named if clock[0] == "time"), None) or self._plain_time(
                table, named
            )
        if len(named) > 1:
            raise ModelError(f"{table.name}: {named[0][0]!r} and {named[1][0]!r} cannot both be its time.")
        return named[0] if named else None

    def _plain_time(self, table: Sheet, named: list[tuple[str, float]]) -> tuple[str, float]:
        if named:
            raise ModelError(
                f"{table.name} has a `time` column, so {named[0][0]!r} cannot be its time. Rename one."
            )
        return "time", 0

    def require_used(self, name: str, option: str) -> None:
        """Refuse an entry of `select` or `time` that no table had a column for."""
        for heading in getattr(self, option):
            if (option, heading) not in self._used:
                purpose = "to select by" if option == "select" else "to take for the time"
                raise ModelError(
                    f"{name} has no column {heading!r} {purpose}. {suggestion(heading, list(self._headings))}"
                )

    def _column(self, table: Sheet, option: str, heading: str) -> str | None:
        alike = [name for name in table.columns if key(heading) in (key(name), key(table.headings.get(name)))]
        if option == "time" and "time" in table.columns and playing("time", [heading]):
            alike = ["time"]
        names = [heading] if heading in table.columns else alike
        if len(names) > 1:
            raise ModelError(
                f"{table.name}: {heading!r} could be {names[0]!r} or {names[1]!r}. Spell it out."
            )
        if not names:
            return None
        self._used.add((option, heading))
        table.require_values(names)
        return names[0]


def time_like(values: Mapping[str, Values]) -> list[str]:
    """The numeric columns whose headings may count epochs. Those that start at 0 come first."""
    found = {n: v for n, v in values.items() if key(n) in TIME_WORDS and not isinstance(v, Coded)}
    return sorted(found, key=lambda name: not (found[name] == 0).any())


def guessed_clock(table: Sheet, name: str, values: Values) -> tuple[str, float]:
    """A column that was found to be the time. Where it does not start at 0, only the user knows what does."""
    assert isinstance(values, np.ndarray)
    table.require_values([name])
    first = np.nanmin(values, initial=np.inf)
    if first != 0:
        raise ModelError(
            f"{table.name}: the column {name!r} counts time, and starts at {first:.15g} where epochs start "
            f"at 0. Say which of its values is the first epoch, as in {time_option(name, first)}."
        )
    return name, 0


def time_option(name: str, first: Any) -> str:
    """How to name a column as the time."""
    value, plain = f"{first:.15g}" if isinstance(first, Real) else first, name.isidentifier()
    flag = f"{name}={value}" if plain else f'"{name}={value}"'
    return f"`time = {{ {name if plain else repr(name)} = {value} }}` (--time {flag})"


def epochs_of(table: Sheet, numerals: Numerals, clock: tuple[str, float]) -> np.ndarray:
    """Each row's epoch, ANY_TIME or BEFORE_START. A column not called `time` stays a column too."""
    name, first = clock
    values = numerals.numbers(name)
    if name != "time":
        numerals.values[name] = values
    early = values < first if first else np.zeros(len(values), bool)
    if early.all():
        raise ModelError(f"{table.name} has no row with a {name} of {first:.15g} or more.")
    if first and values.min() > first:
        raise ModelError(
            f"{table.name}: the {name} starts at {values.min():.15g}, so epoch 0 cannot be {first:.15g}."
        )
    epochs = read_times(table, np.where(early, 0, values - first) if first else values, ANY_TIME, name)
    epochs[early] = BEFORE_START
    return epochs


def clock_words(clock: tuple[str, float]) -> str:
    """What the time is, for `check`."""
    return f"the column {clock[0]!r}, counted from {clock[1]:.15g}"
