"""The figure of a constraint at each epoch."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from periods import FORMULAS, Periods

import ccmdp
from ccmdp import plot
from ccmdp.report.canvas import bare_axes

MODEL = Periods(2)


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_figure_holds_each_epochs_value_and_limit(formula):
    (ax,) = plot.risk(MODEL.problem(formula), MODEL.policy, ax=bare_axes()).axes
    assert ax.lines[0].get_ydata() == pytest.approx(MODEL.values(formula))
    assert ax.patches[0].get_data().values == pytest.approx(MODEL.limits(formula))


def test_the_prices_beneath_are_the_slopes_of_the_optimum():
    problem, limits = MODEL.problem("each(cost)", total="sum(cost) <= 99"), MODEL.limits("each(cost)")
    solution, best = ccmdp.solve(problem), MODEL.optimum("each(cost)")
    slopes = [(MODEL.optimum("each(cost)", limits + step) - best) / 1e-5 for step in 1e-5 * np.eye(4)]
    plt.switch_backend("agg")
    figure = plot.risk(problem, solution)
    plt.close(figure)
    assert [ax.get_ylabel() for ax in figure.axes] == ["cap", "total so far", "shadow price"]
    assert max(slopes) > 0.1
    assert figure.axes[2].patches[0].get_data().values == pytest.approx(slopes, abs=1e-4)
    other = plot.risk(problem.with_values(cap=9), solution, "cap", ax=bare_axes())
    assert len(other.axes) == 1  # the prices belong to other limits
