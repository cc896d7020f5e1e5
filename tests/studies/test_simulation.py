"""Simulation against exact evaluation, closed forms, and its own paths."""

import json
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.stats import binom

import ccmdp
from ccmdp import ModelError, Policy, Problem, Sum
from ccmdp.cli import main

PUMP = Path(__file__).parents[2] / "examples" / "pump.toml"
CRITERIA = [
    "sum(cost)",
    "sum(cost * t + state, discount=0.8)",
    "prod(factor)",
    "prod(-factor)",
    "prod(exp(-0.1 * state))",
    "final(state ** 2)",
    "ever(state == 3)",
    "ever(action == 'b' and next_state == 0)",
    "always(state != 2)",
    "always(cost < 1.5)",
    "entropic(cost, 0.3)",
    "2 - 3 * entropic(cost, -0.4, discount=0.9)",
    "entropic(cost, 0)",
    "sum(cost) - 4 * prod(factor) + 2 * ever(state == 1) + 7",
]


def tangled(horizon=5):
    """Uneven actions, repeated outcomes, an epoch of its own and two starts, under a random policy."""
    rng = np.random.default_rng(3)
    pairs = [(x, a) for x in range(4) for a in "abc"[: 1 + x % 3]]
    rows = [
        (time, x, a, rng.integers(4), chance, rng.normal(0.5), rng.uniform(0.5, 1.4) * (rng.random() > 0.1))
        for time in (None, 2)
        for x, a in pairs
        for chance in rng.dirichlet(np.ones(4))
    ]
    names = ("time", "state", "action", "next_state", "probability", "cost", "factor")
    table = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
    rules = [
        (t, x, a, chance)
        for t in range(horizon)
        for x in range(4)
        for a, chance in zip("abc", rng.dirichlet(np.ones(1 + x % 3)), strict=False)
    ]
    policy = dict(zip((*names[:3], "probability"), map(list, zip(*rules, strict=True)), strict=True))
    return ccmdp.read_table(table, horizon=horizon, start={0: 0.3, 1: 0.7}), Policy.load(policy)


def coin(horizon, chance, goal):
    """A cost of 1 with some chance at each epoch, so that the total is binomial."""
    table = {"state": [0, 0], "action": ["a", "a"], "next_state": [0, 0]}
    table |= {"probability": [chance, 1 - chance], "cost": [1, 0]}
    problem = Problem(ccmdp.read_table(table, horizon=horizon, start=0), minimize=goal)
    return problem, Policy.load({"state": [0], "action": ["a"]})


@pytest.mark.parametrize("criterion", CRITERIA)
def test_every_kind_of_term_agrees_with_exact_evaluation(criterion):
    mdp, policy = tangled()
    problem = Problem(mdp, minimize=criterion, subject_to={"same": f"{criterion} <= 0"})
    result = ccmdp.simulate(problem, policy, episodes=100_000, confidence=0.9999)
    found = result.objective
    assert found.exact == ccmdp.evaluate(problem, policy).value
    assert found.low < found.exact < found.high
    assert found.high - found.low < 0.1 * max(abs(found.exact), 0.5)
    assert result.constraints["same"].value == pytest.approx(found.value)
    assert not result.warnings


@pytest.mark.parametrize("criterion", ["sum(cost)", "ever(cost == 1)", "entropic(cost, -0.5)"])
def test_intervals_cover_as_often_as_they_claim(criterion):
    problem, policy = coin(3, 0.2, criterion)
    found = [
        ccmdp.simulate(problem, policy, episodes=500, seed=k, confidence=0.8).objective for k in range(300)
    ]
    assert 0.72 < np.mean([one.low <= one.exact <= one.high for one in found]) < 0.89


def test_quantiles_are_those_of_the_binomial_law():
    result = ccmdp.simulate(*coin(20, 0.3, "entropic(cost, -0.1)"), episodes=200_000)
    quantiles = result.quantiles["entropic(cost, -0.1)"]
    for level in (0.01, 0.05, 0.25, 0.5, 0.75, 0.99):
        assert quantiles[level] == pytest.approx(binom.ppf(level, 20, 0.3))


def test_an_event_that_was_never_seen_still_has_an_interval():
    found = ccmdp.simulate(*coin(1, 1e-7, "ever(cost == 1)"), episodes=1000).objective
    assert (found.value, found.low) == (0, 0)
    assert found.high == pytest.approx(1 - 0.025 ** (1 / 1000))


@pytest.mark.parametrize(
    ("horizon", "chance", "criterion"),
    [(100, 0.5, "entropic(cost, 3)"), (100, 0.5, "prod(exp(2 * cost))"), (1, 1e-9, "entropic(cost, 50)")],
)
def test_it_warns_where_an_estimate_rests_on_a_few_episodes(horizon, chance, criterion):
    with pytest.warns(RuntimeWarning, match="rests on a few episodes"):
        result = ccmdp.simulate(*coin(horizon, chance, criterion))
    assert result.warnings[0].startswith("the objective")


@pytest.mark.parametrize("criterion", ["entropic(cost, 900)", "prod(exp(50 * cost))", "sum(0.1 * cost)", "3"])
def test_a_certain_total_is_met_exactly_and_without_overflow(criterion):
    result = ccmdp.simulate(*coin(10, 1.0, criterion), episodes=50)
    assert [result.objective.low, result.objective.high] == pytest.approx([result.objective.exact] * 2)
    assert not result.warnings


def test_the_seed_fixes_the_result():
    mdp, policy = tangled()
    problem = Problem(mdp, minimize="sum(cost)")
    first, again, other = (ccmdp.simulate(problem, policy, seed=seed).to_dict() for seed in (1, 1, 2))
    assert first == again
    assert first["objective"] != other["objective"]


def test_memory_does_not_grow_with_the_horizon():
    def peak(horizon):
        problem, policy = coin(horizon, 0.5, "sum(cost)")
        ccmdp.simulate(problem, policy, episodes=10)
        tracemalloc.start()
        ccmdp.simulate(problem, policy, episodes=20_000)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(300) < 1.5 * peak(3)


def test_paths_join_up_and_add_to_the_totals():
    mdp, policy = tangled()
    problem = Problem(mdp, minimize="sum(cost) + prod(factor) + ever(state == 3)")
    result = pickle.loads(pickle.dumps(ccmdp.simulate(problem, policy, episodes=300, paths=True)))
    episodes = result.paths.groupby("episode")
    np.testing.assert_allclose(episodes["cost"].sum(), result.totals["sum(cost)"])
    np.testing.assert_allclose(episodes["factor"].prod(), result.totals["prod(factor)"])
    np.testing.assert_array_equal(episodes["next_state"].max() == 3, result.totals["ever(state == 3)"])
    state, following = (result.paths[name].to_numpy().reshape(300, 5) for name in ("state", "next_state"))
    np.testing.assert_array_equal(state[:, 1:], following[:, :-1])
    assert result.objective == ccmdp.simulate(problem, policy, episodes=300).objective


def test_paths_end_at_a_terminal_state():
    table = {"state": ["on"] * 2, "action": ["go"] * 2, "next_state": ["on", "off"], "probability": [0.5] * 2}
    mdp = ccmdp.read_table({**table, "note": ["fine", "gone"]}, horizon=40, start="on", terminal=["off"])
    policy = Policy.load({"state": ["on"], "action": ["go"]})
    result = ccmdp.simulate(Problem(mdp, minimize="sum(1)"), policy, episodes=2000, paths=True)
    assert result.objective.low < 2 < result.objective.high
    assert len(result.paths) == result.totals["sum(1)"].sum()
    assert set(result.paths.groupby("episode")["note"].last()) == {"gone"}


def test_terms_that_print_alike_keep_their_own_totals():
    problem, policy = coin(2, 1.0, Sum(lambda o: o.cost) + Sum(lambda o: 3 * o.cost))
    totals = ccmdp.simulate(problem, policy, episodes=2).totals
    assert {name: values[0] for name, values in totals.items()} == {"sum(<lambda>)": 2, "sum(<lambda>) #2": 6}


@pytest.mark.parametrize(
    "limit", ["ever(state == 3) <= 0.8", "prod(factor) >= 0", "entropic(cost, 0.2) <= 9"]
)
def test_a_policy_with_memory_runs_on_the_original_problem(limit, tmp_path):
    problem = Problem(tangled(3)[0], minimize="sum(cost)", subject_to={"cap": limit})
    solution = ccmdp.solve(ccmdp.with_memory(problem))
    solution.policy.save(tmp_path / "policy.csv")
    result = ccmdp.simulate(problem, Policy.load(tmp_path / "policy.csv"), episodes=50_000, confidence=0.9999)
    assert result.objective.low < solution.value < result.objective.high
    assert result.constraints["cap"].low < solution.constraints["cap"].value < result.constraints["cap"].high
    assert list(result.totals) == ["sum(cost)", str(problem.subject_to["cap"].criterion)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"episodes": 1}, "2 or more"),
        ({"episodes": 10**13}, "fewer episodes"),
        ({"seed": -1}, "the seed"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"policy": None}, "there is no policy"),
        ({"policy": "policy.csv"}, "Policy.load"),
    ],
)
def test_bad_input_is_refused(options, message):
    problem, policy = coin(2, 0.5, "sum(cost)")
    with pytest.raises(ModelError, match=message):
        ccmdp.simulate(problem, **{"policy": policy, **options})


def test_the_command_prints_a_table_or_json_and_writes_paths(tmp_path):
    policy = tmp_path / "policy.csv"
    policy.write_text("state,action\nnew,run\ngood,run\nworn,service\nbroken,replace\n")
    command = ["simulate", str(PUMP), "--policy", str(policy), "--episodes", "400"]
    printed = json.loads(CliRunner().invoke(main, [*command, "--json"]).stdout)
    assert printed == ccmdp.simulate(ccmdp.read_problem(PUMP), Policy.load(policy), episodes=400).to_dict()
    text = CliRunner().invoke(main, [*command, "--paths", str(tmp_path / "paths.csv")]).stdout
    assert f"{printed['constraints']['breakdown']['exact']:.6g}  <= 0.05" in text
    assert len((tmp_path / "paths.csv").read_text().splitlines()) == 1 + 400 * 26
    steep = CliRunner().invoke(main, [*command, "--minimize", "entropic(cost, 1)"])
    assert steep.exit_code == 0
    assert "rests on a few episodes" in steep.stderr
    assert CliRunner().invoke(main, [*command, "--paths", str(policy)]).exit_code == 2
