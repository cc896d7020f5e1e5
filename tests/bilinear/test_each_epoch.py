"""The paper's constructions and methods, with a constraint at each epoch."""

import highspy
import numpy as np
import pytest
from periods import FORMULAS, Periods

import ccmdp
from ccmdp import bilinear

WITH_PRODUCT = "sum(gain) + 5 * prod(exp(-0.1 * cost))"


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_exported_program_is_the_occupancy_lp(formula, tmp_path):
    model = Periods(1)
    bilinear.export(model.problem(formula, all="sum(cost) <= 99"), tmp_path / "each.lp")
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(tmp_path / "each.lp")) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(model.optimum(formula), rel=1e-7)
    names = [name for name in highs.getLp().row_names_ if name.startswith("limit")]
    assert names == [*(f"limit_0_t{t}" for t in range(len(model.limits(formula)))), "limit_1"]


@pytest.mark.parametrize("form", ["printed", "corrected", "compact"])
@pytest.mark.parametrize("formula", FORMULAS)
def test_each_row_of_the_program_is_its_own_epoch(formula, form):
    model = Periods(2)
    values = model.values(formula)
    for t in range(len(values)):
        limits = values + np.where(np.arange(len(values)) == t, -1e-6, 1e-6)
        program = bilinear.program(model.problem(formula, WITH_PRODUCT).with_values(cap=limits), form)
        broken = program.linear.violations(program.occupancy(model.policy))[program.linear.blocks["limit"]]
        assert np.flatnonzero(broken).tolist() == [t]


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_augmented_model_keeps_every_epoch(formula):
    model = Periods(3)
    augmented = bilinear.augment(model.problem(formula, WITH_PRODUCT).with_values(cap="funds"))
    epochs = ccmdp.evaluate(augmented.problem, augmented.lift(model.policy)).constraints["cap"].by_time
    assert len(augmented.products) == 1
    assert [epoch.value for epoch in epochs] == pytest.approx(model.values(formula), abs=1e-12)
    assert [epoch.limit for epoch in epochs] == model.funds[: len(epochs)].tolist()


@pytest.mark.parametrize("formula", FORMULAS)
def test_restarts_come_near_the_optimum(formula):
    model = Periods(4)
    solution = ccmdp.solve(model.problem(formula), method=ccmdp.Restarts(iterations=30))
    assert solution.value == pytest.approx(model.optimum(formula), rel=1e-2)
    assert solution.value <= model.optimum(formula) + 1e-7


@pytest.mark.parametrize("formula", [FORMULAS[0], FORMULAS[-1]])
def test_scip_bounds_the_optimum_and_names_the_epochs_of_a_conflict(formula):
    pytest.importorskip("pyscipopt")
    model = Periods(4, horizon=3)
    solution = ccmdp.solve(model.problem(formula), method="scip", gap=1e-3)
    assert solution.status == "optimal"
    assert solution.value - 1e-7 <= model.optimum(formula) <= solution.bound + 1e-7
    impossible = model.problem(formula).with_values(cap="-1 if t == 1 else 99")
    assert ccmdp.solve(impossible, method="scip").conflict["cap"].times == ((1, 1),)
