"""Sweeps in this process: the grid, the starts, the table, and saving and resuming."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ccmdp
from ccmdp import ModelError, Policy, Problem
from ccmdp.cli import main
from ccmdp.studies import job

PUMP = Path(__file__).parents[2] / "examples" / "pump.toml"
RISKS = {"risk": [0.0001, 0.02, 0.04, 0.08, 0.5]}


@pytest.fixture
def solved(monkeypatch):
    """Each call that a sweep makes to `solve`: its problem, its start and its solution."""
    calls = []

    def recording(problem, **options):
        solution = ccmdp.solve(problem, **options)
        calls.append((problem, options["warm_start"], solution))
        return solution

    monkeypatch.setattr(job, "solve", recording)
    return calls


def test_each_point_is_the_answer_to_its_own_problem(pump):
    result = ccmdp.sweep(pump, {"breakdown": np.array([0.03, 0.06]), "horizon": range(6, 10, 3)})
    assert [tuple(p.parameters.values()) for p in result.points] == [
        (0.03, 6),
        (0.03, 9),
        (0.06, 6),
        (0.06, 9),
    ]
    for point in result.points:
        problem = pump.with_values(point.parameters)
        assert point.solution.value == pytest.approx(ccmdp.solve(problem).value, rel=2e-4)
        assert ccmdp.evaluate(problem, point.solution.policy).value == pytest.approx(point.solution.value)
    assert pickle.loads(pickle.dumps(result)).to_dict() == json.loads(json.dumps(result.to_dict()))


def test_each_point_starts_from_its_nearest_earlier_neighbour(pump, solved):
    ccmdp.sweep(pump, {"risk": [0.07, 0.01, 0.04, 0.02, 0.06, 0.03, 0.05]}, method="local")
    risk_of = {id(solution.policy): problem.parameters["risk"] for problem, _, solution in solved}
    starts = {problem.parameters["risk"]: risk_of.get(id(start)) for problem, start, _ in solved}
    assert starts == {0.04: None, 0.02: 0.04, 0.06: 0.04, 0.01: 0.02, 0.03: 0.02, 0.05: 0.06, 0.07: 0.06}


def test_infeasible_and_failed_points_are_rows(pump, tmp_path):
    result = ccmdp.sweep(pump, {"risk": [0.0001, 0.5], "horizon": [0, 5]}, output=tmp_path)
    frame = result.to_frame()
    assert list(frame["status"]) == ["failed", "infeasible", "failed", "optimal"]
    assert list(frame["value"].isna()) == [True, True, True, False]
    assert "horizon must be a whole number" in frame["error"][0]
    assert "breakdown" in result.points[1].solution.conflict
    assert "infeasible" in repr(result)
    saved = pd.read_csv(tmp_path / "sweep.csv")
    policy = Policy.load(tmp_path / saved["policy"][3])
    assert ccmdp.evaluate(pump.with_values(horizon=5), policy).value == pytest.approx(saved["value"][3])


def test_a_problem_with_memory_is_swept_with_memory(pump, tmp_path, answers):
    remembering = ccmdp.with_memory(pump)
    result = ccmdp.sweep(remembering, {"risk": [0.03, 0.05]}, output=tmp_path)
    alone = ccmdp.solve(ccmdp.with_memory(pump.with_values(risk=0.03)))
    assert result.points[0].solution.value == pytest.approx(alone.value)
    assert result.points[0].solution.policy.states == alone.policy.states
    assert answers(ccmdp.sweep(remembering, {"risk": [0.03, 0.05]}, output=tmp_path)) == answers(result)


def test_a_second_run_solves_only_what_is_missing_or_damaged(pump, tmp_path, solved, answers):
    first = ccmdp.sweep(pump, RISKS, output=tmp_path)
    assert {path.suffix for path in tmp_path.rglob("*.*")} == {".csv", ".json"}
    solved.clear()
    second = ccmdp.sweep(pump, RISKS, output=tmp_path)
    assert not solved
    assert answers(second) == answers(first)
    for old, new in zip(first.points, second.points, strict=True):
        assert vars(replace(old.solution, policy=None)) == vars(replace(new.solution, policy=None))

    (tmp_path / "points" / "risk=0.02.json").write_text('{"format": 1, "sta')
    (tmp_path / "points" / "risk=0.08.csv").write_text("state,action\ngood,run\n")
    assert answers(ccmdp.sweep(pump, RISKS, output=tmp_path)) == answers(first)
    assert sorted(problem.parameters["risk"] for problem, _, _ in solved) == [0.02, 0.08]


@pytest.mark.parametrize("change", ["probability", "cost", "start", "function", "limit", "seed", "memory"])
def test_nothing_is_resumed_once_the_problem_has_changed(change, tmp_path, solved):
    def run(changed):
        table = pd.read_csv(PUMP.with_suffix(".csv"), dtype={"cost": float})
        if changed in table:
            table.loc[:1, changed] = [0.6, 0.399]
        mdp = ccmdp.read_table(table, horizon=4, start="new" if changed == "start" else "good")
        price = 1 + (changed == "function")
        limit = f"ever(state == 'broken') <= risk * {1 + (changed == 'limit')}"
        goal = ccmdp.Sum(lambda o: price * o.cost)
        problem = Problem(mdp, minimize=goal, subject_to=limit, parameters={"risk": 1})
        problem = ccmdp.with_memory(problem) if changed == "memory" else problem
        ccmdp.sweep(problem, {"risk": [0.1, 0.2]}, seed=int(changed == "seed"), output=tmp_path)
        return len(solved)

    assert [run(None), run(None)] == [2, 2]
    with pytest.warns(UserWarning, match="another problem"):
        assert run(change) == 4


def test_ctrl_c_keeps_what_has_ended_and_the_rest_resumes(pump, tmp_path, monkeypatch, answers):
    whole = ccmdp.sweep(pump, RISKS)
    ended = []

    def stopping(problem, **options):
        return replace(ccmdp.solve(problem, **options), interrupted=len(ended) == 2)

    with monkeypatch.context() as patch:
        patch.setattr(job, "solve", stopping)
        part = ccmdp.sweep(pump, RISKS, output=tmp_path, progress=ended.append)
    assert part.interrupted
    assert [point.status for point in part.points].count("skipped") == 3
    assert len(list(tmp_path.glob("points/*.json"))) == 2
    assert answers(ccmdp.sweep(pump, RISKS, output=tmp_path)) == answers(whole)


def test_labels_and_awkward_names_stay_inside_the_folder(tmp_path):
    labels = ["../up", "A", "a", "=1+1"]
    table = {"state": labels, "action": ["go"] * 4, "next_state": labels, "probability": [1] * 4}
    mdp = ccmdp.read_table(table, horizon=2, start=dict(zip(labels, [0.1, 0.2, 0.3, 0.4], strict=True)))
    problem = Problem(mdp, minimize="final(state == value)", parameters={"value": "a"})
    frame = ccmdp.sweep(problem, {"value": labels}, output=tmp_path / "out").to_frame()
    assert list(frame["value.parameter"]) == labels
    assert list(frame["value"]) == pytest.approx([0.1, 0.2, 0.3, 0.4])
    assert len({path.name.lower() for path in tmp_path.glob("out/points/*.json")}) == 4
    assert "\n'=1+1," in (tmp_path / "out" / "sweep.csv").read_text()


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"rsik": [1]}, {}, "Did you mean 'risk'"),
        ({}, {}, "needs names and their values"),
        ({"risk": 0.1}, {}, "as a list"),
        ({"risk": []}, {}, "no values"),
        ({"risk": [0.1, 0.1]}, {}, "twice"),
        ({"risk": ["5%"]}, {}, "finite number"),
        ({"risk": range(1000), "horizon": range(1000)}, {}, "1,000,000 points"),
        (RISKS, {"jobs": 0}, "jobs must be"),
        (RISKS, {"gap": -1}, "gap"),
        (RISKS, {"method": "locale"}, "Did you mean 'local'"),
        (RISKS, {"executor": "cluster"}, "executor or a Dask client"),
        (RISKS, {"output": PUMP}, "cannot make the folder"),
    ],
)
def test_bad_input_is_refused_before_anything_is_solved(pump, solved, vary, options, message):
    with pytest.raises(ModelError, match=message):
        ccmdp.sweep(pump, vary, **options)
    assert not solved


def test_the_command_prints_saves_and_resumes(tmp_path):
    command = [
        "sweep",
        str(PUMP),
        "--horizon",
        "8",
        "--vary",
        "risk=0.0001,0.03",
        "--output",
        str(tmp_path / "o"),
    ]
    first = CliRunner().invoke(main, [*command, "--json", "--figure", str(tmp_path / "o" / "curve.svg")])
    assert first.exit_code == 0
    points = json.loads(first.stdout)["points"]
    assert [(p["parameters"], p["status"]) for p in points] == [
        ({"risk": 0.0001}, "infeasible"),
        ({"risk": 0.03}, "optimal"),
    ]
    assert (tmp_path / "o" / "trade-off.png").read_bytes().startswith(b"\x89PNG")
    assert "infeasible" in (tmp_path / "o" / "curve.svg").read_text()
    second = CliRunner().invoke(main, command)
    assert "Resumed 2 of 2" in second.stderr
    assert f"{points[1]['value']:.7g}" in second.stdout


def test_the_command_varies_names_that_only_its_flags_use():
    command = [
        "sweep",
        str(PUMP.with_suffix(".csv")),
        "--start",
        "good",
        "--minimize",
        "sum(cost + w * downtime)",
    ]
    result = CliRunner().invoke(main, [*command, "--vary", "w=0,2", "--vary", "horizon=0,1", "--json"])
    assert [point["value"] for point in json.loads(result.stdout)["points"]] == pytest.approx(
        [None, 1, None, 1]
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--vary", "risk"], "NAME=VALUE"),
        (["--vary", "rsik=1,2"], "Did you mean 'risk'"),
        (["--vary", "risk=0.1,high"], "finite number"),
        (["--vary", "risk=1", "--vary", "risk=2"], "twice"),
        (["--vary", "risk=1", "--figure", "curve.doc"], ".png"),
        (["--vary", "risk=1", "--scheduler", ""], "empty"),
    ],
)
def test_the_command_refuses_bad_flags(flags, message):
    result = CliRunner().invoke(main, ["sweep", str(PUMP), *flags])
    assert result.exit_code == 2
    assert message in result.stderr
