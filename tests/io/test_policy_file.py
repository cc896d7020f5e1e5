"""Policy files, and how files are written."""

import csv
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inspection import refusal

from ccmdp import Policy, Problem, Sum, evaluate, from_arrays
from ccmdp._files import guarded, replacing, unguarded, write_text
from ccmdp.model.policy import policy_on
from ccmdp.model.rules import rules_from_weights

RISKY = ["=1+1", "+cmd", "-up", "@sum", "'=x", "\t=x", "-1+1", "a;=b"]


def random_policy(states, actions):
    """A problem whose value tells any two rules apart, and a policy that randomizes everywhere."""
    rng, shape = np.random.default_rng(0), (len(states), len(actions))
    P = rng.dirichlet(np.ones(shape[0]), shape)
    mdp = from_arrays(
        P, axes="sas", horizon=3, start=np.full(shape[0], 1 / shape[0]), states=states, actions=actions
    )
    weights = rng.dirichlet(np.ones(shape[1]), (3, shape[0])).reshape(3, -1)
    policy = policy_on(mdp.indexed, rules_from_weights([mdp.indexed.stage(0)] * 3, weights))
    return Problem(mdp, minimize=Sum(rng.random(shape))), policy


@pytest.mark.parametrize(
    "labels",
    [
        [-5, 0, 12],
        [0.5, 1.0, 1e-7, -2.25, 1e22],
        ["007", "7", "NA", "é", "1.10", "1.1"],
        ['say "hi", then', "two\nlines", "#1", "# two", "padded ", "e\u0301"],
        [(0, 1), (1, 0), "end", 3, None],
        [True, False],
        RISKY,
    ],
    ids=str,
)
def test_a_saved_policy_reads_back_exactly(tmp_path, splitter, labels):
    problem, policy = random_policy(labels, labels)
    policy.save(tmp_path / "p.csv")
    loaded = Policy.load(tmp_path / "p.csv")
    assert np.array_equal(loaded.indexed.rules_on(problem.mdp.indexed).mix, policy.indexed.rules.mix)
    assert evaluate(problem, loaded).value == evaluate(problem, policy).value
    assert sorted(loaded.probabilities(1, labels[0]).values()) == sorted(
        policy.probabilities(1, labels[0]).values()
    )


def test_no_label_becomes_a_formula_and_negative_numbers_stay_numbers(tmp_path):
    random_policy(RISKY, [-1, -2.5])[1].save(tmp_path / "p.csv")
    with (tmp_path / "p.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["time", "state", "action", "probability"]
    assert not any(row[1].startswith(tuple("=+-@\t")) for row in rows)
    assert {row[2] for row in rows} == {"-1", "-2.5"}
    assert '"a;=b"' in (tmp_path / "p.csv").read_text()
    assert Policy.load(tmp_path / "p.csv").states == tuple(RISKY)


@settings(derandomize=True, database=None)
@given(st.text("'=+-@ 1.ea", max_size=5))
def test_the_guard_comes_off_again(text):
    assert unguarded(guarded(text)) == text


@pytest.mark.parametrize(
    "content",
    [
        "time,state,action,probability\n0,1,a,0.25\n0,1,b,0.75\n1,1,b,1\n",
        "My policy\r\n\r\nTime;State;Action;Prob\r\n0;1,0;a;0,250\r\n0;1;b;0,750\r\n1;1;b;1,000\r\n".encode(
            "utf-16"
        ),
        ",t,state,action,p,note\n0,1.0,1,b,100%,\n1,0.0,1,b,3/4,x\n2,0.0,1,a,1/4,\n3,1,1,a,0,\n",
        "time,state,action,probability\n,1,b,1\n0,1,a,0.25\n0,1,b,0.5\n0,1,b,0.25\n",
    ],
)
def test_a_policy_saved_again_elsewhere(saved, splitter, content):
    policy = Policy.load(saved(content))
    assert [policy.probabilities(t, 1) for t in (0, 1)] == [{"a": 0.25, "b": 0.75}, {"b": 1}]


def test_a_hand_written_policy_holds_at_every_epoch(saved, tmp_path):
    policy = Policy.load(saved("state,action\nok,run\nworn,fix\n"))
    policy.save(tmp_path / "again.csv")
    for same in (policy, Policy.load(tmp_path / "again.csv"), Policy.load(policy.to_frame())):
        assert same.horizon is None
        assert same.probabilities(999, "worn") == {"fix": 1}


def test_a_policy_in_a_workbook(tmp_path):
    problem, policy = random_policy([1, 2], ["a", "b"])
    policy.to_frame().to_excel(tmp_path / "p.xlsx")
    assert evaluate(problem, Policy.load(tmp_path / "p.xlsx")).value == pytest.approx(
        evaluate(problem, policy).value
    )
    pd.testing.assert_frame_equal(Policy.load(policy.to_frame()).to_frame(), policy.to_frame())


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("state,action\n1,a\n1,b\n", "row 2 (state 1): the probabilities of its actions sum to 2"),
        ("time,state,action,probability\n3,1,a,0.9\n", "(time 3, state 1)"),
        ("state,action,probability\n1,a,-1\n1,b,2\n", "row 2: the probability is '-1'"),
        ("time,state,action\n1.5,1,a\n", "row 2: the time is '1.5'"),
        ("time,state,action\n1e13,1,a\n", "GB of memory"),
        ("state,actoin\n1,a\n", "If 'actoin' is the action"),
        ("state,action,next_state,probability\n1,a,1,1\n", "not a policy"),
    ],
)
def test_a_bad_policy_file(saved, content, words):
    assert words in refusal(Policy.load, saved(content))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("state,action\nok,run\n", "reaches state 'worn' at time 0 but has no rule"),
        ("state,action\nok,run\nwron,fix\n", "Did you mean 'worn'?"),
        ("state,action\nok,run\nworn,fx\n", "Did you mean 'fix'?"),
        ("time,state,action\n0,ok,run\n0,worn,fix\n", "a horizon of 3"),
    ],
)
def test_a_policy_that_does_not_fit_the_model(saved, content, words):
    problem, _ = random_policy(["ok", "worn"], ["run", "fix"])
    assert words in refusal(evaluate, problem, Policy.load(saved(content)))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(saved):
    path = saved("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


@pytest.mark.skipif(os.name == "nt", reason="links and modes are POSIX's")
def test_a_write_goes_through_a_link_and_keeps_the_mode(saved, tmp_path):
    path = saved("old")
    path.chmod(0o600)
    (tmp_path / "link").symlink_to(path)
    write_text(tmp_path / "link", "new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_place_that_cannot_be_written(tmp_path):
    policy = Policy.load({"state": [1], "action": ["a"]})
    assert "it is a folder" in refusal(policy.save, tmp_path)
    assert "there is no folder" in refusal(policy.save, tmp_path / "no" / "p.csv")
    assert "CSV" in refusal(policy.save, tmp_path / "p.xlsx")
