"""Simulating a constraint at each epoch, for single episodes and for copies that run together."""

import json
import pickle
import tracemalloc

import numpy as np
import pytest
from inspection import refusal
from models import always, one_state
from periods import FORMULAS, Periods
from scipy.stats import binom

import ccmdp
from ccmdp import Problem, simulate

MODEL = Periods(7)
ENDED = MODEL.values("each(state == 3)")


@pytest.mark.parametrize("formula", FORMULAS)
def test_every_epoch_has_an_interval_round_its_exact_value(formula):
    problem = MODEL.problem(formula, total="sum(cost) <= 99").with_values(cap="9 * funds")
    result = simulate(problem, MODEL.policy, episodes=20_000, confidence=0.9999)
    found, values = result.constraints["cap"], MODEL.values(formula)
    assert [epoch.exact for epoch in found.by_time] == pytest.approx(values)
    for t, epoch in enumerate(found.by_time):
        assert epoch.time == t
        assert epoch.low <= values[t] <= epoch.high < epoch.low + 1.5
    least = np.argmin(9 * MODEL.funds[: len(values)] - values)
    assert (found.time, found.value) == (least, found.by_time[least].value)
    assert list(result.constraints) == ["cap", "total"]
    assert list(result.totals) == ["sum(gain)", "sum(cost)"]
    assert not result.warnings


def test_an_each_and_a_sum_come_from_the_episodes_that_the_paths_show():
    problem = Problem(MODEL.mdp, minimize="0", subject_to={"cap": "each(loss) - 0.25 * sum(loss) <= 9"})
    result = simulate(problem, MODEL.policy, episodes=300, paths=True)
    losses = np.zeros((300, MODEL.horizon))
    losses[result.paths["episode"], result.paths["time"]] = result.paths["loss"]
    values = losses - 0.25 * losses.sum(axis=1, keepdims=True)
    epochs = result.constraints["cap"].by_time
    assert [epoch.value for epoch in epochs] == pytest.approx(values.mean(axis=0))
    half = 1.968 * values.std(axis=0, ddof=1) / 300**0.5
    assert [epoch.high - epoch.value for epoch in epochs] == pytest.approx(half, rel=1e-3)


def test_a_condition_that_was_never_seen_still_gets_an_upper_end():
    first = (
        simulate(MODEL.problem("each(state == 3)"), MODEL.policy, episodes=100).constraints["cap"].by_time[0]
    )
    assert (first.value, first.high) == (0, pytest.approx(1 - 0.025**0.01))


@pytest.mark.parametrize("memory", [False, True])
@pytest.mark.parametrize("copies", [1, 9, 200, 10**9])
def test_overruns_follow_the_binomial_law(copies, memory):
    limits = np.floor(copies * ENDED)
    constraints = {
        "most": f"{copies} * each(state == 3) <= 0",
        "least": f"{copies} * each(state == 3) + 3 * ever(state == 0 or t == 0) >= 0",
    }
    problem = Problem(MODEL.mdp, minimize="sum(cost)", subject_to=constraints)
    problem, policy = problem.with_values(most=limits, least=limits + 3), MODEL.policy
    if memory:
        frame = policy.to_frame()
        frame["state"] = [f"{x} | ever(state == 0 or t == 0): yes" for x in frame["state"]]
        policy = ccmdp.Policy.load(frame)
    result = simulate(problem, policy, episodes=20_000, copies=copies, confidence=0.9999)
    laws = {"most": binom.sf(limits, copies, ENDED), "least": binom.cdf(limits - 1, copies, ENDED)}
    for name, law in laws.items():
        found = result.overruns[name]
        assert found.by_time == pytest.approx(law, abs=0.015)
        assert found.low <= law.mean() <= found.high < found.low + 0.03
        assert found.ever >= max(found.by_time)


@pytest.mark.parametrize("copies", [1, 10])
def test_independent_epochs_overrun_at_least_once_as_the_formula_says(copies):
    table = {"state": [0, 0], "action": [0, 0], "next_state": [0, 0], "probability": [0.3, 0.7]}
    mdp = ccmdp.read_table(table | {"hours": [0.1, 0]}, horizon=3, start=0)
    hits = 3 * (copies > 1)  # 3 · 0.1 passes 0.3 by rounding, which is no overrun
    problem = Problem(mdp, minimize="0", subject_to={"crew": f"{copies} * each(hours) <= {hits / 10}"})
    found = simulate(problem, always(0), episodes=20_000, copies=copies).overruns["crew"]
    once = binom.sf(hits, copies, 0.3)
    assert (found.share, found.ever) == pytest.approx((once, 1 - (1 - once) ** 3), abs=0.012)


def test_the_copies_leave_the_rest_as_it_was_and_take_little_memory():
    problem = MODEL.problem("each(cost)")
    alone = simulate(problem, MODEL.policy, episodes=50_000).to_dict()
    tracemalloc.start()
    result = simulate(problem, MODEL.policy, episodes=50_000, copies=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6  # a million copies at once would take over 60 MB
    together = pickle.loads(pickle.dumps(result)).to_dict()
    assert together == json.loads(json.dumps(together))
    assert (together.pop("copies"), list(together.pop("overruns"))) == (20, ["cap"])
    assert together == alone
    assert list(alone["objective"]) == ["value", "low", "high", "exact"]
    assert "with 20 copies" in repr(result)


def test_an_overrun_that_was_never_seen_still_gets_an_upper_end():
    problem = Problem(one_state(2, cost=[1]), minimize="0", subject_to={"cap": "each(cost) <= 1"})
    found = simulate(problem, always(0), episodes=100, copies=5).overruns["cap"]
    assert (found.share, found.ever, found.high) == (0, 0, pytest.approx(1 - 0.025**0.01))


def test_bad_copies_are_refused():
    for copies in (0, 2.5, True, "9", 10**20):
        assert "number of copies" in refusal(
            simulate, MODEL.problem("each(cost)"), MODEL.policy, copies=copies
        )
    assert "has none" in refusal(simulate, Problem(MODEL.mdp, minimize="sum(cost)"), MODEL.policy, copies=2)
