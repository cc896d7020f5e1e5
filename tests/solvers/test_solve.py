import os
import pickle
import signal
import tracemalloc

import numpy as np
import pytest
from models import banded, case, dense, one_state, randomized_rules

import ccmdp
from ccmdp.engine.kernels import threads

KNOWN = {
    "repeated-outcomes": 18,
    "hidden-bits": 0.4,
    "epidemic": -33.28709225,
    "epidemic-chance": -31.73945064,
    "random-mixed": 2.816529487,
}


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("method", ["auto", "local"])
def test_known_answers(name, method):
    problem = case(name)
    solution = ccmdp.solve(problem, method=method)
    assert solution.value == pytest.approx(KNOWN[name], rel=1e-8)
    assert (solution.status, solution.bound is None) == (
        ("optimal", False) if method == "auto" else ("feasible", True)
    )
    again = ccmdp.evaluate(problem, pickle.loads(pickle.dumps(solution)))
    assert (again.value, again.feasible) == (solution.value, True)
    assert randomized_rules(solution.policy) <= len(problem.subject_to)


@pytest.mark.parametrize("sense", ["minimize", "maximize"])
@pytest.mark.parametrize("goal", ["sum(cost) + 3 * prod(f)", "entropic(cost, 0.4)", "-2 * prod(f) + 1"])
@pytest.mark.parametrize("limit", ["sum(fuel) <=", "2 * prod(g) >=", "prod(g) <=", "entropic(fuel, -1) >="])
def test_a_shadow_price_is_the_slope_of_the_optimal_value(sense, goal, limit):
    mdp, criterion = case("random-mixed").mdp, limit[:-3]
    free = ccmdp.solve(ccmdp.Problem(mdp, **{sense: goal}))
    alone = ccmdp.Problem(mdp, **{"minimize" if "<" in limit else "maximize": criterion})
    level = 0.63 * ccmdp.evaluate(alone, free).value + 0.37 * ccmdp.solve(alone).value
    problem = ccmdp.Problem(mdp, **{sense: goal}, subject_to={"held": f"{limit} {level!r}"})
    here = ccmdp.solve(problem, method="local")
    there = ccmdp.solve(
        problem.with_values(held=level * (1 + 1e-5)), method=ccmdp.Local(starts=1), warm_start=here
    )
    assert here.constraints["held"].shadow_price == pytest.approx(
        (there.value - here.value) / (1e-5 * level), rel=2e-3
    )


@pytest.mark.parametrize("after", [0, 1])
def test_a_tiny_chance_limit_holds_to_six_digits(after):
    """Hurrying gains 1 and fails with chance 0.1. After a failure the process goes on, or stays."""
    rows = [(0, "care", 0, 1, 0), (0, "hurry", 0, 0.9, 1), (0, "hurry", 1, 0.1, 1), (1, "care", after, 1, 0)]
    table = dict(
        zip(("state", "action", "next_state", "probability", "gain"), zip(*rows, strict=True), strict=True)
    )
    mdp = ccmdp.read_table(table, horizon=20, start=0)
    solution = ccmdp.solve(ccmdp.Problem(mdp, maximize="sum(gain)", subject_to="ever(state == 1) <= 1e-8"))
    assert solution.constraints["limit_1"].value == pytest.approx(1e-8, rel=1e-6, abs=0)
    assert solution.value == pytest.approx(1e-7, rel=1e-6, abs=0)
    assert (
        ccmdp.solve(ccmdp.Problem(mdp, maximize="sum(gain)", subject_to="ever(state == 1) <= 0")).value == 0
    )


def test_two_limits_can_pin_a_criterion():
    limits = ["prod(survival) >= 0.7", "prod(survival) <= 0.7"]
    problem = ccmdp.Problem(
        one_state(2, gain=[0, 1], survival=[1, 0.8]), minimize="sum(gain)", subject_to=limits
    )
    assert ccmdp.solve(problem).value == pytest.approx(1 + 0.125 / 0.2)


def test_states_that_the_policy_avoids_get_their_best_action():
    rows = [
        ("a", "stay", "a", 1, 0),
        ("a", "go", "b", 1, 9),
        ("b", "bad", "b", 1, 5),
        ("b", "good", "b", 1, 1),
    ]
    rows += [("c", "bad", "c", 1, 5), ("c", "good", "c", 1, 1)]
    table = dict(
        zip(("state", "action", "next_state", "probability", "cost"), zip(*rows, strict=True), strict=True)
    )
    mdp = ccmdp.read_table(table, horizon=3, start="a")
    for goal in ("sum(cost)", "sum(cost) + prod(1 + cost)"):
        policy = ccmdp.solve(ccmdp.Problem(mdp, minimize=goal, subject_to="sum(cost) <= 50")).policy
        assert all(policy.probabilities(t, x) == {"good": 1.0} for t in range(3) for x in "bc")


def hard_problem():
    rng = np.random.default_rng(5)
    mdp = ccmdp.from_arrays(
        dense(rng, 12, 3), horizon=60, start=0, columns={"a": rng.random((12, 3)), "b": rng.random((12, 3))}
    )
    return ccmdp.Problem(mdp, minimize="entropic(a, 1.5)", subject_to="sum(b) <= 20")


def test_the_same_seed_gives_the_same_answer_on_any_number_of_threads():
    first = ccmdp.solve(hard_problem(), gap=1e-9)
    with threads.limited(1):
        second = ccmdp.solve(hard_problem(), gap=1e-9)
    assert (first.status, first.value, first.bound) == ("feasible", second.value, second.bound)


def test_a_time_limit_of_zero_still_gives_a_valid_answer():
    solution, best = ccmdp.solve(hard_problem(), time_limit=0), ccmdp.solve(hard_problem(), method="local")
    assert solution.status in ("feasible", "unknown")
    assert solution.bound <= best.value


def test_ctrl_c_returns_the_best_policy_so_far():
    reports = []

    def interrupt(progress):
        reports.append(progress)
        if progress.phase == "branching" and not any(report.phase == "branching" for report in reports[:-1]):
            os.kill(os.getpid(), signal.SIGINT)

    solution = ccmdp.solve(hard_problem(), gap=0, time_limit=3600, progress=interrupt)
    assert solution.interrupted and solution.status == "feasible"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    bounds = [report.bound for report in reports if report.bound is not None]
    assert bounds == sorted(bounds) and bounds[-1] == solution.bound < solution.value


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gap": -1}, "gap"),
        ({"time_limit": "soon"}, "time_limit"),
        ({"method": "locale"}, "'local'"),
        ({"seed": 0.5}, "seed"),
        ({"warm_start": 3}, "Policy"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ccmdp.ModelError, match=words):
        ccmdp.solve(case("hidden-bits"), **options)


def test_a_hundred_thousand_states_need_nothing_of_their_square():
    rng, states = np.random.default_rng(0), 100_000
    P, cost = banded(rng, states), rng.random((states, 4))
    value = np.zeros(states)
    for _ in range(100):
        value = (cost + (P @ value).reshape(states, 4)).min(axis=1)
    tracemalloc.start()
    mdp = ccmdp.from_arrays(P, horizon=100, start=np.full(states, 1 / states), columns={"cost": cost})
    solution = ccmdp.solve(ccmdp.Problem(mdp, minimize="sum(cost)"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.value == pytest.approx(value.mean(), rel=1e-12)
    assert peak < states**2 / 10
