"""Events that need no memory, rewritten as sums."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.graph import Graph, by_epoch, epoch
from ..engine.kernels.jit import lean_kernel
from ..engine.layers import Factors
from ..model.stage import Level
from ..model.tabulate import Tabulated
from ..model.terms import Sum

_CLEAN, _MARKED = 1, 2  # a state can be reached before the event, and after it


def as_sum(factors: Factors, graph: Graph) -> tuple[Tabulated, Tabulated | None] | None:
    """For factors of 0 and 1: the chance of meeting a 0 as an additive term, where there is one.

    If the last state tells whether it happened, as for a set that cannot be left, it is a final value, and
    its complement, which is given too, is another. If it can happen only once, it is the expected count.
    """
    table, mdp = factors.table, factors.table.mdp
    hits, starts = by_epoch(mdp, [table.table_of], lambda t: factors.logs(t, Level.OUTCOME) < 0)
    marks = np.zeros((2, len(mdp.states)), np.uint8)
    marks[0] = _CLEAN * (mdp.start > 0)
    twice = _mark(graph, hits, starts, marks)
    last, hit_last = marks[0], factors.final() < 0
    counts = replace(table, term=Sum(0), weights=np.ones(mdp.horizon))
    if not ((last == _CLEAN | _MARKED) & ~hit_last).any():
        happened = hit_last | (last == _MARKED)
        nothing = replace(counts, level=Level.STATE, tables=(np.zeros(len(last)),), table_of=0 * starts)
        return replace(nothing, final=1.0 * happened), replace(nothing, final=1.0 * ~happened)
    if not twice and not (hit_last & (last >= _MARKED)).any():
        return replace(
            counts, tables=tuple(1.0 * (logs < 0) for logs in table.tables), final=1.0 * hit_last
        ), None
    return None


@lean_kernel
def _mark(graph: Graph, hits: Any, starts: Any, marks: Any) -> bool:
    """Carry the marks in `marks[0]` to the horizon. Returns whether the event can happen twice."""
    now, ahead = marks[0], marks[1]
    twice = settled = False
    for t in range(len(starts)):
        if settled and starts[t] == starts[t - 1]:
            continue
        state_ptr, pair_ptr, next_state, _ = epoch(graph, t)
        hit = hits[starts[t] :]
        for x in range(len(now)):
            mark = now[x]
            if mark:
                for o in range(pair_ptr[state_ptr[x]], pair_ptr[state_ptr[x + 1]]):
                    ahead[next_state[o]] |= _MARKED if hit[o] else mark
                    twice |= hit[o] & (mark >= _MARKED)
        settled = True
        for x in range(len(now)):
            settled &= now[x] == ahead[x]
            now[x], ahead[x] = ahead[x], 0
    return twice
