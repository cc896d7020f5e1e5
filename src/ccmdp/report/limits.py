"""Figures of many values against their limits, with the shadow prices beneath."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..model.problem import Problem
from ..model.solution import ConstraintValue, Solution
from .canvas import BLUE, GREY, ORANGE, RED, figure_of, legend_below, new_axes, shown, time_axis

_MOST_MARKERS = 60  # on one line; more would touch
_MOST_TICKS = 7  # names of constraints that fit side by side
_HEIGHTS = (2, 1)  # of the values and of the prices
_FLAT = 1e-6  # values that differ by less than this share differ by rounding, which an axis must not magnify


def by_epoch(ax: Axes, problem: Problem, name: str, epochs: Sequence[ConstraintValue]) -> None:
    """A constraint with `each`, epoch by epoch."""
    given = problem.subject_to[name]
    text = "this" if isinstance(given.limit, tuple) else shown(given.limit_text, 32)
    limit = f"limit: at {'most' if given.sense == '<=' else 'least'} {text}"
    ax.set_ylabel(shown(name))
    lowest, entries = _against_limits(ax, epochs, f"{shown(given.criterion, 40)}, in expectation", limit, "-")
    time_axis(lowest)
    legend_below(lowest, entries)


def side_by_side(solution: Solution, names: Sequence[str], *, ax: Axes) -> Figure:
    """Many constraints without `each`, in their order."""
    new_axes(ax).set_ylabel("value")
    found = [solution.constraints[name] for name in names]
    lowest, entries = _against_limits(ax, found, "under this policy", "limit", "")
    ticks = np.unique(np.linspace(0, len(names) - 1, _MOST_TICKS).round().astype(int))
    lowest.set_xticks(ticks, [shown(names[k], 12) for k in ticks])
    lowest.set_xlabel("constraint")
    legend_below(lowest, entries)
    return figure_of(ax)


def _against_limits(
    ax: Axes, found: Sequence[ConstraintValue], value: str, limit: str, line: str
) -> tuple[Axes, list[tuple[Artist, str]]]:
    """Draws them at 0, 1, 2 and so on. Gives the lowest axes, and the legend's entries."""
    values, limits, prices = np.array([(it.value, it.limit, it.shadow_price) for it in found], float).T
    edges = np.arange(len(found) + 1) - 0.5
    marker = "o" if len(found) <= _MOST_MARKERS else "" if line else "."
    (curve,) = ax.plot(values, color=BLUE, linestyle=line, marker=marker, ms=3.5)
    steps = ax.stairs(limits, edges, baseline=None, color=RED, linestyle="--", linewidth=1.5, zorder=3)
    entries: list[tuple[Artist, str]] = [(curve, value), (steps, limit)]
    both = np.concatenate((values, limits))
    if 0 < np.ptp(both) < _FLAT * (size := np.abs(both).max()):
        ax.set_ylim(both[0] - size / 20, both[0] + size / 20)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_xlim(edges[0], edges[-1])
    place = ax.get_subplotspec()
    if not np.nan_to_num(prices).any() or place is None:
        return ax, entries
    grid: Any = place.subgridspec(2, 1, height_ratios=_HEIGHTS)
    ax.set_subplotspec(grid[0])
    ax.tick_params(labelbottom=False)
    below = new_axes(ax.figure.add_subplot(grid[1], sharex=ax))
    below.stairs(np.nan_to_num(prices), edges, fill=True, color=ORANGE)
    below.axhline(0, color=GREY, linewidth=0.8)
    below.set_ylabel("shadow price")
    if len(unknown := np.flatnonzero(np.isnan(prices))):
        (marks,) = below.plot(unknown, 0 * unknown, "x", color="black", ms=4, clip_on=False)
        entries.append((marks, "price not known"))
    ax.figure.align_ylabels([ax, below])
    return below, entries
