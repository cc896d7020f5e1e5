"""What `sweep` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from ..model.display import Printable
from ..model.solution import JSON_FORMAT, Solution

if TYPE_CHECKING:
    import pandas as pd

_FIGURES = ("value", "bound", "gap")
_OF_CONSTRAINTS = ("value", "shadow_price")
_OF_EACH = ("time", "limit")


@dataclass(frozen=True)
class SweepPoint:
    """One setting of the names varied. A point with no `solution` has failed or was not reached.

    Example:
        >>> import ccmdp
        >>> result = ccmdp.sweep(ccmdp.examples.queue(), {"budget": [20, 30]})
        >>> result.points[0].parameters["budget"], result.points[0].status
        (20, 'optimal')
    """

    parameters: Mapping[str, Any]
    solution: Solution | None = None
    error: str | None = None

    @property
    def status(self) -> str:
        """The solution's status; "failed" after an error; or "skipped" if Ctrl-C came first."""
        if self.solution is not None:
            return self.solution.status
        return "skipped" if self.error is None else "failed"

    def to_dict(self) -> dict[str, Any]:
        """What `ccmdp solve --json` prints, with "parameters" added, and "error" for a failed point.

        Example:
            >>> import ccmdp
            >>> result = ccmdp.sweep(ccmdp.examples.queue(), {"budget": [20, 30]})
            >>> result.points[0].to_dict()["parameters"]
            {'budget': 20}
        """
        if self.solution is not None:
            return {**self.solution.to_dict(), "parameters": dict(self.parameters)}
        empty = dict.fromkeys((*_FIGURES, "method", "seconds"))
        result: dict[str, Any] = {"format": JSON_FORMAT, "status": self.status, **empty, "constraints": {}}
        result["parameters"] = dict(self.parameters)
        return result if self.error is None else {**result, "error": self.error}


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Printable):
    """The points of a sweep, in the order of its values, with the last name changing fastest.

    Example:
        >>> import ccmdp
        >>> result = ccmdp.sweep(ccmdp.examples.queue(), {"budget": [20, 30]})
        >>> len(result.points), result.interrupted
        (2, False)
    """

    points: tuple[SweepPoint, ...]
    _objective: str
    _limits: tuple[str, ...]  # the constraints' names; pickles hold this field by its name

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C left some points unsolved."""
        return any(point.status == "skipped" for point in self.points)

    def to_frame(self) -> pd.DataFrame:
        """One row a point: what was varied, the status, value, bound and gap, and the constraints.

        A constraint with `each` shows its value at the `time` of its least slack, and its `limit` then.

        Example:
            >>> import ccmdp
            >>> result = ccmdp.sweep(ccmdp.examples.queue(), {"budget": [20, 30]})
            >>> result.to_frame()["energy.value"].round(3).tolist()
            [20.0, 30.0]
        """
        import pandas as pd

        solutions = [point.solution for point in self.points]
        table: dict[str, Any] = {
            column: [point.parameters[name] for point in self.points]
            for name, column in headings_of(self).varied.items()
        }
        table["status"] = [point.status for point in self.points]
        figures = {name: [getattr(found, name, None) for found in solutions] for name in _FIGURES}
        for constraint in self._limits:
            held = [found and found.constraints.get(constraint) for found in solutions]
            names = _OF_CONSTRAINTS + _OF_EACH * any(one and one.by_time for one in held)
            solved = [one if one and one.value is not None else None for one in held]
            figures |= {
                f"{constraint}.{name}": [getattr(one, name, None) for one in solved] for name in names
            }
        figures["seconds"] = [getattr(found, "seconds", None) for found in solutions]
        table |= {name: pd.Series(column, dtype=float) for name, column in figures.items()}
        return pd.DataFrame({**table, "error": pd.Series([p.error for p in self.points], dtype=object)})

    def to_dict(self) -> dict[str, Any]:
        """What `ccmdp sweep --json` prints.

        Example:
            >>> import ccmdp
            >>> result = ccmdp.sweep(ccmdp.examples.queue(), {"budget": [20, 30]})
            >>> [point["status"] for point in result.to_dict()["points"]]
            ['optimal', 'optimal']
        """
        result = {"format": JSON_FORMAT, "points": [point.to_dict() for point in self.points]}
        return {**result, "interrupted": True} if self.interrupted else result

    def __repr__(self) -> str:
        frame = self.to_frame().drop(columns=["seconds", "error"])
        forms = {"gap": "{:.2g}".format}
        table = frame.to_string(
            index=False, na_rep="-", float_format="{:.7g}".format, formatters=forms, max_rows=60
        )
        return f"Sweep of {self._objective}\n{table}"


class Headings(NamedTuple):
    """What a sweep's table and figure call things."""

    objective: str
    varied: dict[str, str]  # the column of each name varied
    constraints: tuple[str, ...]


def headings_of(sweep: Sweep) -> Headings:
    """A sweep's headings. A name varied gets a suffix if the table needs that name for itself."""
    taken = ("status", *_FIGURES, "seconds", "error", "policy")
    varied = {name: f"{name}.parameter" if name in taken else name for name in sweep.points[0].parameters}
    return Headings(sweep._objective, varied, sweep._limits)
