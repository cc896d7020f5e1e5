"""The paper's Algorithm 1: local steps with ε_k = 1/k, and a random restart with chance w/k."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.methods import Restarts
from ..model.problem import Problem
from ..solvers.run import Found, Run
from ._alternating import Alternating
from ._judge import Judge
from ._linearized import Linearized
from ._size import require_flows

_CLOSING_SHARE = 1 / 3  # of the iterations
_BYTES_PER_ENTRY = 200  # ours and HiGHS's copies, and the factors of a basis


@dataclass
class _Descent:
    """The iterates since one restart."""

    point: np.ndarray
    steps: int = 0
    stuck: bool = False


def run_restarts(problem: Problem, options: Restarts, run: Run) -> Found:
    """The best feasible policy that Algorithm 1 meets. It has no bound, so `run.gap` never ends it early.

    ε counts from the last restart. A restart throws a descent away, and on the printed schedule every descent
    can be cut short. So the last third of the iterations resumes the best descent, and is not interrupted.
    """
    require_flows(problem, _BYTES_PER_ENTRY)
    judge, rng = Judge(problem), np.random.default_rng(run.seed if options.seed is None else options.seed)
    local = Linearized(judge, run) if options.step == "linearized" else Alternating(problem, run)
    uniform = judge.normalized(np.ones(len(judge.states)), np.ones(len(judge.states)))
    closing = options.iterations - int(options.iterations * _CLOSING_SHARE) + 1

    def drawn() -> np.ndarray:
        """Each rule uniformly from its simplex."""
        return judge.normalized(rng.exponential(size=len(uniform)), uniform)

    first = drawn() if run.warm_start is None else judge.layers.weights(run.warm_start)
    current = best = _Descent(local.point(first))
    for k in range(1, options.iterations + 1):
        if k == closing:
            current = best
        phase, record = "restart", judge.best
        if current.stuck or (1 < k < closing and rng.random() < options.restart_constant / k):
            current = _Descent(local.point(drawn()))
        elif k > 1:
            phase, current.steps = "local step", current.steps + 1
            point = local.step(current.point, 1 / current.steps)
            current.point, current.stuck = (current.point, True) if point is None else (point, False)
        feasible = judge.consider(judge.normalized(local.weights(current.point), uniform))
        current.stuck |= local.restarts_when_infeasible and not feasible
        if judge.best < record or (judge.value is None and current.steps > best.steps):
            best = current
        run.report(phase, judge.value, None, k)
        if run.stopped:
            break
    return Found(judge.best_rules())
