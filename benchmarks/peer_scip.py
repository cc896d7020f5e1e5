"""Plain SCIP on a problem's compact bilinear program, as a peer for ccmdp's proofs.

    python benchmarks/peer_scip.py PROBLEM.toml [SECONDS]

SCIP gets the strongest form that we know: M + 1 layers, scaled, with the envelope rows that tie them together
in a relaxation. It gets no starting policy. Building and loading the program are not charged to it, and its
value and bound are taken at its word, with no allowance for its tolerances.
"""

from __future__ import annotations

import math
import sys
import time
from typing import Any, NamedTuple

import ccmdp
from ccmdp.bilinear._program import construction_of
from ccmdp.bilinear._scip_model import load, require_scip
from ccmdp.model.solution import relative_gap


class Result(NamedTuple):
    """The value and the bound are in the user's units, or None where SCIP has none."""

    seconds: float
    value: float | None
    bound: float | None
    closed: bool


def solve(problem: ccmdp.Problem, *, time_limit: float, gap: float = 1e-4) -> Result:
    """Run SCIP until the gap closes, by ccmdp's definition of the gap, or the time limit is reached."""
    program = ccmdp.bilinear.program(problem, "compact")
    model, _ = load(program)
    model.setParam("limits/time", time_limit)

    def state() -> tuple[float | None, float | None, bool]:
        value, bound = map(in_user_units, (model.getPrimalbound(), model.getDualbound()))
        return value, bound, value is not None and bound is not None and relative_gap(value, bound) <= gap

    def in_user_units(objective: float) -> float | None:
        value = (
            math.inf
            if model.isInfinity(abs(objective))
            else construction_of(program).costs.original(objective)
        )
        return value if math.isfinite(value) else None

    def stop_if_closed(*_: Any) -> None:
        if state()[2]:
            model.interruptSolve()

    # SCIP's own gap is on the product, where an entropic objective is its logarithm.
    if construction_of(program).costs.logarithm:
        model.attachEventHandlerCallback(stop_if_closed, [require_scip().SCIP_EVENTTYPE.NODESOLVED])
    else:
        model.setParam("limits/gap", gap)
    began = time.perf_counter()
    model.optimize()
    seconds = time.perf_counter() - began
    value, bound, closed = state()
    return Result(seconds, value, bound, closed or model.getStatus() in ("optimal", "infeasible"))


if __name__ == "__main__":
    print(solve(ccmdp.read_problem(sys.argv[1]), time_limit=float(sys.argv[2]) if sys.argv[2:] else 20.0))
