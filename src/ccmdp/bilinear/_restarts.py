"""The paper's Algorithm 1 (section IV): local steps with random restarts.

Iteration k either restarts from a random policy, with probability w/k, or solves a linear program at the
iterate and moves the share ε_k = 1/k of the way to its solution. Every iterate is evaluated exactly, and the
best feasible one is the answer.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.problem import Problem
from ..solvers.run import Found, Run
from ._alternating import Alternating
from ._iterates import Iterates
from ._linearized import Linearized
from ._size import require_flows

_CLOSING_SHARE = 1 / 3  # of the iterations; steps of 1/k need an unbroken run to converge
_BYTES_PER_ENTRY = 200  # ours and HiGHS's copies, and the factors of a basis


@dataclass
class _Descent:
    """The iterates since one restart."""

    point: np.ndarray
    steps: int = 0
    stuck: bool = False


def run_restarts(
    problem: Problem, run: Run, *, iterations: int, restart_constant: float, step: str, seed: int
) -> Found:
    """The best feasible policy that Algorithm 1 meets. It has no bound, so `run.gap` never ends it early.

    ε counts from the last restart. A restart throws a descent away, and on the printed schedule every descent
    can be cut short. So the last third of the iterations resumes the best descent, and is not interrupted.
    """
    require_flows(problem, _BYTES_PER_ENTRY)
    iterates, rng = Iterates(problem), np.random.default_rng(seed)
    local = Linearized(iterates, run) if step == "linearized" else Alternating(problem, run)
    uniform = iterates.normalized(np.ones(len(iterates.states)), np.ones(len(iterates.states)))
    closing = iterations - int(iterations * _CLOSING_SHARE) + 1

    def drawn() -> np.ndarray:
        """Each rule uniformly from its simplex."""
        return iterates.normalized(rng.exponential(size=len(uniform)), uniform)

    first = drawn() if run.warm_start is None else iterates.layers.weights(run.warm_start)
    current = best = _Descent(local.point(first))
    for k in range(1, iterations + 1):
        if k == closing:
            current = best
        phase, incumbent = "restart", iterates.best
        if current.stuck or (1 < k < closing and rng.random() < restart_constant / k):
            current = _Descent(local.point(drawn()))
        elif k > 1:
            phase, current.steps = "local step", current.steps + 1
            point = local.step(current.point, 1 / current.steps)
            current.point, current.stuck = (current.point, True) if point is None else (point, False)
        feasible = iterates.consider(iterates.normalized(local.weights(current.point), uniform))
        current.stuck |= local.restarts_when_infeasible and not feasible
        if iterates.best < incumbent or (iterates.value is None and current.steps > best.steps):
            best = current
        run.report(phase, iterates.value, None, k)
        if run.stopped:
            break
    return Found(iterates.best_rules())
