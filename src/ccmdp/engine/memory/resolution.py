"""How many points each axis gets, within the memory and the work allowed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from ...model.errors import ModelError
from .axes import Axis, Total, is_product
from .space import MOST_CELLS, Space

_FEWEST_POINTS = 8
_LEAST_CUT = 1.1  # of the points, where a space is too large; each try costs the laying out of one
_MOST_SHARE = 8.0  # a product that hardly varies may have a large multiplier, so it is never left far behind


def _shares(totals: Sequence[Total]) -> list[float]:
    """Each axis's points, as a multiple of the usual number.

    Products get equal steps in their logarithms. Where a problem has only two products, the best action
    depends on their ratio alone, so a step in either loses as much.
    """
    widths = {it: math.log(abs(it.tilt) * it.size) for it in totals if is_product(it.table) and it.spread}
    usual, most = math.fsum(widths.values()) / max(len(widths), 1), math.log(_MOST_SHARE)
    return [math.exp(min(max(widths.get(it, usual) - usual, -most), most)) for it in totals]


def axes_with(totals: Sequence[Total], points: float) -> list[Axis]:
    """An axis for each total, with about this many points on average. The coarsest all have as many."""
    least, most = min(points, _FEWEST_POINTS), points * max(points / _FEWEST_POINTS, 1)
    shares = zip(totals, _shares(totals), strict=True)
    return [total.axis(min(max(points * share, least), most)) for total, share in shares]


def points_of(axes: Sequence[Axis]) -> dict[Axis, float]:
    """For each of a space's axes, the number of points at which `axes_with` makes it as fine as it is."""
    shares = zip(axes, _shares([it.total for it in axes]), strict=True)
    return {axis: axis.total.size / axis.effective_step / share for axis, share in shares}


def finest(
    build: Callable[[list[Axis]], Space], totals: Sequence[Total], points: float, cost: float
) -> Space:
    """The space with up to `points` on some axes, or with fewer if it would not fit or cost too much."""
    while True:
        space = build(axes := axes_with(totals, points))
        counts = [space.counts[space.axis_of(total.name)] for total in totals]
        coarsest = not totals or points <= _FEWEST_POINTS or max(counts, default=0) <= _FEWEST_POINTS
        if space.cost < math.inf and (coarsest or space.cost <= cost):
            return space
        if coarsest:
            names = " and ".join(axis.total.name for axis in space.axes) or "its events"
            raise ModelError(
                f"remembering {names} needs at least {space.cells:,} values an epoch, and the limit is "
                f"{MOST_CELLS:,}. Use fewer different totals and products, or a smaller model."
            )
        excess = space.cost / cost if space.cost < math.inf else space.cells / MOST_CELLS
        asked = max(points_of(axes).values())
        points = max(min(points, asked) / max(excess ** (1 / len(totals)), _LEAST_CUT), _FEWEST_POINTS)
