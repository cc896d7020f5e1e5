"""SCIP's spatial branch and bound on the compact program, and the bound that can be trusted from it.

The method is described by Vigerske and Gleixner (Optimization Methods and Software 33, 2018). SCIP works to
tolerances, and drops tiny coefficients. Every variable of the compact program is a probability, and each
criterion is divided by the most that a unit of probability can change it. So SCIP's errors are a small share,
the `margin`, of each criterion. The limits are loosened by that share, and the bound is lowered by it. Where
a limit or the optimum is small beside its criterion's range, this weakens the bound and leaves it valid.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ..model.rules import Rules
from ..solvers.run import Run
from ._forms import STEEPEST_ENVELOPE
from ._program import Program, construction_of, point_of
from ._scip_model import load, require_scip

_FEASIBILITY = 1e-7  # any finer, and SCIP asks its LP solver for more digits than that has
_DROPPED = 1e-9  # SCIP reads a smaller coefficient as 0
_OBJECTIVE_SIZE = 1e3  # puts the tolerance on reduced costs far below the margin
# The work allowed where there is no time limit, as counts times the program's coefficients.
_NODE_WORK, _PIVOT_WORK = 4e6, 1e9
_FIXED_COEFFICIENTS = 200  # what a node costs even in the smallest program
_POLL = 0.05  # seconds between looks at Ctrl-C, which is too short to notice
_LONGEST_TIME = 1e19  # SCIP refuses a time limit past 1e20
_SETTINGS = {
    "misc/catchctrlc": False,
    # Presolving substitutes variables through tiny coefficients, which magnifies errors past any margin.
    "presolving/maxrounds": 0,
    "presolving/maxrestarts": 0,
    "numerics/feastol": _FEASIBILITY,
    "propagating/obbt/dualfeastol": _FEASIBILITY,
    "propagating/obbt/itlimitfactor": 1.0,
    "heuristics/multistart/freq": -1,  # the start comes from the local search, which does this better
    "constraints/nonlinear/tightenlpfeastol": False,
}
# Past this many coefficients, these two take most of the time at the root, and have not moved the bound.
_SMALL = 10_000
_LEAN_SETTINGS = {"propagating/obbt/freq": -1, "nlp/disable": True}


class ScipSolver:
    """One run of SCIP. Inside, the objective is scaled and minimized."""

    def __init__(self, program: Program, start: Rules | None) -> None:
        self._program, (layers, _, self._costs) = program, construction_of(program)
        lost = sum(_lost(flow.data, flow.indices) for flow in layers.flows)
        lost += _lost(layers.start, 0 * layers.start)
        self.margin = _FEASIBILITY * (layers.mdp.horizon + 2) + 2 * lost
        sign = 1.0 if program.problem.sense == "minimize" else -1.0
        self._unit = sign * (self._costs.magnitude or 1.0) / _OBJECTIVE_SIZE
        loose = np.zeros(len(program.linear))
        loose[program.linear.blocks["limit"]] = self.margin
        loose[program.linear.blocks["envelope"]] = STEEPEST_ENVELOPE * lost
        rows = replace(program.linear, lower=program.linear.lower - loose, upper=program.linear.upper + loose)
        scaled = replace(program, objective=program.objective / self._unit, constant=0.0, linear=rows)
        self._model, self._variables = load(scaled)
        self._model.setMinimize()
        self._model.setParams(_SETTINGS)
        self._dual = -math.inf
        if start is not None:
            solution = self._model.createSol()
            for variable, value in zip(self._variables, point_of(program, start).tolist(), strict=True):
                self._model.setSolVal(solution, variable, value)
            self._model.addSol(solution)

    @property
    def bound(self) -> float | None:
        """The bound so far, in the user's units."""
        return self._in_user_units(self._dual - self.margin * _OBJECTIVE_SIZE)

    @property
    def infeasible(self) -> bool:
        """Whether even the loosened constraints were proved unable to hold."""
        return bool(self._model.getStatus() == "infeasible")

    def best_weights(self) -> np.ndarray | None:
        """The rules of SCIP's best point, without its noise. They can pass a limit by the margin."""
        if not self._model.getNSols():
            return None
        best, rules = self._model.getBestSol(), self._variables[self._program.blocks["d"]]
        weights = np.array([self._model.getSolVal(best, variable) for variable in rules])
        return np.where(weights > _FEASIBILITY, weights, 0.0)

    def solve(
        self, run: Run, seconds: float | None, closed: Callable[[float], bool], tick: Callable[[], None]
    ) -> None:
        """Run until `closed(SCIP's best value)`. SCIP gets a thread, so that this one can see Ctrl-C."""
        model, kinds = self._model, require_scip().SCIP_EVENTTYPE
        model.setParam("randomization/randomseedshift", run.seed % 2**31)
        size, pivots = self._program.linear.matrix.nnz + _FIXED_COEFFICIENTS, math.inf
        if size > _SMALL:
            model.setParams(_LEAN_SETTINGS)
        if seconds is None:
            pivots = math.ceil(_PIVOT_WORK / size)
            model.setParams({"limits/totalnodes": math.ceil(_NODE_WORK / size), "lp/iterlim": pivots})
        else:
            model.setParam("limits/time", min(seconds, _LONGEST_TIME))

        def watch(*_: Any) -> None:
            self._dual = model.getDualbound()
            value = self._in_user_units(model.getPrimalbound())
            if model.getNLPIterations() >= pivots or (value is not None and closed(value)):
                model.interruptSolve()

        def optimize() -> None:
            model.optimizeNogil()
            self._dual = model.getDualbound()

        model.attachEventHandlerCallback(watch, [kinds.NODESOLVED, kinds.LPSOLVED])
        solving = _thread(os.getpid()).submit(optimize)
        try:
            while not (wait([solving], _POLL).done or run.stopped):
                tick()
        finally:
            while not (solving.done() or solving.cancel()):
                model.interruptSolve()
                wait([solving], _POLL)
        if not solving.cancelled():
            solving.result()

    def _in_user_units(self, scaled: float) -> float | None:
        if abs(scaled) > 10 * _OBJECTIVE_SIZE:  # SCIP's infinity
            return None
        value = self._costs.original(scaled * self._unit + self._program.constant)
        return value if math.isfinite(value) else None


@cache
def _thread(process: int) -> ThreadPoolExecutor:
    """The one thread of a process that runs SCIP, whose differentiation code crashes on the 65th it meets."""
    return ThreadPoolExecutor(1, "scip")


def _lost(probabilities: np.ndarray, source: np.ndarray) -> float:
    """The most probability that any one source loses to dropped coefficients."""
    dropped = np.where(probabilities <= _DROPPED, probabilities, 0.0)
    return float(np.bincount(source.astype(np.int64), dropped).max(initial=0.0))
