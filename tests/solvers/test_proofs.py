"""No bound may pass a feasible policy, and no problem with one may be called infeasible."""

import math

import numpy as np
import pytest
from models import case, dense, one_state
from oracles import tiny

import ccmdp
from ccmdp.engine.kernels.threads import limited
from ccmdp.solvers import general
from ccmdp.solvers.bounds import ranges
from ccmdp.solvers.branch_and_bound import proof
from ccmdp.solvers.local import multistart as local
from soundness.handicap import handicapped


def check(made, solution, best):
    sign, slack = -1 if made.maximize else 1, 1e-10 * max(abs(c) for c, _ in made.criteria[0])
    if solution.policy is None:
        assert (solution.status, best) == ("infeasible", math.inf)
        return
    # The oracle can miss a thin feasible set, so the solver's policy must stand on its own.
    sizes = [
        abs(limit) + max(abs(c) for c, _ in parts)
        for (_, limit), parts in zip(made.limits, made.criteria[1:], strict=True)
    ]
    assert (made.standard(made.vector(solution.policy))[0, 1:] <= 1e-9 * np.array(sizes)).all()
    assert solution.status in ("optimal", "feasible")
    assert sign * solution.bound <= best + slack + 1e-10 * abs(best)
    assert solution.value == pytest.approx(made.values(made.vector(solution.policy))[0, 0], abs=slack)


@pytest.mark.parametrize("seed", range(1000, 1150))
def test_with_no_limits_the_optimum_is_the_best_deterministic_policy(seed):
    made = tiny(seed, limits=0)
    best, solution = (
        made.standard(made.deterministic_policies())[:, 0].min(),
        ccmdp.solve(made.problem(), gap=1e-8),
    )
    check(made, solution, best)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(-best if made.maximize else best, rel=1e-8, abs=1e-15)


@pytest.mark.parametrize("seed", range(2000, 2200))
def test_with_limits_no_search_beats_the_bound(seed):
    made = tiny(seed, limits=1 + seed % 3)
    best, solution = (
        made.best_found(np.random.default_rng(seed), polished=1),
        ccmdp.solve(made.problem(), time_limit=60),
    )
    check(made, solution, best)
    assert solution.status in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", range(3000, 3120))
def test_the_bound_holds_when_the_local_search_is_no_help(seed, monkeypatch):
    """A bound is cut off at the policy's value, so a good policy would hide a false one."""
    bounds = []

    def only_evaluate(search, rules, multipliers=None):
        point = search.measure(rules.widened())
        search.offer(point, np.ones(len(point.values)))
        search.spend(calls=3000)
        bounds.append(search)
        return math.inf

    monkeypatch.setattr(local, "descend", only_evaluate)
    monkeypatch.setattr(proof, "descend", only_evaluate)
    # Draw until a problem needs the local search, and the oracle has a feasible policy to test the bound on.
    for draw in range(seed, 200_000, 1000):
        bounds.clear()
        made = tiny(draw, limits=seed % 3)
        solution = ccmdp.solve(made.problem(), gap=1e-7)
        if bounds and (best := made.best_found(np.random.default_rng(draw), polished=1)) < math.inf:
            break
    else:
        pytest.fail("no draw reached the local search")
    bound = bounds[0].standard.in_user_units(bounds[0].bound) * (-1 if made.maximize else 1)
    assert solution.status != "infeasible"
    assert -math.inf < bound <= best + 1e-10 * (abs(best) + max(abs(c) for c, _ in made.criteria[0]))


@pytest.fixture
def ranges_alone(monkeypatch):
    monkeypatch.setattr(proof, "bound_at_root", lambda *_: False)


@pytest.mark.parametrize("dive", [False, True])
@pytest.mark.parametrize("seed", range(4000, 4009))
def test_the_ranges_never_pass_an_optimum_that_the_solver_does_not_see(seed, dive, monkeypatch):
    monkeypatch.setattr(proof.RangeTree, "_is_near", lambda *_: dive)
    for draw in range(seed, 200_000, 1000):
        made = tiny(draw, limits=seed % 3)
        with handicapped(ranges_alone=True):
            solution = ccmdp.solve(made.problem())
        if solution.status == "feasible" and solution.bound is not None:
            break
    else:
        pytest.fail("no draw was left with a gap")
    sign, good = -1 if made.maximize else 1, ccmdp.solve(made.problem())
    best = min(made.best_found(np.random.default_rng(draw), polished=1), sign * good.value)
    assert sign * solution.bound <= best + 1e-9 * (abs(best) + max(abs(c) for c, _ in made.criteria[0]))


def wearing_machine(horizon):
    """Running wears it by one stage of eight. A repair may take it back to new, and costs more when worn."""
    rows = [(x, "run", y, p, 0.3 * x) for x in range(8) for y, p in ((x, 0.3), (min(x + 1, 7), 0.7))]
    rows += [(x, "repair", y, p, 4 + 0.2 * x) for x in range(8) for y, p in ((0, 0.7), (min(x + 1, 7), 0.3))]
    names = ("state", "action", "next_state", "probability", "cost")
    return ccmdp.read_table(dict(zip(names, zip(*rows, strict=True), strict=True)), horizon=horizon, start=0)


@pytest.mark.parametrize(
    "limits",
    [
        ["ever(state >= 5) <= 0.6"],
        ["entropic(state, 0.2) <= 25"],
        ["ever(state >= 5) <= 0.5", "prod(1 - 0.01 * state) >= 0.8"],
    ],
)
def test_the_ranges_alone_prove_the_optimum_on_any_number_of_threads(limits, ranges_alone, monkeypatch):
    problem = ccmdp.Problem(wearing_machine(14), minimize="sum(cost)", subject_to=limits)
    monkeypatch.setattr(general, "_BUDGET", 1e10)
    monkeypatch.setattr(ranges, "_WORTH_A_PART", 0)
    solution = ccmdp.solve(problem)
    assert solution.status == "optimal"
    assert any(constraint.shadow_price for constraint in solution.constraints.values())
    with limited(1):
        assert ccmdp.solve(problem).bound == solution.bound


@pytest.mark.parametrize("seed", range(6))
def test_eight_products_are_bounded_in_groups(seed):
    terms = ["prod(f)", "prod(g)", "prod(exp(0.8 * cost))", "prod(0.5 + action)", "prod(1.2 - 0.3 * state)"]
    terms += ["ever(state == 1)", "ever(alarm > 0)", "always(state < 2)", "sum(cost)"]
    made = tiny(seed, limits=0)
    made.criteria = [list(zip(np.random.default_rng(seed).normal(size=9).tolist(), terms, strict=True))]
    solution = ccmdp.solve(made.problem())
    check(made, solution, made.standard(made.deterministic_policies())[:, 0].min())
    assert solution.status == "optimal"


def spread_optimum(horizon, alive=0.5):
    return horizon * min(1, 5 * (1 - alive ** (1 / horizon)))


@pytest.mark.parametrize(("horizon", "alive"), [(3, 0.5), (3, 0.7), (4, 0.5)])
def test_interval_branching_closes_a_gap_that_no_multiplier_can(horizon, alive):
    solution = ccmdp.solve(case("spread", horizon=horizon, alive=alive), time_limit=60)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(spread_optimum(horizon, alive), rel=1e-8)
    assert solution.bound >= spread_optimum(horizon, alive)


def test_an_open_gap_is_reported_as_such():
    solution = ccmdp.solve(case("spread"))
    assert solution.status == "feasible"
    assert solution.value == pytest.approx(spread_optimum(200), rel=1e-8)
    assert solution.gap == pytest.approx(solution.bound / solution.value - 1)
    assert solution.bound < 5.1  # a mixture of deterministic policies gains 100


def test_an_infeasible_limit_says_how_near_it_can_come():
    solution = ccmdp.solve(case("epidemic-infeasible"))
    assert (solution.status, solution.policy) == ("infeasible", None)
    assert solution.conflict["peak"].best == pytest.approx(0.009124, abs=5e-7)


@pytest.mark.parametrize("alive", ["sum(1 - survival) <= 0.1", "prod(survival) >= 0.9"])
def test_a_conflict_names_only_the_limits_that_take_part(alive):
    limits = {"loose": "sum(gain) <= 2.9", "gain": "sum(gain) >= 1", "alive": alive}
    mdp = one_state(3, gain=[0, 1], survival=[1, 0.8])
    conflict = ccmdp.solve(ccmdp.Problem(mdp, maximize="sum(gain)", subject_to=limits)).conflict
    assert set(conflict) == {"gain", "alive"}
    most = 0.5 if "sum" in alive else 15 * (1 - 0.9 ** (1 / 3))
    assert (conflict["gain"].best, conflict["gain"].best_with_others) == pytest.approx((3, most))


def test_infeasibility_is_proved_where_only_a_mixture_of_policies_would_do():
    limits = ["prod(survival) >= 0.5", f"sum(gain) >= {3 * (1 - 0.5 ** (1 / 3)) / 0.7 + 0.01}"]
    mdp = one_state(3, gain=[0, 1], survival=[1, 0.3])
    assert (
        ccmdp.solve(ccmdp.Problem(mdp, minimize="sum(gain)", subject_to=limits), time_limit=60).status
        == "infeasible"
    )


@pytest.mark.parametrize(
    "term", ["ever(state == 1)", "entropic(action, 2)", "sum(state)", "prod(1 + state / 9)"]
)
@pytest.mark.parametrize("seed", range(4))
def test_a_limit_at_the_very_best_is_met(seed, term):
    rng = np.random.default_rng(seed)
    mdp = ccmdp.from_arrays(dense(rng, 6, 3), horizon=12, start=0, columns={"cost": rng.random((6, 3))})
    best = ccmdp.solve(ccmdp.Problem(mdp, minimize=term))
    problem = ccmdp.Problem(mdp, minimize="sum(cost)", subject_to=f"{term} <= {best.value!r}")
    solution = ccmdp.solve(problem)
    assert solution.status in ("optimal", "feasible")
    assert solution.value <= ccmdp.evaluate(problem, best).value + 1e-9
