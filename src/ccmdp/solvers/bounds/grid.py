"""The grid on the running products, which a policy in the relaxation may look at.

Products are split into groups. A group has at most one product with general factors, on a grid
y_k = exp((base[t, x] + k) · spacing), and a few indicators, each of which doubles the grid. With equal
spacing in logarithms, multiplying by a factor shifts the whole grid, and each state can have its own window.

One copy of a grid is stored as: the value at y = 0; the slope at y = ∞, times y_0; two unused places; four
points below the window; the window; and four points above it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...engine.graph import by_epoch, kinds_of_epoch
from ...engine.kernels.grid_layout import GROUP_LAYOUT, MOVE, PLACES_BESIDE_WINDOW, ZERO_FACTOR, Grid
from ...engine.kernels.simd import padded
from ...engine.layers import Factors
from ...model.stage import Level
from ...reductions.standard_form import Standard

_BITS_BESIDE_A_GRID, _BITS_ALONE = 2, 4  # each doubles the work, and more would cost more than they tighten
_NARROWEST, _WIDEST_AT_FIRST = 1e-12, 3.0  # half a window, in logarithms, before it is fitted
_LARGEST_POWER = 100  # the logarithm of a ratio of grid points, so that products of two stay doubles
_LARGEST_SHIFT = 1e14  # points; a double holds every whole number up to 9e15


class Group(NamedTuple):
    """Products that are followed together, by their positions in the standard form."""

    general: int | None
    bits: tuple[int, ...]
    points: int = 0
    reach: float = 0.0  # half the window, in logarithms

    @property
    def spacing(self) -> float:
        """Between the logarithms of neighbouring points."""
        return 2 * self.reach / max(self.points, 1)

    @property
    def stride(self) -> int:
        """The places in one copy."""
        return self.points + PLACES_BESIDE_WINDOW if self.points else 1

    @property
    def width(self) -> int:
        """The places in all copies."""
        return padded(self.stride << len(self.bits))


def grouped(products: Sequence[Factors], used: Sequence[int], points: int) -> list[Group]:
    """Groups for some products, so that the work grows in step with their number."""
    bits = [j for j in used if products[j].indicator]
    groups = []
    for j in used:
        if not products[j].indicator:
            ranges = np.diff(products[j].extremes, axis=1)
            reach = (
                float(np.clip(np.sqrt((ranges**2).sum()) / 2, _NARROWEST, _WIDEST_AT_FIRST))
                if ranges.any()
                else 1.0
            )
            groups.append(Group(j, tuple(bits[:_BITS_BESIDE_A_GRID]), points, reach))
            bits = bits[_BITS_BESIDE_A_GRID:]
    groups += [Group(None, tuple(bits[k : k + _BITS_ALONE])) for k in range(0, len(bits), _BITS_ALONE)]
    return groups or [Group(None, ())]


def _keys(standard: Standard, groups: Sequence[Group]) -> list[np.ndarray]:
    used = (j for group in groups for j in (group.general, *group.bits) if j is not None)
    return [
        key for j in used for key in (standard.products[j].table.table_of, standard.products[j].table.weights)
    ]


def table_bytes(standard: Standard, groups: Sequence[Group]) -> float:
    """The size of `Grid.moves`."""
    kinds = len(kinds_of_epoch(standard.mdp, *_keys(standard, groups))[0])
    return 24.0 * kinds * standard.sizes.outcomes * len(groups)


def build_grid(standard: Standard, groups: Sequence[Group], centres: dict[int, np.ndarray]) -> Grid:
    """The grid whose windows are centred on `centres`, the log of each product's mean at each (t, x)."""
    products, (horizon, states, *_) = standard.products, standard.sizes

    def moves(t: int) -> np.ndarray:
        table = np.zeros((standard.mdp.stage(t).size(Level.OUTCOME), len(groups)), MOVE)
        for g, group in enumerate(groups):
            for bit, j in enumerate(group.bits):
                table["kept_bits"][:, g] += (products[j].logs(t, Level.OUTCOME) == 0) << bit
            if group.general is not None:
                factors = products[group.general]
                logs = factors.table.weights[t] * factors.logs(t, Level.OUTCOME)
                zero = logs == -np.inf
                whole, rest = np.divmod(np.where(zero, 0, logs), group.spacing)
                table["shift"][:, g] = whole
                table["upper_share"][:, g] = np.where(
                    zero, ZERO_FACTOR, np.expm1(rest) / np.expm1(group.spacing)
                )
        return table

    base = np.zeros((len(groups), horizon + 1, states), np.int64)
    for g, group in enumerate(groups):
        if group.general is not None:
            base[g] = np.rint(centres[group.general] / group.spacing) - group.points // 2
            base[g, 0] = -(group.points // 2)
    offsets = np.cumsum([0, *(group.width for group in groups)])
    shape = [(offsets[g], 1 << len(group.bits), group.points, group.stride) for g, group in enumerate(groups)]
    spacing, most = (
        np.array([group.spacing for group in groups]),
        max(group.points for group in groups) + PLACES_BESIDE_WINDOW,
    )
    powers = np.exp(np.minimum(np.outer(spacing, np.arange(-most, most)), _LARGEST_POWER))
    tables = by_epoch(standard.mdp, _keys(standard, groups), moves)
    reach = standard.readout.passes.reach
    return Grid(
        np.array(shape, GROUP_LAYOUT), spacing, powers, base, *tables, reach, np.array(standard.mdp.start)
    )


def fits_in_integers(products: Sequence[Factors], groups: Sequence[Group]) -> bool:
    """Whether every shift of the grid is a whole number that a double holds exactly."""
    return all(
        group.general is None
        or np.abs(products[group.general].extremes).sum() < _LARGEST_SHIFT * group.spacing
        for group in groups
    )
