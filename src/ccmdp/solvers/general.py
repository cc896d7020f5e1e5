"""Problems that one backward induction does not settle."""

from __future__ import annotations

from ..engine.standard import Standard
from .columns import generate_columns
from .finish import finish
from .local import LocalSearch
from .run import Found, Run
from .search import Search


def solve_general(standard: Standard, run: Run, *, prove: bool, starts: int | None = None) -> Found:
    """Column generation for sums, and otherwise the local search, followed by a proof if one is wanted."""
    search = Search(standard, run)
    if not standard.products:
        generate_columns(search)
    if search.refutation is not None:
        return Found(infeasible=True)
    if not search.finished:
        LocalSearch(search).run(starts)
    return finish(search, bounded=prove or not standard.products)
