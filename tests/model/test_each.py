"""`each` and its limits, as users write them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from inspection import refusal
from periods import FORMULAS, Periods

import ccmdp
from ccmdp import Each, Problem, Sum

MODEL = Periods(0)
T, FUNDS = np.arange(4.0), MODEL.funds[:4]
COST, LOSS = MODEL.values("each(cost)"), MODEL.values("3 * each(loss)") / 3


def problem(constraint, mdp=MODEL.mdp):
    return Problem(mdp, maximize="sum(gain)", subject_to={"cap": constraint}, parameters={"k": 2})


def by_time(problem, field):
    epochs = ccmdp.evaluate(problem, MODEL.policy).constraints["cap"].by_time
    assert [epoch.time for epoch in epochs] == list(range(len(epochs)))
    return [getattr(epoch, field) for epoch in epochs]


@pytest.mark.parametrize("formula", FORMULAS)
def test_values_match_a_forward_recursion_also_after_pickling(formula):
    again = pickle.loads(pickle.dumps(MODEL.problem(formula)))
    assert by_time(again, "value") == pytest.approx(MODEL.values(formula), abs=1e-12)
    assert by_time(again, "limit") == MODEL.limits(formula).tolist()


@pytest.mark.parametrize(
    ("constraint", "slack"),
    [
        ("each(cost) <= funds", FUNDS - COST),
        ("funds >= each(cost)", FUNDS - COST),
        ("funds <= each(cost)", COST - FUNDS),
        ("each(cost) - funds <= 0", FUNDS - COST),
        ("0 <= funds - each(cost)", FUNDS - COST),
        ("funds + 1 >= each(cost) + k", FUNDS - COST - 1),
        ("each(cost) <= 0.3 * each(loss) + t", 0.3 * LOSS + T - COST),
        ("each(cost) + t >= each(loss) + k - funds", COST + T - LOSS - 2 + FUNDS),
        ("k * (each(cost) - funds) <= 1", 1 - 2 * (COST - FUNDS)),
        ("-(funds - each(cost) + 1) / k <= t", T + (FUNDS - COST + 1) / 2),
        ("each(cost) <= (5 if t < 2 else k)", [5, 5, 2, 2] - COST),
        ("each(cost) <= [4, k, -1, 2 * k]", [4, 2, -1, 4] - COST),
        ("[4, 3, 2, 1] >= each(cost) + 1", [3, 2, 1, 0] - COST),
        (Each("cost") <= "k * funds", 2 * FUNDS - COST),
        (Each("cost") >= range(4), COST - T),
        (np.arange(4) >= Each("cost"), T - COST),
        (pd.Series([0, 1, 2, 3]) >= Each("cost"), T - COST),
    ],
    ids=str,
)
def test_each_way_to_write_a_limit_means_what_it_says_and_prints_so(constraint, slack):
    written = problem(constraint)
    assert by_time(written, "slack") == pytest.approx(slack)
    assert by_time(problem(repr(written.subject_to["cap"])), "slack") == pytest.approx(slack)


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        ("each(cost) <= fund", "Did you mean 'funds'?"),
        ("each(cost) <= gain", "gain depends on the state or the action"),
        ("each(cost) / funds <= 1", "goes inside the term, as in each(funds * ...)"),
        ("each(cost) <= 1 / t", "time 0: `1 / t` is inf"),
        ("each(cost) <= 5 if t < 2 else 3", "put the limit in brackets"),
        ("each(cost) <= [1, 2, 3]", "needs 4 limits; it has 3."),
        ("each(state) <= [1, 2, 3, 4]", "needs 5 limits; it has 4. A value of the state alone"),
        ("each(cost) <= [1, 2, 3, t]", "A list of limits holds numbers and parameters"),
        ("each(cost, discount=0.9) <= 1", "wrong arguments"),
        ("sum(cost) <= funds", "Only a constraint with each(...)"),
    ],
)
def test_bad_formulas_are_refused(constraint, words):
    assert words in refusal(problem, constraint)


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ([1, 2, None, 4], "at time 2 must be a finite number"),
        (np.array([1, np.inf]), "at time 1 must be a finite number; it is inf"),
        ([[1, 2], [3]], "at time 0 must be a finite number"),
        (np.ones((4, 1)), "a flat sequence"),
        ({0: 1}, "a flat sequence"),
        (abs, "a flat sequence"),
        (pd.Series([1, 2, 3, 4], [3, 2, 1, 0]), "read by position"),
    ],
    ids=repr,
)
def test_bad_limits_are_refused(limit, words):
    assert words in refusal(Each("cost").__le__, limit)
    assert words in refusal(problem("each(cost) <= 1").with_values, cap=limit)


def test_only_an_each_takes_a_limit_by_time_and_no_objective_takes_an_each():
    assert "finite number" in refusal(problem(Sum("cost") <= 1).with_values, cap=[1, 2, 3, 4])
    assert "only in a constraint" in refusal(Problem, MODEL.mdp, minimize="sum(cost) + each(cost)")


def test_data_one_epoch_too_short_says_why_the_last_is_needed():
    problem("each(cost) <= funds").with_values(horizon=5)
    message = refusal(problem("each(state) <= funds").with_values, horizon=5)
    assert "time 5" in message and "from 0 to 4" in message and "after the last decision" in message
    assert "after the last" not in refusal(problem("each(cost) <= funds").with_values, horizon=6)


@pytest.mark.parametrize("constraint", ["k * each(cost) <= funds", "funds >= k * each(cost)"])
@pytest.mark.parametrize(("limit", "numbers"), [(7, [7] * 4), ([4, 3, 2, 1], 4 - T), ("k * t", 3 * T)])
def test_another_limit_leaves_the_parameters_free(constraint, limit, numbers):
    changed = problem(constraint).with_values(cap=[0, 0, 0, 0]).with_values(cap=limit).with_values(k=3)
    assert by_time(changed, "limit") == pytest.approx(numbers)
    assert by_time(changed, "value") == pytest.approx(3 * COST)
    assert "k" in changed.indexed.names
