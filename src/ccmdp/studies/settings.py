"""The points of a sweep, and which of them starts from which."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from ..model.errors import ModelError, suggestion
from ..model.numbers import number
from ..model.problem import Problem

MOST_POINTS = 100_000  # each keeps its policy in memory, and more is likelier a slip than a plan


@dataclass(frozen=True)
class Settings:
    """Settings in the user's order, and a tree over them that is fixed before anything is solved.

    Along each axis the middle value comes first, then the middle of each half, and so on. A point's parent
    is thus its nearest neighbour among those before it, and the tree is shallow enough to keep workers busy.
    """

    settings: tuple[dict[str, Any], ...]
    root: int
    children: Mapping[int, list[int]]


def make_settings(problem: Problem, vary: Mapping[str, Iterable[Any]]) -> Settings:
    """Check what is to be varied, and lay out every combination."""
    if not isinstance(vary, Mapping) or not vary:
        raise ModelError('a sweep needs names and their values, as in {"risk": [0.01, 0.02, 0.05]}.')
    axes = {name: _axis(problem, name, values) for name, values in vary.items()}
    count = math.prod(map(len, axes.values()))
    if count > MOST_POINTS:
        raise ModelError(
            f"the sweep has {count:,} points, and the limit is {MOST_POINTS:,}. Use fewer values."
        )
    points = list(itertools.product(*axes.values()))
    position = {point: k for k, point in enumerate(points)}
    trees = [_bisected(sorted(values, key=lambda v: (isinstance(v, str), v))) for values in axes.values()]
    children: dict[int, list[int]] = {k: [] for k in range(count)}
    for k, point in enumerate(points):
        depths = [tree[value][0] for tree, value in zip(trees, point, strict=True)]
        if max(depths) == 0:
            root = k
            continue
        axis = depths.index(max(depths))
        children[position[*point[:axis], trees[axis][point[axis]][1], *point[axis + 1 :]]].append(k)
    return Settings(tuple(dict(zip(axes, point, strict=True)) for point in points), root, children)


def _axis(problem: Problem, name: str, given: Iterable[Any]) -> list[Any]:
    current = {**problem.mdp.indexed.values, **problem.parameters}
    known = [*current, *problem.subject_to, "horizon"]
    if name not in known:
        raise ModelError(f"there is no parameter or constraint {name!r} to vary. {suggestion(name, known)}")
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise ModelError(f"give the values of {name!r} as a list; got {given!r}.")
    values: dict[Any, None] = {}
    for value in itertools.islice(given, MOST_POINTS + 1):
        if isinstance(value, str) and isinstance(current.get(name), str | bool):
            value = str(value)
        else:
            plain = number(value, f"each value of {name!r}")
            value = int(value) if isinstance(value, Integral) else plain
        if value in values:
            raise ModelError(f"{name!r} has the value {value!r} twice. Give each value once.")
        values[value] = None
    if not values:
        raise ModelError(f"{name!r} has no values. Give at least one.")
    return list(values)


def _bisected(values: list[Any], depth: int = 0, parent: Any = None) -> dict[Any, tuple[int, Any]]:
    """The depth and the parent of each value."""
    if not values:
        return {}
    middle = len(values) // 2
    tree = {values[middle]: (depth, parent)}
    for half in (values[:middle], values[middle + 1 :]):
        tree |= _bisected(half, depth + 1, values[middle])
    return tree
