"""The augmented model: the paper's propositions and Theorem 3."""

import itertools
import math
import pickle
from collections import Counter

import numpy as np
import pytest
from bilinear import tiny

import ccmdp
from ccmdp import ModelError, Problem, Product
from ccmdp.bilinear import augment

SEEDS = range(40)


def decisions(case):
    return [(t, x, a) for (t, x), actions in case.menus().items() for a in actions]


def test_the_draws_hold_one_two_and_three_products():
    assert {len(augment(tiny.draw(seed).problem()).products) for seed in SEEDS} == {1, 2, 3}


@pytest.mark.parametrize("seed", SEEDS)
def test_proposition_1(seed):
    case = tiny.draw(seed)
    augmented = augment(case.problem())
    count = len(augmented.products)
    for (t, x, a), z in itertools.product(decisions(case), itertools.product((0, 1), repeat=count)):
        law, outcomes = augmented.transitions(t, (x, z), a), augmented.factors(t, x, a)
        assert all(0 <= f <= 1 for _, _, factors in outcomes for f in factors)
        assert all(new <= old for _, bits in law for new, old in zip(bits, z, strict=True))
        for target in range(tiny.END + 1):
            arrivals = {bits: chance for (y, bits), chance in law.items() if y == target}
            plain = sum(step.probability for step in case.steps if step[:4] == (t, x, a, target))
            assert sum(arrivals.values()) == pytest.approx(plain)  # (10)
            for j in np.flatnonzero(z):
                weighted = sum(chance * factors[j] for y, chance, factors in outcomes if y == target)
                assert sum(chance for bits, chance in arrivals.items() if bits[j]) == pytest.approx(
                    weighted
                )  # (9)


@pytest.mark.parametrize("seed", SEEDS)
def test_proposition_2(seed):
    case = tiny.draw(seed)
    rules, augmented = case.random_rules(np.random.default_rng(seed)), augment(case.problem())
    expected = Counter()
    for chance, _, steps in case.paths(rules):
        expected.update({step[:3]: chance for step in steps})
    lifted, mass, found = augmented.lift(tiny.policy(rules)), augmented.problem.mdp.start, Counter()
    for t in range(case.horizon):
        mass, before = Counter(), mass
        for state, chance in before.items():
            for action, share in lifted.probabilities(t, state).items():
                found[t, state[0], action] += chance * share
                mass.update(
                    {y: chance * share * p for y, p in augmented.transitions(t, state, action).items()}
                )
    assert {key: chance for key, chance in found.items() if key[1] != tiny.END} == pytest.approx(
        dict(expected)
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_3(seed):
    case, rng = tiny.draw(seed), np.random.default_rng(seed)
    augmented = augment(case.problem())
    for rules in (case.random_rules(rng) for _ in range(3)):
        goal, *others = case.values(rules)
        evaluation = ccmdp.evaluate(augmented.problem, augmented.lift(tiny.policy(rules)))
        assert augmented.original_value(evaluation.value) == pytest.approx(goal, abs=1e-9)
        limits = zip(evaluation.constraints.values(), others, case.limits, case.criteria[1:], strict=True)
        for found, value, (sense, at), (_, terms) in limits:
            assert found.met == (value <= at if sense == "<=" else value >= at)
            if all(isinstance(term, str) for term in terms):
                assert found.value == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_theorem_1(seed):
    """Over the lifted policies, the augmented problem has the same optimum and the same optimizers."""
    case = tiny.draw(seed, limits=0, states=2)
    augmented, candidates = augment(case.problem()), list(case.deterministic_rules())
    lifted = [augmented.lift(tiny.policy(rules)) for rules in candidates]
    values = [case.sign * ccmdp.evaluate(augmented.problem, policy).value for policy in lifted]
    best = case.sign * min(case.sign * case.values(rules)[0] for rules in candidates)
    assert augmented.original_value(case.sign * min(values)) == pytest.approx(best)
    assert case.values(case.rules_of(augmented.project(lifted[np.argmin(values)])))[0] == pytest.approx(best)


@pytest.mark.parametrize("seed", range(10))
def test_gamma_undoes_its_inverse(seed):
    case = tiny.draw(seed)
    rules, augmented = case.random_rules(np.random.default_rng(seed)), augment(case.problem())
    back = augmented.project(augmented.lift(tiny.policy(rules)))
    for t, x in {step[:2] for _, _, steps in case.paths(rules) for step in steps}:
        assert back.probabilities(t, x) == pytest.approx(
            {action: chance for action, chance in rules[t, x].items() if chance}
        )


def test_a_policy_that_sees_the_bits_gives_a_bound_and_has_no_projection():
    augmented = augment(ccmdp.examples.epidemic())
    relaxed = ccmdp.solve(augmented.problem)
    assert relaxed.value == pytest.approx(-34.745, abs=1e-3)
    with pytest.raises(ModelError, match="depends on the bits"):
        augmented.project(relaxed.policy)


def one_state(horizon, **statement):
    table = {
        "state": [0, 0],
        "action": ["a", "b"],
        "next_state": [0, 0],
        "probability": [1, 1],
        "f": [2, 0.5],
    }
    return Problem(ccmdp.read_table(table, horizon=horizon, start=0), **statement)


def test_scale_and_sign_move_into_alpha():
    augmented = augment(one_state(3, minimize=5 * Product("-f"), subject_to={"small": Product("f / 4") <= 1}))
    assert augmented.alphas[None] == pytest.approx((-40, 0))
    assert augmented.alphas["small"] == (0, 1)
    assert augmented.factors(0, 0, "b") == [(0, 1.0, pytest.approx((0.25, 0.125)))]
    law = {(1, 1): 1 / 32, (1, 0): 7 / 32, (0, 1): 3 / 32, (0, 0): 21 / 32}
    assert augmented.transitions(0, (0, (1, 1)), "b") == pytest.approx({(0, z): p for z, p in law.items()})


def test_only_distinct_products_that_count_get_a_bit():
    problem = one_state(2, minimize="prod(f) + 0 * prod(2 * f)", subject_to="sum(f) - prod(f) <= 3")
    assert augment(problem).products == ("prod(f)",)
    assert augment(one_state(2, minimize="sum(f)")).problem.mdp.states == ((0, ()),)


def test_an_entropic_product_may_be_far_past_a_double():
    augmented = augment(one_state(1000, maximize="entropic(f, 1)"))
    lifted = augmented.lift(ccmdp.Policy.load({"state": [0], "action": ["a"]}))
    assert augmented.original_value(ccmdp.evaluate(augmented.problem, lifted).value) == pytest.approx(2000)
    assert augmented.original_value(0.0) == -math.inf


def test_it_pickles():
    augmented = pickle.loads(pickle.dumps(augment(one_state(2, minimize="prod(f)"))))
    assert augmented.transitions(1, (0, (1,)), "a") == {(0, (1,)): 1.0}


def test_refusals_name_their_cause():
    many = [f"prod(f + {k}) <= 1" for k in range(40)]
    with pytest.raises(ModelError, match=r"1,099,511,627,776 states.*limit"):
        augment(one_state(2, minimize="sum(f)", subject_to=many))
    with pytest.raises(ModelError, match=r"1e602.*entropic"):
        augment(one_state(2000, minimize="prod(f)"))
    augmented = augment(one_state(2, minimize="prod(f)"))
    with pytest.raises(ModelError, match="no epoch 2"):
        augmented.factors(2, 0, "a")
    with pytest.raises(ModelError, match="lift needs a Policy, a Solution"):
        augmented.lift(3)
    with pytest.raises(ModelError, match="needs a Problem"):
        augment(augmented.original.mdp)
