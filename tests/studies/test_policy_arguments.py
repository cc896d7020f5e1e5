"""Whatever takes a policy takes a solution in its place, and refuses anything else in the same words."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import ccmdp
from ccmdp import ModelError, bilinear, plot
from ccmdp.report.canvas import bare_axes


def pixels(draw):
    def drawn(problem, policy):
        canvas = FigureCanvasAgg(draw(problem, policy, ax=bare_axes((4, 3))))
        canvas.draw()
        return np.array(canvas.buffer_rgba())

    return drawn


USES = {
    "evaluate": lambda problem, policy: ccmdp.evaluate(problem, policy).value,
    "simulate": lambda problem, policy: ccmdp.simulate(problem, policy, episodes=500).objective.value,
    "controller": lambda problem, policy: ccmdp.Controller(problem, policy).probabilities(),
    "lift": lambda problem, policy: bilinear.augment(problem).lift(policy).to_frame().to_dict(),
    "occupancy": lambda problem, policy: bilinear.program(problem).occupancy(policy),
    **{name: pixels(getattr(plot, name)) for name in ("policy", "actions", "distribution", "risk")},
}


@pytest.fixture(scope="module")
def problem():
    return ccmdp.examples.queue().with_values(horizon=4, budget=5)


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_a_solution_stands_for_its_policy(problem, use):
    solution = ccmdp.solve(problem)
    np.testing.assert_equal(use(problem, solution), use(problem, solution.policy))
    with pytest.raises(ModelError, match="no policy: the solution's status is 'infeasible'"):
        use(problem, ccmdp.solve(problem.with_values(budget=-1)))
    with pytest.raises(ModelError, match="a function or a formula; it got a file's name"):
        use(problem, "policy.csv")


def test_a_warm_start_may_be_a_solution_and_may_have_no_policy(problem):
    def first_value(start):
        return ccmdp.solve(problem, method=ccmdp.Restarts(iterations=1), warm_start=start).value

    solution = ccmdp.solve(problem)
    assert first_value(solution) == first_value(solution.policy) == pytest.approx(solution.value)
    assert first_value(ccmdp.solve(problem.with_values(budget=-1))) == first_value(None) != solution.value
    with pytest.raises(ModelError, match="a function or a formula; it got a file's name"):
        first_value("policy.csv")
