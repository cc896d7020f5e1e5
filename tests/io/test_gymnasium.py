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


def lake():
    return gymnasium.make("FrozenLake-v1")


class Penalty(gymnasium.Wrapper):
    def step(self, action):
        state, reward, *rest = self.env.step(action)
        return state, reward - 1, *rest


class TimeLimit(Penalty):
    """It only shares its name with a harmless wrapper."""


class Described(Penalty):
    def __init__(self, env):
        super().__init__(env)
        self.P = {
            x: {a: [(p, y, reward - 1, done) for p, y, reward, done in rows] for a, rows in menu.items()}
            for x, menu in env.unwrapped.P.items()
        }


def test_a_wrapper_with_its_own_table_is_read_through_harmless_ones():
    plain = from_gymnasium(lake(), horizon=2)
    mdp = from_gymnasium(gymnasium.wrappers.RecordEpisodeStatistics(Described(lake())), horizon=2)
    assert outcomes(mdp) == [(*row[:4], row[4] - 1, row[5]) for row in outcomes(plain)]
    assert mdp.start == {0: 1}


@pytest.mark.skipif(not hasattr(gymnasium.wrappers, "RepeatAction"), reason="this Gymnasium lacks it")
def test_repeated_actions_are_refused():
    assert "RepeatAction" in refusal(from_gymnasium, gymnasium.wrappers.RepeatAction(lake(), 2), horizon=2)


def test_a_bare_table():
    mdp = from_gymnasium(lake().unwrapped.P, horizon=2, start=0)
    assert outcomes(mdp) == outcomes(from_gymnasium(lake(), horizon=2))


def test_a_subclass_with_a_step_of_its_own_warns():
    class Costly(type(lake().unwrapped)):
        def step(self, action):
            state, reward, *rest = super().step(action)
            return state, reward - 1, *rest

    with pytest.warns(UserWarning, match="Costly has a `step`"):
        from_gymnasium(Costly(), horizon=2)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Penalty(lake()), "the wrapper Penalty"),
        (lambda: TimeLimit(lake()), "the wrapper TimeLimit"),
        (lambda: gymnasium.wrappers.TimeLimit(Penalty(Described(lake())), 9), "the wrapper Penalty"),
        (lambda: type("Moved", (Described,), {"reset": lambda self: (4, {})})(lake()), "Give `start=`"),
        (lambda: lake().unwrapped.P, "Give `start=`"),
        (lambda: gymnasium.make("CartPole-v1"), "CartPoleEnv has no transition table"),
        (lambda: gymnasium.make("Taxi-v4", fickle_passenger=True), "fickle passenger"),
        (lambda: gymnasium.wrappers.ClipReward(gymnasium.make("Taxi-v4"), -1, 1), "the wrapper ClipReward"),
        (lambda: "Taxi-v4", "gymnasium.make('Taxi-v4')"),
        (lambda: SimpleNamespace(P={0: {0: [(1.0, 0)]}}), "(probability, next state, reward, terminated)"),
    ],
)
def test_an_environment_whose_table_is_missing_or_misleading(make, words):
    assert words in refusal(from_gymnasium, make(), horizon=3)
