"""Models written as functions."""

import enum
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest
from inspection import attribute, outcomes, refusal

from ccmdp import Ever, Final, Problem, Sum, from_function, solve


def build(function, **options):
    return from_function(function, **{"actions": ["go"], "start": 0, "horizon": 3, **options})


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a: [(0.25, 0), (0.75, 1), (0, 99)],
        lambda x, a: ((Fraction(1, 4), np.int64(0), {}), [np.float32(0.75), 1]),
        lambda x, a: {0: 0.25, 1: 0.75},
        lambda x, a, p=0.25: ({"probability": q, "next_state": y} for y, q in enumerate((p, 1 - p))),
    ],
)
def test_every_way_to_give_outcomes(function):
    assert outcomes(build(function)) == [(x, "go", y, p) for x in (0, 1) for y, p in ((0, 0.25), (1, 0.75))]


def test_columns_hold_numbers_or_text_and_repeated_outcomes_stay_apart():
    mdp = build(lambda x, a: [(0.5, 0, {"cost": 1}), (0.5, 0, {"cost": 9, "why": "storm", "bad": True})])
    assert outcomes(mdp) == [(0, "go", 0, 0.5, 1, None, None), (0, "go", 0, 0.5, 9, "storm", 1)]


def test_an_unbounded_walk_is_explored_as_far_as_the_horizon():
    mdp = build(lambda x, a: [(0.5, x - 1), (0.5, x + 1)], horizon=6)
    assert (mdp.states, mdp.terminal) == (tuple(range(-6, 7)), ())
    problem = Problem(mdp, minimize=Final("state ** 2"))
    assert solve(problem).value == pytest.approx(6)
    assert "state -6 can be reached at time 6" in refusal(problem.with_values, horizon=7)


@pytest.mark.parametrize(
    "function", [lambda x, a, t=0: [(1, x + a, {"c": t})], lambda x, a, when: [(1, x + a, {"c": when})]]
)
def test_outcomes_and_actions_that_depend_on_time(function):
    mdp = build(function, actions=lambda x, *, t: range(t + 1), horizon=2)
    assert [outcomes(mdp, t) for t in (0, 1)] == [[(0, 0, 0, 1, 0)], [(0, 0, 0, 1, 1), (0, 1, 1, 1, 1)]]


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(
    "options", [{"terminal": [2]}, {"terminal": lambda x: x > 1}, {"actions": lambda x: ["go"] * (x < 2)}]
)
def test_every_way_to_end(options, timed):
    step = lambda x, a: [(1, x + 1, {"cost": 1})]  # noqa: E731
    mdp = build((lambda x, a, t: step(x, a)) if timed else step, horizon=5, **options)
    assert mdp.terminal == (2,)
    assert solve(Problem(mdp, minimize=Sum("cost"))).value == 2


def test_any_hashable_is_a_state_and_its_fields_are_attributes():
    class Shop(NamedTuple):
        stock: int

    @dataclass(frozen=True)
    class Closed:
        stock: int
        why: str

    class Order(enum.Enum):
        NONE = 0

    end = Closed(0, "empty")
    mdp = build(
        lambda x, a: [(0.5, x), (0.5, Shop(x.stock - 1) if x.stock > 1 else end)],
        actions=Order,
        start={Shop(2): 1},
        terminal=[end],
        attributes=lambda x: {"open": x != end},
    )
    assert attribute(mdp, "stock") == {Shop(2): 2, Shop(1): 1, end: 0}
    assert attribute(mdp, "why") == {Shop(2): None, Shop(1): None, end: "empty"}
    solution = solve(Problem(mdp, minimize=Ever("not state.open")))
    assert solution.value == pytest.approx(0.5)
    assert solution.policy.sample(0, Shop(2)) is Order.NONE


def test_a_tuple_may_be_the_start_or_the_terminal_state():
    mdp = build(lambda x, a: [(1, (x[0] + 1, 0))], start=(0, 0), terminal=(1, 0))
    assert (mdp.states, mdp.terminal) == (((0, 0), (1, 0)), ((1, 0),))


@pytest.mark.parametrize(
    ("function", "options", "words"),
    [
        (
            lambda x, a: [(0.5, 2 * x + 1), (0.5, 2 * x + 2)],
            {"horizon": 99, "max_states": 50},
            "more than 50 states",
        ),
        (lambda x, a: [(0.9, 0)], {}, "state 0, action 'go': the probabilities sum to 0.9"),
        (lambda x, a: [("up", 1.0)], {}, "state 0, action 'go': ('up', 1.0) is not an outcome"),
        (lambda x, a: [(1.0, 0, 5.0)], {}, "{column: value}"),
        (lambda x, a: [(1, [0, 1])], {}, "Use a tuple"),
        (lambda x, a: None, {}, "must give a list"),
        (lambda x, a: [], {}, "no outcome that can happen"),
        (lambda x: [(1, 0)], {}, "must take (state, action)"),
        (lambda t, x, a: [(1, 0)], {}, "must take t last"),
        (lambda x, a: [(1, 0, {"t": 1})], {}, "needs a name other than"),
        (lambda x, a: [(1, 0)], {"actions": 2}, "a list of actions"),
        (lambda x, a: [(1, 0)], {"actions": []}, "no transitions"),
        (lambda x, a: [(1, 0)], {"actions": lambda x, t: ["go"] * (t == 0)}, "has no actions then"),
    ],
)
def test_bad_functions(function, options, words):
    assert words in refusal(build, function, **options)


def test_an_error_of_the_function_says_where_it_arose():
    with pytest.raises(ZeroDivisionError) as error:
        build(lambda x, a: [(1, x + 1, {"cost": 1 / (1 - x)})])
    assert "state 1 and action 'go'" in error.value.__notes__[0]
