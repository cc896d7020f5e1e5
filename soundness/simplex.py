"""An exact simplex method for the linear program over all policies.

The occupancy measures of all policies form a polytope whose vertices are the deterministic policies. So the
program is to mix those: minimize Σ_j x_j v_j[0] subject to Σ_j x_j v_j[i] <= b_i, Σ_j x_j = 1 and x >= 0,
where v_j holds the criteria of policy j. Policies enter as they are needed (Dantzig and Wolfe, 1960), and
the lowest index always goes first, so the method cannot cycle (Bland, 1977).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction

Column = Sequence[Fraction | int]


class Mixtures:
    def __init__(self, rows: int, cheapest: Callable[[Column], Column]) -> None:
        """`cheapest(weights)` gives the criteria of a policy that minimizes their weighted sum."""
        self._cheapest, self._rows = cheapest, rows
        # A column is its cost, its entry in each row, and its entry in Σ x = 1.
        # The slacks come first, then the artificial variables, then the policies.
        self._columns: list[Column] = [
            [0, *(sign * (i == j) for j in range(rows)), 0] for sign in (1, -1) for i in range(rows)
        ]
        self._columns.append([*cheapest([1] + [0] * rows), 1])

    def minimum(self, limits: Column) -> Fraction | None:
        """The least cost, or None if no mixture meets the limits."""
        rows, first = self._rows, self._columns[2 * self._rows]
        signs = [1 if first[1 + i] <= limits[i] else -1 for i in range(rows)]
        self._basis = [i if sign > 0 else rows + i for i, sign in enumerate(signs)] + [2 * rows]
        # Each line is a row of the inverse of the basis, and then that basic variable's value.
        self._lines: list[Column] = [
            [*(sign * (i == j) for j in range(rows)), -sign * first[1 + i], abs(limits[i] - first[1 + i])]
            for i, sign in enumerate(signs)
        ]
        self._lines.append([0] * rows + [1, 1])
        if -1 in signs and self._optimize(feasible=False) > 0:
            return None
        return self._optimize(feasible=True)

    def _is_artificial(self, j: int) -> bool:
        return self._rows <= j < 2 * self._rows

    def _optimize(self, *, feasible: bool) -> Fraction:
        """Minimize the cost from a feasible basis, or else the sum of the artificial variables."""
        while True:
            costs = [self._columns[j][0] if feasible else int(self._is_artificial(j)) for j in self._basis]
            *duals, value = (_dot(costs, entries) for entries in zip(*self._lines, strict=True))
            weights = [int(feasible), *(-dual for dual in duals)]
            candidates = (j for j in range(len(self._columns)) if j not in self._basis)
            entering = next(
                (j for j in candidates if not self._is_artificial(j) and _dot(weights, self._columns[j]) < 0),
                None,
            )
            if entering is None:
                column = [*self._cheapest(weights[:-1]), 1]
                if _dot(weights, column) >= 0:
                    return Fraction(value)
                entering = len(self._columns)
                self._columns.append(column)
            self._pivot(entering, feasible)

    def _pivot(self, entering: int, feasible: bool) -> None:
        lines, basis = self._lines, self._basis
        rates = [Fraction(_dot(line[:-1], self._columns[entering][1:])) for line in lines]
        # Once the basis is feasible, an artificial variable must leave it rather than rise from 0.
        *_, leaving = min(
            (lines[i][-1] / rate, basis[i], i)
            for i, rate in enumerate(rates)
            if rate > 0 or (rate < 0 and feasible and self._is_artificial(basis[i]))
        )
        pivot = [entry and entry / rates[leaving] for entry in lines[leaving]]
        for i, rate in enumerate(rates):
            if rate and i != leaving:
                lines[i] = [x - rate * y if y else x for x, y in zip(lines[i], pivot, strict=True)]
        lines[leaving], basis[leaving] = pivot, entering


def _dot(left: Column, right: Column) -> Fraction | int:
    return sum(x * y for x, y in zip(left, right, strict=True) if x and y)
