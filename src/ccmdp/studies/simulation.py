"""`simulate`: run a policy many times, and set what happened beside its exact value.

This is plain Monte Carlo sampling. All episodes advance together, one epoch at a time, and each keeps only
its state and the running total of each term. `estimates` turns the totals into confidence intervals.
An `each` may be added to totals that are known only at the end, so the same episodes are drawn again for it.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..engine.evaluation import evaluate_rules
from ..model.arguments import AnyPolicy
from ..model.display import Printable
from ..model.errors import ModelError, require_memory
from ..model.frozen import FrozenMap
from ..model.indexed_mdp import IndexedMDP
from ..model.numbers import check_count, number
from ..model.problem import Problem
from ..model.range_policy import Ranges
from ..model.rules import Rules
from ..model.solution import JSON_FORMAT, Evaluation
from ..model.stage import STAY
from ..model.tabulate import Tabulated
from ..reductions.memory.lifting import rules_for
from .episodes import Step, Tally, steps, values_by_epoch
from .estimates import Estimate, Sample, as_json, estimate
from .overruns import Overruns, overruns

if TYPE_CHECKING:
    import pandas as pd

QUANTILES = (0.0, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 1.0)
# The memory that one episode takes: a dozen working numbers, three for each term, and each row of `paths`.
_BYTES_PER_EPISODE, _BYTES_PER_TERM, _BYTES_PER_STEP = 96.0, 24.0, 120.0
_MOST_COPIES = 10**15  # a double still counts them exactly


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Printable):
    """What happened in some episodes of a policy. `simulate` gives one.

    Attributes:
        objective: Its estimate `value`, the ends `low` and `high` of the interval, and its `exact` value.
        constraints: The same for each constraint, by name. One with `each` shows the `time` of its least
            slack, and has every epoch in `by_time`.
        totals: For each term, by its formula, what it came to in each episode: the sum, the product, the
            final value, or 1 and 0 for an event. An `each` has no total.
        warnings: The estimates that should not be trusted, and why.
        paths: A frame of every step, if that was asked for.
        copies: The number of copies that ran together, if that was asked for.
        overruns: With `copies`, for each constraint with `each`: the `share` of epochs in which the copies
            together pass its limit, with the interval `low` to `high`; the share of runs in which they
            `ever` do; and that share for each epoch, `by_time`.

    Example:
        >>> import ccmdp
        >>> problem = ccmdp.examples.reservoir()
        >>> simulation = ccmdp.simulate(problem, ccmdp.solve(problem), episodes=1000)
        >>> simulation.totals["sum(earnings)"].shape
        (1000,)
    """

    episodes: int
    seed: int
    confidence: float
    objective: Estimate
    constraints: Mapping[str, Estimate]
    totals: Mapping[str, np.ndarray]
    warnings: tuple[str, ...]
    paths: pd.DataFrame | None
    copies: int | None = None
    overruns: Mapping[str, Overruns] | None = None

    @property
    def quantiles(self) -> dict[str, dict[float, float]]:
        """For each total, the sample's quantiles at 0%, 1%, 5%, 25%, 50%, 75%, 95%, 99% and 100%.

        The first and the last are the lowest and the highest total seen. Other episodes can go beyond them.
        """
        found = {name: np.quantile(v, QUANTILES, method="inverted_cdf") for name, v in self.totals.items()}
        return {name: dict(zip(QUANTILES, v.tolist(), strict=True)) for name, v in found.items()}

    def to_dict(self) -> dict[str, Any]:
        """What `ccmdp simulate --json` prints.

        Example:
            >>> import ccmdp
            >>> problem = ccmdp.examples.reservoir()
            >>> ccmdp.simulate(problem, ccmdp.solve(problem), episodes=1000).to_dict()["episodes"]
            1000
        """
        result = {
            "format": JSON_FORMAT,
            **{name: getattr(self, name) for name in ("episodes", "seed", "confidence")},
            "objective": as_json(self.objective),
            "constraints": {name: as_json(item) for name, item in self.constraints.items()},
            "quantiles": {
                name: {f"{level:g}": value for level, value in found.items()}
                for name, found in self.quantiles.items()
            },
            "warnings": list(self.warnings),
        }
        if self.overruns is not None:
            records = {name: asdict(it) | {"by_time": list(it.by_time)} for name, it in self.overruns.items()}
            result |= {"copies": self.copies, "overruns": records}
        return result

    def __repr__(self) -> str:
        head = f"Simulation: {self.episodes:,} episodes, {100 * self.confidence:g}% intervals"
        lines = [
            f"{name}: {item}" for name, item in [("objective", self.objective), *self.constraints.items()]
        ]
        lines += [f"{name}, with {self.copies:,} copies: {it}" for name, it in (self.overruns or {}).items()]
        return "\n  ".join([head, *lines, *(f"warning: {text}" for text in self.warnings)])


def simulate(
    problem: Problem,
    policy: AnyPolicy,
    *,
    episodes: int = 10_000,
    seed: int = 0,
    confidence: float = 0.95,
    paths: bool = False,
    copies: int | None = None,
) -> Simulation:
    """Run a policy, and estimate the objective and each constraint with a confidence interval.

    An estimate that rests on a few episodes raises a `RuntimeWarning`.

    Args:
        problem: The problem to run the policy on.
        policy: A policy, a solution that has one, or a dict, a function or a formula.
        episodes: The number of independent runs. Memory grows with it, and not with the horizon.
        seed: The same seed gives the same episodes.
        confidence: The probability that an interval holds the exact value.
        paths: Whether to keep a frame of every step, whose size does grow with the horizon.
        copies: Also make `episodes` runs of this many independent copies of the process, and count how often
            they pass the limit of an `Each` together. For `200 * Each("crew") <= 440`, give 200. In a run,
            each such term is the mean over the copies.

    Example:
        >>> import ccmdp
        >>> problem = ccmdp.examples.reservoir()
        >>> found = ccmdp.simulate(problem, ccmdp.solve(problem), confidence=0.999).objective
        >>> found.low < found.exact < found.high
        True
    """
    check_count(episodes, "the number of episodes", 2)
    check_count(seed, "the seed", 0)
    if not 0 < number(confidence, "the confidence") < 1:
        raise ModelError(f"the confidence must lie between 0 and 1, as 0.95 does; it is {confidence}.")
    problem, rules = rules_for(problem, policy, "simulate")
    if copies is not None:
        _check_copies(problem, copies)
        if isinstance(rules, Ranges) or problem.indexed.needs_totals:
            raise ModelError(
                "copies are counted by state, so they cannot follow a running total. Ask for none."
            )
    exact = evaluate_rules(problem, rules)
    tables = problem.indexed.tables
    each = _BYTES_PER_EPISODE + _BYTES_PER_TERM * len(tables) + _BYTES_PER_STEP * paths * problem.mdp.horizon
    mend = "Ask for fewer episodes" + (", or for no paths." if paths else ".")
    require_memory(episodes * each, f"a simulation of {episodes:,} episodes", mend)
    episodes, seed, totalled = int(episodes), int(seed), [table for table in tables if not table.by_epoch]
    samples, frame = _run(problem, rules, totalled, episodes, seed, paths)

    objective, doubt = estimate(
        problem.indexed.objective, samples, exact.value, confidence, rounded=bool(exact.rounding)
    )
    constraints, doubts = {}, {"the objective": doubt}
    by_time: dict[str, list[Estimate]] = {}
    for name, t, value, known in _samples_of_constraints(problem, rules, exact, samples, episodes, seed):
        found, doubt = estimate(
            problem.indexed.constraints[name], known, value, confidence, rounded=bool(exact.rounding)
        )
        by_time.setdefault(name, []).append(replace(found, time=t))
        if doubt:
            doubts.setdefault(f"the constraint {name!r}", doubt if t is None else f"at time {t}, {doubt}")
    for name, shown in exact.constraints.items():
        epochs = tuple(by_time[name])
        constraints[name] = epochs[0] if shown.time is None else replace(epochs[shown.time], by_time=epochs)
    said = tuple(f"{place}: {doubt}" for place, doubt in doubts.items() if doubt)
    for text in said:
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    return Simulation(
        episodes,
        seed,
        float(confidence),
        objective,
        FrozenMap(constraints),
        _totals(samples),
        said,
        frame,
        copies and int(copies),
        FrozenMap(overruns(problem, rules, episodes, int(copies), seed, confidence))
        if copies and isinstance(rules, Rules)
        else None,
    )


def _check_copies(problem: Problem, copies: int) -> None:
    check_count(copies, "the number of copies")
    if copies > _MOST_COPIES:
        raise ModelError(f"the number of copies can be at most {_MOST_COPIES:.0e}; it is {copies}.")
    if not any(table.by_epoch for table in problem.indexed.tables):
        raise ModelError(
            "copies are run to count the overruns of a constraint with each(...), and this problem has none. "
            "Add one, such as 200 * each(crew) <= 440, or ask for no copies."
        )


def _samples_of_constraints(
    problem: Problem,
    rules: Rules | Ranges,
    exact: Evaluation,
    totals: dict[Tabulated, Sample],
    episodes: int,
    seed: int,
) -> Iterator[tuple[str, int | None, Any, dict[Tabulated, Sample]]]:
    """Each constraint's name, with an epoch or None, its exact value then, and the samples of its terms."""
    yield from ((name, None, it.value, totals) for name, it in exact.constraints.items() if not it.by_time)
    if not (timed := [table for table in problem.indexed.tables if table.by_epoch]):
        return
    for t, values in enumerate(values_by_epoch(problem, rules, timed, episodes, seed)):
        samples = totals | {table: Sample(table, z) for table, z in values.items()}
        for name, constraint in exact.constraints.items():
            yield from ((name, t, epoch.value, samples) for epoch in (constraint.by_time or ())[t : t + 1])


def _run(
    problem: Problem, rules: Rules | Ranges, tables: list[Tabulated], episodes: int, seed: int, paths: bool
) -> tuple[dict[Tabulated, Sample], pd.DataFrame | None]:
    samples = {table: Sample(table, np.zeros(episodes)) for table in tables}
    mdp, tally, records = problem.indexed.mdp, Tally(tables, episodes), []
    for t, step in enumerate(steps(problem, rules, episodes, seed)):
        amounts = [
            *tally.added(t, step).items(),
            *(tally.final(step.next_state).items() if t == mdp.horizon - 1 else ()),
        ]
        for table, added in amounts:
            samples[table].z[:] += added
        if paths:
            records.append(_record(mdp, t, step))
    return samples, _frame(records) if paths else None


def _record(mdp: IndexedMDP, t: int, step: Step) -> dict[str, np.ndarray]:
    """The steps of one epoch, without those of episodes that have ended."""
    stage = mdp.stage(t)
    live = np.flatnonzero(stage.action[step.pair] != STAY)
    record = {"episode": live, "time": np.full(len(live), t), "state": mdp.states.values[step.state[live]]}
    record["action"] = mdp.actions.values[stage.action[step.pair[live]]]
    record["next_state"] = mdp.states.values[step.next_state[live]]
    for name, column in stage.columns.items():
        values = column.values[step[column.level][live]]
        if not isinstance(values, np.ndarray):
            values = np.where(values.codes < 0, np.array(None), values.decoded())
        record[f"{name}.column" if name in record else name] = values
    return record


def _frame(records: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    import pandas as pd

    frame = pd.DataFrame({name: np.concatenate([part[name] for part in records]) for name in records[0]})
    return frame.sort_values("episode", kind="stable", ignore_index=True)


def _totals(samples: Mapping[Tabulated, Sample]) -> FrozenMap[str, np.ndarray]:
    totals: dict[str, np.ndarray] = {}
    for table, sample in samples.items():
        # Terms on arrays and functions can print alike.
        names = (f"{table.term} #{k}".removesuffix(" #1") for k in range(1, len(samples) + 1))
        values = totals[next(name for name in names if name not in totals)] = sample.totals()
        values.flags.writeable = False
    return FrozenMap(totals)
