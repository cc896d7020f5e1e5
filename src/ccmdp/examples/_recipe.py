"""An example as plain data, from which both its `Problem` and its files are made."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, Literal, ParamSpec

import numpy as np

from ..model.errors import ModelError
from ..model.numbers import number
from ..model.problem import Problem
from ._workbook import Sheet

Options = ParamSpec("Options")


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The contents of a problem file and its tables. A table maps headings to columns."""

    notes: str  # the comment that opens the problem file
    transitions: Mapping[str, Any] = field(default_factory=dict)
    sheets: Mapping[str, Sheet] | None = None  # a workbook in place of that table, for files only
    data: Mapping[str, Mapping[str, Any]] = field(
        default_factory=dict
    )  # tables by the end of their file's name
    horizon: int
    start: Any
    sense: Literal["minimize", "maximize"]
    objective: str
    subject_to: Mapping[str, str] = field(default_factory=dict)
    parameters: Mapping[str, float] = field(default_factory=dict)
    states: Mapping[str, Any] | None = None
    terminal: Sequence[Any] = ()

    def problem(self) -> Problem:
        """The problem that the files would read back as."""
        from ..io.table import read_table

        mdp = read_table(
            self.transitions,
            horizon=self.horizon,
            start=self.start,
            states=self.states,
            terminal=self.terminal,
            data=list(self.data.values()),
        )
        objective: dict[str, Any] = {self.sense: self.objective}
        return Problem(mdp, **objective, subject_to=self.subject_to, parameters=self.parameters)


def as_problem(recipe: Callable[Options, Recipe]) -> Callable[Options, Problem]:
    """Make a function return its recipe's problem. `inspect.unwrap` gives the function back."""

    @wraps(recipe)
    def problem(*arguments: Options.args, **options: Options.kwargs) -> Problem:
        return recipe(*arguments, **options).problem()

    problem.__dict__["__signature__"] = inspect.signature(recipe).replace(return_annotation="Problem")
    return problem


def table(columns: Sequence[str], pairs: Iterable[Sequence[Any]]) -> dict[str, np.ndarray]:
    """A table from an entry for each pair: its state, action, next states, probabilities, then `columns`.

    A number or a label stands for all of the entry's outcomes. Outcomes of probability 0 are left out.
    """
    parts = zip(*(np.broadcast_arrays(*map(np.atleast_1d, pair)) for pair in pairs), strict=True)
    headings = ("state", "action", "next_state", "probability", *columns)
    whole = {heading: np.concatenate(part) for heading, part in zip(headings, parts, strict=True)}
    return {heading: column[whole["probability"] > 0] for heading, column in whole.items()}


def within(value: Any, what: str, least: float, most: float = np.inf) -> float:
    """A number in a closed range, or an error."""
    checked = number(value, what)
    if not least <= checked <= most:
        span = f"{least:g} or more" if most == np.inf else f"from {least:g} to {most:g}"
        raise ModelError(f"{what} must be {span}; it is {value!r}.")
    return checked


def checked_levels(levels: Any, cost: str) -> dict[Any, tuple[float, float]]:
    """Each action's contact rate and cost."""
    shape = f"levels must map each name to (contact rate, {cost}), as in {{'low': (0.01, 1.0)}}"
    if not isinstance(levels, Mapping) or not levels:
        raise ModelError(f"{shape}; it is {levels!r}.")
    checked = {}
    for name, level in levels.items():
        if not isinstance(level, Sequence | np.ndarray) or len(level) != 2:
            raise ModelError(f"{shape}; {name!r} has {level!r}.")
        rate = within(level[0], f"the contact rate of {name!r}", 0)
        checked[name] = (rate, number(level[1], f"the {cost} of {name!r}"))
    return checked


def binomial(trials: int, probability: float) -> np.ndarray:
    """The probability of 0, 1, ..., `trials` successes."""
    from scipy.special import gammaln, xlog1py, xlogy

    hits = np.arange(trials + 1.0)
    ways = gammaln(trials + 1) - gammaln(hits + 1) - gammaln(trials - hits + 1)
    return np.exp(ways + xlogy(hits, probability) + xlog1py(trials - hits, -probability))
