"""A policy that remembers numbers, such as the cost so far, and acts on the range that they lie in."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .build import ANY_TIME
from .display import counted
from .errors import ModelError
from .labels import Labels
from .numbers import number
from .policy import Policy

if TYPE_CHECKING:
    import pandas as pd

    from .indexed_policy import IndexedPolicy

SETTLED, FROM, IN_STEPS = "settled ", "from ", " in steps of "
"""The words in the headings of a table of ranges."""

ON_POINT = 1e-6
"""A value within this share of a step below a point is that point, so that 0.1 + 0.2 is 0.3."""


class Counter(NamedTuple):
    """A running total that a policy keeps. Each addend is rounded to the nearest multiple of the step."""

    name: str
    step: Fraction | None  # None leaves it to the model, on whose lattice nothing is rounded

    @property
    def heading(self) -> str:
        """The name of its column."""
        return FROM + self.name + ("" if self.step is None else IN_STEPS + step_text(self.step))


def step_text(step: Fraction) -> str:
    """A step as a decimal, or as a fraction if no decimal is exact."""
    decimal = f"{float(step):.15g}"
    return decimal if Fraction(decimal) == step else str(step)


@dataclass(frozen=True, eq=False, repr=False)
class Ranges:
    """The rows of such a policy, sorted by time, settled events, state and `lows`.

    The rows that agree on all four make one rule. It holds from its lows up to those of the next rule, and
    the first rule holds below its own too. With several counters, the first one counts most, as in a
    dictionary.
    """

    horizon: int | None
    states: Labels
    actions: Labels
    events: tuple[str, ...]
    counters: tuple[Counter, ...]
    time: np.ndarray  # ANY_TIME holds wherever the state has no rows of the epoch's own
    settled: np.ndarray  # a bit for each event whose outcome was settled at an earlier epoch
    state: np.ndarray
    lows: np.ndarray  # (rows, counters)
    action: np.ndarray
    probability: np.ndarray

    @property
    def names(self) -> list[str]:
        """What is remembered."""
        return [*(SETTLED + name for name in self.events), *(counter.name for counter in self.counters)]

    def rows_at(self, t: int) -> np.ndarray:
        """The rows that hold at an epoch, in their order."""
        own, usual = (np.arange(*np.searchsorted(self.time, [key, key + 1])) for key in (t, ANY_TIME))
        if not len(usual):
            return own
        rows = np.append(own, usual[~np.isin(self.state[usual], self.state[own])])
        return rows[np.lexsort((self.state[rows], self.settled[rows]))]

    @cached_property
    def firsts(self) -> np.ndarray:
        """Whether each row begins a rule."""
        changes = np.diff(self.time) | np.diff(self.settled) | np.diff(self.state) != 0
        return np.append(True, changes | (self.lows[1:] != self.lows[:-1]).any(axis=1))[: len(self.time)]

    def columns(self) -> dict[str, np.ndarray]:
        """What each row remembers, under the headings of a policy file. NaN stands for no lower end."""
        events = {
            SETTLED + name: np.where(self.settled >> bit & 1, "yes", "no")
            for bit, name in enumerate(self.events)
        }
        lows = np.where(np.isfinite(self.lows), self.lows, np.nan)
        return events | {counter.heading: lows[:, k] for k, counter in enumerate(self.counters)}


class RangePolicy(Policy):
    """A policy whose rules depend on what it remembers. A state for it is `(state, value, ...)`."""

    ranges: Ranges

    def __init__(self, ranges: Ranges) -> None:
        self.__dict__["ranges"] = ranges

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)

    @property
    def indexed(self) -> IndexedPolicy:
        raise ModelError(
            f"this policy remembers {' and '.join(self.ranges.names)}, and a Markov policy is needed here."
        )

    @property
    def horizon(self) -> int | None:
        return self.ranges.horizon

    @property
    def states(self) -> tuple[Any, ...]:
        return tuple(self.ranges.states)

    def probabilities(self, t: int, state: Any) -> dict[Any, float]:
        ranges, held = self.ranges, None
        if not isinstance(t, Integral) or t < 0 or (self.horizon is not None and t >= self.horizon):
            span = "0 or more" if self.horizon is None else f"from 0 to {self.horizon - 1}"
            raise ModelError(f"the policy has no rule for time {t!r}: times are whole numbers, {span}.")
        spelled = isinstance(state, tuple) and len(state) == 1 + len(ranges.names)
        if spelled and ranges.states.find(state) is None:
            state, *held = state
        rows = ranges.rows_at(int(t))
        rows = rows[ranges.state[rows] == ranges.states.locate(state, "state")]
        if held is not None:
            rows = self._holding(rows, held)
        rules = [
            {ranges.actions[ranges.action[row]]: float(ranges.probability[row]) for row in rule}
            for rule in np.split(rows, np.flatnonzero(ranges.firsts[rows])[1:])
        ]
        if any(rule != rules[0] for rule in rules):
            raise ModelError(
                f"at time {t}, the rule for state {state!r} depends on what the policy remembers. Ask for "
                f"the state ({', '.join([repr(state), *ranges.names])}), or use a Controller."
            )
        return rules[0]

    def _holding(self, rows: np.ndarray, held: list[Any]) -> np.ndarray:
        """The rows of one state's rule for some remembered values."""
        ranges, count = self.ranges, len(self.ranges.events)
        rows = rows[ranges.settled[rows] == sum(bool(value) << bit for bit, value in enumerate(held[:count]))]
        points = []
        for (name, step), value in zip(ranges.counters, held[count:], strict=True):
            value = number(value, name)
            points.append(value if step is None else float(round(value / step) * step))
        starts = [tuple(lows) for lows in ranges.lows[rows].tolist()]
        start = max((lows for lows in starts if lows <= tuple(points)), default=starts[0] if starts else ())
        return rows[[lows == start for lows in starts]]

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        ranges = self.ranges
        time: Any = ranges.time
        if self.horizon is None:
            time = pd.Series(time, dtype="Int64").mask(time == ANY_TIME)
        variables = {name: values[ranges.state] for name, values in ranges.states.variable_columns().items()}
        rule = {"action": ranges.actions.values[ranges.action], "probability": ranges.probability}
        place = {"time": time, "state": ranges.states.values[ranges.state]}
        return pd.DataFrame(place | ranges.columns() | rule | variables)

    def __repr__(self) -> str:
        ranges = self.ranges
        epochs = "any horizon" if self.horizon is None else f"horizon {self.horizon:,}"
        size = (
            f"{counted(len(ranges.states), 'state')}, {epochs}, {counted(int(ranges.firsts.sum()), 'rule')}"
        )
        return f"Policy({size}, remembers {' and '.join(ranges.names)})"
