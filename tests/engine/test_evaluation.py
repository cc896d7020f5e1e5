import math

import numpy as np
import pytest
from models import always, one_state
from oracles import tiny

import ccmdp
from ccmdp.engine.occupancy import build_up, visits


@pytest.mark.parametrize("seed", range(60))
def test_evaluation_equals_the_sum_over_paths(seed):
    made = tiny(seed, limits=4)
    problem = made.problem()
    for vector in made.random_policies(np.random.default_rng(seed), 2, concentration=1):
        found = ccmdp.evaluate(problem, made.policy(vector))
        values = [found.value, *(limit.value for limit in found.constraints.values())]
        scales = [max(abs(c) for c, _ in parts) for parts in made.criteria]
        assert np.divide(values, scales) == pytest.approx(
            made.values(vector)[0] / scales, rel=1e-11, abs=1e-12
        )


@pytest.mark.parametrize("seed", range(25))
def test_a_criterion_builds_up_to_its_value_and_visits_add_up(seed):
    made = tiny(seed, limits=0)
    problem, vector = made.problem(), made.random_policies(np.random.default_rng(seed), 1, concentration=1)[0]
    rules = made.policy(vector).indexed.rules_on(problem.mdp.indexed)
    assert build_up(problem.indexed.mdp, rules, problem.indexed.objective)[-1] == pytest.approx(
        made.values(vector)[0, 0], rel=1e-9, abs=1e-9
    )
    made.criteria = [[(1.0, "final(state)")]]
    assert visits(problem.mdp.indexed, rules)[-1] @ problem.mdp.states == pytest.approx(
        made.values(vector)[0, 0]
    )


def failing(chance, horizon):
    table = {
        "state": [0, 0, 1],
        "action": [0, 0, 0],
        "next_state": [0, 1, 0],
        "probability": [1 - chance, chance, 1],
    }
    return ccmdp.read_table(table, horizon=horizon, start=0)


def test_a_risk_builds_up_epoch_by_epoch():
    problem = ccmdp.Problem(failing(0.1, 4), minimize="ever(state == 1)")
    rules = always(0, (0, 1)).indexed.rules_on(problem.mdp.indexed)
    assert build_up(problem.indexed.mdp, rules, problem.indexed.objective) == pytest.approx(
        1 - 0.9 ** np.arange(5)
    )
    complement = ccmdp.Problem(problem.mdp, minimize=1 - problem.objective).indexed
    assert build_up(complement.mdp, rules, complement.objective) == pytest.approx(0.9 ** np.arange(5))


def test_a_tiny_chance_keeps_its_digits():
    value = ccmdp.evaluate(
        ccmdp.Problem(failing(1e-20, 50), minimize="ever(state == 1)"), always(0, (0, 1))
    ).value
    assert value == pytest.approx(50e-20, rel=1e-12, abs=0)


@pytest.mark.parametrize("theta", [1e-14, -1e-9, 1e-3, 2, -800, 1e6])
def test_entropic_risk_is_exact_for_any_theta(theta):
    table = {
        "state": [0, 0],
        "action": [0, 0],
        "next_state": [0, 0],
        "probability": [0.5, 0.5],
        "cost": [-1, 3],
    }
    problem = ccmdp.Problem(
        ccmdp.read_table(table, horizon=40, start=0), minimize=ccmdp.Entropic("cost", theta)
    )
    x = abs(2 * theta)
    log_cosh = math.log1p(2 * math.sinh(x / 2) ** 2) if x < 10 else x - math.log(2)
    assert ccmdp.evaluate(problem, always(0)).value == pytest.approx(40 * (1 + log_cosh / theta), rel=1e-12)


def test_a_product_may_leave_the_range_of_doubles_on_its_way():
    problem = ccmdp.Problem(one_state(4, z=[900.0]), minimize="prod(exp(z if t < 2 else 1 - z))")
    assert ccmdp.evaluate(problem, always(0)).value == pytest.approx(math.e**2)


def test_a_product_beyond_a_double_points_to_entropic():
    problem = ccmdp.Problem(one_state(400, f=[1.0, 10.0]), maximize="prod(f) + sum(f)")
    with pytest.raises(ccmdp.ModelError, match="entropic"):
        ccmdp.evaluate(problem, always(1))
    for goal in ("prod(f)", "prod(f) + sum(f)"):
        with pytest.raises(ccmdp.ModelError, match="entropic"):
            ccmdp.solve(ccmdp.Problem(problem.mdp, maximize=goal))


def test_a_limit_of_zero_allows_for_rounding_and_no_more():
    mdp = one_state(3, a=[0.1], b=[0.3])
    limits = {"rounded": "sum(a) - sum(b) / 3 <= 0", "passed": "sum(a) - sum(b) / 3.000000001 <= 0"}
    found = ccmdp.evaluate(ccmdp.Problem(mdp, minimize="sum(a)", subject_to=limits), always(0))
    assert [limit.met for limit in found.constraints.values()] == [True, False]
