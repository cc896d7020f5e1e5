"""PRISM models, against Storm's own answers on the models that stormpy ships."""

import json
import os
import pickle
import signal
import subprocess
import sys
import time
from dataclasses import replace
from math import comb
from pathlib import Path

import psutil
import pytest
from inspection import attribute, command, outcomes, refusal

import ccmdp
from ccmdp import Policy, Problem, evaluate, from_prism, read_problem, solve, with_memory
from ccmdp.io.prism import reader

stormpy = pytest.importorskip("stormpy")
SHIPPED = Path(stormpy.__file__).parent / "examples" / "files"
FILES = Path(__file__).parent / "prism"
WALK = FILES / "walk.nm"

SENDER = """// Café
mdp
const double loss;
module sender
  x : [0..2];
  sent : bool;
  [send] x=0 -> loss : (x'=1) + 1-loss : (x'=2) & (sent'=true);
  [send] x=0 -> (x'=1);
  [wait] x=1 -> (x'=0);
  [] x=1 -> true;
endmodule
label "lost" = x=1;
rewards x=1 : 2; [wait] true : 3; [send] true : 1; endrewards
"""


def storm(path, query, constants=None):
    program = stormpy.parse_prism_program(path)
    if constants:
        program = stormpy.instantiate_constants(program, constants)[0]
    (formula,) = stormpy.parse_properties(query, program)
    model = stormpy.build_model(program, [formula])
    environment = stormpy.Environment()
    environment.modelchecker().multi().precision = stormpy.Rational("1/1000000000")
    return stormpy.model_checking(model, formula, environment=environment).get_value(model.initial_states[0])


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize(
    ("name", "constants", "horizon", "label", "reward"),
    [
        ("mdp/coin2.nm", {"K": 2}, 40, "finished", "steps"),
        ("mdp/csma2-2.nm", None, 80, "all_delivered", "time"),
        ("mdp/firewire.nm", {"delay": 3, "fast": 0.5}, 120, "elected", "time_sending"),
        ("mdp/leader4.nm", None, 40, "elected", "rounds"),
        ("mdp/maze_2.nm", None, 5, "goal", ""),
        ("mdp/two_dice.nm", None, 8, "seven", "coinflips"),
        ("dtmc/leader3_5.pm", None, 9, "elected", "num_rounds"),
    ],
)
def test_bounded_reachability_and_rewards_match_storm(name, constants, horizon, label, reward, sense):
    mdp = from_prism(SHIPPED / name, horizon=horizon, constants=constants)
    structure = f'{{"{reward}"}}' if reward else ""
    for ours, theirs in (
        (f"ever(state.{label})", f'P{sense}=? [F<={horizon} "{label}"]'),
        (f"sum({reward or 'reward'})", f"R{structure}{sense}=? [C<={horizon}]"),
    ):
        solution = solve(Problem(mdp, **{f"{sense}imize": ours}))
        assert solution.value == pytest.approx(storm(SHIPPED / name, theirs, constants), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "horizon", "reward", "label", "probability"),
    [
        ("mdp/die_selection.nm", 8, "coin_flips", "one", 0.2),
        ("mdp/maze_2_multigoal.nm", 8, "", "goalalt1", 0.95),
    ],
)
def test_a_multi_objective_query_matches_storm_and_comes_with_a_policy(
    name, horizon, reward, label, probability
):
    mdp, cost = from_prism(SHIPPED / name, horizon=horizon), f"sum({reward or 'reward'})"
    problem = with_memory(
        Problem(mdp, minimize=cost, subject_to={"goal": f"ever(state.{label}) >= {probability}"})
    )
    solution = solve(problem)
    structure = f'{{"{reward}"}}' if reward else ""
    query = f'multi(R{structure}min=? [C<={horizon}], P>={probability} [F<={horizon} "{label}"])'
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(storm(SHIPPED / name, query), rel=1e-7)
    assert solution.value > solve(Problem(mdp, minimize=cost)).value + 1e-3
    assert evaluate(problem, solution.policy).constraints["goal"].value == pytest.approx(probability)


def test_choices_variables_labels_and_rewards(saved):
    mdp = from_prism(saved(SENDER.encode("utf-8-sig"), "m.nm"), horizon=3, constants={"loss": 0.25})
    x = attribute(mdp, "x")
    assert sorted((x[row[0]], row[1], x[row[2]], *row[3:]) for row in outcomes(mdp)) == [
        (0, "send#1", 1, 0.25, 1, "send"),
        (0, "send#1", 2, 0.75, 1, "send"),
        (0, "send#2", 1, 1, 1, "send"),
        (1, "choice", 1, 1, 2, "choice"),
        (1, "wait", 0, 1, 5, "wait"),
        (2, "choice", 2, 1, 0, "choice"),
    ]
    for name, where in {"sent": 2, "lost": 1, "deadlock": 2, "init": 0}.items():
        assert attribute(mdp, name) == {state: x[state] == where for state in mdp.states}


def test_a_problem_file_may_name_a_prism_model(saved):
    saved(SENDER, "m.nm")
    text = 'transitions = "m.nm"\nhorizon = 3\nmaximize = "ever(state.sent)"\n[constants]\nloss = 0.25\n'
    assert solve(read_problem(saved(text, "p.toml"))).value == pytest.approx(1 - 0.25**2)


@pytest.mark.parametrize(
    ("old", "new", "constants", "words"),
    [
        ("", "", {}, "leaves loss undefined"),
        ("", "", {"los": 0.5}, "Did you mean 'loss'?"),
        ("loss;", "loss = 0.1;", {"loss": 0.5}, "sets the constant 'loss' itself"),
        ("endmodule", "", {"loss": 0.5}, "Storm cannot build it: Parsing error"),
        (
            "1-loss",
            "loss",
            {"loss": 0.25},
            "state 0 (sent=false, x=0), action 'send#1': the probabilities sum to 0.5",
        ),
        ("(x'=0)", "(x'=x+2)", {"loss": 0.5}, "out of its range"),
        ("", "", {"loss": "half"}, "must be a finite number"),
        ("double loss", "int loss", {"loss": 0.5}, "must be a whole number"),
        ("double loss", "bool loss", {"loss": 2}, "must be true or false"),
        ("loss;", "loss = a; const a = loss;", {}, "in a circle: "),
        ("mdp\n", "mdp dtmc\n", {"loss": 0.5}, "Keep one model type"),
        ("[] x=1", "[] x=1 <=> sent", {"loss": 0.5}, "line 10, `[] x=1 <=> sent -> true;`"),
        ("[] x=1", '[] "lost"', {"loss": 0.5}, "make it a `formula`"),
        ("endmodule", "endmodule system sender endsystem", {"loss": 0.5}, "-exportmodel model.all"),
        ("1-loss :", "[0.1,0.9] :", {"loss": 0.5}, "intervals in place of probabilities"),
        ("mdp\n", "ctmc\n", {"loss": 0.5}, "is a CTMC"),
        ("endmodule", "endmodule init x<2 endinit", {"loss": 0.5}, "initial states"),
    ],
)
def test_a_bad_model_is_refused_and_storm_prints_nothing(saved, capfd, old, new, constants, words):
    assert words in refusal(
        from_prism, saved(SENDER.replace(old, new), "m.nm"), horizon=3, constants=constants
    )
    assert capfd.readouterr().out == ""


@pytest.fixture
def truncating(monkeypatch):
    """Treat a model of more than a dozen states as a large one."""
    monkeypatch.setattr(reader, "KEPT_WHOLE", 12)


def best(mdp, goal, **more):
    return solve(Problem(mdp, maximize=goal, **more)).value


def test_what_prism_takes_and_storm_does_not(saved):
    text = """/* The type comes late,
    and so does each thing that another uses. */
    prob p = 1/interval;
    module second = first[x=y, go=come] endmodule
    module first
      x : [-top..top] init 1-top; // func(
      [go] !x=top & func(mod, x+2, 1)=0 -> p:(x'=x+1) + 1-p:true;
    endmodule
    const interval = top + extra;
    const extra;
    formula top = 2;
    label "unexplored" = x>=0;
    rewards x=2 : 7; endrewards
    rewards "reward" endrewards
    rewards [go] true : 1; endrewards
    nondeterministic
    """
    mdp = from_prism(saved(text.replace("\n", "\r"), "m.prism"), horizon=3, constants={"extra": 2.0})
    assert (len(mdp.states), mdp.columns) == (16, ("unnamed_reward", "reward_2", "reward", "command"))
    assert best(mdp, "final(unnamed_reward)") == pytest.approx(7 / 64)
    assert best(mdp, "ever(state.unexplored)") == pytest.approx(1 - 0.75**3)
    assert best(mdp, "sum(reward_2 + reward)") == 3


def test_a_chain_keeps_the_state_reward_of_a_deadlock_and_its_probabilities(saved):
    text = """dtmc module m x:[0..2]; [b] x=0 -> (x'=1); [a] x=0 -> (x'=2); endmodule
    rewards "r" true : x; [] true : 50; [a] true : 4; endrewards"""
    mdp = from_prism(saved(text.replace("endmodule", "[] false -> true; endmodule"), "m.pm"), horizon=3)
    assert mdp.actions == ("a+b", "choice")
    assert (best(mdp, "sum(r)"), best(mdp, "final(state.r)")) == (2 + 2 * 1.5, 1.5)


def test_only_what_the_horizon_reaches_is_built_and_a_longer_one_builds_more(truncating):
    mdp = from_prism(FILES / "unbounded.nm", horizon=3)
    assert mdp.actions == ("wait", "serve")
    assert "can be reached at time 3" in refusal(replace, mdp.indexed, horizon=4)
    assert attribute(mdp, "n") == {0: 0, 1: 1, 2: 2, 3: 3}
    problem = pickle.loads(pickle.dumps(Problem(mdp, maximize="final(state.n) + ever(state == 99)")))
    points = ccmdp.sweep(problem, {"horizon": [3, 60]}).points
    assert [point.solution.value for point in points] == pytest.approx([1.5, 30])


def test_a_start_and_state_rewards_at_the_edge_of_what_is_built(saved, truncating):
    text = (FILES / "unbounded.nm").read_text() + 'rewards "level" true : n; endrewards'
    mdp = from_prism(saved(text, "m.nm"), horizon=4, start=30)
    assert mdp.states == tuple(range(26, 35))
    assert best(mdp, "final(level >= 33)") == (comb(4, 3) + 1) / 16


def test_a_counter_that_overflows_only_after_the_horizon(saved):
    path = saved("module m n : int init 1; [] true -> 0.5:(n'=4*n) + 0.5:true; endmodule", "m.nm")
    problem = Problem(from_prism(path, horizon=5), maximize="final(state.n)")
    assert solve(problem).value == pytest.approx(2.5**5)
    assert "out of its range" in refusal(problem.with_values, horizon=20)


def test_setting_a_constant_that_the_file_defines_is_never_silent():
    line = f"solve '{FILES}/order.nm' --horizon 2 --maximize 'final(state.x) / n' --set n="
    assert "sets the constant 'n' itself, to 4" in command(f"{line}5").stderr
    assert "itself" not in command(f"{line}4").stderr


def test_a_probability_that_goes_wrong_only_after_the_horizon(saved, truncating):
    path = saved("module m n : int init 0; [] true -> (n+1)/4:(n'=n+1) + 1-(n+1)/4:true; endmodule", "m.nm")
    problem = Problem(from_prism(path, horizon=2), maximize="final(state.n)")
    assert solve(problem).value == 0.25 + (0.75 * 0.25 + 0.25 * 0.5)
    assert "state 4 (n=4), action 'choice': the probability is -0.25" in refusal(
        problem.with_values, horizon=5
    )
    assert "Only the first 13 states" in refusal(from_prism, path, horizon=2, start="state.n == 50")


def test_the_cap_on_states():
    result = command(f"solve '{FILES}/unbounded.nm' --horizon 90 --maximize 'final(state.n)' --max-states 50")
    assert "more than the limit of 50 states" in result.stderr


def test_constants_vary_and_a_new_horizon_alone_needs_no_storm(saved, monkeypatch):
    line = f"sweep '{FILES}/bool.nm' --horizon 2 --maximize 'final(state.x)' --vary on=true,false --json"
    assert [point["value"] for point in json.loads(command(line).stdout)["points"]] == [0.4375, 0]
    problem = Problem(
        from_prism(FILES / "constant.nm", horizon=2, parameters={"p": 0.1}), maximize="p + final(state.x)"
    )
    problem = problem.with_values(p=0.5)
    monkeypatch.setattr(reader, "explore", None)
    assert solve(problem.with_values(horizon=3)).value == 0.5 + 0.875


def test_constants_vary_on_dask_workers_that_cannot_see_the_file(saved):
    distributed = pytest.importorskip("distributed")
    path = saved((FILES / "constant.nm").read_text(), "m.nm")
    problem = Problem(from_prism(path, horizon=2, constants={"p": 0.1}), maximize="final(state.x)")
    path.unlink()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(path.parent)}
    with distributed.Client(n_workers=1, threads_per_worker=1, **local) as client:
        points = ccmdp.sweep(problem, {"p": [0.1, 0.5]}, executor=client).points
    assert [point.solution.value for point in points] == pytest.approx([0.19, 0.75])


@pytest.mark.parametrize("whole", [True, False])
def test_policy_files_and_programs_of_release_0_1_keep_their_meaning(whole, monkeypatch):
    """Release 0.1.0 wrote the files, and gave the figures."""
    monkeypatch.setattr(reader, "KEPT_WHOLE", 20 if whole else 19)
    mdp = from_prism(WALK, horizon=3, constants={"N": 9})
    assert (mdp.states == tuple(range(20))) == whole
    problem = Problem(mdp, maximize="sum(gain)", subject_to="ever(state == 2) <= 0.2")
    for name in ("release-policy.csv", "release-policy-memory.csv"):
        evaluation = evaluate(problem, Policy.load(FILES / name))
        assert (evaluation.value, evaluation.constraints["limit_1"].value) == pytest.approx(
            (7.186111111, 0.2)
        )
    mdp = from_prism(WALK, horizon=3, constants={"N": 9}, start=3)
    solution = solve(Problem(mdp, maximize="sum(gain) + ever(state == 7) + ever(state == 17)"))
    assert (solution.value, solution.policy.probabilities(1, 3)) == (pytest.approx(8.1225), {"run": 1})


@pytest.mark.parametrize("memory", [False, True])
def test_a_policy_shows_its_variables_and_follows_them_when_the_numbers_change(saved, tmp_path, memory):
    text = WALK.read_text().replace("tired", "to")  # state.to must not pass for a column of next states
    run, step = text.splitlines()[5:7]
    swapped = text.replace(f"{run}\n{step}", f"{step}\n{run}").replace(
        "0.5:(x'=x+2) + 0.3:(to'=true)", "0.3:(to'=true) + 0.5:(x'=x+2)"
    )
    problem, other = (
        Problem(
            from_prism(saved(it, "m.nm"), horizon=3, constants={"N": 9}),
            maximize="sum(gain)",
            subject_to="ever(state.to) <= 0.4",
        )
        for it in (text, swapped)
    )
    assert attribute(problem.mdp, "x") != attribute(other.mdp, "x")
    solution = solve(with_memory(problem) if memory else problem)
    solution.policy.save(tmp_path / "p.csv")
    header = "time,state,action,probability,state.to,state.x"
    assert (tmp_path / "p.csv").read_text().splitlines()[0] == header == ",".join(solution.policy.to_frame())
    loaded = Policy.load(tmp_path / "p.csv")
    for policy in (solution.policy, loaded):
        assert evaluate(other, policy).value == pytest.approx(solution.value)
    if not memory:
        assert loaded.probabilities(1, {"x": 0, "to": True}) == solution.policy.probabilities(1, 2)
        assert "exactly one state" in refusal(loaded.probabilities, 1, {"x": 0})


def test_the_summary_and_the_report_show_variables(tmp_path):
    page = tmp_path / "r.html"
    result = command(f"solve '{WALK}' --set N=9 --horizon 2 --maximize 'sum(gain)' --report '{page}'")
    assert "2 (tired=true, x=0) -> step" in result.stdout
    assert "<td>2 (tired=true, x=0)</td>" in page.read_text("utf-8")


@pytest.mark.parametrize("suffix", [".jani", ".drn", ".umb"])
def test_storms_other_formats(suffix, tmp_path):
    program, path = stormpy.parse_prism_program(FILES / "state-reward.nm"), tmp_path / f"m{suffix}"
    if suffix == ".jani":
        stormpy.io.export_jani_to_file(path, program.to_jani([])[0])
    else:
        model = stormpy.build_model(program, options=stormpy.BuilderOptions(build_full=True))
        options = stormpy.io.UmbExportOptions()
        options.allow_choice_origins_as_actions = False
        stormpy.io.export_to_drn(model, path) if suffix == ".drn" else stormpy.io.export_to_umb(
            model, path, options=options
        )
    mdp = from_prism(path, horizon=2)
    assert (set(mdp.actions), attribute(mdp, "x")) == ({"fill", "rest"}, {0: 0, 1: 1, 2: 2})
    assert best(mdp, "ever(level >= 2)") == 0.25
    path.write_bytes(path.read_bytes()[:-60])
    assert path.name in refusal(from_prism, path, horizon=2)


def test_jani_with_a_constant_locations_a_deadlock_and_rewards_by_destination(saved):
    fall = {"location": "down", "probability": {"exp": "p"}, "assignments": [{"ref": "fee", "value": 8}]}
    stay = {"location": "up", "probability": {"exp": {"op": "-", "left": 1, "right": "p"}}}
    pump = {
        "name": "pump",
        "locations": [{"name": "up"}, {"name": "down", "transient-values": [{"ref": "cost", "value": 100}]}],
        "initial-locations": ["up"],
        "edges": [{"location": "up", "destinations": [fall, stay]}],
    }
    model = {
        "jani-version": 1,
        "name": "pump",
        "type": "mdp",
        "constants": [{"name": "p", "type": "real"}],
        "variables": [
            {"name": it, "type": "real", "transient": True, "initial-value": 0} for it in ("cost", "fee")
        ],
        "automata": [pump],
        "system": {"elements": [{"automaton": "pump"}]},
    }
    with pytest.warns(UserWarning, match="averages the reward 'fee'"):
        mdp = from_prism(saved(json.dumps(model), "m.jani"), horizon=2, constants={"p": "1/4"})
    assert (best(mdp, "sum(cost)"), best(mdp, "sum(fee)")) == (25, 3.5)
    assert best(mdp, "final(state.pump_location)") == 0.4375
    assert "lacks its 'type'" in refusal(from_prism, saved("{}", "m.jani"), horizon=2)


def test_storms_explicit_files_agree_with_the_program_that_they_came_from(saved):
    for part in ("tra/two_dice.tra", "lab/two_dice.lab", "rew/two_dice.flip.trans.rew"):
        path = saved((SHIPPED / part).read_bytes(), Path(part).name)
    mdp = from_prism(path.with_name("two_dice.tra"), horizon=8)
    program = SHIPPED / "mdp/two_dice.nm"
    assert best(mdp, "ever(state.seven)") == pytest.approx(storm(program, 'Pmax=? [F<=8 "seven"]'))
    assert best(mdp, "sum(flip)") == pytest.approx(storm(program, "Rmax=? [C<=8]"))


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_build_and_its_child(saved, sent):
    """Storm lists the initial states before it heeds any cap, so this build would take days."""
    path = saved("module m x:[0..99999]; y:[0..99999]; [] true -> true; endmodule init true endinit", "m.nm")
    line = [sys.executable, "-m", "ccmdp", "solve", str(path), "--horizon=2", "--maximize=final(state.x)"]
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    environment = {**os.environ, "TMPDIR": str(path.parent)}
    with subprocess.Popen(line, stderr=subprocess.DEVNULL, preexec_fn=restore, env=environment) as process:
        try:
            while not (
                busy := [it for it in psutil.Process(process.pid).children() if it.cpu_times().user > 0.6]
            ):
                assert process.poll() is None
                time.sleep(0.05)
            process.send_signal(sent)
            assert process.wait(60) == (130 if sent == signal.SIGINT else -sent)
        finally:
            process.kill()
    for _ in range(600):
        if not busy[0].is_running() or busy[0].status() == psutil.STATUS_ZOMBIE:
            return
        time.sleep(0.1)
    busy[0].kill()
    pytest.fail("Storm outlived the command")
