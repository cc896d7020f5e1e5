"""A constraint at each epoch, on a model with memory."""

import numpy as np
import pytest
from inspection import refusal
from models import occupancy_lp
from periods import ACTIONS, END, FORMULAS, STATES, Periods

import ccmdp


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_optimum_is_that_of_the_model_with_a_flag_built_by_hand(formula):
    model = Periods(5)
    problem = model.problem(formula, "sum(gain) - 9 * ever(action == 1)")
    P, penalty = np.zeros((2, STATES, ACTIONS, 2, STATES)), np.zeros((2, STATES, ACTIONS))
    P[0, :, 0, 0], P[0, :, 1, 1], P[1, :, :, 1] = model.P[:, 0], model.P[:, 1], model.P
    penalty[0, :END, 1] = 9
    expected = occupancy_lp(
        P.reshape(2 * STATES, ACTIONS, -1),
        np.append(model.start, 0 * model.start),
        model.horizon,
        (penalty - model.gain).reshape(-1, ACTIONS),
        list(zip(np.tile(model.rows(formula), (1, 1, 2, 1)), model.limits(formula), strict=True)),
    )
    solution = ccmdp.solve(ccmdp.with_memory(problem))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(-expected.fun, rel=1e-7))
    assert ccmdp.evaluate(problem, solution).feasible
    controller = ccmdp.Controller(problem, solution, start=0, seed=0)
    assert controller.memory == {"ever(action == 1)": False}


def test_a_limit_reads_its_data_and_an_each_needs_no_memory():
    model = Periods(5)
    plain = model.problem("each(state.size)").with_values(cap="2 * funds")
    assert ccmdp.with_memory(plain) is plain
    problem = ccmdp.with_memory(model.problem("each(state.size)", "ever(state == 1)")).with_values(
        cap="funds"
    )
    assert problem.indexed.limits["cap"].tolist() == model.funds.tolist()
    policy = ccmdp.Policy.load({"state": ["0 | each(cost): 1"], "action": [0]})
    assert "It is not a product" in refusal(ccmdp.evaluate, plain, policy)
