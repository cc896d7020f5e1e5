"""Algorithm 1, with both of its local steps."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from bilinear import tiny

import ccmdp
from ccmdp import Restarts
from ccmdp.bilinear._alternating import Alternating
from ccmdp.bilinear._iterates import Iterates
from ccmdp.bilinear._restarts import run_restarts
from ccmdp.solvers.run import Run


def case(name):
    return ccmdp.read_problem(Path(__file__).parents[1] / "cases" / f"{name}.toml")


@pytest.mark.parametrize(
    ("name", "optimum", "within"),
    [
        ("epidemic", -33.28709225, 0.005),
        ("epidemic-chance", -31.73945064, 0.005),
        ("random-mixed", 2.816529487, 0.01),
        ("hidden-bits", 0.4, 1e-6),
        ("repeated-outcomes", 18, 1e-9),
        ("spread", 1000 * (1 - 0.5 ** (1 / 200)), 0.005),
    ],
)
def test_the_defaults_come_near_the_optimum(name, optimum, within):
    solution = ccmdp.solve(case(name), method="restarts")
    assert (solution.status, solution.bound) == ("feasible", None)
    assert solution.value == pytest.approx(optimum, rel=within)


@pytest.mark.parametrize("seed", range(20))
def test_every_kind_of_term(seed):
    problem = tiny.draw(seed, states=2)
    solution = ccmdp.solve(problem.problem(), method=Restarts(iterations=60))
    values = problem.values(problem.rules_of(solution.policy))
    assert problem.meets_limits(values, slack=1e-8)
    assert problem.sign * values[0] <= problem.sign * problem.searched(np.random.default_rng(seed)) + 0.02


def test_a_tiny_chance_limit_is_met():
    problem = ccmdp.examples.epidemic(population=10, horizon=6, infected=1, peak=9, risk=1e-8)
    solution = ccmdp.solve(problem, method="restarts")
    assert solution.constraints["peak"].value <= 1e-8 * (1 + 1e-9)
    assert solution.value == pytest.approx(ccmdp.solve(problem, method="local").value, rel=0.01)


def test_frequent_restarts_do_not_stop_it_from_converging():
    solution = ccmdp.solve(case("random-mixed"), method=Restarts(restart_constant=1000))
    assert sum(entry.phase == "restart" for entry in solution.trace) > 130
    assert solution.value == pytest.approx(2.816529487, rel=0.01)


def test_the_trace_holds_the_best_feasible_value_at_each_iteration():
    solution = ccmdp.solve(case("random-mixed"), method=Restarts(iterations=40, restart_constant=0))
    trace = [entry for entry in solution.trace if entry.iteration]
    assert [entry.iteration for entry in trace] == list(range(1, 41))
    assert [entry.phase for entry in trace] == ["restart"] + ["local step"] * 39
    values = [entry.value for entry in trace if entry.value is not None]
    assert values == sorted(values, reverse=True)
    assert values[-1] == pytest.approx(solution.value)


def test_the_seed_decides_the_run():
    def trace(seed, own=None):
        solution = ccmdp.solve(case("random-mixed"), method=Restarts(iterations=15, seed=own), seed=seed)
        return [(entry.phase, entry.value) for entry in solution.trace]

    assert trace(1) == trace(1) == trace(2, own=1) != trace(2)


def test_it_begins_from_a_warm_start():
    problem = case("epidemic")
    best = ccmdp.solve(problem, method="local")
    assert ccmdp.solve(problem, method=Restarts(iterations=1), warm_start=best).value == pytest.approx(
        best.value
    )


def test_with_no_feasible_policy_it_claims_nothing():
    solution = ccmdp.solve(case("epidemic-infeasible"), method=Restarts(iterations=10))
    assert (solution.status, solution.policy) == ("unknown", None)


def test_it_stops_when_asked():
    run = Run()
    run.listener = lambda entry: setattr(run, "interrupted", entry.iteration == 3)
    assert (
        run_restarts(
            case("epidemic"), run, iterations=200, restart_constant=1.0, step="linearized", seed=0
        ).rules
        is not None
    )
    assert len(run.trace) == 3


@pytest.mark.parametrize("seed", range(5))
def test_the_printed_step_stands_still(seed):
    mixed = case("random-mixed")
    problem = ccmdp.Problem(mixed.mdp, minimize=mixed.objective, subject_to="sum(fuel) <= 100")
    iterates, step = Iterates(problem), Alternating(problem, Run())
    amounts = np.random.default_rng(seed).exponential(size=len(iterates.states))
    point = step.point(iterates.normalized(amounts, amounts))
    assert step._program.value(point) > ccmdp.solve(problem).value + 0.5
    assert all(solution is not None for solution in step.solutions(point))
    assert step.step(point, 1.0) == pytest.approx(point, abs=1e-7)


def test_with_the_printed_step_only_restarts_gain():
    problem = ccmdp.examples.epidemic(population=4, horizon=4)
    solution = ccmdp.solve(problem, method=Restarts(iterations=30, restart_constant=5, step="alternating"))
    trace = [entry for entry in solution.trace if entry.iteration]
    gains = {now.phase for before, now in pairwise(trace) if now.value < before.value - 1e-5}
    assert gains == {"restart"}


def test_the_printed_step_moves_where_there_is_no_product():
    problem = ccmdp.examples.queue()
    solution = ccmdp.solve(problem, method=Restarts(iterations=30, step="alternating"))
    assert solution.value == pytest.approx(ccmdp.solve(problem).value, rel=1e-6)
