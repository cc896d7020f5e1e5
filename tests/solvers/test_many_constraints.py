"""Hundreds of constraints, however they were written, against the occupancy program."""

import numpy as np
import pytest
from budgets import SHAPES, STYLES, budgets
from models import banded, randomized_rules

import ccmdp
from ccmdp import Each, Problem
from ccmdp.engine.passes import Passes
from ccmdp.reductions.standard_form import standardize
from ccmdp.solvers.run import Run


def entries(solution):
    return [entry for result in solution.constraints.values() for entry in result.by_time or [result]]


def draw(seed):
    """The first problem of this shape and style whose optimum a tolerance hardly moves."""
    for k in range(20):
        made = budgets(seed + k * len(SHAPES) * len(STYLES), 8, 18)
        optimum, looser = made.optimum(), made.optimum(1e-7)
        if optimum is None or optimum - looser < 1e-3:
            return made, optimum
    raise AssertionError("no draw is well conditioned")


@pytest.mark.parametrize("seed", range(len(SHAPES) * len(STYLES)))
def test_the_answer_is_a_vertex_of_the_occupancy_program(seed):
    made, optimum = draw(seed)
    solution = ccmdp.solve(made.problem)
    if optimum is None:
        assert solution.status == "infeasible"
        named = {
            (name, t)
            for name, conflict in solution.conflict.items()
            for first, last in conflict.times
            for t in range(first, last + 1)
        }
        assert made.optimum([0 if row[:2] in named else 1e3 for row in made.names]) is None
        return
    assert (solution.status, solution.value) == ("optimal", pytest.approx(optimum, rel=1e-7, abs=1e-7))
    assert solution.gap < 1e-6
    binding = sum(entry.slack <= 1e-7 * abs(entry.limit) + 1e-12 for entry in entries(solution))
    assert randomized_rules(solution.policy) <= binding


@pytest.mark.parametrize("seed", [0, 1, 5, 10, 16, 25, 28, 31])
def test_each_price_is_the_slope_of_the_occupancy_program(seed):
    (made, optimum), step = draw(seed), 1e-5
    prices = [entry.shadow_price for entry in entries(ccmdp.solve(made.problem))]
    assert any(prices)
    for k in range(0, len(prices), 3):
        slope = (made.optimum(step * np.eye(len(prices))[k]) - optimum) / step
        assert prices[k] / made.names[k][2] == pytest.approx(slope, rel=1e-2, abs=1e-4)


def fleet(states=12, horizon=40):
    rng = np.random.default_rng(0)
    columns = {"cost": rng.random((states, 4)), "fuel": rng.random((states, 4))}
    return ccmdp.from_arrays(banded(rng, states), horizon=horizon, start=0, columns=columns)


def by_hand(horizon, limit):
    return [f"sum(fuel * (t == {t})) <= {limit}" for t in range(horizon)]


@pytest.mark.parametrize("constraints", ["each(fuel) <= 0.4", by_hand(40, 0.4)], ids=["each", "by hand"])
def test_all_the_epochs_cost_one_layer(constraints):
    passes = standardize(Problem(fleet(), minimize="sum(cost)", subject_to=constraints)).readout.passes
    assert len(np.unique(passes.owner[:-1, 1])) == 40
    assert not passes.lanes.data[:, 2:].any()


def test_a_conflict_names_its_epochs_and_the_limit_that_would_do():
    table = {
        "state": ["ok", "ok", "worn", "worn", "down"],
        "action": ["run", "mend", "run", "mend", "run"],
        "next_state": ["worn", "ok", "down", "ok", "down"],
        "probability": [1] * 5,
        "cost": [0, 4, 0, 4, 0],
    }
    constraints = {
        "funds": "each(cost) <= (1 if 10 <= t <= 11 else 9)",
        "down": "final(state == 'down') <= 0",
    }
    problem = Problem(
        ccmdp.read_table(table, horizon=20, start="ok"), minimize="sum(cost)", subject_to=constraints
    )
    conflict = ccmdp.solve(problem).conflict
    assert (conflict["funds"].times, conflict["down"].times) == (((10, 11),), ())
    # Every machine must be mended at one of the two epochs, so half at each is the least.
    assert conflict["funds"].best_with_others == pytest.approx(2, rel=1e-5)
    assert conflict["down"].best_with_others == pytest.approx(0.5)


def test_a_product_and_a_cap_at_each_epoch_agree_with_the_same_problem_in_few_rows():
    """Only a few epochs bind, so the method for few constraints can be given those alone."""
    epidemic = ccmdp.examples.epidemic(population=10, horizon=16)
    caps = [max(0.5, 2 * 0.85**t) for t in range(17)]

    def solved(constraints):
        return ccmdp.solve(
            Problem(epidemic.mdp, minimize=epidemic.objective, subject_to=constraints), time_limit=60
        )

    whole = solved({"cap": Each("state") <= caps})
    binding = [it for it in whole.constraints["cap"].by_time if it.shadow_price]
    few = solved(
        [
            f"{'final(state)' if it.time == 16 else f'sum(state * (t == {it.time}))'} <= {it.limit}"
            for it in binding
        ]
    )
    assert (whole.status, few.status) == ("optimal", "optimal")
    assert 0 < len(binding) <= 12
    assert whole.value == pytest.approx(few.value, rel=1e-7)
    assert [it.shadow_price for it in binding] == pytest.approx(
        [it.shadow_price for it in few.constraints.values()], rel=1e-3
    )


@pytest.mark.parametrize("extra", [[], ["prod(1 - cost / 20) >= 0.5"]])
def test_successive_linear_programs_come_near_the_proximal_steps(extra, monkeypatch):
    objective = "sum(cost) - 9 * prod(1 - cost * fuel / 9)"
    problem = Problem(fleet(), minimize=objective, subject_to=["each(fuel) <= 0.4", *extra])
    stepped = ccmdp.solve(problem, method=ccmdp.Local(starts=1))
    monkeypatch.setattr("ccmdp.solvers.local.descent._LARGEST_GRADIENT", 0)
    monkeypatch.setattr("ccmdp.solvers.local.descent.Descent", None)
    linearized = ccmdp.solve(problem, method=ccmdp.Local(starts=1))
    assert linearized.value == pytest.approx(stepped.value, rel=1e-3)


def test_constraints_on_sums_that_conflict_are_proved_to_beside_a_product():
    constraints = {
        "fuel": "each(fuel) <= 0.3",
        "floor": "sum(fuel) >= 12.5",
        "wear": "prod(1 - cost / 20) >= 0.1",
    }
    solution = ccmdp.solve(Problem(fleet(), minimize="sum(cost)", subject_to=constraints), time_limit=60)
    assert solution.status == "infeasible"
    assert "wear" not in solution.conflict


@pytest.mark.parametrize("allowed", [3, 12, 30])
@pytest.mark.parametrize("objective", ["sum(cost)", "sum(cost) - 9 * prod(1 - cost * fuel / 9)"])
@pytest.mark.parametrize("limit", [0.4, 0.01], ids=["feasible", "infeasible"])
def test_every_phase_honours_the_time_limit(objective, limit, allowed, monkeypatch):
    """The clock counts forward passes, each as a second."""
    clock, forward = [0], Passes.forward

    def counted(passes, rules):
        clock[0] += 1
        return forward(passes, rules)

    monkeypatch.setattr(Passes, "forward", counted)
    monkeypatch.setattr(Run, "seconds", property(lambda run: clock[0]))
    monkeypatch.setattr("ccmdp._solve._excusing_compiler", lambda run: np.errstate())
    ccmdp.solve(Problem(fleet(), minimize=objective, subject_to=by_hand(40, limit)), time_limit=allowed)
    assert 0 < clock[0] <= allowed + 6
