"""ccmdp beside other tools. Each function checks that the answers agree, and returns its rows."""

from __future__ import annotations

import contextlib
import io
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import ccmdp

from . import models
from .measure import ROOT, Row, agree, race, shown

CASES = ROOT / "tests" / "cases"


def _faster(work: str, peer: str, ours: float, theirs: float, target: float | None) -> Row:
    goal = () if target is None else (f"{target}×", theirs / ours >= target)
    return Row(work, shown(ours), f"{peer} {shown(theirs)}", f"{theirs / ours:,.1f}× faster", *goal)


def induction() -> list[Row]:
    from quantecon.markov import DiscreteDP, backward_induction

    P, columns = models.banded(100_000)
    problem = ccmdp.Problem(models.model(P, columns, 100), minimize="sum(cost)")
    pairs = np.divmod(np.arange(P.shape[0]), models.ACTIONS)
    with warnings.catch_warnings(action="ignore"):  # it warns that β = 1 rules out an infinite horizon
        theirs = DiscreteDP(-columns["cost"].ravel(), sp.csr_matrix(P), 1.0, *pairs)
    times, (solution, (values, _)) = race(
        lambda: ccmdp.solve(problem), lambda: backward_induction(theirs, 100), rounds=15
    )
    agree(solution.value, -values[0].mean())
    return [_faster("one sum, large model", "QuantEcon", *times, 3)]


def toolbox() -> list[Row]:
    """pymdptoolbox checks its input as dense S × S arrays, so it gets 5,000 states. Only its run is timed."""
    from mdptoolbox.mdp import FiniteHorizon

    P, columns = models.banded(5_000)
    problem = ccmdp.Problem(models.model(P, columns, 100), minimize="sum(cost)")
    matrices = [sp.csr_matrix(P[a :: models.ACTIONS]) for a in range(models.ACTIONS)]
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        theirs = FiniteHorizon(matrices, -columns["cost"], 1.0, 100)
    times, (solution, _) = race(lambda: ccmdp.solve(problem), theirs.run, rounds=15)
    agree(solution.value, -theirs.V[:, 0].mean())
    return [_faster("one sum, 5,000 states", "pymdptoolbox", *times, None)]


def fastest_highs(
    P: sp.csr_array, cost: np.ndarray, horizon: int, rows: Any, limits: Any, patience: float
) -> tuple[float, str, float | None]:
    """The occupancy program by HiGHS's faster method: the seconds, that method, and the optimum if any."""
    from scipy.optimize import linprog

    states, actions = cost.shape
    flow = sp.kron(sp.eye(horizon * states), np.ones((1, actions))) - sp.kron(sp.eye(horizon, k=-1), P.T)
    start = np.append(np.full(states, 1 / states), np.zeros((horizon - 1) * states))
    given, best = (np.tile(cost.ravel(), horizon), rows, limits, flow.tocsc(), start), (patience, "", None)
    for method, name in (("highs-ipm", "interior point"), ("highs-ds", "simplex")) * 3:
        began = time.perf_counter()
        result = linprog(*given, method=method, options={"time_limit": best[0]})
        if result.success and time.perf_counter() - began < best[0]:
            best = time.perf_counter() - began, name, result.fun
        if method == "highs-ds" and best[0] > 1:  # only a short run is noisy enough to repeat
            break
    return best


def linear_program() -> list[Row]:
    states, horizon, bound = 200, 30, 12.0
    P, columns = models.with_more_columns(states, "fuel", "wear")
    limits = [f"sum(fuel) <= {bound}", f"sum(wear) <= {bound}"]
    problem = ccmdp.Problem(models.model(P, columns, horizon), minimize="sum(cost)", subject_to=limits)
    (ours,), (solution,) = race(lambda: ccmdp.solve(problem), rounds=15)
    assert all(limit.shadow_price < 0 for limit in solution.constraints.values())
    used = [np.tile(columns[name].ravel(), horizon) for name in ("fuel", "wear")]
    theirs, winner, value = fastest_highs(P, columns["cost"], horizon, used, [bound] * 2, 120.0)
    if value is not None:
        agree(solution.value, value, 1e-6)
    return [_faster("sums with two constraints, 200 states", f"HiGHS {winner}", ours, theirs, 100)]


def nonlinear_program() -> list[Row]:
    from .peer_ipopt import ipopt

    problem = ccmdp.examples.epidemic(population=50, horizon=26, peak=6, risk=0.05)
    (ours,), (solution,) = race(lambda: ccmdp.solve(problem, method="local"), rounds=15)
    assert solution.constraints["peak"].shadow_price < 0
    theirs = ipopt(problem)
    row = _faster("epidemic, N = 50, T = 26, local", "Ipopt", ours, theirs.seconds, 100)
    as_good = theirs.value is None or solution.value <= theirs.value + 1e-9 * abs(theirs.value)
    values = f"; value {solution.value:.6f} beside " + (
        "none" if theirs.value is None else f"{theirs.value:.6f}"
    )
    return [row._replace(ratio=row.ratio + values, met=row.met and as_good)]


def proofs(*more: str) -> list[Row]:
    """SCIP gets 30 times our time, and at least 5 seconds. `more` names other problem files."""
    from . import peer_scip

    rows = []
    for path in [
        *(CASES / f"{name}.toml" for name in ("epidemic", "epidemic-chance", "random-mixed")),
        *more,
    ]:
        problem = ccmdp.read_problem(path)
        (ours,), (solution,) = race(lambda problem=problem: ccmdp.solve(problem, time_limit=20))
        theirs = peer_scip.solve(problem, time_limit=max(30 * ours, 5))
        sign = 1 if problem.sense == "minimize" else -1
        if theirs.value is not None and sign * (solution.bound - theirs.value) > 1e-4 * abs(theirs.value):
            raise SystemExit(f"SCIP's policy beats the bound on {path}")
        state = "closed" if theirs.closed else "open, no policy" if theirs.value is None else "open"
        met = solution.status == "optimal" and (not theirs.closed or theirs.seconds > 30 * ours)
        ratio = f"{'' if theirs.closed else 'over '}{theirs.seconds / ours:,.0f}× faster"
        rows.append(
            Row(
                f"proof, `{Path(path).stem}`",
                shown(ours),
                f"SCIP {shown(theirs.seconds)}: {state}",
                ratio,
                "30×",
                met,
            )
        )
    return rows


def model_checker() -> list[Row]:
    """Both tools are timed from the PRISM file to the answer."""
    from . import prism_model

    with tempfile.TemporaryDirectory() as folder:
        prism_model.write(small := Path(folder) / "small.nm", 9)
        prism_model.write(path := Path(folder) / "rover.nm")
        times, values = [], []
        for tool in (prism_model.with_ccmdp, prism_model.with_storm):
            tool(small)
            began = time.perf_counter()
            values.append(tool(path))
            times.append(time.perf_counter() - began)
    agree(*values, 1e-6)
    return [_faster("cost under a chance constraint, PRISM model of 50,625 states", "Storm", *times, 2)]


def table() -> list[Row]:
    from .table_load import measure

    found = measure()
    ratio = found["seconds"] / found["reader_seconds"]
    peer = f"PyArrow alone {shown(found['reader_seconds'])}"
    return [
        Row(
            "loading a table of 5 million rows",
            shown(found["seconds"]),
            peer,
            f"{ratio:.1f}× the time",
            "at most 3×",
            ratio <= 3,
        )
    ]
