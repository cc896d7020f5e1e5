"""Sweeps of a constraint at each epoch."""

import warnings

import pytest
from periods import Periods

import ccmdp
from ccmdp.report.canvas import bare_axes

MODEL = Periods(2)


def problem(constraint="each(cost) <= share * funds", share=2):
    return ccmdp.Problem(
        MODEL.mdp, maximize="sum(gain)", subject_to={"cap": constraint}, parameters={"share": share}
    )


@pytest.mark.parametrize(("name", "unit"), [("share", MODEL.funds[:4]), ("cap", [1, 1, 1, 1])])
def test_a_limit_varies_by_its_parameter_or_by_the_name_of_its_constraint(name, unit):
    values = [0.1, 1, 1.5, 4, 5]
    result = ccmdp.sweep(problem(), {name: values})
    expected = [MODEL.optimum("each(cost)", [value * it for it in unit]) for value in values]
    assert expected[0] is None and len(set(expected)) > 2
    assert [point.solution.value for point in result.points] == [it and pytest.approx(it) for it in expected]
    frame, last = result.to_frame(), result.points[-1].solution.constraints["cap"]
    columns = frame[["cap.value", "cap.time", "cap.limit"]]
    assert columns.iloc[0].isna().all()
    assert columns.iloc[-1].tolist() == [last.value, last.time, last.limit]
    line = ccmdp.plot.trade_off(result, ax=bare_axes()).axes[0].lines[0]
    assert line.get_ydata()[-1] == pytest.approx(expected[-1])


def test_a_folder_gives_every_epoch_back_and_notices_a_change_inside_the_limit(tmp_path):
    vary = {"share": [0.1, 2]}
    first = ccmdp.sweep(problem(), vary, output=tmp_path)
    with warnings.catch_warnings(action="error", category=UserWarning):
        second = ccmdp.sweep(problem(), vary, output=tmp_path)
    assert first.points[0].solution.conflict["cap"].times
    for old, new in zip(first.points, second.points, strict=True):
        for field in ("seconds", "constraints", "conflict"):
            assert getattr(new.solution, field) == getattr(old.solution, field)

    ccmdp.sweep(problem(), {"horizon": [4]}, output=tmp_path)
    with pytest.warns(UserWarning, match="solved again"):
        (point,) = ccmdp.sweep(problem(share=5), {"horizon": [4]}, output=tmp_path).points
    assert point.solution.value == pytest.approx(MODEL.optimum("each(cost)", 5 * MODEL.funds[:4]))
