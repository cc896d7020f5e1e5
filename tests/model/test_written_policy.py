"""A policy written as a dict, a function or a formula is the policy that its table is."""

import pytest
from inspection import refusal

import ccmdp

ROWS = [
    ("new", "run", "old", 0.5, 0),
    ("new", "run", "new", 0.5, 0),
    ("old", "run", "old", 0.9, 3),
    ("old", "run", "dead", 0.1, 9),
    ("old", "replace", "new", 1, 5),
]


@pytest.fixture(scope="module")
def problem():
    table = dict(zip(("state", "action", "next_state", "probability", "cost"), zip(*ROWS)))  # noqa: B905
    states = {"state": ["new", "old", "dead"], "age": [0, 8, 9], "usual": ["run", "replace", "run"]}
    mdp = ccmdp.read_table(table, horizon=3, start="new", terminal=["dead"], states=states)
    return ccmdp.Problem(mdp, minimize="sum(cost)", parameters={"worn": 8, "fix": "replace"})


# It is old at time 1 with probability 1/2, and at time 2 with 1/4 after replacing or 0.7 after running.
REPLACE, RUN, LATE, HALF = 5 * 0.75, 3.6 * 1.2, 3.6 * 0.5 + 5 * 0.7, 4.3 * (0.5 + 0.475)


@pytest.mark.parametrize(
    ("policy", "value"),
    [
        ("'replace' if state.age >= 8 else 'run'", REPLACE),
        ("fix if state.age >= worn else 'run'", REPLACE),
        ("state.usual", REPLACE),
        ("'run'", RUN),
        ("run", RUN),
        ("'run' if t < 2 or state == 'new' else 'replace'", LATE),
        ({"new": "run", "old": "replace"}, REPLACE),
        ({"new": "run", "old": "run", (2, "old"): "replace"}, LATE),
        ({"new": "run", "old": {"run": 0.5, "replace": 0.5}}, HALF),
        ({"state": ["new", "old"], "action": ["run", "run"]}, RUN),
        (lambda state: {"new": "run", "old": "replace"}[state], REPLACE),
        (lambda t, state: "replace" if (t, state) == (2, "old") else "run", LATE),
        (lambda t, state: None if (t, state) == (0, "old") else "run", RUN),
    ],
)
def test_the_value_is_that_worked_out_by_hand(problem, policy, value):
    assert ccmdp.evaluate(problem, policy).value == pytest.approx(value)
    assert ccmdp.simulate(problem, policy, episodes=200).objective.exact == pytest.approx(value)


def test_a_formula_may_compute_a_numbered_action():
    rows = [(x, a, min(x + a, 2), 1.0, 10**x * a) for x in range(3) for a in range(3)]
    table = dict(zip(("state", "action", "next_state", "probability", "cost"), zip(*rows)))  # noqa: B905
    problem = ccmdp.Problem(ccmdp.read_table(table, horizon=3, start=0), minimize="sum(cost)")
    assert ccmdp.evaluate(problem, "min(state + 1, 2)").value == 1 + 20 + 200
    assert ccmdp.evaluate(problem, "state if state else 1").value == 1 + 10 + 200
    assert "state 2: the rule gives 3, which is not an action" in refusal(
        ccmdp.evaluate, problem, "state + 1"
    )


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("'replcae' if state.age else 'run'", "no action 'replcae'. Did you mean 'replace'"),
        ("'replace'", "time 0, state 'new': the model has no action 'replace' there"),
        ("'run' if cost > 1 else 'replace'", "looks at the action or at what follows it"),
        ("'run' if log(-1 - state.age) > 0 else 'replace'", "the rule is undefined here"),
        ("replace if state.age else run", "put it in quotes"),
        ({"new": "run"}, "reaches state 'old' at time 1 but has no rule"),
        ({"nwe": "run"}, "no state 'nwe'"),
        ({(3, "new"): "run"}, "the times are 0 to 2"),
        ({"new": {"run": 0.7}}, "the rule for state 'new': its probabilities must"),
        ({}, "reaches state 'new' at time 0"),
        (lambda state, t: "run", "takes (state) or (t, state)"),
        (lambda state: 7, "the rule for state 'new': there is no action 7"),
        (7, "it got int"),
    ],
)
def test_a_faulty_rule_is_named(problem, policy, message):
    assert message in refusal(ccmdp.evaluate, problem, policy)
