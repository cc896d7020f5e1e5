"""The method "scip": its policies meet the limits, and its bounds and proofs hold."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from bilinear import tiny

import ccmdp
from ccmdp import ModelError, Problem
from ccmdp.bilinear import program
from ccmdp.bilinear._scip import run_scip
from ccmdp.bilinear._scip_solver import ScipSolver
from ccmdp.model.policy import policy_on
from ccmdp.solvers.run import Run

CASES = Path(__file__).parents[1] / "cases"


def spread(horizon):
    """The best gain is 5 T (1 − 0.7 ** (1 / T)), by pushing with the same chance at every epoch."""
    return ccmdp.read_problem(CASES / "spread.toml").with_values(horizon=horizon, alive=0.7)


def run_alone(problem):
    scip = ScipSolver(program(problem, "compact"), None)
    scip.solve(Run(), 2.0, lambda _: False, lambda: None)
    return scip


def badly_scaled(seed):
    """Rare outcomes, and costs and factors far apart, with limits that the returned rules only just meet."""
    case, rng, steps = tiny.draw(seed, longest=4), np.random.default_rng(seed), []
    for first, second in zip(case.steps[::2], case.steps[1::2], strict=True):
        rare = first.probability if rng.random() < 0.6 else 10 ** rng.uniform(-12, -3)
        for step, chance in ((first, rare), (second, 1 - rare)):
            cost = step.cost * (8 if rng.random() < 0.1 else 1)
            f = step.f * 10 ** float(rng.choice([0, 0, 0, -5, 4]))
            steps.append(step._replace(probability=chance, cost=cost, f=f))
    case.steps = steps
    rules = case.random_rules(rng)
    case.limits = [
        (sense, value + abs(value) * (1e-9 if sense == "<=" else -1e-9))
        for value, (sense, _) in zip(case.values(rules)[1:], case.limits, strict=True)
    ]
    return case, rules


def test_hidden_bits():
    solution = ccmdp.solve(ccmdp.read_problem(CASES / "hidden-bits.toml"), method="scip")
    assert (solution.status, solution.method) == ("optimal", "scip")
    assert solution.bound < 0.4 == pytest.approx(solution.value)
    assert solution.constraints["other"].shadow_price == pytest.approx(-1)


def test_an_optimum_that_randomizes_at_every_epoch():
    solution, optimum = ccmdp.solve(spread(3), method="scip"), 15 * (1 - 0.7 ** (1 / 3))
    assert solution.status == "optimal"
    assert solution.bound > optimum == pytest.approx(solution.value)


@pytest.mark.parametrize("seed", range(20))
def test_with_no_start_it_finds_a_policy_and_proves_it(seed):
    case = tiny.draw(seed, states=2)
    problem = case.problem()
    found = run_scip(problem, Run(), None)
    values = case.values(case.rules_of(policy_on(problem.mdp.indexed, found.rules)))
    assert case.meets_limits(values, slack=1e-8)
    assert found.bound == pytest.approx(values[0], rel=1e-4, abs=1e-3)
    assert case.sign * found.bound <= case.sign * case.searched(np.random.default_rng(seed)) + 1e-12


@pytest.mark.parametrize("seed", [*range(15), 153])  # with presolving on, SCIP calls 153 infeasible
def test_bad_scaling_never_gives_a_false_claim(seed):
    case, rules = badly_scaled(seed)
    scip = run_alone(case.problem())
    assert not scip.infeasible
    assert case.sign * scip.bound <= case.sign * case.values(rules)[0]


def gamble(**statement):
    """A prize of 1 each epoch, for a chance of 1e-10 of ruin, which SCIP reads as 0."""
    table = {
        "state": [0, 0, 0, 1],
        "action": ["safe", "bold", "bold", "safe"],
        "next_state": [0, 0, 1, 1],
        "probability": [1, 1 - 1e-10, 1e-10, 1],
        "prize": [0, 1, 1, 0],
    }
    return Problem(ccmdp.read_table(table, horizon=4, start=0), **statement)


def test_a_limit_below_the_tolerance_weakens_the_bound_and_is_still_met():
    solution = ccmdp.solve(
        gamble(maximize="sum(prize)", subject_to="ever(state == 1) <= 2e-10"), method="scip"
    )
    assert solution.status == "feasible"
    assert solution.bound > solution.value == pytest.approx(2, rel=1e-5)


def test_dropped_chances_do_not_prove_infeasibility():
    problem = gamble(minimize="sum(prize)", subject_to="1e12 * final(state) >= 200")
    assert not run_alone(problem).infeasible
    assert run_scip(problem, Run(), None).bound <= 2


def test_a_product_past_a_double_gets_no_bound_from_scip():
    problem = gamble(minimize="prod(exp(200 * prize)) - sum(prize)")
    solution = ccmdp.solve(problem, method="scip")
    assert (solution.status, solution.value, solution.bound) == ("feasible", 1, pytest.approx(-3))


def test_infeasibility_comes_with_its_conflict():
    limits = {"rich": "sum(gain) >= 2.5", "alive": "prod(survival) >= 0.9", "idle": "sum(gain) <= 9"}
    solution = ccmdp.solve(Problem(spread(3).mdp, maximize="sum(gain)", subject_to=limits), method="scip")
    assert solution.status == "infeasible"
    assert set(solution.conflict) == {"rich", "alive"}


def test_a_bound_that_a_policy_beats_is_dropped(monkeypatch):
    monkeypatch.setattr(ScipSolver, "bound", 1.0)
    assert ccmdp.solve(spread(3), method="scip").bound == pytest.approx(3)


def test_ctrl_c_ends_the_search_with_the_start(monkeypatch):
    problem, run, solve = (
        ccmdp.read_problem(CASES / "random-mixed.toml"),
        Run(time_limit=600),
        ScipSolver.solve,
    )

    def interrupted(self, run, seconds, closed, _):
        solve(self, run, seconds, closed, lambda: setattr(run, "interrupted", True))

    monkeypatch.setattr(ScipSolver, "solve", interrupted)
    found = run_scip(problem, run, ccmdp.solve(problem, method="local").policy.indexed.rules)
    assert run.interrupted
    assert found.bound < 2.8
    assert ccmdp.evaluate(problem, policy_on(problem.mdp.indexed, found.rules)).value == pytest.approx(
        2.816529487
    )


def test_it_can_be_called_from_many_threads_in_turn():
    """SCIP crashes once about 64 threads have differentiated in it."""
    problem = spread(2)
    for _ in range(70):
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(run_alone, problem).result().bound == pytest.approx(
                10 * (1 - 0.7**0.5), rel=1e-4
            )


def test_it_prints_nothing(capfd):
    assert ccmdp.solve(spread(4), method="scip", gap=1e-2).status == "optimal"
    assert capfd.readouterr() == ("", "")


def test_a_missing_scip_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(ModelError, match="pip install pyscipopt"):
        ccmdp.solve(spread(2), method="scip")
