"""Problems with only sums. The number of constraints picks the method."""

from __future__ import annotations

import numpy as np

from ..incumbent import MANY_CONSTRAINTS, Candidate, Incumbent
from .column_generation import generate_columns
from .induction import certify

_MOST_NUDGES = 4  # each settles one such policy, and there are seldom more
_USED_TOLERANCE = 0.75  # of what a method accepts; the rest is for the linear program's own tolerance


def solve_linear(incumbent: Incumbent) -> None:
    """Leave the optimum and its bound with the incumbent, or the proof that there is no feasible policy.

    Where limits can only just be met, the multipliers have no ceiling, and a large one spoils the bound. If
    a gap is left, the problem is therefore solved again with part of each limit's tolerance used.
    """
    optimize(incumbent)
    standard = incumbent.standard
    if incumbent.best is not None and incumbent.best.converged:
        _nudge(incumbent, incumbent.best.multipliers)
    if incumbent.exact or incumbent.certificate is not None or incumbent.run.stopped:
        return
    if incumbent.quiet and incumbent.finished:
        return
    looser = Incumbent(standard.loosened(_USED_TOLERANCE * standard.edges.clip(0)), incumbent.run, quiet=True)
    optimize(looser, incumbent.best)
    if looser.best is not None:
        certify(incumbent, looser.best.multipliers)
        if not (incumbent.best and incumbent.best.converged):  # otherwise the limits are met as they stand
            point = incumbent.measure(looser.best.rules)
            incumbent.offer(point, looser.best.multipliers, converged=looser.best.converged)
            certify(incumbent, looser.best.multipliers)


def _nudge(incumbent: Incumbent, multipliers: np.ndarray) -> None:
    """Take a few subgradient steps of Polyak's length, if the bound's margin leaves a gap.

    A policy with huge addends has a huge margin. Where it ties in the Lagrangian, the last digits of the
    multipliers, which no linear program resolves, decide whether it holds the bound down.
    """
    for _ in range(_MOST_NUDGES):
        if incumbent.exact or incumbent.run.stopped:
            return
        excess = incumbent.measure(certify(incumbent, multipliers)).values[1:]
        length = 2 * (incumbent.value - incumbent.bound) / max(excess @ excess, 1e-300)
        multipliers = np.append(1.0, np.maximum(multipliers[1:] + length * excess, 0))


def optimize(incumbent: Incumbent, near: Candidate | None = None) -> None:
    """Run the method that suits the problem. `near` is the optimum of a problem with nearly these limits."""
    if incumbent.standard.constraint_count <= MANY_CONSTRAINTS:
        generate_columns(incumbent)
        return
    with incumbent.run.loading():
        from .newton import solve_by_newton  # it needs SciPy

    solve_by_newton(incumbent, near)
