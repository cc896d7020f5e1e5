"""The cost-effectiveness plane of a comparison."""

from __future__ import annotations

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..studies.comparison import EFFICIENT, REFERENCE, Comparison
from .canvas import COLOURS, GREY, MARKERS, figure_of, legend_below, new_axes, shown


def frontier(comparison: Comparison, *, ax: Axes) -> Figure:
    """Each policy's cost against its benefit, with a line through the efficient ones."""
    policies = comparison.policies
    hull = sorted((it.benefit, it.cost) for it in policies.values() if it.standing in (REFERENCE, EFFICIENT))
    (line,) = new_axes(ax).plot(*zip(*hull, strict=True), color=GREY, linewidth=1)
    entries: list[tuple[Artist, str]] = [(line, "efficient frontier")] * (len(hull) > 1)
    for k, (name, it) in enumerate(policies.items()):
        colour, marker = COLOURS[k % len(COLOURS)], MARKERS[(k + k // len(MARKERS)) % len(MARKERS)]
        face = "white" if it.breaks else colour
        (point,) = ax.plot([it.benefit or 0], [it.cost or 0], marker, color=colour, mfc=face, ms=8)
        entries.append((point, shown(name) + " (not feasible)" * bool(it.breaks)))
    ax.set(xlabel=f"benefit: {shown(comparison.benefit, 60)}", ylabel=f"cost: {shown(comparison.cost, 32)}")
    legend_below(ax, entries)
    return figure_of(ax)
