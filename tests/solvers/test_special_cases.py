"""The problems with exact methods, against the textbook method for each."""

import numpy as np
import pytest
from models import dense, occupancy_lp, randomized_rules
from scipy.special import logsumexp

import ccmdp
from ccmdp import Always, Entropic, Ever, Problem, Product, Sum


@pytest.mark.parametrize("seed", range(40))
def test_sums_with_limits_match_the_occupancy_program(seed):
    rng = np.random.default_rng(seed)
    states, actions, horizon, count = (
        int(rng.integers(*ends)) for ends in ((2, 12), (2, 5), (1, 15), (0, 6))
    )
    P, start = dense(rng, states, actions), rng.dirichlet(np.ones(states))
    costs = (
        rng.integers(0, 3, (1 + count, states, actions))
        if seed % 2
        else rng.normal(size=(1 + count, states, actions))
    )
    discounts, scales = rng.choice([1, 0.9], 1 + count), rng.choice([1, 1e-6, 1e6], 1 + count)
    timed = [d ** np.arange(horizon)[:, None, None] * c for d, c in zip(discounts, costs, strict=True)]
    least = [occupancy_lp(P, start, horizon, c, []).fun for c in timed[1:]]
    bounds = [low + rng.uniform(0.05, 0.8) * horizon for low in least]
    expected = occupancy_lp(P, start, horizon, timed[0], list(zip(timed[1:], bounds, strict=True)))
    goal, *others = (Sum(s * c, discount=d) for s, c, d in zip(scales, costs, discounts, strict=True))
    limits = [-term >= -bound * scale for term, bound, scale in zip(others, bounds, scales[1:], strict=True)]
    solution = ccmdp.solve(
        Problem(ccmdp.from_arrays(P, horizon=horizon, start=start), minimize=goal, subject_to=limits)
    )
    if expected.status == 2:
        assert solution.status == "infeasible"
        return
    assert (solution.status, solution.gap) == ("optimal", 0)
    assert solution.value / scales[0] == pytest.approx(expected.fun, abs=1e-7)
    assert randomized_rules(solution.policy) <= count
    prices = [limit.shadow_price for limit in solution.constraints.values()]
    assert -np.array(prices) * scales[1:] / scales[0] == pytest.approx(expected.ineqlin.marginals, abs=1e-6)


@pytest.mark.parametrize("theta", [-30, -0.5, 0.5, 300])
def test_risk_sensitive_control_matches_its_dynamic_program(theta):
    rng = np.random.default_rng(3)
    P, cost = dense(rng, 8, 3), rng.normal(size=(8, 3, 8))
    value = np.zeros(8)
    for t in reversed(range(25)):
        value = (logsumexp(theta * (0.95**t * cost + value), b=P, axis=2) / theta).min(axis=1)
    mdp = ccmdp.from_arrays(P, horizon=25, start=2)
    solution = ccmdp.solve(Problem(mdp, minimize=Entropic(cost, theta, discount=0.95)))
    assert (solution.status, solution.gap) == ("optimal", 0)
    assert solution.value == pytest.approx(value[2], rel=1e-11)


@pytest.mark.parametrize("horizon", [6, 7])
def test_negative_factors_turn_the_direction_with_each_epoch(horizon):
    rng = np.random.default_rng(4)
    P, factor = dense(rng, 5, 3), -rng.uniform(0.5, 1.5, (5, 3))
    low = high = np.ones(5)
    for _ in range(horizon):
        low, high = (factor * (P @ high)).min(axis=1), (factor * (P @ low)).max(axis=1)
    mdp = ccmdp.from_arrays(P, horizon=horizon, start=0)
    assert ccmdp.solve(Problem(mdp, minimize=Product(factor))).value == pytest.approx(low[0])
    assert ccmdp.solve(Problem(mdp, maximize=Product(factor))).value == pytest.approx(high[0])


@pytest.mark.parametrize("onward", [5, 6])
@pytest.mark.parametrize("seed", range(4))
def test_error_states_match_the_occupancy_program(seed, onward):
    """State 5 is the error. It keeps the process, or sends it to an end that others reach too."""
    rng = np.random.default_rng(seed)
    P, cost, start = dense(rng, 7, 3, outcomes=5), rng.random((7, 3)), np.eye(7)[0]
    P[5], P[6] = np.eye(7)[onward], np.eye(7)[6]
    entry = P[:, :, 5] * (np.arange(7) != 5)[:, None]
    free, safest = occupancy_lp(P, start, 9, cost, []), occupancy_lp(P, start, 9, entry, []).fun
    risk = (safest + free.x @ np.tile(entry.ravel(), 9)) / 2
    expected = occupancy_lp(P, start, 9, cost, [(entry, risk)]).fun
    for limit in (Ever("state == 5") <= risk, Always("state != 5") >= 1 - risk):
        solution = ccmdp.solve(
            Problem(ccmdp.from_arrays(P, horizon=9, start=0), minimize=Sum(cost), subject_to=limit)
        )
        assert (solution.status, solution.gap) == ("optimal", 0)
        assert solution.value == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("limit", ["sum(hole) <= 0.03", "ever(state == 1 or state == 19) <= 0.9"])
def test_ties_leave_one_randomized_rule(limit):
    gymnasium = pytest.importorskip("gymnasium")
    mdp = ccmdp.from_gymnasium(gymnasium.make("FrozenLake-v1", map_name="8x8"), horizon=100)
    limit = limit.replace(
        "hole", "next_state in [19, 29, 35, 41, 42, 46, 49, 52, 54, 59] and state != next_state"
    )
    solution = ccmdp.solve(Problem(mdp, maximize="sum(reward)", subject_to=limit))
    assert solution.constraints["limit_1"].slack == pytest.approx(0, abs=1e-9)
    assert randomized_rules(solution.policy) <= 1
