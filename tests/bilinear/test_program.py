"""The bilinear program: its rows, its maps, Theorem 2, and the file that it writes."""

import itertools
from pathlib import Path

import numpy as np
import pyscipopt
import pytest
from bilinear import tiny

import ccmdp
from ccmdp import ModelError, Problem
from ccmdp.bilinear import export, program

FORMS = ("printed", "corrected", "compact")
CASES = Path(__file__).parents[1] / "cases"


def read_back(path):
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.setParams({"numerics/feastol": 1e-8, "limits/absgap": 1e-6, "limits/nodes": 5000})
    model.optimize()
    assert model.getStatus() in ("optimal", "gaplimit")
    return model


def optimum(built, folder):
    """The point that SCIP finds from the written file alone."""
    built.write(folder / "program.lp")
    model = read_back(folder / "program.lp")
    values = {variable.name: model.getVal(variable) for variable in model.getVars()}
    point = np.array([values[name] for name in built.variables])
    assert built.objective @ point + built.constant == pytest.approx(model.getObjVal())
    return point


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(30))
def test_a_policy_gives_a_point_of_the_same_value_and_back(seed, form):
    case, rng = tiny.draw(seed), np.random.default_rng(seed)
    built = program(case.problem(), form)
    for rules in (case.random_rules(rng) for _ in range(3)):
        point, values = built.occupancy(tiny.policy(rules)), case.values(rules)
        assert built.value(point) == pytest.approx(values[0], abs=1e-9)
        assert (built.violation(point) < 1e-12) == case.meets_limits(values)
        broken = np.flatnonzero(built.linear.violations(point) > 1e-12)
        assert set(broken) <= set(range(len(built.linear))[built.linear.blocks["limit"]])
        assert built.bilinear.violations(point).max(initial=0) < 1e-12
        assert case.values(case.rules_of(built.policy(point))) == pytest.approx(values, abs=1e-9)


@pytest.mark.parametrize("form", FORMS[1:])
@pytest.mark.parametrize("seed", range(12))
def test_theorem_2(seed, form, tmp_path):
    """A policy attains the program's value, and no policy that a search finds beats it."""
    case = tiny.draw(seed, states=2)
    built = program(case.problem(), form)
    point = optimum(built, tmp_path)
    values = case.values(case.rules_of(built.policy(point)))
    assert values[0] == pytest.approx(built.value(point), abs=1e-4)
    assert case.meets_limits(values, slack=1e-4)
    assert case.sign * values[0] <= case.sign * case.searched(np.random.default_rng(seed)) + 1e-4


def test_the_printed_program_is_right_where_no_factor_is_zero(tmp_path):
    case = tiny.draw(5, limits=0, states=2)
    case.criteria[0] = (0.0, {"sum(cost)": 1.0, "prod(g)": 9.0})
    built = program(case.problem(), "printed")
    assert case.horizon > 1
    assert built.value(optimum(built, tmp_path)) == pytest.approx(case.searched(None, 0), abs=1e-5)


@pytest.mark.parametrize(("form", "value"), [("printed", 0), ("corrected", 0.4), ("compact", 0.4)])
def test_hidden_bits(form, value, tmp_path):
    built = program(ccmdp.read_problem(CASES / "hidden-bits.toml"), form)
    assert built.value(optimum(built, tmp_path)) == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_the_ties_refuse_layers_that_follow_different_rules(form):
    built = program(ccmdp.examples.epidemic(population=3, horizon=2), form)
    point = built.occupancy(ccmdp.Policy.load({"state": [0, 1, 2, 3], "action": ["open"] * 4}))
    here, there = (built.index(1, 2, built.layers[1], action) for action in ("open", "lockdown"))
    point[[here, there]] = point[[there, here]]
    assert built.linear.violations(point)[built.linear.blocks["flow"]].max() < 1e-12
    assert built.bilinear.violations(point).max() > 0.01


def test_equation_3_where_the_first_layer_has_no_mass():
    built = program(ccmdp.read_problem(CASES / "hidden-bits.toml"), "printed")
    point = built.occupancy(tiny.policy({(0, 0): {"go": 1}, (1, 1): {"a": 0.25, "b": 0.75}}))
    assert point[built.index(1, 1, (1, 1), "b")] == 0
    assert point[built.index(1, 1, (0, 1), "b")] == 0.375
    assert built.variables[built.index(1, 1, (0, 1), "b")] == "w_1_1_2_2"
    assert built.policy(point).probabilities(1, 1) == {"a": 0.25, "b": 0.75}
    assert built.policy(point).probabilities(0, 1) == {"a": 1.0}  # no mass in any layer


@pytest.mark.parametrize(("m", "n", "horizon"), list(itertools.product((1, 3), (2, 4), (1, 5))))
def test_table_one(m, n, horizon):
    mdp = ccmdp.from_arrays(np.full((m, n, m), 1 / m), horizon=horizon, start=0)
    built = program(Problem(mdp, minimize="prod(exp(action))", subject_to="sum(state) <= 1"), "printed")
    assert len(built.variables) == 2 * horizon * m * n
    assert len(built.linear) + len(built.bilinear) == 2 * m * (horizon + horizon * n - n) + 1
    assert np.count_nonzero(np.diff(built.bilinear.terms.indptr)) == m * n * (horizon - 1)


def test_any_label_survives_the_export(tmp_path):
    states = ["a b\nEnd\n", "x" * 70_000, "é\\ [1]: ^2\r\u2028\x00"]
    actions = ["Subject To", "- 1e5 >= free", "\nMaximize\n"]
    rows = [
        (x, a, states[(i + j) % 3], 1, 1 + j, 1 / (1 + j))
        for (i, x) in enumerate(states)
        for j, a in enumerate(actions)
    ]
    headings = ("state", "action", "next_state", "probability", "cost", "f")
    mdp = ccmdp.read_table(
        dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True)), horizon=2, start=states[0]
    )
    limits = {"\nBounds\n": "sum(cost) <= 9", "always: true": "0 * sum(cost) <= 1"}
    export(Problem(mdp, maximize="7 - sum(cost) - 12 * prod(f)", subject_to=limits), tmp_path / "odd.lp")
    assert read_back(tmp_path / "odd.lp").getObjVal() == pytest.approx(7 - 4 - 3, abs=1e-5)
    assert max(map(len, (tmp_path / "odd.lp").read_text("ascii").splitlines())) < 256


def test_a_program_that_cannot_fit_is_refused_with_its_size():
    mdp = ccmdp.examples.epidemic(population=3, horizon=2).mdp
    problem = Problem(mdp, minimize="sum(cost)", subject_to=[f"prod(rate + {k}) <= 9" for k in range(30)])
    with pytest.raises(
        ModelError, match=r"34,359,738,368 occupancy variables in 1,073,741,824 layers.*compact"
    ):
        program(problem)
    assert len(program(problem, "compact").layers) == 31


def test_bad_arguments_name_their_cause(tmp_path):
    problem = ccmdp.read_problem(CASES / "hidden-bits.toml")
    built = program(problem)
    for call, message in [
        (lambda: program(problem, "compat"), "Did you mean 'compact'"),
        (lambda: built.policy([0.0]), "64 finite numbers"),
        (lambda: built.value("point"), "64 finite numbers"),
        (lambda: built.index(0, 0, (1,), "go"), "no layer"),
        (lambda: built.index(0, 0, (1, 1), "a"), "no action 'a' there"),
        (lambda: built.write(tmp_path / "missing" / "p.lp"), "no folder"),
    ]:
        with pytest.raises(ModelError, match=message):
            call()
