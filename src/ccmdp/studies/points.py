"""What `sweep` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..model.display import Printable
from ..model.solution import JSON_FORMAT, Solution

if TYPE_CHECKING:
    import pandas as pd

_FIGURES = ("value", "bound", "gap")
_OF_LIMITS = ("value", "shadow_price")


@dataclass(frozen=True)
class SweepPoint:
    """One setting of the names varied. A point with no `solution` has failed or was not reached."""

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
        """What `ccmdp solve --json` prints, with "parameters" added, and "error" for a failed point."""
        if self.solution is not None:
            return {**self.solution.to_dict(), "parameters": dict(self.parameters)}
        empty = dict.fromkeys((*_FIGURES, "method", "seconds"))
        result: dict[str, Any] = {"format": JSON_FORMAT, "status": self.status, **empty, "constraints": {}}
        result["parameters"] = dict(self.parameters)
        return result if self.error is None else {**result, "error": self.error}


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Printable):
    """The points of a grid, in the order of its values, with the last name changing fastest."""

    points: tuple[SweepPoint, ...]
    _objective: str
    _limits: tuple[str, ...]

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C left some points unsolved."""
        return any(point.status == "skipped" for point in self.points)

    @property
    def _columns(self) -> dict[str, str]:
        """The column of each name varied. A name that the table needs for itself gets a suffix."""
        taken = ("status", *_FIGURES, "seconds", "error", "policy")
        return {name: f"{name}.parameter" if name in taken else name for name in self.points[0].parameters}

    def to_frame(self) -> pd.DataFrame:
        """One row a point: what was varied, the status, value, bound and gap, and each limit's figures."""
        import pandas as pd

        solutions = [point.solution for point in self.points]
        table: dict[str, Any] = {
            column: [point.parameters[name] for point in self.points]
            for name, column in self._columns.items()
        }
        table["status"] = [point.status for point in self.points]
        figures = {name: [getattr(found, name, None) for found in solutions] for name in _FIGURES}
        for limit in self._limits:
            held = [found and found.constraints.get(limit) for found in solutions]
            figures |= {f"{limit}.{name}": [getattr(one, name, None) for one in held] for name in _OF_LIMITS}
        figures["seconds"] = [getattr(found, "seconds", None) for found in solutions]
        table |= {name: pd.Series(column, dtype=float) for name, column in figures.items()}
        return pd.DataFrame({**table, "error": pd.Series([p.error for p in self.points], dtype=object)})

    def to_dict(self) -> dict[str, Any]:
        """What `ccmdp sweep --json` prints."""
        result = {"format": JSON_FORMAT, "points": [point.to_dict() for point in self.points]}
        return {**result, "interrupted": True} if self.interrupted else result

    def __repr__(self) -> str:
        frame = self.to_frame().drop(columns=["seconds", "error"])
        forms = {"gap": "{:.2g}".format}
        table = frame.to_string(
            index=False, na_rep="-", float_format="{:.7g}".format, formatters=forms, max_rows=60
        )
        return f"Sweep of {self._objective}\n{table}"
