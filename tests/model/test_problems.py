"""The algebra of terms, problems, and how the public objects copy and print."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from inspection import outcomes, refusal

from ccmdp import (
    Always,
    Entropic,
    Ever,
    Final,
    ModelError,
    Policy,
    Problem,
    Product,
    Sum,
    evaluate,
    read_table,
    solve,
)

TABLE = {
    "state": [0, 0, 0, 1],
    "action": ["<b>", "<b>", "pay", "pay"],
    "next_state": [0, 1, 0, 0],
    "probability": [0.5, 0.5, 1, 1],
    "cost": [0, 1, 2, 3],
}
MDP = read_table(TABLE, horizon=2, start=0)
GAMBLE = Policy.load({"state": [0, 1], "action": ["<b>", "pay"]})
COST, RISK = Sum("cost"), Ever("state == 1")


@pytest.mark.parametrize(
    ("criterion", "text", "value"),
    [
        (COST, "sum(cost)", 2.25),
        (2 - COST / 4 + np.float64(2) * RISK, "-0.25 * sum(cost) + 2 * ever(state == 1) + 2", 2.9375),
        (sum([COST, -Final("state"), 1]) - 1, "sum(cost) - final(state)", 2),
        (-(Sum(1, discount=0.5) - Always("cost < 3")), "-sum(1, discount=0.5) + always(cost < 3)", -1),
        (Product("cost + 1") * np.array(2), "2 * prod(cost + 1)", 9.5),
        (Entropic("cost", 0) + COST, "entropic(cost, 0) + sum(cost)", 4.5),
        (1 - Entropic("cost", 1), "-entropic(cost, 1) + 1", 1 - np.log(0.25 + np.e / 4 + np.e**4 / 2)),
    ],
)
def test_a_criterion_prints_as_the_formula_that_means_it(criterion, text, value):
    assert str(criterion) == text
    for form in (criterion, text):
        assert evaluate(Problem(MDP, minimize=form), GAMBLE).value == pytest.approx(value)


@pytest.mark.parametrize(
    ("limit", "text"),
    [
        (COST + 1 <= 5, "sum(cost) + 1 <= 5"),
        (np.float64(0.5) <= RISK, "ever(state == 1) >= 0.5"),
        (COST <= 2 * RISK + 1, "sum(cost) - 2 * ever(state == 1) <= 1"),
        ("k / 4 >= sum(cost, 1 / k)", "sum(cost, discount=0.5) <= 0.5"),
        ("(1 + k) * (entropic(cost, theta=-k) - 1) ≥ -1", "3 * entropic(cost, -2) - 3 >= -1"),
    ],
)
def test_limits(limit, text):
    assert (
        str(Problem(MDP, minimize=COST, subject_to=limit, parameters={"k": 2}).subject_to["limit_1"]) == text
    )


@pytest.mark.parametrize(
    ("misuse", "words"),
    [
        (lambda: Entropic("cost", 1) + COST, "Product"),
        (lambda: COST * RISK, "multiplied by each other"),
        (lambda: COST / RISK, "divided only by a number"),
        (lambda: 1 / COST, "linear"),
        (lambda: COST**2, "linear"),
        (lambda: 0 <= COST <= 1, "two constraints"),
        (lambda: COST < 1, "<= or >="),
        (lambda: np.nan >= COST, "finite"),
        (lambda: COST * 1e300 * 1e300, "finite"),
        (lambda: Sum(COST), "cannot hold another term"),
        (lambda: Sum("cost", discount=-1), "negative"),
        (lambda: Sum({0: 1}), "got dict"),
        (lambda: Sum(pd.Series([1, 2], [1, 0])), "by position"),
        (lambda: Sum(sp.eye_array(100_000)), "columns="),
        (lambda: Problem(MDP), "exactly one"),
        (lambda: Problem(MDP, minimize=COST, maximize=COST), "exactly one"),
        (lambda: Problem("table.csv", minimize=COST), "needs a model"),
        (lambda: Problem(MDP, minimize=COST, subject_to=[COST == 1]), "with <= or >="),
        (lambda: Problem(MDP, minimize=COST, parameters={"cost": 1}), "would hide"),
        (lambda: Problem(MDP, minimize=COST, parameters={"k": [1]}), "finite number"),
    ],
)
def test_misuse_is_named(misuse, words):
    assert words in refusal(misuse)


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("cost <= 1", "as in sum(cost)"),
        ("sum(cost)", "is not a constraint"),
        ("sum(cost) == 1", "give both"),
        ("0 <= sum(cost) <= 1", "two constraints"),
        ("1 <= 2", "no term"),
        ("log(prod(cost)) <= 1", "not linear"),
        ("sum(cost) * sum(cost) <= 1", "multiplied"),
        ("sum(cost) / 0 <= 1", "other than 0"),
        ("entropic(cost) <= 1", "entropic(..., theta, discount=1)"),
        ("prod(cost, discount=1) <= 1", "wrong arguments"),
        ("sum() <= 1", "wrong arguments"),
        ("sum(cost) <= rsik", "Did you mean 'risk'?"),
        ("product(cost) <= 1", "Write prod(cost)."),
        ("ever(state == 5) <= 1", "no state 5"),
    ],
)
def test_a_bad_constraint_in_text(limit, words):
    message = refusal(Problem, MDP, minimize=COST, subject_to={"cap": limit}, parameters={"risk": 1})
    assert message.startswith("constraint 'cap'")
    assert words in message


def test_the_defects_of_all_formulas_come_together():
    with pytest.raises(ValueError, match="several defects") as error:
        Problem(MDP, minimize="sum(a) + prod(b)", subject_to=["ever(c) <= 1"])
    assert len(pickle.loads(pickle.dumps(error.value)).defects) == 3
    assert isinstance(error.value, ModelError)


@pytest.mark.parametrize(
    "limit", ["w * sum(cost) <= 3", "3 >= w * sum(cost)", "2 * w * sum(cost) <= w * sum(cost) + 3"]
)
def test_a_limit_with_a_new_value_still_follows_its_parameters(limit):
    problem = Problem(MDP, minimize="sum(w * cost)", subject_to={"cap": limit}, parameters={"w": 1})
    result = evaluate(problem.with_values(cap=7).with_values(w=2, horizon=1), GAMBLE)
    assert (result.value, result.constraints["cap"].value, result.constraints["cap"].limit) == (1, 1, 7)
    assert (problem.parameters["w"], problem.mdp.horizon, problem.subject_to["cap"].limit) == (1, 2, 3)
    assert "Did you mean 'cap'?" in refusal(problem.with_values, cpa=1)


def test_everything_survives_pickling_even_with_a_lambda():
    problem = Problem(MDP, minimize=Sum(lambda o: o.cost * 0.5**o.t) + Sum([1, 2]), subject_to=[RISK <= 0.5])
    solution = solve(problem)
    again, kept = pickle.loads(pickle.dumps((problem, solution)))
    assert outcomes(again.mdp) == outcomes(MDP)
    assert (repr(again), repr(kept)) == (repr(problem), repr(solution))
    assert evaluate(again.with_values(limit_1=1), kept.policy).value == solution.value


def test_nothing_can_be_changed():
    weights = np.ones(2)
    problem = Problem(MDP, minimize=Sum(weights), subject_to=[RISK <= 1], parameters={"k": 1})
    weights[:] = 5
    solution = solve(problem.with_values(k=2))
    assert solution.value == 2
    for thing, name in (
        (MDP, "horizon"),
        (problem, "mdp"),
        (COST, "discount"),
        (GAMBLE, "horizon"),
        (solution, "value"),
    ):
        with pytest.raises((dataclasses.FrozenInstanceError, AttributeError)):
            setattr(thing, name, 0)
    for mapping in (problem.subject_to, problem.parameters, solution.constraints):
        with pytest.raises(TypeError):
            mapping["new"] = 0


def test_printing():
    problem = Problem(MDP, maximize="sum(action == '<b>')", subject_to={"risk": RISK <= 0.5})
    assert repr(problem).splitlines() == [
        "Problem",
        "  maximize sum(action == '<b>')",
        "  subject to risk: ever(state == 1) <= 0.5",
        "  on MDP(2 states, 2 actions, 4 outcomes, horizon 2, columns: cost)",
    ]
    assert "<b>" not in problem._repr_html_()
    assert repr(GAMBLE) == "Policy(2 states, any horizon, deterministic)"
    assert "risk: 0.75 <= 0.5 (BROKEN)" in repr(evaluate(problem, GAMBLE))


@pytest.mark.parametrize(
    "start", [{0: 0.25, "1": 0.75}, [0.25, 0.75], np.array([0.25, 0.75]), pd.Series({1: 0.75, 0: 0.25})]
)
def test_a_start_distribution(start):
    assert read_table(TABLE, horizon=np.int64(1), start=start).start == {0: 0.25, 1: 0.75}


@pytest.mark.parametrize(
    ("start", "words"),
    [(None, "needs a start"), ([1], "one for each"), ({0: -1, 1: 2}, "from 0 to 1"), ({0: "x"}, "neither")],
)
def test_a_bad_start(start, words):
    assert words in refusal(read_table, TABLE, horizon=1, start=start)


def test_a_policy_samples_by_its_probabilities():
    policy = Policy.load({"time": [0, 0], "state": [0, 0], "action": ["a", "b"], "probability": [0.2, 0.8]})
    rng = np.random.default_rng(0)
    assert np.mean([policy.sample(0, np.int64(0), rng) == "b" for _ in range(2000)]) == pytest.approx(
        0.8, abs=0.03
    )
    assert "from 0 to 0" in refusal(policy.sample, 1, 0)
    assert "no state 3" in refusal(policy.probabilities, 0, 3)
