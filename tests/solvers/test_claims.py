"""Ordinary input on which a status, a value or a price could be false. The right results are worked out."""

import json
import math
from fractions import Fraction
from pathlib import Path

import pytest
from inspection import command
from models import always, one_state

import ccmdp
from ccmdp import Problem

FOLDER = Path(__file__).parent / "claims"
NEAR_ONE = 'near-one.csv --start ok --horizon 100 --maximize "sum(reward)" --subject-to'
FAILING = '--horizon 10 --start ok --minimize "sum(cost)" --subject-to'


@pytest.fixture
def solved(monkeypatch):
    monkeypatch.chdir(FOLDER)
    return lambda arguments: json.loads(command(f"solve {arguments} --json").stdout)


@pytest.mark.parametrize("flags", ["", "--memory"])
@pytest.mark.parametrize(
    ("arguments", "value"),
    [
        ("share.toml", 50),
        ("balance.toml", 4),
        ("entropic-zero.toml", 6),
        (f"{NEAR_ONE} \"always(state == 'ok') >= 0.999999999\"", 10),
        (f"{NEAR_ONE} \"ever(state != 'ok') <= 1e-9\"", 10),
        (f"{NEAR_ONE} \"final(state == 'ok') >= 0.999999999\"", 10),
        (f"{NEAR_ONE} \"each(state == 'ok') >= 0.999999999\"", 10),
        (f"{NEAR_ONE} \"100 * always(state == 'ok') >= 99.9999999\"", 10),
        (f"{NEAR_ONE} \"always(state == 'ok') >= 0.999999999999\"", 0.01),
        (f"{NEAR_ONE} \"always(state == 'ok') >= 1\"", 0),
    ],
)
def test_the_optimum_is_found_and_proved(solved, arguments, value, flags):
    answer = solved(f"{arguments} {flags}")
    assert (answer["status"], answer["value"]) == ("optimal", pytest.approx(value, rel=1e-7, abs=1e-12))


def test_a_tiny_always_gets_a_policy(solved):
    answer = solved("tiny-always.toml")
    assert answer["status"] == "optimal"
    assert answer["constraints"]["missed"]["value"] == pytest.approx(1e-10, rel=1e-6)


def test_a_short_time_limit_is_not_spent_on_loading(solved, monkeypatch):
    """The clock stands still but for loading and imports, which each seem to take a minute."""
    clock = [0.0]
    monkeypatch.setattr("ccmdp.solvers.run.time.perf_counter", lambda: clock[0])
    monkeypatch.setattr("ccmdp.solvers.run.Run.seconds", property(lambda run: clock[0]))
    original = ccmdp.solvers.run.Run.loading

    class Slow:
        def __init__(self, run):
            self.inner = original(run)

        def __enter__(self):
            self.inner.__enter__()
            clock[0] += 60

        def __exit__(self, *failure):
            return self.inner.__exit__(*failure)

    monkeypatch.setattr("ccmdp.solvers.run.Run.loading", lambda run: Slow(run))
    answer = solved("short-limit.toml --time-limit 0.25")
    assert (answer["status"], answer["value"]) == ("optimal", pytest.approx(-0.8978142385))
    assert clock[0] >= 60


@pytest.mark.parametrize("flags", ["", "--memory", "--method local"])
@pytest.mark.parametrize(
    ("arguments", "price"),
    [("price-budget.toml", 1), ("price-risk.toml", 5), ("entropic-zero.toml", 0.5 / math.expm1(0.5))],
)
def test_the_price_at_the_tightest_limit_is_the_slope_on_the_feasible_side(solved, arguments, price, flags):
    [constraint] = solved(f"{arguments} {flags}")["constraints"].values()
    if (arguments, flags) == ("price-risk.toml", "--memory"):  # once down and mended, it runs for 8 epochs
        price += sum(5 / 6 + (-0.2) ** t / 6 for t in range(8))
    assert constraint["shadow_price"] == pytest.approx(price, rel=1e-6)


def test_a_repeated_constraint_is_worth_nothing_alone():
    mdp = one_state(1, reward=[0, 1], cost=[0, 1])
    for limit in (0, 0.5):
        solution = ccmdp.solve(Problem(mdp, maximize="sum(reward)", subject_to=[f"sum(cost) <= {limit}"] * 2))
        assert [it.shadow_price for it in solution.constraints.values()] == [0, 0]


def test_the_price_at_a_kink_is_the_slope_that_loosens():
    mdp = one_state(1, reward=[0, 3, 4], cost=[0, 1, 2])
    solution = ccmdp.solve(Problem(mdp, maximize="sum(reward)", subject_to={"cost": "sum(cost) <= 1"}))
    assert solution.constraints["cost"].shadow_price == pytest.approx(1)


def test_a_huge_cost_on_an_avoided_action_does_not_blur_the_price():
    mdp = one_state(2, dear=[0.3, 2.5, 1e9])
    solution = ccmdp.solve(Problem(mdp, minimize="-3 * sum(dear)", subject_to={"cap": "sum(dear) <= 2.865"}))
    assert (solution.status, solution.constraints["cap"].shadow_price) == ("optimal", pytest.approx(-3))


def test_a_limit_near_1_can_be_missed_by_far_with_a_total():
    mdp = one_state(2, cost=[0, 1])
    problem = Problem(mdp, minimize="sum(cost)", subject_to={"sure": "final(total(cost) >= 2) >= 0.999"})
    assert ccmdp.evaluate(problem, always(0)).constraints["sure"].slack == pytest.approx(-0.999)
    assert ccmdp.solve(problem).value == pytest.approx(1.998)


def test_a_product_of_0_gets_no_false_price():
    mdp = one_state(1, f=[0, 0.5])
    solution = ccmdp.solve(Problem(mdp, minimize="prod(-f)", subject_to={"none": "prod(f) <= 0"}))
    assert solution.constraints["none"].shadow_price in (None, pytest.approx(-1))


def test_an_optimum_of_0_at_a_binding_limit_is_proved():
    mdp = one_state(3, gain=[0, 1], cost=[1.7, 1.73])
    solution = ccmdp.solve(Problem(mdp, maximize="sum(gain)", subject_to="sum(cost) <= 5.1"))
    assert (solution.status, solution.value) == ("optimal", 0)


def test_an_entropic_term_that_is_always_0_meets_a_limit_of_0():
    mdp = one_state(2, gain=[0, 1], loss=[0, 0])
    assert ccmdp.solve(Problem(mdp, maximize="sum(gain)", subject_to="entropic(loss, -0.5) <= 0")).value == 2


@pytest.mark.parametrize(
    "form",
    [
        ["sum(waste) <= {share} * sum(units)"],
        ["{share} * sum(units) - sum(waste) >= 0"],
        ["sum(waste - {share} * units) <= 0"],
        ["sum(waste) <= {share} * sum(units)", "sum(waste) >= {share} * sum(units)"],
        ["each(waste) <= {share} * each(units)"],
    ],
)
def test_every_ratio_that_holds_in_decimals_holds(form):
    for tenths in range(1, 10):
        for units in (3, 7, 11):
            share = Fraction(tenths, 10)
            mdp = one_state(14, waste=[float(share * units), 0, 1], units=[units, 0, 0], profit=[10, 0, 11])
            problem = Problem(
                mdp, maximize="sum(profit)", subject_to=[it.format(share=float(share)) for it in form]
            )
            solution = ccmdp.solve(problem)
            assert (solution.status, solution.value) == ("optimal", pytest.approx(140))
            assert ccmdp.evaluate(problem, always(0)).feasible
            assert not ccmdp.evaluate(problem, always(2)).feasible


def test_a_whole_number_keeps_its_last_digit_in_a_difference():
    mdp = one_state(1, late=[4e15 + 1], due=[4e15])
    assert ccmdp.evaluate(Problem(mdp, minimize="sum(late - due)"), always(0)).value == 1


def test_a_tiny_always_keeps_its_digits_in_an_objective():
    table = {
        "state": ["wait"] * 4 + ["got"],
        "action": ["poor", "poor", "good", "good", "close"],
        "next_state": ["got", "wait", "got", "wait", "end"],
        "probability": [0.99, 0.01, 0.995, 0.005, 1],
        "cost": [0, 0, 1, 1, 0],
    }
    mdp = ccmdp.read_table(table, horizon=8, start="wait", terminal=["end"])
    solution = ccmdp.solve(Problem(mdp, minimize="1e9 * always(state != 'got')", subject_to="sum(cost) <= 5"))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(1e9 * 0.005**8, rel=1e-9, abs=0))


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("verb", ["solve", "check"])
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (
            f"terminal.csv --terminal failed {FAILING} \"sum(state == 'failed' and t == 9) <= 0.05\"",
            "terminal",
        ),
        (f"last-epoch.csv {FAILING} \"sum(state == 'failed' and t == 10) <= 0.05\"", "write final("),
        (f'last-epoch.csv {FAILING} "sum(cost * (t == 10)) <= 1"', "write final("),
        (f"last-epoch.csv {FAILING} \"sum(state == 'failed' and t == 0) <= 0.05\"", "no policy can affect"),
        (f"last-epoch.csv {FAILING} \"ever(state == 'ok') >= 0.5\"", "no policy can affect"),
        (f"last-epoch.csv {FAILING} \"sum(state == 'failed' and t == 9) <= 0.99\"", None),
    ],
)
def test_a_constraint_that_says_nothing_gets_a_warning(verb, arguments, words, monkeypatch):
    monkeypatch.chdir(FOLDER)
    result = command(f"{verb} {arguments}")
    assert result.exit_code == 0
    assert words in result.stderr if words else "Warning" not in result.stderr
