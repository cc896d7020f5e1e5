"""The delay-tolerant network, and what Jensen's approximation loses on it."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

import ccmdp
from ccmdp import ModelError, Problem
from ccmdp.examples import epidemic, jensen_policy, network


def approximate(problem, policy):
    """The objective with the mean moved inside the exponential."""
    power, exposure = (
        ccmdp.evaluate(Problem(problem.mdp, minimize=total), policy).value
        for total in ("sum(power)", "sum(state)")
    )
    return power + problem.parameters["weight"] * math.exp(-problem.parameters["meeting"] * exposure)


def test_a_fixed_level_has_a_closed_form():
    """Relays are then independent, and each gets its copy after a geometric wait."""
    found = ccmdp.solve(network(relays=6, horizon=5, meeting=0.3, levels={"on": (0.2, 2)}, copies=6))
    missed = math.exp(-0.2)
    one = missed**5 + sum(missed**t * (1 - missed) * math.exp(-0.3 * (4 - t)) for t in range(5))
    assert found.value == pytest.approx(10 + 100 * one**6)
    assert found.constraints["spread"].value == pytest.approx(6 * (1 - missed**5))


def test_what_the_approximation_loses():
    problem = network()
    best, policy = ccmdp.solve(problem), jensen_policy(problem)
    real = ccmdp.evaluate(problem, policy)
    assert real.feasible
    assert approximate(problem, policy) < approximate(problem, best.policy) < best.value < real.value
    assert (best.value, real.value) == pytest.approx((5.010, 9.599), abs=1e-3)


def test_jensens_policy_is_the_best_for_the_approximation():
    """With two slots, only the first one's level can help, so the policy is one distribution."""
    levels = {"off": (0, 0), "low": (0.2, 1), "high": (0.9, 12)}
    problem = network(relays=4, horizon=2, meeting=1, levels=levels, weight=50, copies=None)
    rates, powers = np.array(list(levels.values())).T
    best = minimize(
        lambda d: d @ powers + 50 * math.exp(4 * d @ np.expm1(-rates)),
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda d: d.sum() - 1},
        tol=1e-12,
    )
    assert approximate(problem, jensen_policy(problem)) == pytest.approx(best.fun)


@pytest.mark.parametrize("options", [{"copies": 0}, {"meeting": 0}, {"horizon": 1}])
def test_where_nothing_can_be_delivered_no_power_is_spent(options):
    problem = network(**options)
    assert ccmdp.evaluate(problem, jensen_policy(problem)).value == pytest.approx(100)


def test_bad_input_names_its_cause():
    with pytest.raises(ModelError, match="network made"):
        jensen_policy(epidemic(population=2))
    with pytest.raises(ModelError, match="no policy meets"):
        jensen_policy(network(levels={"on": (1, 1)}))
    with pytest.raises(ModelError, match="relays must be"):
        network(relays=0)
