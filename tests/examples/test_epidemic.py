"""The epidemic: its model, its options, and what its product measures."""

import math
from pathlib import Path

import numpy as np
import pytest

import ccmdp
from ccmdp import ModelError
from ccmdp.examples import epidemic

RATES = {"open": 0.03, "distancing": 0.02, "closures": 0.0125, "lockdown": 0.005}


@pytest.fixture(scope="module")
def solution():
    return ccmdp.solve(epidemic(), method="local")


def never_infected(people, policy, episodes=60_000):
    """Follow each person through Poisson contacts, and count how often the last is never infected."""
    rng = np.random.default_rng(0)
    sick = np.zeros((episodes, people), bool)
    sick[:, :2] = True
    spared = np.ones(episodes, bool)
    for t in range(12):
        # The rule for 21 infected is never needed while the last person is spared.
        levels = [next(iter(policy.probabilities(t, min(count, 20)))) for count in range(people + 1)]
        count = sick.sum(axis=1)
        contacts = rng.poisson(
            (np.array([RATES[level] for level in levels])[count] * count)[:, None], sick.shape
        )
        sick = np.where(sick, rng.random(sick.shape) >= 0.3, contacts > 0)
        spared &= ~sick[:, -1]
    return spared.mean(), spared.std() / math.sqrt(episodes)


def test_the_product_is_the_survival_of_one_more_person(solution):
    assert "deterministic" in repr(solution.policy)
    share, error = never_infected(21, solution.policy)
    assert solution.terms[1].value == pytest.approx(share, abs=3 * error)


def test_one_of_the_modelled_people_survives_more_often(solution):
    share, error = never_infected(20, solution.policy)
    assert share > solution.terms[1].value + 3 * error
    smaller = epidemic(population=19, levels={name: (rate, 0) for name, rate in RATES.items()})
    rules = solution.policy.to_frame().query("state < 20")
    assert ccmdp.evaluate(smaller, ccmdp.Policy.load(rules)).terms[1].value == pytest.approx(
        share, abs=3 * error
    )


@pytest.mark.parametrize(
    ("options", "name", "optimum"),
    [({}, "epidemic", -33.28709225), ({"risk": 0.05}, "epidemic-chance", -31.73945064)],
)
def test_the_defaults_are_the_reference_problem(options, name, optimum):
    found = ccmdp.solve(epidemic(**options), method="local")
    reference = ccmdp.read_problem(Path(__file__).parents[1] / "cases" / f"{name}.toml")
    assert found.value == pytest.approx(optimum)
    assert ccmdp.evaluate(reference, found.policy).value == pytest.approx(found.value, rel=1e-12)


def test_one_slot_by_hand():
    problem = epidemic(
        population=3,
        horizon=1,
        infected=1,
        recovery=0.25,
        levels={"only": (0.5, 2)},
        weight=10,
        peak=2,
        risk=1,
    )
    found, caught = ccmdp.solve(problem), 1 - math.exp(-0.5)
    assert found.value == pytest.approx(2 - 10 * (1 - caught))
    assert found.constraints["peak"].value == pytest.approx(0.75 * caught**2)


def test_the_budget_binds_and_is_a_parameter():
    problem = epidemic(population=8, horizon=5, budget=100).with_values(budget=1)
    assert ccmdp.solve(problem, method="local").constraints["spending"].value == pytest.approx(1)


@pytest.mark.parametrize("recovery", [0, 1])
def test_sure_outcomes_and_a_large_population(recovery):
    mdp = epidemic(population=300, horizon=1, infected=7, recovery=recovery, levels={"none": (0, 0)}).mdp
    assert ccmdp.solve(ccmdp.Problem(mdp, minimize="final(state)")).value == pytest.approx(7 * (1 - recovery))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": 0}, "population must be a whole number"),
        ({"population": 10**7}, "10,000,000 people needs about"),
        ({"infected": 21}, "infected must be from 0 to 20"),
        ({"horizon": 0}, "horizon must be"),
        ({"recovery": 1.5}, "recovery must be from 0 to 1"),
        ({"levels": {}}, "levels must map"),
        ({"levels": {"open": 0.1}}, "'open' has 0.1"),
        ({"levels": {"open": (-1, 0)}}, "contact rate of 'open' must be 0 or more"),
        ({"peak": 4}, "needs `risk`"),
        ({"risk": 5}, "risk must be from 0 to 1"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(ModelError, match=message):
        epidemic(**options)
