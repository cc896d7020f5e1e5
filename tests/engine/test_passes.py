import numpy as np
import pytest
from models import banded, dense
from oracles import tiny

import ccmdp
from ccmdp.engine.kernels import threads
from ccmdp.model.rules import rules_from_weights
from ccmdp.reductions.standard_form import standardize


def rules_of(made, mdp, vector):
    stages = [mdp.indexed.stage(t) for t in range(mdp.horizon)]
    weights = [
        np.array(
            [
                1.0 if a < 0 else vector[made.entries[t, mdp.states[x], mdp.actions[a]]]
                for x, a in zip(stage.pair_state(), stage.action, strict=True)
            ]
        )
        for t, stage in enumerate(stages)
    ]
    return rules_from_weights(stages, weights)


@pytest.mark.parametrize("seed", range(40))
def test_gradients_equal_finite_differences_of_the_sum_over_paths(seed):
    made, rng = tiny(seed, limits=3), np.random.default_rng(seed)
    mdp, standard = (problem := made.problem()).mdp, standardize(problem)
    here, there = made.random_policies(rng, 2, concentration=3)
    readout, rules = standard.readout, rules_of(made, mdp, here)
    totals = readout.passes.forward(rules)
    weights, advantages = readout.passes.gradient(rules, readout.slopes(totals), np.ones(4))
    slope, target = np.zeros(4), rules_of(made, mdp, there)
    for t in range(mdp.horizon):
        stage = mdp.indexed.stage(t)
        slope += (weights[t, stage.pair_state()] * target.weights(t, stage)) @ advantages[
            t, : len(stage.action)
        ]
    middle, ahead, behind = made.standard(
        np.array([here, here + 1e-5 * (there - here), here - 1e-5 * (there - here)])
    )
    for i, row in enumerate(standard.rows):
        rate, scale = 1.0, max(abs(c) for c, _ in made.criteria[i])
        if row.log and row.log.coefficient:  # the row is a logarithm of the product, so apply the chain rule
            product = (middle[i] - row.constant) / row.log.coefficient
            rate = row.log.coefficient * (product + np.exp(row.log.floor)) / row.log.slope
        else:
            assert readout.values(totals)[i] == pytest.approx(middle[i], abs=1e-11 * scale, rel=1e-11)
        assert slope[i] * rate == pytest.approx((ahead[i] - behind[i]) / 2e-5, abs=1e-7 * scale, rel=1e-6)


def test_equal_products_share_a_layer_and_absorbing_events_need_none():
    P = dense(np.random.default_rng(0), 5, 2)
    P[4] = np.eye(5)[4]
    limits = [
        "prod(exp(-state / 10)) >= 0.1",
        "ever(state == 4) <= 0.9",
        "always(state < 4) >= 0.1",
        "ever(state == 2) <= 1",
    ]
    mdp = ccmdp.from_arrays(P, horizon=6, start=0)
    problem = ccmdp.Problem(mdp, minimize="sum(action) + prod(exp(0 - state / 10))", subject_to=limits)
    assert [factors.indicator for factors in standardize(problem).products] == [False, True]


def test_answers_do_not_depend_on_the_number_of_threads():
    rng = np.random.default_rng(1)
    columns = {"cost": rng.random((4500, 4)), "fuel": rng.random((4500, 4))}
    mdp = ccmdp.from_arrays(banded(rng, 4500), horizon=45, start=np.full(4500, 1 / 4500), columns=columns)
    mixed = ccmdp.Problem(mdp, minimize="sum(cost) + 5 * prod(1 - fuel / 40)", subject_to="sum(fuel) <= 20")
    for problem in (
        ccmdp.Problem(mdp, minimize="sum(cost)"),
        ccmdp.Problem(mdp, minimize="entropic(cost, 1)"),
        mixed,
    ):
        with threads.limited(1):
            alone = ccmdp.solve(problem, method=ccmdp.Local(starts=1))
        shared = ccmdp.solve(problem, method=ccmdp.Local(starts=1))
        assert alone.value == shared.value
        assert np.array_equal(alone.policy.indexed.rules.choice, shared.policy.indexed.rules.choice)
