"""The commands on a constraint at each epoch, and on many constraints."""

import re

import pytest

# The machine is up with probability 1, 0.8 and 0.84 if it always runs.
MACHINE = "machine.csv --horizon 3 --start up --maximize sum(reward)"
OUTPUT = f"{MACHINE} --subject-to 'output: 10 * each(reward) <= 10 - t'"


@pytest.fixture(autouse=True)
def policy(folder):
    (folder / "run.csv").write_text("state,action\nup,run\ndown,mend\n")


def test_the_summary_has_one_line_and_says_that_it_holds_in_expectation(run):
    text = run(f"solve {OUTPUT}").stdout
    (line,) = [line for line in text.splitlines() if line.startswith("output")]
    assert line.endswith("binds at times 0, 2")
    assert "holds in expectation" in text and "--copies 10" in text


def test_evaluate_names_the_broken_epochs(run, answer):
    line = next(it for it in run(f"evaluate {OUTPUT} --policy run.csv").stdout.splitlines() if "each" in it)
    assert re.search(r"8\.4 at time 2 +<= 8 +-0\.4 +BROKEN at time 2$", line)
    epochs = answer(f"evaluate {OUTPUT} --policy run.csv --set 'output=9 + t'")["constraints"]["output"]
    assert [(it["limit"], it["met"]) for it in epochs["by_time"]] == [(9, False), (10, True), (11, True)]


def test_a_conflict_shows_its_epochs_as_ranges(run):
    more = "--subject-to 'most: each(reward) <= 0.1' --subject-to 'total: sum(reward) >= 0.35'"
    assert re.search(r"most +each\(reward\) +<= 0.1 at times 0–2", run(f"solve {MACHINE} {more}", 3).stdout)


def test_simulate_shows_the_overruns_and_calls_no_sample_the_most(run, answer):
    found = answer(f"simulate {OUTPUT} --policy run.csv --copies 10")
    assert [it["exact"] for it in found["constraints"]["output"]["by_time"]] == pytest.approx([10, 8, 8.4])
    over = [0, 0.8**10, 0.84**10 + 10 * 0.84**9 * 0.16]
    assert found["overruns"]["output"]["by_time"] == pytest.approx(over, abs=0.02)
    text = run(f"simulate {OUTPUT} --policy run.csv --copies 10").stdout
    assert re.search(rf"output +{found['overruns']['output']['share']:.1%}", text)
    assert "<= 8 at time 2" in text
    assert re.search(r"in one episode +lowest seen .* highest seen\n", text)
    assert "this problem has none" in run("simulate machine.toml --policy run.csv --copies 10", 2).stderr


@pytest.mark.filterwarnings("always:constraint")
def test_check_gives_the_epochs_and_warns_as_solve_does(run):
    assert "<= 10 - t, in expectation at times 0–2" in run(f"check {OUTPUT}").stdout
    assert "Warning" not in run(f"check {OUTPUT}").stderr
    idle = f"{MACHINE} --subject-to 'late: sum(t == 3) <= 1' --subject-to 'never: ever(reward > 5) <= 1'"
    checked = run(f"check {idle}")
    warned = [re.findall("Warning: .*", it.stderr) for it in (checked, run(f"solve {idle}"))]
    assert warned[0] == warned[1] and len(warned[0]) == 2
    assert "Note" not in checked.stdout
    assert "is 0 under every policy" in run("check machine.toml --minimize 'ever(reward > 5)'").stdout


def test_a_missing_price_is_said_to_be_unknown(run):
    assert re.search(r"safe .* not known", run("solve machine.toml --method restarts").stdout)
    assert "not known" not in run("evaluate machine.toml --policy run.csv").stdout


def test_a_long_table_is_cut_and_keeps_what_is_broken(run):
    many = " ".join(f"--subject-to 'c{k}: sum(reward) <= {60 - k}'" for k in range(60))
    text = run(f"evaluate {MACHINE} {many} --policy run.csv").stdout
    assert re.findall(r"^(c\d+) .*BROKEN", text, re.MULTILINE) == ["c58", "c59"]
    assert "24 of 60 constraints" in text and text.count("\n") < 35
