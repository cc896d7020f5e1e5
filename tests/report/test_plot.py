"""The figures show the right numbers, and stay readable on awkward models."""

import io
import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb

import ccmdp
from ccmdp import ModelError, Policy, Problem, plot

PUMP = Path(__file__).parents[2] / "examples" / "pump.toml"


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def pump():
    return ccmdp.read_problem(PUMP).with_values(horizon=10, risk=0.03)


def ladder(states, horizon, name=lambda x: x, actions=("stay", "climb")):
    """Each state may stay or climb, and a policy that climbs with a chance of 0.25."""
    rows = [(x, a, min(x + (a != actions[0]), states - 1)) for x in range(states) for a in actions]
    table = {"state": [name(x) for x, _, _ in rows], "next_state": [name(y) for _, _, y in rows]}
    table |= {"action": [a for _, a, _ in rows], "height": [y for _, _, y in rows]}
    mdp = ccmdp.read_table({**table, "probability": [1] * len(rows)}, horizon=horizon, start=name(0))
    chances = [0.75, *[0.25 / (len(actions) - 1)] * (len(actions) - 1)] * states
    policy = Policy.load({"state": table["state"], "action": table["action"], "probability": chances})
    return Problem(mdp, maximize="sum(height)", subject_to={"low": "ever(height >= 1) <= 0.9"}), policy


def legend(figure):
    box = figure.axes[0].get_legend()
    return {text.get_text(): handle for text, handle in zip(box.get_texts(), box.legend_handles, strict=True)}


def test_the_policy_map_splits_randomized_cells_and_fades_unreached_ones():
    figure = plot.policy(*ladder(3, 2))
    cells = figure.axes[0].images[0].get_array().reshape(3, -1, 2, 3)
    stay, climb = (to_rgb(legend(figure)[action].get_facecolor()) for action in ("stay", "climb"))
    assert np.isclose(cells[0, :, 0], stay).all(axis=1).mean() == 0.75
    assert np.isclose(cells[1, :, 1], climb).all(axis=1).mean() == 0.25
    assert cells[1:, :, 0].min() >= 0.79
    assert cells[2, :, 1].min() >= 0.79
    assert sorted(map(tuple, figure.axes[0].lines[0].get_xydata())) == [(0, 0), (1, 0), (1, 1)]


def test_the_distribution_and_the_risk_follow_their_closed_forms():
    problem, policy = ladder(2, 6)
    still = 0.75 ** np.arange(7)
    np.testing.assert_allclose(plot.distribution(problem, policy).axes[0].lines[0].get_ydata(), still)
    curve, limit = plot.risk(problem, policy).axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), 1 - still, atol=1e-15)
    assert list(limit.get_ydata()) == [0.9, 0.9]


def test_the_actions_stack_up_to_their_chances():
    stay, climb = (patch.get_data() for patch in plot.actions(*ladder(3, 4)).axes[0].patches)
    np.testing.assert_allclose([stay.values, climb.baseline, climb.values], [[0.75] * 4, [0.75] * 4, [1] * 4])


def test_a_large_distribution_keeps_its_mass():
    image = plot.distribution(*ladder(1001, 300)).axes[0].images[0].get_array()
    np.testing.assert_allclose(image.sum(axis=0), 1, atol=1e-4)


@pytest.mark.parametrize("draw", [plot.policy, plot.distribution, plot.actions])
@pytest.mark.parametrize(
    "model",
    [
        (1, 1),
        (30, 4, lambda x: f"_ward ${x}\\frac{{$ with a very long name, number {x}"),
        (2000, 1000),
        (12, 5, str, [f"_treatment number ${k}$" for k in range(20)]),
        (12, 5, str, range(20)),
    ],
)
def test_labels_stay_apart_and_inside_the_figure(draw, model):
    figure = draw(*ladder(*model))
    figure.savefig(io.BytesIO(), format="png")
    ax = figure.axes[0]
    assert ax.get_position().width > 0.5
    assert ax.get_position().height > 0.35
    texts = [ax.xaxis.label, ax.yaxis.label, *(ax.get_legend().get_texts() if ax.get_legend() else [])]
    low, high = ax.get_ylim()
    texts += [tick for tick in ax.get_yticklabels() if low <= tick.get_position()[1] <= high]
    boxes = [text.get_window_extent() for text in texts]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_states_can_be_picked_and_ordered(pump):
    solution = ccmdp.solve(pump)
    ticks = plot.policy(pump, solution, states=["worn", "new"]).axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["worn", "new"]
    with pytest.raises(ModelError, match="Did you mean 'worn'"):
        plot.distribution(pump, solution, states=["wron"])


def test_a_policy_with_memory_is_drawn_in_the_users_states(pump):
    solution = ccmdp.solve(ccmdp.with_memory(pump))
    ticks = plot.policy(pump, solution, states=["worn"]).axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["worn (no)", "worn (yes)"]
    assert list(legend(plot.distribution(pump, solution))) == list(pump.mdp.states)
    risk = plot.risk(pump, solution).axes[0].lines[0].get_ydata()
    assert 0 < risk[5] < risk[-1] == pytest.approx(0.03)


def test_an_entropic_total_builds_up_alike_with_and_without_memory(pump):
    problem = Problem(pump.with_values(horizon=4).mdp, minimize="entropic(cost, 0.01)")
    solutions = ccmdp.solve(problem), ccmdp.solve(ccmdp.with_memory(problem))
    np.testing.assert_allclose(*(plot.risk(problem, one).axes[0].lines[0].get_ydata() for one in solutions))


def test_each_limit_gets_a_panel():
    problem, policy = ladder(3, 4)
    problem = Problem(
        problem.mdp, maximize="sum(height)", subject_to=["sum(height) <= 2", "final(state) >= 1"]
    )
    assert [ax.get_ylabel() for ax in plot.risk(problem, policy).axes] == ["limit_1 so far", "limit_2 so far"]
    with pytest.raises(ModelError, match="Pass `limit`"):
        plot.risk(problem, policy, ax=plt.subplots()[1])


def test_convergence_ends_at_the_value_and_the_bound(pump):
    solution = ccmdp.solve(pump)
    value, bound = plot.convergence(solution).axes[0].lines
    assert (value.get_ydata()[-1], bound.get_ydata()[-1]) == (solution.value, solution.bound)


def test_the_trade_off_sorts_its_points_and_marks_the_infeasible(pump):
    sweep = ccmdp.sweep(pump, {"risk": [0.5, 0.0001, 0.02], "horizon": [5, 8]})
    figure = plot.trade_off(sweep)
    assert {"horizon = 5", "horizon = 8", "infeasible"} <= set(legend(figure))
    frame = sweep.to_frame().query("horizon == 8").sort_values("risk")
    np.testing.assert_array_equal(figure.axes[0].lines[2].get_xydata(), frame[["risk", "value"]])
    assert list(figure.axes[0].lines[3].get_xdata()) == [0.0001]
    reached = plot.trade_off(sweep, "breakdown.value").axes[0].lines[1]
    np.testing.assert_array_equal(reached.get_xdata(), frame["breakdown.value"])
    with pytest.raises(ModelError, match="Did you mean 'horizon'"):
        plot.trade_off(sweep, "horizn")
