"""The states, sizes and edge cases of the problem with memory."""

import math
import pickle
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import ccmdp
from ccmdp import Always, Entropic, Ever, ModelError, Policy, Problem, Product, Sum, with_memory

CASES = Path(__file__).parents[1] / "cases"


def model(*rows, columns=("v",), horizon, start=0, **options):
    names = ["state", "action", "next_state", "probability", *columns]
    table = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
    return ccmdp.read_table(table, horizon=horizon, start=start, **options)


def coin(heads, tails, horizon):
    return model((0, "toss", 0, 0.5, heads), (0, "toss", 0, 0.5, tails), horizon=horizon)


def machine(horizon=6, risk=0.1, chance=0.2):
    """Running earns 1 and may break the machine, which is then mended at once."""
    rows = [("up", "run", "up", 1 - chance, 1), ("up", "run", "down", chance, 1), ("up", "rest", "up", 1, 0)]
    mdp = model(*rows, ("down", "mend", "up", 1, 0), horizon=horizon, start="up")
    limits = {"safe": "ever(state == 'down') <= risk"}
    return Problem(mdp, maximize="sum(v)", subject_to=limits, parameters={"risk": risk})


def only_value(problem):
    return ccmdp.solve(with_memory(problem)).value


def test_states_say_whether_the_event_has_happened():
    states = with_memory(machine()).mdp.states
    assert states == (("up", False), ("up", True), ("down", True))
    assert str(states[0]) == "up | ever(state == 'down'): no"


def test_a_policy_with_memory_stops_caring_once_the_event_has_happened():
    problem = machine()
    markov, solution = ccmdp.solve(problem), ccmdp.solve(with_memory(problem))
    assert solution.status == "optimal"
    assert solution.value > markov.bound + 0.01
    assert solution.policy.probabilities(4, ("up", True)) == {"run": 1.0}
    assert ccmdp.evaluate(problem, solution.policy).value == pytest.approx(solution.value, rel=1e-14)


def test_hidden_bits_cost_nothing_with_memory():
    solution = ccmdp.solve(with_memory(ccmdp.read_problem(CASES / "hidden-bits.toml")))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(0, abs=1e-12))


def test_events_keep_a_steady_model_steady_and_leave_only_sums():
    problem = ccmdp.read_problem(CASES / "epidemic.toml")
    limits = [Ever("state > 4") <= 0.1, Always("action != 'lockdown'") >= 0.5, Ever("state>4") >= 0]
    remembering = with_memory(Problem(problem.mdp, minimize=Sum("cost"), subject_to=limits))
    assert len(remembering.mdp.indexed.stages) == 1
    assert all(table.additive for table in remembering.indexed.tables)
    assert {len(state) for state in remembering.mdp.states} == {3}
    assert len(remembering.mdp.states) <= 4 * len(problem.mdp.states)


def test_a_problem_with_nothing_to_remember_is_returned_as_it_is():
    plain, remembering = Problem(coin(1, 2, 3), minimize=Sum("v") + Entropic("v", 0)), with_memory(machine())
    assert with_memory(plain) is plain
    assert with_memory(remembering) is remembering


def test_products_that_are_equal_but_for_rounding_are_one_state():
    states = with_memory(Problem(coin(1.1, 1 / 1.1, 200), minimize=Product("v"))).mdp.states
    assert len(states) == 401
    assert (0, 1.21) in states


def test_products_that_barely_differ_stay_apart_and_keep_distinct_labels():
    states = with_memory(Problem(coin(1, 1 + 3e-12, 5), minimize=Product("v"))).mdp.states
    assert len(set(states)) == len(set(map(str, states))) == 6


@pytest.mark.parametrize("theta", [1e-12, 1e-3, -2.0, 400.0])
def test_an_entropic_value_keeps_its_units(theta):
    each = 1 + math.log1p(math.expm1(-theta) / 2) / theta
    assert only_value(Problem(coin(0, 1, 8), minimize=Entropic("v", theta))) == pytest.approx(
        8 * each, rel=1e-9
    )


def gamble(theta, horizon=6):
    """Paying 6 is sure, and the gamble costs 0 or 10. Its mean is lower, but it is rationed."""
    rows = [(0, "gamble", 0, 0.5, 0), (0, "gamble", 0, 0.5, 10), (0, "pay", 0, 1, 6)]
    return model(*rows, horizon=horizon), Entropic("v", theta), Sum("action == 'gamble'")


@pytest.mark.parametrize("theta", [1e-9, -0.05, 0.4, -2.0])
@pytest.mark.parametrize("limited", [False, True])
def test_entropic_criteria_are_solved_exactly_and_priced_in_their_own_units(theta, limited):
    mdp, risk, gambles = gamble(theta)
    dear = theta > 0.1  # the gamble is worse than paying, so something has to ask for it
    if limited:
        middle = 3 + 36 if dear else 36 - 3
        problem = Problem(mdp, minimize=-gambles if dear else gambles, subject_to={"cap": risk <= middle})
    else:
        problem = Problem(
            mdp, maximize=7 - 2 * risk, subject_to={"cap": gambles >= 2.3 if dear else gambles <= 2.3}
        )
    solution, limit = ccmdp.solve(with_memory(problem)), problem.subject_to["cap"].limit
    assert solution.gap < 1e-6
    assert solution.trace[-2].bound == pytest.approx(solution.value, rel=1e-6)
    slope = (only_value(problem.with_values(cap=limit + 1e-4)) - solution.value) / 1e-4
    assert solution.constraints["cap"].shadow_price == pytest.approx(slope, rel=1e-2, abs=1e-9)


@pytest.mark.parametrize("horizon", [3, 4])
def test_negative_factors_keep_their_sign(horizon):
    assert only_value(Problem(coin(-1, -4, horizon), minimize=Product("v"))) == pytest.approx(
        (-2.5) ** horizon
    )


def test_a_product_may_leave_the_range_of_a_double_on_its_way():
    remembering = with_memory(Problem(coin(0, 1, 2), minimize=Product("exp(v + (900 if t == 0 else -900))")))
    assert ccmdp.solve(remembering).value == pytest.approx(((1 + math.e) / 2) ** 2, rel=1e-11)
    assert max(state[1] for state in remembering.mdp.states) > Decimal("1e390")


def test_a_product_that_ends_beyond_a_double_points_to_entropic():
    with pytest.raises(ModelError, match=r"exp\(1000\).*entropic"):
        with_memory(Problem(coin(0, 500, 2), minimize=Product("exp(v)")))


def test_a_tiny_chance_limit_holds_to_six_digits():
    solution = ccmdp.solve(with_memory(machine(horizon=20, risk=1e-8, chance=3e-9)))
    assert solution.constraints["safe"].value == pytest.approx(1e-8, rel=1e-6)
    assert solution.value == pytest.approx(10 / 3, rel=1e-6)


def test_an_event_that_comes_in_a_terminal_state_counts():
    mdp = model((0, "go", 0, 0.5, 0), (0, "go", 1, 0.5, 0), horizon=5, terminal=[1])
    assert only_value(Problem(mdp, minimize=Ever("state == 1 and t == 3"))) == pytest.approx(1 - 0.5**3)


def test_arrays_and_functions_are_remembered_apart():
    mdp = coin(0, 1, 3)
    goal = Ever(lambda o: o.v == 1) + 10 * Ever(lambda o: o.v + o.t == 0) + 100 * Product(np.array([0.5]))
    assert only_value(Problem(mdp, minimize=goal)) == pytest.approx(7 / 8 + 10 / 2 + 100 / 8)


def test_growth_past_the_limit_is_solved_without_listing_it():
    factors = np.random.default_rng(0).uniform(0.5, 1, 4000)
    mdp = model(*[(0, "go", 0, 1 / 4000, v) for v in factors], horizon=5)
    mean = factors.mean()
    for goal, value in ((Sum("v") + Product("v"), 5 * mean + mean**5), (Product("v"), mean**5)):
        solution = ccmdp.solve(with_memory(Problem(mdp, minimize=goal)))
        assert (solution.status, solution.value) == ("optimal", pytest.approx(value, rel=1e-12))


def test_other_values_build_the_memory_again():
    changed = with_memory(machine()).with_values(risk=0.3, horizon=9)
    assert ccmdp.solve(changed).value == pytest.approx(only_value(machine(horizon=9, risk=0.3)))


def test_problems_and_solutions_survive_pickling():
    problem = with_memory(machine())
    solution = ccmdp.solve(problem)
    labels = problem.mdp.states
    problem, solution = pickle.loads(pickle.dumps((problem, solution)))
    assert list(map(str, problem.mdp.states)) == list(map(str, labels))
    assert ccmdp.evaluate(problem, solution.policy).value == solution.value


@pytest.mark.parametrize("name", ["hidden-bits", "repeated-outcomes", "spread"])
def test_a_saved_policy_has_the_same_value_with_or_without_with_memory(name, tmp_path):
    problem = ccmdp.read_problem(CASES / f"{name}.toml").with_values(horizon=2)
    solution = ccmdp.solve(with_memory(problem))
    solution.policy.save(tmp_path / "policy.csv")
    policy = Policy.load(tmp_path / "policy.csv")
    assert ccmdp.evaluate(problem, policy).value == solution.value
    assert ccmdp.evaluate(with_memory(problem), policy).value == solution.value


@pytest.mark.parametrize("down", [-1, "=broken, badly", "007", "a | b: c"])
def test_odd_labels_come_back_from_a_file_and_from_a_frame(down, tmp_path):
    up = 0 if down == -1 else "up"
    rows = [
        (up, "run", up, 0.8, 1),
        (up, "run", down, 0.2, 1),
        (up, "rest", up, 1, 0),
        (down, "mend", up, 1, 0),
    ]
    mdp = model(*rows, horizon=6, start=up)
    problem = Problem(mdp, maximize=Sum("v"), subject_to=Ever(f"state == {down!r}") <= 0.1)
    solution = ccmdp.solve(with_memory(problem))
    solution.policy.save(tmp_path / "policy.csv")
    for source in (tmp_path / "policy.csv", solution.policy.to_frame()):
        assert ccmdp.evaluate(problem, Policy.load(source)).value == solution.value


def test_a_saved_policy_fits_where_every_path_ends_early(tmp_path):
    mdp = model((0, "go", 1, 1, 3), horizon=4, terminal=[1])
    problem = Problem(mdp, minimize=Product("v + t"))
    ccmdp.solve(with_memory(problem)).policy.save(tmp_path / "policy.csv")
    assert ccmdp.evaluate(problem, Policy.load(tmp_path / "policy.csv")).value == pytest.approx(3)


def test_a_markov_policy_can_be_evaluated_on_the_problem_with_memory():
    policy = Policy.load({"state": ["up", "down"], "action": ["run", "mend"]})
    assert ccmdp.evaluate(with_memory(machine(horizon=2)), policy).value == pytest.approx(1.8)


def test_a_hand_written_policy_may_list_states_that_cannot_occur():
    states = [f"{x} | ever(state == 'down'): {word}" for x in ("up", "down") for word in ("no", "yes")]
    policy = Policy.load({"state": states, "action": ["run", "rest", "mend", "mend"]})
    assert ccmdp.evaluate(machine(horizon=4), policy).value == pytest.approx(1 + 0.8 + 0.8**2 + 0.8**3)


def test_a_policy_that_remembers_what_the_model_lacks_is_refused():
    policy = Policy.load({"state": ["up | ever(heat > 3): no"], "action": ["run"]})
    with pytest.raises(ModelError, match=r"remembers ever\(heat > 3\).*no column or parameter 'heat'"):
        ccmdp.evaluate(machine(), policy)


def test_a_state_that_only_looks_like_a_memory_is_a_state():
    label = "a | ever(b): no"
    problem = Problem(model((label, "go", label, 1, 2), horizon=3, start=label), minimize=Sum("v"))
    assert ccmdp.evaluate(problem, Policy.load({"state": [label], "action": ["go"]})).value == 6
