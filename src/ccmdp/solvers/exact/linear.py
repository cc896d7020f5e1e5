"""Choosing the method for a problem with only sums, by the number of its constraints."""

from __future__ import annotations

from ..incumbent import Candidate, Incumbent
from .column_generation import generate_columns


def solve_linear(incumbent: Incumbent, near: Candidate | None = None) -> None:
    """Leave the optimum and its bound with the incumbent, or the proof that there is no feasible policy."""
    generate_columns(incumbent)
