"""Figures of totals: their exact distribution, and what a policy does at each total so far."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..engine.memory.axes import Total, is_product
from ..engine.memory.catalogue import Catalogue
from ..engine.memory.evaluation import Placed, markov_rules
from ..engine.occupancy import build_up
from ..model.arguments import AnyPolicy
from ..model.errors import ModelError
from ..model.indexed_problem import Combination
from ..model.numbers import number
from ..model.policy import Policy
from ..model.problem import Problem
from ..model.range_policy import Ranges
from ..model.rules import Rules
from ..model.stage import STAY
from ..model.terms import Memory
from ..model.terms.risk import RiskKind
from ..reductions.memory.lifting import rules_for
from ..reductions.memory.problem import without_memory
from ..studies.distributions import (
    Distribution,
    asked_distribution,
    distribution_of,
    is_summed,
    title_of,
    totals_in,
)
from .amounts import figure
from .canvas import BLUE, ORANGE, RED, action_colours, figure_of, legend_below, new_axes, shown, time_axis

_MOST_BARS, _MOST_ROWS = 120, 200  # beyond these, neighbours share one, so that none is below a pixel
_UNSEEN = 1e-5  # the probability that may lie off each end of a figure
_LEVEL = 0.95
_MOST_TOTALS = 4  # in a report, each with its figure
_MOST_ERROR = 0.01  # of a total's range: a distribution that is rounded more says less than a simulation
_FIGURE_WORK = 5e8  # nominal nanoseconds for one distribution


def totals(
    problem: Problem,
    policy: AnyPolicy,
    v: Any = None,
    *,
    discount: float = 1.0,
    level: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The exact distribution of a total, with its mean, a quantile and the tail beyond that marked.

    Args:
        problem: The problem to run the policy on.
        policy: A policy, a solution that has one, or a dict, a function or a formula.
        v: What to add up, in any form that `Sum` takes. By default it is the problem's first total.
        discount: The weight of each epoch, relative to the one before it.
        level: The quantile's. Below 0.5 it marks the lower tail. By default it suits the problem.
        ax: The Matplotlib axes to draw on. By default a new pyplot figure is made.

    Example:
        >>> import ccmdp
        >>> problem = ccmdp.examples.reservoir()
        >>> figure = ccmdp.plot.totals(problem, ccmdp.solve(problem), "earnings", level=0.05)
    """
    if level is not None and not 0 < number(level, "a level") < 1:
        raise ModelError(f"a level must lie between 0 and 1, as 0.95 does; it is {level}.")
    found = asked_distribution(problem, policy, v, discount, "plot.totals")
    return draw(found, level or marked_level(problem, found.name), ax=ax)


def marked_level(problem: Problem, name: str) -> float:
    """The level of a total's risk measure, or else that of the tail that the problem would avoid."""
    catalogue, indexed = Catalogue(without_memory(problem)), without_memory(problem).indexed
    senses = [problem.sense == "minimize", *(it.sense == "<=" for it in problem.subject_to.values())]
    levels = []
    for criterion, down in zip(indexed.criteria, senses, strict=True):
        for coefficient, table in criterion.parts:
            kind = table.kind
            if not is_summed(table) or title_of(catalogue.total_of(table)) != name:
                continue
            if isinstance(kind, RiskKind) and kind.level:
                return kind.level if kind.turn > 0 else 1 - kind.level
            levels += [_LEVEL if (coefficient > 0) == down else 1 - _LEVEL] * (not isinstance(kind, RiskKind))
    return levels[0] if levels else _LEVEL if senses[0] else 1 - _LEVEL


def draw(found: Distribution, level: float, *, ax: Axes | None = None) -> Figure:
    """A distribution as bars. They are as wide as a whole number of its steps, so that none is favoured."""
    ax, upper = new_axes(ax), level >= 0.5
    quantile, share = found.quantile(level), min(level, 1 - level)
    tail_mean = found.tail_mean(1 - share, "upper" if upper else "lower")
    low, high = (found.quantile(end) for end in (min(_UNSEEN, share), 1 - min(_UNSEEN, share)))
    step = np.diff(found.totals).min() if len(found.totals) > 1 else abs(low) / 10 or 1.0
    width = step * np.ceil(((high - low) / step + 1) / _MOST_BARS)
    bars = np.floor((found.totals - low + step / 2) / width).astype(np.int64)
    seen, p = (low <= found.totals) & (found.totals <= high), found.probabilities
    further = np.cumsum(p[::-1])[::-1] - p if upper else np.cumsum(p) - p
    in_tail = np.clip(share - further, 0, p)  # which takes only a part of the quantile's own probability
    rest, tail = (np.bincount(bars[seen], part[seen]) for part in (p - in_tail, in_tail))
    middles = low - step / 2 + width * (np.arange(len(rest)) + 0.5)
    ax.bar(middles, rest, 0.85 * width, color=BLUE, linewidth=0)
    ax.bar(middles[tail > 0], tail[tail > 0], 0.85 * width, rest[tail > 0], color=ORANGE, linewidth=0)
    ax.set_ylim(0, 1.05 * (rest + tail).max())
    # The mean of rounded totals must not seem to contradict the exact one elsewhere on a page.
    mean = f"about {figure(found.mean, 3)}" if found.error else figure(found.mean, 5)
    entries: list[tuple[Artist, str]] = [
        (ax.axvline(found.mean, color="black"), f"mean {mean}"),
        (
            ax.axvline(quantile, color=RED, linestyle="--"),
            f"{100 * level:.6g}% quantile {figure(quantile, 5)}",
        ),
        (
            Patch(color=ORANGE),
            f"{'highest' if upper else 'lowest'} {100 * share:.6g}%, with a mean of {figure(tail_mean, 5)}",
        ),
    ]
    rounded = f", to within {figure(found.error, 2)}" if found.error else ""
    ax.set(
        xlabel=shown(found.name, 60) + rounded,
        ylabel="probability" + f" in steps of {figure(width, 3)}" * int(width > step),
    )
    ax.ticklabel_format(axis="x", useOffset=False)
    legend_below(ax, entries)
    return figure_of(ax)


def drawn_total(catalogue: Catalogue, rules: Rules | Ranges, criterion: Combination) -> Total | None:
    """The total whose distribution stands for a criterion that does not build up over time."""
    tables = [table for _, table in criterion.parts]
    if isinstance(rules, Rules) and not any(table.needs_totals for table in tables):
        return None
    at_end = [it for it in tables if isinstance(it.kind, RiskKind) or getattr(it, "at_end_only", False)]
    found = catalogue.totals_of(at_end) or [catalogue.total_of(it) for it in tables if is_product(it)]
    return found[0] if found else None


def drawn_as_totals(problem: Problem, policy: Policy, names: Iterable[str]) -> list[str]:
    """Those of some constraints whose figure is a distribution."""
    problem, rules = rules_for(problem, policy, "a report")
    catalogue = Catalogue(problem)
    return [name for name in names if drawn_total(catalogue, rules, problem.indexed.constraints[name])]


def build_up_or_draw(
    ax: Axes, problem: Problem, rules: Rules | Ranges, criterion: Combination
) -> np.ndarray | None:
    """A criterion over time. If it rests on where a total ends, that distribution is drawn in its place."""
    tables, mdp = [table for _, table in criterion.parts], problem.indexed.mdp
    if isinstance(rules, Rules) and not any(table.needs_totals for table in tables):
        return build_up(mdp, rules, criterion)
    catalogue = Catalogue(problem)
    if total := drawn_total(catalogue, rules, criterion):
        spread = distribution_of(catalogue, rules, total, _FIGURE_WORK)
        draw(spread, marked_level(problem, spread.name), ax=ax)
        return None
    values, marginal = np.full(mdp.horizon + 1, criterion.constant, float), markov_rules(problem, rules)
    for coefficient, table in criterion.parts:
        if table.additive:
            values += build_up(mdp, marginal, criterion._replace(constant=0.0, parts=((coefficient, table),)))
            continue
        falls = table.kind.as_written.memory is Memory.HELD
        added = Placed(catalogue, rules, [(table.complement if falls else table, 1.0)]).flow.values[:, 0]
        curve = np.cumsum(added) if table.final is not None else np.append(0.0, np.cumsum(added[:-1]))
        values += coefficient * (1 - curve if falls else curve)
    return values


def exact_distributions(problem: Problem, policy: Policy) -> list[Distribution]:
    """The distributions of a problem's first few totals, as far as they can be had in a moment."""
    problem, rules = rules_for(problem, policy, "a report")
    catalogue, found = Catalogue(problem), []
    for total in totals_in(catalogue)[:_MOST_TOTALS]:
        with suppress(ModelError):  # it does not fit in memory
            found.append(distribution_of(catalogue, rules, total, _FIGURE_WORK))
    return [it for it in found if it.error <= _MOST_ERROR * np.ptp(it.totals)]


def _decisions(placed: Placed) -> Iterator[tuple[np.ndarray, ...]]:
    """For each epoch, the row, column, action and probability of each place where a policy decides."""
    space = placed.space
    for t, (masses, _, _) in zip(range(space.mdp.horizon), placed.passes.masses(placed.plan), strict=False):
        row, column = np.nonzero(masses)
        low, high = space.windows[t][:, row % space.states]
        row, column = (it[(low <= column) & (column <= high)] for it in (row, column))
        cells = placed.plan[t].cells(space.width + 1)
        entry = np.searchsorted(cells, row * (space.width + 1) + column, "right") - 1
        action = space.mdp.stage(t).action[placed.plan[t].pairs[entry]]
        yield tuple(it[action != STAY] for it in (row, column, action, masses[row, column]))


def states_that_use_totals(problem: Problem, ranges: Ranges) -> list[Any]:
    """The states in which, at some time, a policy's action depends on the total that it has come to."""
    placed = Placed(catalogue := Catalogue(problem), ranges)
    found = np.zeros(placed.space.states, bool)
    for row, _, action, _ in _decisions(placed):
        changes = (np.diff(row) == 0) & (np.diff(action) != 0)
        found[row[1:][changes] % len(found)] = True
    return [catalogue.mdp.states[x] for x in np.flatnonzero(found)]


def action_by_total(
    problem: Problem, ranges: Ranges, states: Iterable[Any] | None, ax: Axes | None
) -> Figure:
    """The likeliest action at each time and value of the first total, among some states or all."""
    placed = Placed(catalogue := Catalogue(problem), ranges, whole=[catalogue.total(ranges.counters[0].name)])
    space, mdp, ax = placed.space, catalogue.mdp, new_axes(ax)
    chosen, parts = np.full(space.states, states is None), []
    chosen[[mdp.states.locate(state, "state") for state in states or ()]] = True
    for t, (row, *rest) in enumerate(_decisions(placed)):
        column, action, mass = (it[chosen[row % space.states]] for it in rest)
        keys, which = np.unique(column // space.strides[0] * len(mdp.actions) + action, return_inverse=True)
        sums = np.bincount(which, mass, len(keys))
        parts.append((np.full(len(keys), t), *np.divmod(keys, len(mdp.actions)), sums))
    time, point, action, mass = (np.concatenate(column) for column in zip(*parts, strict=True))
    if not len(point):
        raise ModelError(
            "the policy decides nothing in these states. Name others, or leave `states` out for all."
        )
    likely = point[mass >= _UNSEEN * mass.max()]
    first, span = int(likely.min()), -(-(int(np.ptp(likely)) + 1) // _MOST_ROWS)
    inside = (first <= point) & (point <= likely.max())
    shares = np.zeros((int(np.ptp(likely)) // span + 1, mdp.horizon, len(mdp.actions)))
    np.add.at(shares, ((point[inside] - first) // span, time[inside], action[inside]), mass[inside])
    palette, entries = action_colours(ax, mdp.actions, shares.sum(axis=(0, 1)))
    ends = space.axes[0].values(space.origins[0] + first - 0.5 + np.array([0, span * len(shares)]))
    image = palette[np.where(shares.any(axis=2), shares.argmax(axis=2), -1)]
    ax.imshow(
        image,
        origin="lower",
        aspect="auto",
        interpolation="none",
        extent=(-0.5, mdp.horizon - 0.5, ends[0], ends[1]),
    )
    ax.set_ylabel(f"{shown(ranges.counters[0].name, 40)} so far")
    time_axis(ax)
    if entries:
        legend_below(ax, entries)
    return figure_of(ax)
