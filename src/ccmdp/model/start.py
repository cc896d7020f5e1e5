"""Where the process starts: in one state, in the state that meets a condition, or in a distribution."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import MOST_LISTED, ModelError, suggestion
from .formulas.calculator import Calculator
from .formulas.scope import Named, matching
from .formulas.syntax import is_condition, parse, shortened
from .indexed_mdp import SUM_TOLERANCE
from .labels import Coded, Labels, Values

ANY_START = object()
"""Stands in for the start of a table that is only being checked. It is the state of the first row."""


def start_distribution(
    start: Any,
    states: Labels,
    *,
    normalize: bool = False,
    attributes: Mapping[str, Values] | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> np.ndarray:
    """The probability of each state at time 0.

    `start` is a label, a mapping from labels to probabilities, one probability for each state, or a condition
    on `state`, its `attributes` and the `parameters` that exactly one state meets.
    """
    shares = np.zeros(len(states))
    if isinstance(start, np.ndarray) and start.ndim == 0:
        start = start.item()
    if isinstance(start, str) and states.find(start) is None and _is_test(start):
        shares[_meeting(start, _States(states, attributes or {}, parameters or {}))] = 1.0
        return shares
    if start is None:
        raise ModelError("the model needs a start: one state, or a mapping from states to probabilities.")
    is_label = not isinstance(start, tuple) or isinstance(states[0], tuple) or states.find(start) is not None
    if isinstance(start, Hashable) and is_label:
        shares[states.locate(start, "start state")] = 1.0
        return shares
    try:
        if hasattr(start, "items"):
            for label, share in start.items():
                shares[states.locate(label, "start state")] += float(share)
        else:
            shares = np.array(start, float)
    except ModelError:
        raise
    except (TypeError, ValueError):
        raise ModelError(f"the start {start!r} is neither a state nor a set of probabilities.") from None
    if shares.shape != (len(states),):
        raise ModelError(
            f"a start given as probabilities needs one for each of the {len(states):,} states; it has "
            f"the shape {shares.shape}. To name states, use a mapping from states to probabilities."
        )
    for x in np.flatnonzero(~(np.isfinite(shares) & (shares >= 0)))[:1]:
        raise ModelError(f"the start probability of state {states[x]!r} is {shares[x]}, not from 0 to 1.")
    total = shares.sum()
    if total == 0 or (abs(total - 1) > SUM_TOLERANCE and not normalize):
        raise ModelError(f"the start probabilities sum to {total:.9g}, not 1. Mend them, or set `normalize`.")
    return shares / total


def _is_test(text: str) -> bool:
    """Whether a text that is no label is meant as a condition."""
    return is_condition(text) or text.lstrip().startswith("state.")


@dataclass(frozen=True)
class _States:
    """The names that a condition on the start can use."""

    labels: Labels
    attributes: Mapping[str, Values]
    parameters: Mapping[str, Any]

    def lookup(self, name: str) -> Any:
        if name == "state":
            return Named("state", Coded(self.labels, np.arange(len(self.labels))))
        if name in self.parameters:
            value = self.parameters[name]
            return value if isinstance(value, str) else np.float64(value)
        if name in ("true", "false"):
            return np.float64(name == "true")
        mend = f"Write state.{name}." if name in self.attributes else "Use `state` and its attributes."
        raise ModelError(f"the condition on the start cannot use {name!r}. {mend}")

    def attribute(self, owner: str, name: str) -> Any:
        found = matching(name, self.attributes)
        if owner != "state" or found is None:
            raise ModelError(
                f"the condition on the start cannot use {owner}.{name}. "
                + suggestion(name, [f"state.{known}" for known in self.attributes])
            )
        values = self.attributes[found]
        return Named(f"value of the attribute {found!r}", values) if isinstance(values, Coded) else values

    def doubt(self, bad: np.ndarray, fault: str, shown: Any = None) -> None:
        """A state for which the condition is undefined does not meet it."""


def _meeting(condition: str, states: _States) -> int:
    """The position of the one state that meets a condition."""
    tree = parse(condition)
    truth = np.broadcast_to(Calculator(states).number(tree), len(states.labels))
    met = np.flatnonzero(np.abs(truth) > 0)
    if not len(met):
        raise ModelError(f"no state meets the start's condition {shortened(condition)}.")
    if len(met) > 1:
        some = ", ".join(repr(states.labels[x]) for x in met[:MOST_LISTED])
        raise ModelError(
            f"{len(met):,} states meet the start's condition {shortened(condition)} "
            f"({some}{', ...' * (len(met) > MOST_LISTED)}), and only one may. Narrow it."
        )
    return int(met[0])
