"""Merged branches never pass the best Markov policy, and add up gains that a tree cannot."""

import itertools

import numpy as np
import pytest

import ccmdp
from ccmdp.engine.kernels.threads import limited
from ccmdp.model.rules import pure_rules
from ccmdp.reductions.standard_form import standardize
from ccmdp.solvers.branch_and_bound import merging
from ccmdp.solvers.branch_and_bound.proof import Proof
from ccmdp.solvers.incumbent import Incumbent
from ccmdp.solvers.local.multistart import LocalSearch
from ccmdp.solvers.run import Run


def drawn(seed):
    """A problem with two products, and the value of each of its deterministic policies by plain recursion."""
    rng = np.random.default_rng(seed)
    states, actions, horizon = [(3, 2, 4), (2, 3, 4), (2, 2, 6)][seed % 3]
    chance = rng.dirichlet(np.ones(states) / 2, (states, actions))
    cost, general = rng.random(chance.shape), np.exp(rng.normal(0, 0.6, (2, *chance.shape)))
    kinds = [
        general[0],
        general[1] * (rng.random(chance.shape) < 0.85),
        1.0 * (rng.random(chance.shape) < 0.7),
    ]
    factors = np.array([kinds[k] for k in rng.permutation(3)[:2]])
    weights = (rng.uniform(1, 4, 2) * rng.choice([-1, 1], 2)).round(2)
    table = dict(zip(("state", "action", "next_state"), np.indices(chance.shape).reshape(3, -1), strict=True))
    table |= {"probability": chance.ravel(), "cost": cost.ravel()}
    table |= {"f": factors[0].ravel(), "g": factors[1].ravel()}
    mdp = ccmdp.read_table(table, horizon=horizon, start=dict.fromkeys(range(states), 1 / states))
    problem = ccmdp.Problem(mdp, minimize=f"sum(cost) + {weights[0]} * prod(f) + {weights[1]} * prod(g)")
    policies = np.array([*itertools.product(range(actions), repeat=horizon * states)])
    policies, x = policies.reshape(-1, horizon, states), np.arange(states)
    masses, values = np.full((3, len(policies), states), 1 / states), 0.0
    for rule in policies.transpose(1, 0, 2):
        values += np.einsum("nx,nxy->n", masses[0], (chance * cost)[x, rule])
        moves = np.array([chance, *(chance * factors)])[:, x, rule]
        masses = np.einsum("knx,knxy->kny", masses, moves)
    return problem, policies, values + weights @ masses[1:].sum(axis=2)


@np.errstate(all="ignore")
def merged(problem, policy):
    """The bound at the root and after merging, with one policy as the incumbent."""
    incumbent = Incumbent(standardize(problem), Run())
    incumbent.offer(incumbent.measure(pure_rules(policy.astype(np.int32))), np.ones(1))
    proof = Proof(incumbent, LocalSearch(incumbent))
    proof.bound_root(np.inf)
    bound, multipliers = proof.at_root
    while proof.merging.step(multipliers, bound):
        pass
    return bound, max(bound, proof.merging.bound)


@pytest.mark.parametrize("rank", [1, 5, 1000])  # a good incumbent lets whole branches be left out
@pytest.mark.parametrize("tree", [False, True])
def test_merging_closes_much_of_the_gap_and_never_passes_the_optimum(rank, tree, monkeypatch):
    if not tree:
        monkeypatch.setattr(merging, "_TREE_STRIDES", ())
    closed = []
    for seed in range(60):
        problem, policies, values = drawn(seed)
        root, bound = merged(problem, policies[np.argsort(values)[rank]])
        assert bound <= values.min() + 1e-12, seed
        if root < values.min() - 1e-6:
            closed.append((bound - root) / (values.min() - root))
    assert len(closed) > 30 and np.median(closed) > 0.5


def test_threads_do_not_change_the_merged_bound(monkeypatch):
    problem, policies, _ = drawn(0)
    with limited(1):
        alone = merged(problem, policies[0])
    monkeypatch.setattr(merging, "_WORTH_A_THREAD", -1)
    monkeypatch.setattr(merging, "available", lambda: 2)
    assert merged(problem, policies[0]) == alone and alone[1] > alone[0]


def test_with_hundreds_of_states_in_doubt_merging_gains_far_more_than_the_tree(monkeypatch):
    rng, pairs = np.random.default_rng(0), 400 * 3
    state, action = np.divmod(np.arange(pairs).repeat(4), 3)
    table = {"state": state, "action": action, "next_state": (state + rng.integers(-20, 21, 4 * pairs)) % 400}
    table |= {"probability": rng.dirichlet(np.ones(4), pairs).ravel(), "cost": rng.random(pairs).repeat(4)}
    mdp = ccmdp.read_table(table, horizon=12, start=dict.fromkeys(range(400), 1 / 400))
    problem = ccmdp.Problem(mdp, minimize="sum(cost) + 2 * ever(state % 20 == 0)")
    gap = ccmdp.solve(problem).gap
    monkeypatch.setattr(merging.Merging, "step", lambda *_: False)
    assert gap < 0.6 * ccmdp.solve(problem).gap
