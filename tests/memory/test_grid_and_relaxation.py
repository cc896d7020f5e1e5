"""Products on a grid, and the problem with memory as a relaxation of the Markov one."""

from fractions import Fraction

import numpy as np
import pytest

import ccmdp
from ccmdp import Problem
from ccmdp.engine.goals import goals_of
from ccmdp.engine.memory import passes
from ccmdp.engine.memory.catalogue import Catalogue
from ccmdp.engine.memory.resolution import axes_with
from ccmdp.engine.memory.steps import fitted_step
from ccmdp.reductions.memory.problem import GridProblem
from ccmdp.reductions.standard_form import standardize
from ccmdp.report.advice import on_open_gap
from ccmdp.report.summary import solution_summary
from ccmdp.solvers.general import search_and_bound
from ccmdp.solvers.incumbent import Incumbent
from ccmdp.solvers.memory.best import Best
from ccmdp.solvers.memory.refinement import refined
from ccmdp.solvers.memory.relaxation import MemoryRelaxation
from ccmdp.solvers.run import Run


def model_rows(seed=0):
    rng = np.random.default_rng(seed)
    return [
        (x, a, int(rng.integers(3)), p, rng.normal() * (1 + a) + a / 2, rng.uniform(0.7, 1.2))
        for x in range(3)
        for a in range(2)
        for p in (0.4, 0.6)
    ]


def model(horizon, seed=0):
    names, rows = ("state", "action", "next_state", "probability", "reward", "f"), model_rows(seed)
    return ccmdp.read_table(dict(zip(names, zip(*rows, strict=True), strict=True)), horizon=horizon, start=0)


QUESTIONS = [
    ("entropic(reward, -0.4)", ["sum(action)"]),
    ("sum(reward)", ["prod(f)"]),
    (
        "sum(reward) - 3 * prod(f * (state < 2 or t != 2))",
        ["-entropic(reward, -0.3)", "ever(state == 2 and action == 1)"],
    ),
]
ONLY_PRODUCTS = [
    ("entropic(reward, -0.4)", ["prod(f)"]),
    ("entropic(reward, 0.7, discount=0.9)", ["-entropic(reward, -0.8)"]),
    ("entropic(reward, -0.4)", ["-prod(f * (state < 2 or t != 2))"]),
    ("prod(f * (action == 0 or t != 3))", ["prod((1 + 0.1 * action) * (state > 0 or t != 1) / f)"]),
    ("prod(f) - 2 * prod(1 + 0.2 * action)", ["entropic(reward, -0.5)"]),
    ("entropic(state, 0.5)", ["prod(exp(0.25 * action))"]),
]


def question(mdp, objective, criteria):
    """Each limit is the value of a policy that draws its actions by a coin."""
    coin = {x: {0: 0.6, 1: 0.4} for x in range(3)}
    limits = [f"{it} <= {ccmdp.evaluate(Problem(mdp, minimize=it), coin).value}" for it in criteria]
    return Problem(mdp, maximize=objective, subject_to=limits)


@pytest.mark.parametrize(("objective", "criteria"), QUESTIONS)
def test_the_grid_brackets_the_optimum_with_exact_memory(objective, criteria):
    problem = question(model(5), objective, criteria)
    exact, found = ccmdp.solve(ccmdp.with_memory(problem)), ccmdp.solve(GridProblem(problem), gap=1e-3)
    assert found.status == "optimal" and exact.gap == 0
    assert found.value - 1e-8 <= exact.value <= found.bound + 1e-8


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("objective", "criteria"), QUESTIONS)
def test_the_bound_before_branching_holds_for_policies_with_memory(objective, criteria, seed):
    problem = question(model(5, seed), objective, criteria)
    standard = standardize(problem)
    with np.errstate(all="ignore"):
        bound = standard.in_user_units(search_and_bound(Incumbent(standard, Run()), 1).bound)
    assert ccmdp.solve(ccmdp.with_memory(problem)).value - 1e-8 <= bound < np.inf


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("objective", "criteria"), ONLY_PRODUCTS)
def test_ratios_bracket_the_optimum_with_exact_memory_with_one_axis_fewer(objective, criteria, seed):
    problem = question(model(5, seed), objective, criteria)
    exact = ccmdp.solve(ccmdp.with_memory(problem), gap=1e-9)
    axes = len(problem.indexed.tables) - 1
    found = refined(Best(Catalogue(problem), goals_of(problem), Run(gap=1e-5 if axes == 1 else 1e-3), 1e10))
    assert found.finished and len(found.policy.counters) == axes
    assert -found.value - 1e-8 <= exact.value <= -found.bound + 1e-8


def test_a_policy_that_remembers_a_ratio_is_saved_and_run(tmp_path):
    mdp = model(25)
    problem = question(mdp, "entropic(reward, -0.4)", ["prod(f)"])
    solution = ccmdp.solve(ccmdp.with_memory(problem), gap=1e-6)
    assert solution.status == "optimal"
    solution.policy.save(tmp_path / "policy.csv")
    name = "log prod(f) + 0.4 * total(reward)"
    assert f"from {name} in steps of" in (tmp_path / "policy.csv").read_text()
    policy = ccmdp.Policy.load(tmp_path / "policy.csv")
    assert ccmdp.evaluate(problem, policy).value == pytest.approx(solution.value, rel=1e-13)
    # The name says all that is remembered, so the policy also runs in a problem with neither product.
    other = Problem(mdp, minimize="sum(action)")
    repairs = ccmdp.simulate(other, policy, confidence=0.9999).objective
    assert repairs.low <= ccmdp.evaluate(other, policy).value <= repairs.high
    controller, ratio, rows = ccmdp.Controller(problem, policy, seed=0), 0.0, model_rows()
    for _ in range(10):
        row = next(row for row in rows if row[:2] == (controller.state, controller.act()))
        controller.observe(row[2], reward=row[4])
        ratio += np.log(row[5]) + 0.4 * row[4]
    assert controller.memory == {name: pytest.approx(ratio, abs=5 * float(policy.ranges.counters[0].step))}
    ccmdp.write_report(problem, solution, tmp_path / "report.html")


@pytest.mark.parametrize(
    "criteria",
    [
        ["prod(0.95 * f)", "prod(1 + 0.1 * action)"],
        ["prod(2 * f)", "prod(1 / f)"],
        ["prod(0.95 + 1e-13 * state)", "sum(action)"],
    ],
)
def test_a_product_or_a_ratio_that_hardly_varies_between_paths(criteria):
    problem = question(model(6), "prod(f)", criteria)
    exact = ccmdp.solve(ccmdp.with_memory(problem))
    found = refined(Best(Catalogue(problem), goals_of(problem), Run(gap=1e-3), 1e10))
    assert found.finished and -found.value - 1e-8 <= exact.value <= -found.bound + 1e-8


@pytest.mark.parametrize("first", ["total(reward)", "total(reward) #2"])
def test_a_ratio_with_a_part_that_the_problem_lacks_is_refused(first):
    with pytest.raises(ccmdp.ModelError, match="cannot be worked out"):
        Catalogue(question(model(3), *ONLY_PRODUCTS[1])).total(f"{first} + 0.5 * total(missing)")


def test_more_products_than_any_grid_holds_leave_a_markov_policy_and_a_bound():
    criteria = [f"{sign}prod(f + {0.01 * k} * state + 0.02 * action)" for k, sign in enumerate("+-+-+-+")]
    solution = ccmdp.solve(GridProblem(question(model(25), "sum(reward)", criteria)), gap=1e-9)
    assert solution.status == "feasible" and solution.value < solution.bound < np.inf


def test_a_product_in_a_slack_constraint_is_not_remembered():
    problem = question(model(25), "entropic(reward, -0.4)", ["sum(action)"])
    limits = [*problem.subject_to.values(), "prod(f) <= 1000"]
    solution = ccmdp.solve(GridProblem(Problem(problem.mdp, maximize=problem.objective, subject_to=limits)))
    assert solution.status == "optimal" and len(solution.policy.ranges.counters) == 1
    assert solution.value == pytest.approx(ccmdp.solve(GridProblem(problem)).value, rel=1e-4)


def test_threads_do_not_change_a_policy_on_a_grid(monkeypatch):
    problem = GridProblem(question(model(8), *QUESTIONS[2]))
    alone = ccmdp.solve(problem, gap=1e-3)
    monkeypatch.setattr(passes, "_SHARED_FROM", 0)
    monkeypatch.setattr(passes, "available", lambda: 3)
    shared = ccmdp.solve(problem, gap=1e-3)
    assert (shared.value, shared.bound) == (alone.value, alone.bound)


def test_a_step_is_fitted_to_factors_that_lie_near_a_lattice():
    sizes = np.log(1 + 0.0137 * np.arange(1, 5))
    step = float(fitted_step(sizes, 0.004))
    assert step > 0.01 and np.abs(sizes - np.rint(sizes / step) * step).max() < 0.001
    assert fitted_step(np.random.default_rng(0).random(100), 0.004) == Fraction("0.004")


def test_products_of_unlike_widths_get_like_steps():
    problem = question(model(25), "entropic(reward, -0.4)", ["prod(f)"])
    catalogue = Catalogue(problem)
    totals = [catalogue.total_of(table) for table in problem.indexed.tables]
    widths = [abs(it.tilt) * it.spread for it in totals]
    steps = [abs(it.total.tilt) * it.effective_step for it in axes_with(totals, 400)]
    assert max(widths) > 3 * min(widths) and max(steps) <= 2 * min(steps)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_narrow_product_beside_a_wide_one_on_its_lattice_is_refined_until_the_gap_is_met(seed):
    problem = question(model(14, seed), "entropic(action + state, 0.9)", ["prod(f ** 0.2)", "sum(action)"])
    assert ccmdp.solve(GridProblem(problem), gap=1e-6).status == "optimal"


def test_two_products_on_grids_that_conflict_are_named():
    mdp = model(25)
    least = ccmdp.solve(Problem(mdp, minimize="prod(f)")).value
    most = ccmdp.solve(Problem(mdp, maximize="prod(f * f)")).value
    limits = {"low": f"prod(f) <= {1.05 * least}", "high": f"prod(f * f) >= {0.95 * most}"}
    solution = ccmdp.solve(GridProblem(Problem(mdp, maximize="sum(reward)", subject_to=limits)))
    assert solution.status == "infeasible" and set(solution.conflict) == {"low", "high"}


def test_memory_that_is_too_large_to_list_goes_on_a_grid(tmp_path):
    problem = question(model(25), *QUESTIONS[0])
    solution = ccmdp.solve(ccmdp.with_memory(problem))
    assert solution.status == "optimal" and solution.rounding is None
    solution.policy.save(tmp_path / "policy.csv")
    assert len((tmp_path / "policy.csv").read_text().splitlines()) < 25 * 3 * 4
    policy = ccmdp.Policy.load(tmp_path / "policy.csv")
    assert ccmdp.evaluate(problem, policy).value == pytest.approx(solution.value, rel=1e-13)
    spent = ccmdp.simulate(problem, policy, confidence=0.9999).constraints["limit_1"]
    assert spent.low <= spent.exact <= spent.high
    ccmdp.write_report(problem, solution, tmp_path / "report.html")


def test_the_worth_of_memory_is_told_with_its_flag():
    table = {
        "state": ["up", "up", "up", "down"],
        "action": ["run", "run", "rest", "mend"],
        "next_state": ["up", "down", "up", "up"],
        "probability": [0.8, 0.2, 1, 1],
        "reward": [1, 1, 0, 0],
    }
    mdp = ccmdp.read_table(table, horizon=10, start="up")
    problem = Problem(mdp, maximize="sum(reward)", subject_to={"safe": "ever(state == 'down') <= 0.3"})
    markov, memory = ccmdp.solve(problem), ccmdp.solve(ccmdp.with_memory(problem))
    told = {"value": pytest.approx(memory.value), "gain": pytest.approx(memory.value - markov.value)}
    assert markov.to_dict()["with_memory"] == told | {"flag": "--memory"}
    assert "--memory" in solution_summary(problem, markov)
    assert memory.with_memory is None
    assert ccmdp.solve(problem.with_values(safe=1)).with_memory is None


def test_advice_names_more_time_only_where_it_may_help():
    problem = question(model(5), *QUESTIONS[0])
    solution = ccmdp.solve(problem)
    assert "--time-limit SECONDS" in on_open_gap(problem, solution, None)
    assert "would not help" in on_open_gap(problem, solution, 1000)
    assert "--memory" in on_open_gap(problem, solution, None)
    assert "--memory" not in on_open_gap(GridProblem(problem), solution, None)


def test_the_optimum_with_memory_is_a_bound_and_a_start():
    """A walker must pass through the one door in a wall."""
    side, rows = 9, []
    for x, y in np.ndindex(side, side):
        for action, (dx, dy) in enumerate([(1, 0), (-1, 0), (0, 1), (0, -1), (0, 0)]):
            for p, (ex, ey) in [(0.9, (dx, dy)), (0.1, (dy, dx))]:
                rows.append(
                    (x * side + y, action, int(np.clip([x + ex, y + ey], 0, side - 1) @ [side, 1]), p)
                )
    names = ("state", "action", "next_state", "probability")
    mdp = ccmdp.read_table(dict(zip(names, zip(*rows, strict=True), strict=True)), horizon=20, start=4)
    limits = ["ever(state == 76) >= 0.8", "always(state // 9 != 4 or state == 40) >= 0.85"]
    problem = Problem(mdp, minimize="sum(action != 4)", subject_to=limits)
    incumbent = Incumbent(standardize(problem), Run())
    MemoryRelaxation(problem).before_search(incumbent)
    memory = ccmdp.solve(ccmdp.with_memory(problem)).value
    assert memory > 1 and incumbent.bound == pytest.approx(memory, rel=1e-8)
    assert incumbent.bound <= incumbent.value < 1.1 * memory
