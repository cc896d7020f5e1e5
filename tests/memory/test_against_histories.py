"""`with_memory` against the enumeration of every history-dependent policy."""

import math

import numpy as np
import pytest
from histories import ADDITIVE, ENTROPIC, EVENTS, FACTORS, NEGATIVE, ON_PATH, THETA, Tiny, least_mixture

import ccmdp
from ccmdp import Controller, Policy, Problem, with_memory


def in_units(formula, mean):
    return math.log(mean) / THETA[formula] if formula in THETA else mean


def draw_terms(rng, tiny):
    """The two terms of an objective, or one entropic term, and then one term for each limit."""
    products = [*EVENTS, *FACTORS, *([] if tiny.terminal else NEGATIVE)]
    goal = (
        [rng.choice([*ENTROPIC])] if rng.random() < 0.25 else [rng.choice([*ADDITIVE]), rng.choice(products)]
    )
    limited = rng.choice([*products, *ADDITIVE, *ENTROPIC], rng.integers(4), replace=False)
    return [str(term) for term in goal], [str(term) for term in limited]


@pytest.mark.parametrize("seed", range(150))
def test_the_optimum_is_that_of_all_history_dependent_policies(seed):
    rng = np.random.default_rng(seed)
    tiny = Tiny.draw(rng)
    goal, limited = draw_terms(rng, tiny)
    corners = tiny.corners(goal + limited)
    weights = [1.0] if len(goal) == 1 else [1.0, float(rng.choice([-5, 3]))]
    sense, sign = ("minimize", 1) if rng.random() < 0.5 else ("maximize", -1)
    sign *= np.sign(THETA.get(goal[0], 1))
    limits, rows, sides = [], [], []
    for formula, means in zip(limited, corners.T[len(goal) :], strict=True):
        side = rng.choice([-1, 1])
        level = means.mean() + side * 1e-3 * abs(means.mean()) + (side * 1e-3 if formula not in THETA else 0)
        rising = side * THETA.get(formula, 1) > 0
        limits.append(f"{formula} {'<=' if rising else '>='} {in_units(formula, float(level))!r}")
        rows.append(side * means)
        sides.append(side * level)
    best = in_units(goal[0], sign * least_mixture(sign * corners[:, : len(goal)] @ weights, rows, sides))

    objective = " + ".join(f"{weight} * {term}" for weight, term in zip(weights, goal, strict=True))
    solution = ccmdp.solve(
        with_memory(Problem(tiny.mdp(), **{sense: objective}, subject_to=limits)), gap=1e-7
    )
    assert solution.value == pytest.approx(best, rel=1e-6, abs=1e-7)
    assert solution.bound == pytest.approx(best, rel=1e-6, abs=1e-7)


def random_policy(problem, rng):
    """A randomized rule for every state that has a choice, as text, the way that a file holds it."""
    rows = []
    for t in range(problem.mdp.horizon):
        stage = problem.mdp.indexed.stage(t)
        for x in np.flatnonzero(~stage.idle()):
            actions = stage.action[stage.state_ptr[x] : stage.state_ptr[x + 1]]
            for action, chance in zip(actions, rng.dirichlet(np.ones(len(actions))), strict=True):
                rows.append((t, str(problem.mdp.states[x]), problem.mdp.actions[action], float(chance)))
    return dict(
        zip(["time", "state", "action", "probability"], map(list, zip(*rows, strict=True)), strict=True)
    )


class Forced(np.random.Generator):
    """Makes a controller draw the action that a path took."""

    position = 0

    def choice(self, count, p):
        return self.position


@pytest.mark.parametrize("seed", range(60))
def test_a_controller_walks_the_paths_that_evaluate_adds_up(seed):
    """The policy remembers some products, and is judged on every formula, remembered or not."""
    rng = np.random.default_rng(1000 + seed)
    tiny = Tiny.draw(rng)
    formulas = [formula for formula in ON_PATH if not (tiny.terminal and formula in NEGATIVE)]
    remembered = rng.choice([f for f in formulas if f not in ADDITIVE], rng.integers(1, 4), replace=False)

    def limiting(terms):
        return Problem(tiny.mdp(), minimize="sum(cost)", subject_to={str(f): f"{f} <= 1" for f in terms})

    policy = Policy.load(random_policy(with_memory(limiting(remembered)), rng))
    draws = Forced(np.random.PCG64())
    controller = Controller(limiting([]), policy, seed=draws)

    def rule(path):
        controller.reset(path.states[0])
        for step in path.steps:
            draws.position = list(controller.probabilities()).index(step.action)
            assert controller.act() == step.action
            controller.observe(step.next_state, cost=step.cost, f=step.f)
        return controller.probabilities()

    paths = tiny.paths(rule)
    constraints = ccmdp.evaluate(limiting(formulas), policy).constraints
    for formula in formulas:
        mean = sum(chance * ON_PATH[formula](path) for chance, path in paths)
        assert constraints[formula].value == pytest.approx(in_units(formula, mean), rel=1e-10, abs=1e-12)
