"""Probabilities that are formulas, against the closed form of a life table."""

import json

import numpy as np
import pytest
from inspection import command, outcomes, refusal

from ccmdp import Problem, read_problem, solve, sweep

DEATH = np.array([0.1, 0.2, 0.4])
TABLE = "state,action,next_state,probability,qaly\nwell,care,dead,risk * death,1\nwell,care,well,rest,1"
PROBLEM = """
transitions = "table.csv"
data = ["life.csv"]
time = { age = 60 }
terminal = ["dead"]
horizon = 3
start = "well"
maximize = "sum(qaly)"
[parameters]
risk = 1
"""


def years(risk, horizon=3):
    """The expected number of epochs that begin alive."""
    return pytest.approx(1 + np.cumprod(1 - risk * DEATH)[: horizon - 1].sum())


@pytest.fixture
def problem_file(saved):
    saved(TABLE), saved("age,death\n59,0.05\n60,0.1\n61,0.2\n62,0.4", "life.csv")
    return saved(PROBLEM, "p.toml")


@pytest.fixture
def chain(read):
    """Reads a matrix whose first row is given."""
    return lambda row, **parameters: read(f"state,1,2\n1,{row}\n2,0,1", parameters=parameters)


def test_new_values_build_the_model_again(problem_file):
    problem = read_problem(problem_file)
    for risk, horizon in [(0, 3), (2.5, 3), (0.5, 2)]:
        assert solve(problem.with_values({"risk": risk, "horizon": horizon})).value == years(risk, horizon)
    assert solve(Problem(problem.mdp, maximize="sum(qaly)", parameters={"risk": 2})).value == years(2)
    assert solve(problem).value == years(1)
    assert json.loads(command(f"solve '{problem_file}' --set risk=0.5 --json").stdout)["value"] == years(0.5)


def test_a_sweep_checks_each_point_and_resumes_only_the_same_model(problem_file, saved, tmp_path):
    line = f"sweep '{problem_file}' --vary risk=3,0,2 --output '{tmp_path}/study' --json"
    failed, *points = json.loads(command(line).stdout)["points"]
    assert [point["value"] for point in points] == [years(0), years(2)]
    assert "with risk = 3" in failed["error"]
    assert "leaves less than 0 for `rest`" in failed["error"]
    saved(TABLE.replace("risk * death", "sqrt(risk) * death"))  # the same model at the file's risk of 1
    assert json.loads(command(line).stdout)["points"][2]["value"] == years(2**0.5)


def test_dask_workers_build_the_model_without_its_files(problem_file):
    distributed = pytest.importorskip("distributed")
    problem = read_problem(problem_file)
    for path in problem_file.parent.iterdir():
        path.unlink()
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        points = sweep(problem, {"risk": [0, 0.5, 2]}, executor=client).points
    assert [point.solution.value for point in points] == [years(0), years(0.5), years(2)]


@pytest.mark.parametrize(
    ("row", "first", "second"),
    [
        ("rest,p", [0.75, 0.25], [0.75, 0.25]),
        ("1 - p,p", [0.75, 0.25], [0.75, 0.25]),
        ("REST,=p * t", [1], [0.75, 0.25]),
        ("rest,0.5", [0.5, 0.5], [0.5, 0.5]),
        ("rest,4 * p", [1], [1]),
        ("1 - 0.8 - 0.2,1", [1], [1]),
    ],
)
def test_cells(chain, row, first, second):
    mdp = chain(row, p=0.25)
    assert [[o[3] for o in outcomes(mdp, t) if o[0] == 1] for t in (0, 1)] == [first, second]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("rest,-p", "the probability is -0.25"),
        ("rest,5 * p", "leaves less than 0"),
        ("0.5,p", "sum to 0.75"),
        ("rest,rest", "only one outcome"),
        ("rest / 2,p", "`rest` must stand alone"),
        ("rest,p / t", "time 0"),
        ("rest,p *", "row 2"),
        ("rest,__import__('os')", "row 2"),
    ],
)
def test_defects(chain, row, words):
    assert words in refusal(chain, row, p=0.25)


def test_a_parameter_with_no_value_is_named_when_the_problem_is_set(chain):
    assert "--set p=VALUE" in refusal(Problem, chain("rest,p"), minimize="sum(state)")
