"""States on a grid are drawn in its plane, and listed by rectangles that say what the policy does."""

import re

import numpy as np
import pytest

import ccmdp
from ccmdp.report.amounts import figure, in_unit
from ccmdp.report.canvas import bare_axes
from ccmdp.report.ranges import policy_ranges

WIDTH, HEIGHT = 9, 6
CELLS = [(x, y) for y in range(HEIGHT) for x in range(WIDTH)]


@pytest.fixture(scope="module")
def problem():
    rows = [(k, action, k, 1) for k in range(len(CELLS)) for action in ("a", "b")]
    table = dict(zip(("state", "action", "next_state", "probability"), zip(*rows, strict=True), strict=True))
    states = {"state": range(len(CELLS)), "x": [10 * x for x, _ in CELLS], "y": [y for _, y in CELLS]}
    start = dict.fromkeys(range(len(CELLS)), 1 / len(CELLS))
    return ccmdp.Problem(ccmdp.read_table(table, horizon=2, start=start, states=states), minimize="sum(t)")


@pytest.mark.parametrize("seed", range(5))
def test_the_rectangles_hold_just_the_states_of_their_rule(problem, seed):
    actions = np.random.default_rng(seed).choice(["a", "b"], len(CELLS), p=[0.8, 0.2])
    policy = ccmdp.Policy.load({"state": range(len(CELLS)), "action": actions.tolist()})
    (period,) = policy_ranges(policy, problem.mdp.indexed, most_runs=200)
    for one in period.ranges:
        boxes = re.findall(r"x (\d+)(?:–(\d+))?, y (\d+)(?:–(\d+))?", one.states)
        spans = [(int(a), int(b or a), int(c), int(d or c)) for a, b, c, d in boxes]
        inside = [any(a <= 10 * x <= b and c <= y <= d for a, b, c, d in spans) for x, y in CELLS]
        assert inside == (actions == one.rule).tolist()


def test_the_figures_lie_in_the_plane(problem):
    rule = "'b' if state.x >= 60 and state.y < 2 else 'a'"
    ax = ccmdp.plot.policy(problem, rule, ax=bare_axes()).axes[0]
    image = np.asarray(ax.images[0].get_array())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
    assert (image != image[0, 0]).any(axis=2).ravel().tolist() == [x >= 6 and y < 2 for x, y in CELLS]
    visits = ccmdp.plot.distribution(problem, rule, ax=bare_axes()).axes[0].images[0].get_array()
    assert np.asarray(visits) == pytest.approx(np.full((HEIGHT, WIDTH), 3 / len(CELLS)))
    assert ccmdp.plot.policy(problem, rule, states=[0, 1], ax=bare_axes()).axes[0].get_xlabel() == "time"


def test_amounts_are_written_out():
    assert [figure(it, 5) for it in (109_580.3, -0.0, 1e-7, 0.00012345)] == [
        "109,580",
        "0",
        "1e-07",
        "0.00012345",
    ]
    assert [in_unit(-1200, unit) for unit in ("£", "$m", "EUR", "")] == [
        "-£1,200",
        "-$1,200m",
        "-1,200 EUR",
        "-1,200",
    ]
