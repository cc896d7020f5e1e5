"""Keeps the solver's incumbent poor, so that a false bound has room to show.

A bound is cut off at the incumbent's value, and on a tiny problem that is nearly always the optimum. So here
the solver keeps the first feasible policy that it starts from, and must push its bound toward an optimum that
it never sees. This is the one module that touches the solver's private parts, and it only switches them off.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from ccmdp.solvers import general
from ccmdp.solvers.branch_and_bound import proof
from ccmdp.solvers.incumbent import Incumbent
from ccmdp.solvers.memory.relaxation import MemoryRelaxation

WORK = 1e8
"""Nominal nanoseconds for each proof, which can never close its gap. They are counted, so a seed repeats."""


@contextmanager
def handicapped(*, ranges_alone: bool) -> Iterator[None]:
    """With `ranges_alone` the grid is left out, which would otherwise settle most tiny problems first."""
    offer = Incumbent.offer

    def offer_first(incumbent: Incumbent, *arguments: Any, **options: Any) -> None:
        if incumbent.best is None:
            offer(incumbent, *arguments, **options)

    with ExitStack() as stack:
        stack.enter_context(patch.object(Incumbent, "offer", offer_first))
        stack.enter_context(patch.object(general, "_try_each_row_alone", lambda _: None))
        for stage in ("before_search", "after_search"):  # either would hand over a good policy
            stack.enter_context(patch.object(MemoryRelaxation, stage, lambda *_: None))
        stack.enter_context(patch.object(general, "_BUDGET", WORK))
        stack.enter_context(patch.object(proof, "_TREE_ALONE", 0.0))
        if ranges_alone:
            stack.enter_context(patch.object(proof, "bound_at_root", lambda *_: False))
            stack.enter_context(patch.object(proof.Merging, "step", lambda *_: False))
        yield
