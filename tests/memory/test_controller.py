"""Running a policy step by step."""

from pathlib import Path

import pytest

import ccmdp
from ccmdp import Controller, ModelError, Policy, Problem, with_memory

CASES = Path(__file__).parents[1] / "cases"


def walk(start="left"):
    table = {
        "state": ["left", "left", "left", "right"],
        "action": ["stay", "cross", "cross", "back"],
        "next_state": ["left", "right", "gone", "left"],
        "probability": [1, 0.5, 0.5, 1],
    }
    return Problem(ccmdp.read_table(table, horizon=3, start=start, terminal=["gone"]), minimize="sum(1)")


def rules(cross=1.0):
    states, actions = ["left", "left", "right"], ["cross", "stay", "back"]
    return Policy.load({"state": states, "action": actions, "probability": [cross, 1 - cross, 1]})


@pytest.fixture(scope="module")
def bits():
    problem = ccmdp.read_problem(CASES / "hidden-bits.toml")
    return problem, ccmdp.solve(with_memory(problem)).policy


def test_the_memory_follows_the_outcome_that_the_columns_name(bits):
    controller = Controller(*bits)
    assert controller.act() == "go"
    controller.observe(1, f=1)
    assert (controller.t, controller.state) == (1, 1)
    assert controller.memory == {"prod(f)": 1, "prod(g)": 0}
    assert controller.act() == "a"


def test_outcomes_that_leave_different_memories_must_be_told_apart(bits):
    controller = Controller(*bits)
    controller.act()
    with pytest.raises(ModelError, match=r"several outcomes lead to 1.*f, g"):
        controller.observe(1)
    with pytest.raises(ModelError, match=r"has f = 0\.5"):
        controller.observe(1, f=0.5)
    with pytest.raises(ModelError, match="no column 'h'"):
        controller.observe(1, h=1)
    assert controller.t == 0


def test_an_episode_ends_at_the_horizon_or_in_a_terminal_state():
    controller = Controller(walk(), rules())
    for state in ("right", "left", "right"):
        assert not controller.done
        controller.act()
        controller.observe(state)
    assert controller.done
    controller.reset()
    controller.act()
    controller.observe("gone")
    assert (controller.done, controller.probabilities(), controller.memory) == (True, {}, {})
    with pytest.raises(ModelError, match="ended at time 1"):
        controller.act()


def test_a_step_that_the_model_lacks_is_refused():
    controller = Controller(walk(), rules())
    with pytest.raises(ModelError, match=r"Call act\(\) first"):
        controller.observe("right")
    controller.act()
    with pytest.raises(ModelError, match=r"cannot go to state 'left'.*'right', 'gone'"):
        controller.observe("left")


def test_one_of_several_starts_must_be_named():
    controller = Controller(walk({"left": 0.5, "right": 0.5}), rules())
    with pytest.raises(ModelError, match="several start states"):
        controller.act()
    with pytest.raises(ModelError, match="'gone' is not a start state"):
        controller.reset("gone")
    controller.reset("right")
    assert controller.act() == "back"


def test_draws_follow_the_rule_and_the_seed_and_hold_within_an_epoch():
    def draws(seed):
        controller = Controller(walk(), rules(cross=0.25), seed=seed)
        for _ in range(1000):
            controller.reset()
            action = controller.act()
            assert controller.act() == action
            yield action

    assert list(draws(1)) == list(draws(1))
    assert list(draws(1)).count("cross") == pytest.approx(250, abs=50)
