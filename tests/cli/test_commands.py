"""What each command prints, writes and exits with."""

import os
import re

import pytest

import ccmdp
from ccmdp.cli.output import print_json

TABLE = "machine.csv --horizon 2 --start up"
DOWN = "ever(state == 'down')"


def test_json_has_the_promised_fields(answer):
    result = answer("solve machine.toml")
    assert list(result) == ["format", "status", "value", "bound", "gap", "method", "seconds", "constraints"]
    assert (result["format"], result["status"], result["method"]) == (1, "optimal", "auto")
    # Each run earns 1 and breaks the machine one time in five.
    assert result["value"] == pytest.approx(0.5)
    expected = {"value": 0.1, "sense": "<=", "limit": 0.1, "slack": 0, "shadow_price": 5}
    assert result["constraints"] == {"safe": pytest.approx(expected, abs=1e-4)}


def test_json_has_no_nan_or_infinity(capsys):
    print_json({"a": [float("nan"), 1.5], "b": {"c": -float("inf")}})
    assert "".join(capsys.readouterr().out.split()) == '{"a":[null,1.5],"b":{"c":null}}'


def test_the_summary_shows_the_verdict_the_limit_and_the_policy(run):
    text = run("solve machine.toml").stdout
    assert text.startswith("optimal: proved")
    assert re.search(r"^value +0\.5$", text, re.MULTILINE)
    assert re.search(r"^safe +ever\(state == 'down'\) +0\.1 +<= 0\.1 +0 +5$", text, re.MULTILINE)
    assert re.search(r"up -> run \([\d.]+%\) or rest \([\d.]+%\)", text)


def test_a_written_policy_evaluates_to_the_same_value(answer):
    solved = answer("solve epidemic-chance.toml --method local --policy p.csv")
    evaluated = answer("evaluate epidemic-chance.toml --policy p.csv")
    assert (solved["status"], solved["bound"], solved["gap"]) == ("feasible", None, None)
    assert solved["value"] == pytest.approx(-31.73945064, rel=1e-5)
    assert (evaluated["value"], evaluated["feasible"]) == (solved["value"], True)


def test_evaluate_names_a_broken_limit(run, folder):
    (folder / "p.csv").write_text("state,action\nup,run\ndown,mend\n")
    text = run("evaluate machine.toml --policy p.csv").stdout
    assert text.startswith("not feasible: the policy breaks safe")
    assert re.search(r"0\.36 +<= 0\.1 +-0\.26 +BROKEN", text)


def test_an_infeasible_problem_names_the_conflict_and_writes_no_policy(run, answer, folder):
    result = run("solve epidemic-infeasible.toml --policy p.csv", 3)
    assert result.stdout.startswith("infeasible: proved")
    assert re.search(r"peak .* <= 0\.0001 +0\.00912", result.stdout)
    assert "p.csv was not written" in result.stderr
    assert not (folder / "p.csv").exists()
    assert answer("solve epidemic-infeasible.toml", 3)["value"] is None


def test_no_policy_and_no_proof_exits_with_4(answer):
    assert answer("solve epidemic-infeasible.toml --method local", 4)["status"] == "unknown"


@pytest.mark.parametrize(
    ("line", "value"),
    [
        (f"{TABLE} --maximize sum(reward)", 1.8),
        (f"{TABLE} --minimize sum(reward)", 0),
        (f'{TABLE} --maximize sum(reward) --subject-to "{DOWN} <= 0.1"', 0.5),
        (f'{TABLE} --maximize sum(reward) --subject-to "{DOWN} <= risk" --set risk=0.05', 0.25),
        (f'{TABLE} --maximize sum(reward) --subject-to "reward: sum(reward) <= 1" --set reward=0.3', 0.3),
        (f'{TABLE} --maximize "sum(action == best)" --set best=rest', 2),
        ("machine.csv --horizon 1 --start up=0.25 --start down=0.75 --maximize sum(reward)", 0.25),
        ("machine.toml --set weight=3", 1.5),
        ("machine.toml --set safe=1 --set horizon=3", 2.64),
        ("machine.toml --set safe=1 --horizon 3 --start down", 1.8),
        ("""machine.toml --set safe=1 --horizon 3 --start "state != 'up'" """, 1.8),
        ('machine.toml --subject-to "sum(reward) <= 0.2"', 0.2),
        (f'machine.toml --subject-to "safe: {DOWN} <= 0.2"', 1),
        ('machine.toml --minimize "0 - sum(reward)"', -0.5),
    ],
)
def test_flags_complete_or_change_the_problem(answer, line, value):
    assert answer(f"solve {line}")["value"] == pytest.approx(value, abs=1e-6)


def test_flags_say_how_to_read_a_table(answer, folder):
    rows = [
        "model;state;action;next_state;probability",
        "1;007;go;end;0,33",
        "1;007;go;007;0,33",
        "2;007;go;end;1",
    ]
    (folder / "odd.csv").write_text("\n".join(rows))
    (folder / "sizes.csv").write_text("state,size\n007,4\nend,0\n")
    flags = "--select model=1 --terminal end --normalize --states sizes.csv --decimal , --encoding utf-8"
    assert answer(f"solve odd.csv --horizon 2 --start 007 --minimize sum(state.size) {flags}")["value"] == 6


def test_a_prism_model_needs_no_problem_file(run, answer, folder):
    pytest.importorskip("stormpy")
    lines = [
        "mdp",
        "const double p;",
        "module m",
        "s : [0..1];",
        "[go] s=0 -> p:(s'=1) + 1-p:true;",
        "endmodule",
    ]
    (folder / "m.nm").write_text("\n".join(lines))
    assert "--constant" in run("check m.nm", 2).stderr
    result = answer('solve m.nm --constant p=0.25 --horizon 2 --maximize "ever(state.s == 1)"')
    assert result["value"] == pytest.approx(1 - 0.75**2)


def test_a_policy_with_memory_is_evaluated_and_simulated_with_or_without_the_flag(run, answer, folder):
    problem = "machine.toml --horizon 6"
    solved = answer(f"solve {problem} --memory --policy p.csv --report r.html")
    assert solved["value"] > answer(f"solve {problem}")["bound"] + 0.01
    assert f"up | {DOWN}: yes,run,1" in (folder / "p.csv").read_text()
    assert (folder / "r.html").stat().st_size
    for flag in ("", "--memory"):
        assert answer(f"evaluate {problem} --policy p.csv {flag}")["value"] == solved["value"]
        assert f"{solved['value']:.6g}" in run(f"simulate {problem} --policy p.csv {flag}").stdout
    assert re.search(r"'down'\): yes +0–5 +up -> run;  down -> mend", run(f"solve {problem} --memory").stdout)


def test_check_shows_what_was_read_and_what_is_odd(run):
    text = run('check machine.toml --horizon 1 --start down --maximize "ever(reward > 5)" --memory').stdout
    for line in (
        "states +2 \\(up, down\\)",
        "size +3 pairs of state and action, 4 outcomes",
        "column reward +0 to 1",
    ):
        assert re.search(f"^{line}$", text, re.MULTILINE)
    assert "No formula uses the parameter 'weight'" in text
    assert "ever(reward > 5) is 0 under every policy" in text
    assert re.search("with memory +2 states", text)
    assert "no policy reaches within the horizon: 20 (1–20)" in run("check epidemic.toml --start 0").stdout


def test_check_takes_a_table_alone(run):
    text = run("check machine.csv").stdout
    assert text.startswith("ok")
    assert not re.search("horizon|start|minimize", text)


def test_export_writes_a_program(run, folder):
    run("export hidden-bits.toml --to out.lp")
    assert "subject to" in (folder / "out.lp").read_text().lower()


def test_example_lists_and_writes_problems_that_can_be_read(run, folder):
    assert re.search("^epidemic-chance +", run("example").stdout, re.MULTILINE)
    assert "ccmdp solve 'my work/queue.toml'" in run("example queue 'my work'").stdout
    assert ccmdp.read_problem(folder / "my work" / "queue.toml").subject_to


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve missing.toml", "missing.toml"),
        ("solve missing.csv", "missing.csv"),
        ("solve .", "folder"),
        ("solve machine.csv --start up", "needs --horizon, --minimize or --maximize"),
        (f"solve {TABLE} --maximize sum(rewrd)", "Did you mean 'reward'"),
        (f"solve {TABLE} --maximize sum(reward) --minimize sum(reward)", "exactly one"),
        (f"solve {TABLE} --maximize sum(reward) --constant N=3", "use --set"),
        ("solve machine.toml --set wieght=2", "Did you mean 'weight'"),
        ("solve machine.toml --set weight", "NAME=VALUE"),
        ("solve machine.toml --set weight=nan", "finite"),
        ("solve machine.toml --start upp", "Did you mean 'up'"),
        ("solve machine.toml --start up --start down", "STATE=PROBABILITY"),
        ("solve machine.toml --horizon 0", "1 or more"),
        ("solve machine.toml --terminal down", "the key `terminal`"),
        ("solve machine.toml --policy a.csv --policy b.csv", "--policy takes one value"),
        ("solve machine.toml --seed 1 --seed=2", "--seed takes one value"),
        ("simulate machine.toml --policy a.csv --episodes 1 --episodes 2", "--episodes takes one value"),
        ("solve machine.toml --set weight=1 --set weight=2", "names 'weight' twice"),
        ('solve machine.toml --subject-to "a: sum(1) <= 1" --subject-to "a: sum(2) <= 1"', "'a' twice"),
        ("solve machine.toml --start state!=state", "no state meets"),
        ("solve machine.toml --start state==state", "2 states meet"),
        ("solve machine.toml --gap -1", "gap"),
        ("solve machine.toml --gap nan", "gap"),
        ("solve machine.toml --time-limit -1", "time"),
        ("solve machine.toml --seed -1", "seed"),
        ("solve machine.toml --method quick", "--method"),
        ("evaluate machine.toml --policy machine.csv", "not a policy"),
        ("evaluate machine.toml", "--policy"),
        ("example epidemik", "Did you mean 'epidemic'"),
        ("slove machine.toml", "Did you mean 'solve'"),
        ("machine.toml", "Did you mean 'solve machine.toml'"),
    ],
)
def test_bad_input_gets_a_message_and_exit_code_2(run, line, message):
    result = run(line, 2)
    assert message in result.stderr
    assert not result.stdout


def test_several_defects_are_listed_together(run, folder):
    (folder / "machine.csv").write_text("state,action,next_state,probability\nup,run,up,0.7\nup,rest,dwn,1\n")
    message = run("check machine.toml", 2).stderr
    assert "sum to 0.7" in message
    assert "'dwn' has no rows" in message


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--policy nowhere/p.csv", "there is no folder nowhere"),
        ("--policy p.xlsx", "Name it p.csv"),
        ("--report .", "it is a folder"),
        ("--policy machine.csv", "an input"),
        ("--report machine.toml", "an input"),
        ("--policy out --report out", "another output"),
    ],
)
def test_outputs_are_checked_before_the_solve(run, monkeypatch, folder, flags, message):
    monkeypatch.setattr("ccmdp._solve.solve", lambda *_, **__: pytest.fail("the solve began"))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert message in run(f"solve machine.toml {flags}", 2).stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_failed_write_keeps_the_old_file_and_still_prints_the_answer(run, monkeypatch, folder):
    def full_disk(*_):
        raise OSError(28, os.strerror(28))

    (folder / "p.csv").write_text("old")
    before = set(folder.iterdir())
    monkeypatch.setattr("pathlib.Path.replace", full_disk)
    result = run("solve machine.toml --policy p.csv", 2)
    assert "cannot write p.csv" in result.stderr
    assert result.stdout.startswith("optimal")
    assert ((folder / "p.csv").read_text(), set(folder.iterdir())) == ("old", before)


def test_labels_stay_text_in_the_terminal(run, folder):
    state, action = "[bold]a\x1b[2J", "b\x07\u202e"
    (folder / "odd.csv").write_text(
        f"state,action,next_state,probability\n{state},{action},{state},1\n", "utf-8"
    )
    flags = ["odd.csv", "--horizon", "1", "--start", state]
    for command in ("solve", "check"):
        text = run([command, *flags, "--minimize", "sum(1)"]).stdout
        assert r"[bold]a\x1b[2J" in text
        assert r"b\x07\u202e" in text
    assert r"\x1b[2J" in run(["check", *flags, "--minimize", "sum(state)"], 2).stderr
