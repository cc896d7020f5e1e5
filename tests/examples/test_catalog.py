"""The special cases, and the examples as files."""

import math

import pytest

import ccmdp
from ccmdp import ModelError, Problem, examples
from ccmdp.examples._catalog import CATALOG, write

BUILT = {
    "epidemic": examples.epidemic,
    "epidemic-chance": lambda: examples.epidemic(risk=0.05),
    "network": examples.network,
    "queue": examples.queue,
    "maintenance": examples.maintenance,
    "reservoir": examples.reservoir,
}


@pytest.mark.parametrize("name", BUILT)
def test_the_files_read_back_as_the_same_problem(name, tmp_path):
    problem, read = BUILT[name](), ccmdp.read_problem(write(name, tmp_path / "new" / "folder"))
    solution = ccmdp.solve(problem, method="local")
    evaluation = ccmdp.evaluate(read, solution.policy)
    assert repr(read) == repr(problem)
    assert evaluation.feasible
    assert evaluation.value == pytest.approx(solution.value, rel=1e-12)
    assert "\n" not in CATALOG[name].summary


def test_edits_are_never_overwritten(tmp_path):
    path = write("queue", tmp_path)
    assert write("queue", tmp_path) == path
    path.write_text("mine")
    with pytest.raises(ModelError, match="exists and differs"):
        write("queue", tmp_path)
    assert path.read_text() == "mine"


def test_bad_names_and_folders(tmp_path):
    with pytest.raises(ModelError, match="Did you mean 'epidemic'"):
        write("epidemik", tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(ModelError, match="cannot write"):
        write("queue", tmp_path / "file")


def test_case_a_has_no_product_and_randomizes_once():
    problem = examples.queue()
    solution = ccmdp.solve(problem)
    assert ccmdp.bilinear.augment(problem).products == ()
    assert (solution.gap, solution.constraints["energy"].value) == (0, pytest.approx(25))
    assert "1 randomized rule" in repr(solution.policy)


def test_case_b_is_the_papers_product_and_repairs_sooner_than_the_mean():
    problem = examples.maintenance()
    solution, neutral = ccmdp.solve(problem), ccmdp.solve(problem.with_values(theta=0))
    product = ccmdp.solve(Problem(problem.mdp, minimize="prod(exp(0.2 * 0.98 ** t * cost))"))
    assert solution.value == pytest.approx(math.log(product.value) / 0.2)
    wear = [min(x for x in range(5) if "repair" in s.policy.probabilities(0, x)) for s in (solution, neutral)]
    assert wear[0] < wear[1]


def test_case_c_limits_the_chance_of_entering_the_error_state():
    problem = examples.reservoir()
    solution = ccmdp.solve(problem)
    assert solution.status == "optimal"
    assert ccmdp.evaluate(
        Problem(problem.mdp, minimize="ever(state == 0)"), solution.policy
    ).value == pytest.approx(0.1)
