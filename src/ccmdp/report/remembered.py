"""A policy that remembers numbers, in words: "service if total(cost) >= 40, else run". The text is raw."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from ..engine.memory.catalogue import Catalogue
from ..engine.memory.evaluation import Placed
from ..engine.memory.plans import Epoch
from ..model.policy import Policy
from ..model.problem import Problem
from ..model.range_policy import RangePolicy, Ranges
from ..model.solution import Evaluation, Solution
from .ranges import Period, Range, in_short, policy_ranges

_MOST_RANGES = 6  # of one state that are spelled out, which fill a line or two
_MOST_STATES = 2000  # of one epoch, since no page or screen shows the rules of more


def notes(answer: Solution | Evaluation) -> list[str]:
    """What a reader must know about rounding, as sentences."""
    return [
        f"{name} is rounded to steps of {step:g}, so a value that rests on it is the safe end of a bracket."
        for name, step in (answer.rounding or {}).items()
    ]


def on_events(policy: Policy | None) -> list[str]:
    """What the words for an event mean, if a policy's rules use them."""
    said = "An event is settled once an earlier epoch has decided its outcome, and open until then."
    return [said] if isinstance(policy, RangePolicy) and policy.ranges.events else []


def periods(problem: Problem, policy: Policy, most_runs: int) -> Iterator[Period]:
    """The rules where the policy goes. Epochs in a row with the same rules are one period."""
    if not isinstance(policy, RangePolicy):
        yield from policy_ranges(policy, problem.mdp.indexed, most_runs=most_runs)
        return
    placed = Placed(Catalogue(problem), ranges := policy.ranges)
    found = zip(range(len(placed.plan)), placed.passes.masses(placed.plan), strict=False)
    described = ((t, _epoch(placed, ranges, t, masses, most_runs)) for t, (masses, _, _) in found)
    for rules, epochs in groupby(described, lambda pair: pair[1]):
        times = [t for t, _ in epochs]
        yield Period(str(times[0]) + f"–{times[-1]}" * (len(times) > 1), rules)


def rows(problem: Problem, policy: RangePolicy, most_lines: int, most_runs: int) -> list[tuple[str, ...]]:
    """The memory, the time and the rule of about one screen."""
    found: list[tuple[str, ...]] = []
    for period in periods(problem, policy, most_runs):
        if len(found) >= most_lines:
            return [*found, ("", f"{period.times.partition('–')[0]} on", "...")]
        shown = period.ranges[: most_lines // 2]
        found += [
            (it.memory, "" if k else period.times, f"{it.states} -> {it.rule}") for k, it in enumerate(shown)
        ]
        if left := sum(it.size for it in period.ranges[len(shown) :]):
            found.append(("", "", f"other rules in {left:,} more states"))
    return found


def _epoch(placed: Placed, ranges: Ranges, t: int, masses: np.ndarray, most_runs: int) -> tuple[Range, ...]:
    space, groups = placed.space, dict[tuple[int, str], list[int]]()
    low, high = (np.tile(end, space.layers)[:, None] for end in space.windows[t])
    columns = np.arange(space.width)
    visited = (masses > 0) & (low <= columns) & (columns <= high)
    rows = np.flatnonzero(visited.any(axis=1) & ~np.tile(space.mdp.stage(t).idle(), space.layers))
    for k, row in enumerate(rows.tolist()):
        rule = (
            _rule(placed, t, placed.plan[t], row, np.flatnonzero(visited[row])) if k < _MOST_STATES else "…"
        )
        groups.setdefault((row // space.states, rule), []).append(row % space.states)
    return tuple(
        Range(
            in_short(space.mdp.states, np.array(states), most_runs), rule, _settled(ranges, bits), len(states)
        )
        for (bits, rule), states in groups.items()
    )


def _settled(ranges: Ranges, bits: int) -> str:
    return ", ".join(
        f"{name}: {'settled' if bits >> k & 1 else 'open'}" for k, name in enumerate(ranges.events)
    )


def _rule(placed: Placed, t: int, epoch: Epoch, row: int, visited: np.ndarray) -> str:
    space, own = placed.space, slice(epoch.ptr[row], epoch.ptr[row + 1])
    starts, pairs, shares = epoch.starts[own], epoch.pairs[own], epoch.shares[own]
    actions, used = space.mdp.stage(t).action[pairs], np.searchsorted(starts, visited, "right") - 1

    def text(start: int) -> str:
        members = np.flatnonzero(starts == start)
        names = [str(space.mdp.actions[a]) for a in actions[members]]
        mixed = (f"{name} ({100 * share:.3g}%)" for name, share in zip(names, shares[members], strict=True))
        return " or ".join(mixed) if len(names) > 1 else names[0]

    runs = [(rule, next(run)) for rule, run in groupby(np.unique(starts[used.clip(0)]).tolist(), text)]
    if len(runs) == 1:
        return runs[0][0]
    names = " and ".join(axis.total.name for axis in space.axes)
    if len(runs) > _MOST_RANGES or len(space.axes) > 1:
        choices = dict.fromkeys(
            str(space.mdp.actions[a]) for a in actions[np.isin(starts, starts[used.clip(0)])]
        )
        return f"one of {', '.join(choices)}, in {len(runs):,} ranges of {names}"
    totals = space.totals(0)
    tests = (
        f"{rule} if {names if not k else ''} >= {totals[start]:.10g}"
        for k, (rule, start) in enumerate(runs[:0:-1])
    )
    return ", ".join([*tests, f"else {runs[0][0]}"]).replace("if  >=", "if >=")
