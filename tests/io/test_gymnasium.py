"""Gymnasium's tabular environments."""

from types import SimpleNamespace

import numpy as np
import pytest
from inspection import outcomes, refusal

from ccmdp import Ever, Problem, Sum, from_gymnasium, solve

gymnasium = pytest.importorskip("gymnasium")


@pytest.mark.parametrize(
    ("name", "options", "horizon", "best"),
    [
        ("FrozenLake8x8-v1", {}, 100, 0.6407192703),
        ("CliffWalkingSlippery-v1", {}, 100, -63.01337329),
        ("Taxi-v4", {"is_rainy": True}, 200, 3.954574517),
    ],
)
def test_the_best_reward_is_known_and_the_real_environment_pays_it(name, options, horizon, best):
    env = gymnasium.make(name, **options)
    solution = solve(Problem(from_gymnasium(env, horizon=horizon), maximize=Sum("reward")))
    assert solution.value == pytest.approx(best, rel=1e-9)
    totals = np.zeros(400)
    for episode in range(len(totals)):
        state, _ = env.reset(seed=episode)
        for t in range(horizon):
            state, reward, terminated, _, _ = env.step(solution.policy.sample(t, state, episode))
            totals[episode] += reward
            if terminated:
                break
    assert abs(totals.mean() - best) < 4 * totals.std() / len(totals) ** 0.5


def test_a_fall_and_a_bump_that_end_in_one_state_stay_apart():
    mdp = from_gymnasium(gymnasium.make("CliffWalkingSlippery-v1"), horizon=1)
    assert sorted(row[4] for row in outcomes(mdp) if row[:3] == (36, 0, 36)) == [-100, -1]
    assert (mdp.start, mdp.terminal) == ({36: 1}, (47,))


def test_a_state_that_only_sometimes_ends_the_episode_gets_a_terminal_copy():
    env = SimpleNamespace(P={0: {0: [(0.5, 0, 1.0, False), (0.5, 0, 1.0, True)]}})
    assert "start=" in refusal(from_gymnasium, env, horizon=3)
    mdp = from_gymnasium(env, horizon=3, start=0)
    assert mdp.terminal == ("0 (ended)",)
    assert solve(Problem(mdp, maximize=Sum("reward"))).value == pytest.approx(1.75)
    assert solve(Problem(mdp, maximize=Ever("terminated"))).value == pytest.approx(0.875)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gymnasium.make("CartPole-v1"), "CartPoleEnv has no transition table"),
        (lambda: gymnasium.make("Taxi-v4", fickle_passenger=True), "fickle passenger"),
        (lambda: gymnasium.wrappers.ClipReward(gymnasium.make("Taxi-v4"), -1, 1), "the wrapper ClipReward"),
        (lambda: "Taxi-v4", "gymnasium.make('Taxi-v4')"),
        (lambda: SimpleNamespace(P={0: {0: [(1.0, 0)]}}), "(probability, next state, reward, terminated)"),
    ],
)
def test_an_environment_whose_table_is_missing_or_misleading(make, words):
    assert words in refusal(from_gymnasium, make(), horizon=3)
