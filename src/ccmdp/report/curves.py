"""Figures of lines: risk as it builds up, a solve as it converges, and a sweep's trade-off."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from ..engine.evaluation import evaluate_rules
from ..model.arguments import AnyPolicy
from ..model.errors import ModelError, suggestion
from ..model.problem import Problem
from ..model.range_policy import Ranges
from ..model.rules import Rules
from ..model.solution import ConstraintValue, Solution
from ..reductions.memory.lifting import rules_for
from ..studies.points import Sweep, headings_of
from .amounts import figure
from .canvas import (
    BLUE,
    COLOURS,
    GREY,
    MARKERS,
    ORANGE,
    RED,
    SIZE,
    figure_of,
    legend_below,
    new_axes,
    shown,
    time_axis,
)
from .limits import by_epoch
from .totals import build_up_or_draw

_LOG_SPREAD = 50  # values whose ends differ by this factor may get a logarithmic axis
_MOST_MARKERS = 60  # on one line; more would touch
_MOST_NAMED_LINES = 12  # in a legend
_VISIBLE_GAP = 0.003  # of the axis: about a pixel


def risk(problem: Problem, policy: AnyPolicy, limit: str | None = None, *, ax: Axes | None = None) -> Figure:
    """A constraint's criterion as it builds up over time, against its limit.

    A constraint with `each` is shown epoch by epoch. Given a solution, its shadow prices lie beneath.
    One on a risk measure, or on a total at the end, is shown by the distribution of that total.

    Args:
        problem: The problem to run the policy on.
        policy: A policy, a solution that has one, or a dict, a function or a formula.
        limit: The name of one constraint. By default each gets a panel, and with no constraints the
            objective is shown.
        ax: The Matplotlib axes to draw on. By default a new pyplot figure is made.

    Example:
        >>> import ccmdp
        >>> problem = ccmdp.examples.reservoir()
        >>> figure = ccmdp.plot.risk(problem, ccmdp.solve(problem), "wet")
    """
    lifted, rules = rules_for(problem, policy, "a figure")
    if limit is not None and limit not in problem.subject_to:
        raise ModelError(f"there is no constraint {limit!r}. {suggestion(limit, list(problem.subject_to))}")
    names = list(problem.subject_to) if limit is None else [limit]
    if len(names) > 1 and ax is not None:
        raise ModelError(f"one pair of axes shows one constraint. Pass `limit`, one of {names}.")
    if len(names) > 1:
        import matplotlib.pyplot as plt

        heights = [4.2 if problem.indexed.constraints[name].epochs else 2.8 for name in names]
        size = (SIZE[0], sum(heights))
        panels = plt.subplots(len(names), figsize=size, height_ratios=heights, layout="constrained")[1]
    else:
        panels = [ax]
    for k, panel in enumerate(panels):
        name = names[k] if names else None
        ax = new_axes(panel)
        criterion = lifted.indexed.objective if name is None else lifted.indexed.constraints[name]
        if name is not None and criterion.epochs:
            by_epoch(ax, problem, name, _epochs(lifted, rules, name, policy))
            continue
        written = problem.objective if name is None else problem.subject_to[name].criterion
        if (curve := build_up_or_draw(ax, lifted, rules, criterion)) is None:
            continue
        (line,) = ax.plot(curve, color=BLUE, marker="o" if len(curve) <= _MOST_MARKERS else "", ms=3.5)
        entries: list[tuple[Artist, str]] = [
            (line, f"{shown(written, 48)}, ending at {figure(curve[-1], 4)}")
        ]
        if name is not None:
            constraint = problem.subject_to[name]
            text = (
                f"limit: at {'most' if constraint.sense == '<=' else 'least'} {figure(constraint.limit, 6)}"
            )
            entries.append((ax.axhline(constraint.limit, color=RED, linestyle="--"), text))
        ax.set_ylabel(f"{shown('objective' if name is None else name)} so far")
        ax.ticklabel_format(axis="y", useOffset=False)
        time_axis(ax)
        legend_below(ax, entries)
    assert ax is not None
    return figure_of(ax)


def _epochs(problem: Problem, rules: Rules | Ranges, name: str, policy: AnyPolicy) -> list[ConstraintValue]:
    """A constraint at each epoch. It has a solution's prices only if that was solved with this constraint."""
    epochs = list(evaluate_rules(problem, rules).constraints[name].by_time or ())
    solved = policy.constraints.get(name) if isinstance(policy, Solution) else None
    priced = list(solved.by_time or ()) if solved else []
    own, theirs = (np.array([(it.value, it.limit) for it in side], float) for side in (epochs, priced))
    return priced if own.shape == theirs.shape and np.allclose(own, theirs) else epochs


def convergence(solution: Solution, *, ax: Axes | None = None) -> Figure:
    """The incumbent's value and the bound, against the seconds that the solve had taken.

    Args:
        solution: A solution with a value or a bound.
        ax: The Matplotlib axes to draw on. By default a new pyplot figure is made.

    Example:
        >>> import ccmdp
        >>> figure = ccmdp.plot.convergence(ccmdp.solve(ccmdp.examples.reservoir()))
    """
    steps = [(step.seconds, step.value, step.bound) for step in solution.trace]
    steps.append((solution.seconds, solution.value, solution.bound))
    table = np.array(steps, float)
    table = table[np.isfinite(table[:, 1:]).any(axis=1)]
    if not len(table):
        raise ModelError(f"the solution is {solution.status}, with no value and no bound to draw.")
    seconds, value, bound = table.T
    ax = new_axes(ax)
    entries: list[tuple[Artist, str]] = []
    for name, curve, colour, dashes in (("best policy", value, BLUE, "-"), ("bound", bound, ORANGE, "--")):
        if np.isfinite(curve).any():
            (line,) = ax.step(seconds, curve, dashes, where="post", color=colour, marker="o", markevery=[-1])
            entries.append((line, f"{name}, ending at {figure(curve[np.isfinite(curve)][-1])}"))
    if np.isfinite(value + bound).any():
        ax.fill_between(seconds, value, bound, step="post", color=GREY, alpha=0.15, linewidth=0)
        entries.append((Patch(color=GREY, alpha=0.15), "gap"))
    # The first figures are often far off, and would flatten all that follows them.
    late = table[np.searchsorted(seconds, 0.7 * seconds[0] + 0.3 * seconds[-1], "right") - 1 :, 1:]
    late = late[np.isfinite(late)]
    if np.ptp(late) > 1e-9 * np.abs(late).max():
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, late.min() - np.ptp(late)), min(high, late.max() + np.ptp(late)))
    ax.set(xlabel="seconds", ylabel="objective")
    ax.ticklabel_format(axis="y", useOffset=False)
    legend_below(ax, entries)
    return figure_of(ax)


def trade_off(sweep: Sweep, x: str | None = None, y: str = "value", *, ax: Axes | None = None) -> Figure:
    """One column of a sweep's table against another: by default, the value against the first name varied.

    Each setting of the other names gets a line. Points with no policy are marked along the bottom.

    Args:
        sweep: What `sweep` returned.
        x: The column along the bottom.
        y: The column up the side, such as "value" or "NAME.shadow_price".
        ax: The Matplotlib axes to draw on. By default a new pyplot figure is made.

    Example:
        >>> import ccmdp
        >>> result = ccmdp.sweep(ccmdp.examples.queue(), {"budget": [20, 30]})
        >>> figure = ccmdp.plot.trade_off(result)
    """
    frame, headings = sweep.to_frame(), headings_of(sweep)
    varied = list(headings.varied.values())
    x = varied[0] if x is None else x
    for name in (x, y):
        if name not in frame:
            raise ModelError(f"the sweep has no column {name!r}. {suggestion(name, list(frame))}")
    along = x if x in varied else varied[0]
    others = [name for name in varied if name != along and frame[name].nunique() > 1]
    ax = new_axes(ax)
    if all(isinstance(value, Real) for value in frame[x]):
        frame = frame.sort_values(along, kind="stable")
        place = frame[x].astype(float)
        _scale(ax, place.dropna().to_numpy())
    else:
        names = list(dict.fromkeys(frame[x]))
        place = frame[x].map(names.index)
        ax.set_xticks(range(len(names)), [shown(name, 16) for name in names])
    groups = list(frame.groupby(others, sort=False)) if others else [((), frame)]
    entries: list[tuple[Artist, str]] = []
    for k, (setting, rows) in enumerate(groups):
        colour: Any = COLOURS[k] if len(groups) < len(COLOURS) else colormaps["viridis"](k / len(groups))
        marker = MARKERS[k % len(MARKERS)]
        (line,) = ax.plot(place[rows.index], rows[y], color=colour, marker=marker, ms=4.5)
        if y == "value":
            ax.fill_between(place[rows.index], rows[y], rows["bound"], color=colour, alpha=0.2, linewidth=0)
        label = ", ".join(f"{shown(name)} = {shown(v)}" for name, v in zip(others, setting, strict=True))
        if (
            k % -(-len(groups) // _MOST_NAMED_LINES) == 0
        ):  # many lines run through a scale of colours, so a few name it
            entries.append((line, label or "best policy found"))
        lowest = 0.12 * k / len(groups)  # on the axis, where a mark is not taken for a value
        for infeasible, mark in ((True, "x"), (False, "$?$")):
            marked = rows["value"].isna() & ((rows["status"] == "infeasible") == infeasible)
            at = place[rows.index][marked].dropna()
            if len(at):
                style: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False, "ms": 8}
                ax.plot(at, [lowest] * len(at), linestyle="", marker=mark, color=colour, zorder=3, **style)
    if y == "value" and (frame["value"] - frame["bound"]).abs().max() > _VISIBLE_GAP * np.ptp(ax.get_ylim()):
        entries.append((Patch(color=BLUE, alpha=0.2, linewidth=0), "where a better policy could lie"))
    unsolved = frame["status"][frame["value"].isna() & place.notna()]
    for mark, text, present in (
        ("x", "infeasible", unsolved == "infeasible"),
        ("$?$", "no answer", unsolved != "infeasible"),
    ):
        if present.any():
            colour = "black" if others else BLUE
            entries.append((Line2D([], [], linestyle="", marker=mark, color=colour), text))
    if len(unsolved) and others:
        low, high = ax.get_ylim()
        ax.set_ylim(low - 0.15 * (high - low), high)
    ax.set(xlabel=shown(x, 60), ylabel=shown(headings.objective if y == "value" else y, 40))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    legend_below(ax, entries)
    return figure_of(ax)


def _scale(ax: Axes, values: np.ndarray) -> None:
    """Make the x axis logarithmic where that spreads the points more evenly."""
    values = np.unique(values)
    if len(values) > 2 and values[0] > 0 and values[-1] >= _LOG_SPREAD * values[0]:
        even, logarithmic = (np.diff(v).max() / np.ptp(v) for v in (values, np.log(values)))
        if logarithmic < even:
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            return
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=not (values % 1).any(), steps=[1, 2, 5, 10]))
