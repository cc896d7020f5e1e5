"""What every method is given, and what it gives back."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ..model.rules import Rules
from ..model.solution import Conflict, Progress

_REPORT_EVERY = 0.1  # seconds between reports when nothing but the bound has moved


@dataclass
class Run:
    """The options of one call to `solve`, its clock, its count of work and its trace."""

    gap: float = 1e-4
    time_limit: float | None = None
    seed: int = 0
    warm_start: Rules | None = None
    listener: Callable[[Progress], None] | None = None
    interrupted: bool = False
    work: float = 0.0  # in nominal nanoseconds, counted from sizes and never from the clock
    compiling: float = 0.0  # seconds, which do not count against the time limit
    trace: list[Progress] = field(default_factory=list)
    _began: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        """The time since the call began."""
        return time.perf_counter() - self._began

    @property
    def seconds_left(self) -> float | None:
        """What is left of the time limit, if there is one."""
        return None if self.time_limit is None else max(0.0, self.time_limit + self.compiling - self.seconds)

    @property
    def stopped(self) -> bool:
        """Whether Ctrl-C or the time limit has ended the search."""
        return self.interrupted or self.seconds_left == 0

    def report(
        self, phase: str, value: float | None, bound: float | None, iteration: int | None = None
    ) -> None:
        """Note the best feasible value and the bound, in the user's units. Numbered ones are all kept."""
        now, last = self.seconds, self.trace[-1] if self.trace else None
        if last and iteration is None and (last.phase, last.value) == (phase, value):
            early = last.bound != bound and len(self.trace) < 50
            if not early and now - last.seconds < max(_REPORT_EVERY, now / 200):
                return
        self.trace.append(Progress(now, phase, value, bound, iteration))
        if self.listener:
            self.listener(self.trace[-1])


@dataclass(frozen=True)
class Found:
    """A method's answer, in the user's units. `solve` evaluates the rules, and drops infeasible ones."""

    rules: Rules | None = None
    bound: float | None = None
    exact: bool = False  # the rules are optimal, so the bound is their value
    shadow_prices: Mapping[str, float] = field(default_factory=dict)
    infeasible: bool = False
    conflict: Mapping[str, Conflict] = field(default_factory=dict)
