"""Purification and the multipliers of a proximal step, each against a direct computation."""

import numpy as np
import pytest
from budgets import flows_under
from models import dense
from scipy.optimize import brentq

import ccmdp
from ccmdp.engine.effects import Effects, mixed_moves
from ccmdp.engine.kernels.step_multipliers import OpenRules, solve_multipliers
from ccmdp.model.rules import Rules
from ccmdp.reductions.standard_form import standardize
from ccmdp.solvers.incumbent import Incumbent
from ccmdp.solvers.local.many_multipliers import solve_many_multipliers
from ccmdp.solvers.purify import purified
from ccmdp.solvers.run import Run

STATES, ACTIONS, HORIZON = 5, 3, 7


def randomized(seed, count):
    """A problem whose limits a policy that randomizes everywhere just meets, and each row of any policy."""
    rng = np.random.default_rng(seed)
    P, start, costs = (
        dense(rng, STATES, ACTIONS),
        np.full(STATES, 0.2),
        rng.random((count + 1, STATES, ACTIONS)),
    )

    def totals(policy):
        return np.einsum("txa,kxa->k", flows_under(policy, P, start)[:-1], costs)

    policy = rng.dirichlet(np.ones(ACTIONS), (HORIZON, STATES))
    constraints = [
        ccmdp.Sum(cost) <= limit for cost, limit in zip(costs[1:], totals(policy)[1:], strict=True)
    ]
    mdp = ccmdp.from_arrays(P, horizon=HORIZON, start=start)
    standard = standardize(ccmdp.Problem(mdp, minimize=ccmdp.Sum(costs[0]), subject_to=constraints))
    cells = -1 - np.arange(HORIZON * STATES, dtype=np.int32).reshape(HORIZON, STATES)
    return standard, Rules(cells, policy.reshape(-1, ACTIONS).copy()), policy, totals, (P, start)


@pytest.mark.parametrize("seed", range(12))
def test_purification_loses_nothing_and_leaves_one_randomization_for_each_constraint(seed):
    count = 1 + seed % 4
    standard, rules, policy, totals, _ = randomized(seed, count)
    pure = purified(Incumbent(standard, Run()), rules, np.ones(count + 1))
    after = np.array([pure.weights(t, standard.mdp.stage(t)) for t in range(HORIZON)]).reshape(policy.shape)
    assert np.count_nonzero(after) <= HORIZON * STATES + count
    assert (totals(after) <= totals(policy) + 1e-10).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_effects_of_moves_give_any_other_policys_sums(seed):
    standard, rules, policy, totals, model = randomized(seed, 20)
    moves = mixed_moves(rules)
    other = np.random.default_rng(100 + seed).dirichlet(np.ones(ACTIONS), (HORIZON, STATES))
    moves.scale[:] = flows_under(other, *model)[:-1].ravel()
    effects = Effects.on_sums(standard.readout.passes, standard.readout.coefficients).of(rules, moves)
    assert effects.sum(axis=0) == pytest.approx(totals(other) - totals(policy), abs=1e-12)


def projected(scores):
    level = brentq(
        lambda level: np.maximum(scores - level, 0).sum() - 1, scores.max() - 1.5, scores.max(), xtol=1e-15
    )
    return np.maximum(scores - level, 0)


def many(rules, length, values, low, high):
    return solve_many_multipliers(rules, length, values, (low, high), lambda: False)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(
    ("solve", "count"), [(solve_multipliers, 1), (solve_multipliers, 4), (many, 4), (many, 30)]
)
def test_the_multipliers_of_a_step_meet_the_optimality_conditions(solve, count, seed):
    rng, cells, length = np.random.default_rng(seed), 60, [0.3, 3, 30][seed % 3]
    before, weights = rng.dirichlet(np.ones(ACTIONS), cells), rng.random(cells)
    q = rng.normal(size=(cells, ACTIONS, count + 1))
    q -= np.einsum("na,nak->nk", before, q)[:, None]
    scores, values, high = (
        before - length * q[:, :, 0],
        rng.normal(size=count + 1),
        np.append(0, np.full(count, 0.4)),
    )
    starts = np.arange(cells + 1) * ACTIONS
    rules = OpenRules(starts, weights, scores.ravel(), q.reshape(-1, count + 1), np.empty(scores.size))
    multipliers, change, _ = solve(rules, length, values, np.zeros(count + 1), high)
    after = np.array([projected(row) for row in scores - length * q @ multipliers])
    assert rules.probabilities == pytest.approx(after.ravel(), abs=1e-10)
    assert change == pytest.approx(np.einsum("n,na,nak->k", weights, after, q), abs=1e-9)
    excess = (values + change)[1:]
    assert (excess[multipliers[1:] < 0.4] < 1e-8).all()
    assert (excess[multipliers[1:] > 0] > -1e-8).all()
