"""Problems at the edge of doubles. They may stay unproved, but a proof of them must be true."""

import numpy as np
import pytest
from models import always, one_state
from oracles import tiny

import ccmdp
from ccmdp import Problem
from ccmdp._solve import _checked_bound
from ccmdp.solvers.run import Found


def holds_against(solution, rival, sign=1):
    assert sign * solution.bound <= sign * rival + 1e-9 * abs(rival)
    assert solution.status != "optimal" or sign * solution.value <= sign * rival + 1e-4 * abs(rival)


def test_another_policys_huge_product_does_not_pass_for_rounding():
    mdp = one_state(60, c=[0, 1], f=[2, 1])
    solution = ccmdp.solve(Problem(mdp, minimize="sum(c) + 0.001 * prod(f)", subject_to="sum(c) >= 1"))
    holds_against(solution, min(n + 0.001 * 2 ** (60 - n) for n in range(1, 61)))


@pytest.mark.parametrize("theta", [1e-11, -1e-14, 1e-5])
def test_a_tiny_theta_does_not_pass_for_rounding(theta):
    mdp = one_state(3, c=[0, 0.001], f=[1, 0])
    holds_against(
        ccmdp.solve(Problem(mdp, minimize=f"entropic(c, {theta})", subject_to="sum(f) <= 1.5")), 0.0015
    )


def test_large_factors_make_up_for_a_chance_that_underflows():
    table = {"state": [0] * 4, "action": [0, 0, 1, 1], "next_state": [0] * 4, "f": [2, 0, 2, 0]}
    mdp = ccmdp.read_table(table | {"probability": [0.5, 0.5, 0.501, 0.499]}, horizon=2000, start=0)
    solution = ccmdp.solve(Problem(mdp, maximize="prod(f)", subject_to="sum(action) <= 100"))
    holds_against(solution, 1.0001**2000, sign=-1)
    assert solution.value == pytest.approx(1.0001**2000, rel=1e-3)


def test_terms_that_cancel_take_no_digits_from_the_rest():
    problem = Problem(one_state(1, c=[1], f=[1e20]), minimize="sum(c) + prod(f) - prod(f)")
    assert ccmdp.evaluate(problem, always(0)).value == 1


def test_a_bound_that_its_own_policy_beats_is_dropped():
    problem = Problem(one_state(1, c=[1]), minimize="sum(c)")
    found = [Found(bound=bound, exact=True) for bound in (0.5, np.nextafter(1, 2), 1.5)]
    evaluation = ccmdp.evaluate(problem, always(0))
    assert [_checked_bound(problem, each, evaluation) for each in found] == [0.5, 1.0, None]


def test_a_limit_that_every_policy_just_meets_has_no_price():
    solution = ccmdp.solve(tiny(2192, limits=3).problem())
    assert (solution.status, solution.constraints["limit_2"].shadow_price) == ("optimal", 0)


def test_a_sum_that_cancels_does_not_hide_the_best_action():
    problem = Problem(one_state(1, c=[2, 1], big=[1e20, 1e20]), minimize="sum(big) + sum(c) - sum(big)")
    assert ccmdp.solve(problem).value == 1
