"""Events that need no memory, rewritten as sums."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..engine.graph import by_epoch
from ..engine.kernels.graph import AFTER_EVENT, BEFORE_EVENT, Graph, mark_event
from ..engine.layers import Factors
from ..model.stage import Level
from ..model.tabulate import Tabulated
from ..model.terms import Sum


def as_sum(factors: Factors, graph: Graph) -> tuple[Tabulated, Tabulated | None] | None:
    """For factors of 0 and 1: the probability of meeting a 0 as an additive term, where there is one.

    If the last state tells whether it happened, as for a set that cannot be left, it is a final value, and
    its complement, which is given too, is another. If it can happen only once, it is the expected count.
    """
    table, mdp = factors.table, factors.table.mdp
    hits, starts = by_epoch(mdp, [table.table_of], lambda t: factors.logs(t, Level.OUTCOME) < 0)
    marks = np.zeros((2, len(mdp.states)), np.uint8)
    marks[0] = BEFORE_EVENT * (mdp.start > 0)
    twice = mark_event(graph, hits, starts, marks)
    last, hit_last = marks[0], factors.final() < 0
    counts = replace(table, term=Sum(0), weights=np.ones(mdp.horizon))
    if not ((last == BEFORE_EVENT | AFTER_EVENT) & ~hit_last).any():
        happened = hit_last | (last == AFTER_EVENT)
        nothing = replace(counts, level=Level.STATE, tables=(np.zeros(len(last)),), table_of=0 * starts)
        return replace(nothing, final=1.0 * happened), replace(nothing, final=1.0 * ~happened)
    if not twice and not (hit_last & (last >= AFTER_EVENT)).any():
        return replace(
            counts, tables=tuple(1.0 * (logs < 0) for logs in table.tables), final=1.0 * hit_last
        ), None
    return None
