"""PRISM models, against Storm's own answers on the models that stormpy ships."""

from pathlib import Path

import pytest
from inspection import attribute, outcomes, refusal

from ccmdp import Problem, evaluate, from_prism, read_problem, solve, with_memory

stormpy = pytest.importorskip("stormpy")
SHIPPED = Path(stormpy.__file__).parent / "examples" / "files"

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
    ("name", "horizon", "reward", "label", "chance"),
    [
        ("mdp/die_selection.nm", 8, "coin_flips", "one", 0.2),
        ("mdp/maze_2_multigoal.nm", 8, "", "goalalt1", 0.95),
    ],
)
def test_a_multi_objective_query_matches_storm_and_comes_with_a_policy(name, horizon, reward, label, chance):
    mdp, cost = from_prism(SHIPPED / name, horizon=horizon), f"sum({reward or 'reward'})"
    problem = with_memory(
        Problem(mdp, minimize=cost, subject_to={"goal": f"ever(state.{label}) >= {chance}"})
    )
    solution = solve(problem)
    structure = f'{{"{reward}"}}' if reward else ""
    query = f'multi(R{structure}min=? [C<={horizon}], P>={chance} [F<={horizon} "{label}"])'
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(storm(SHIPPED / name, query), rel=1e-7)
    assert solution.value > solve(Problem(mdp, minimize=cost)).value + 1e-3
    assert evaluate(problem, solution.policy).constraints["goal"].value == pytest.approx(chance)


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
        ("1-loss", "loss", {"loss": 0.25}, "sum to 0.5"),
        ("(x'=0)", "(x'=x+2)", {"loss": 0.5}, "out of its range"),
        ("mdp\n", "ctmc\n", {"loss": 0.5}, "is a CTMC"),
        ("endmodule", "endmodule init x<2 endinit", {"loss": 0.5}, "initial states"),
    ],
)
def test_a_bad_model_is_refused_and_storm_prints_nothing(saved, capfd, old, new, constants, words):
    assert words in refusal(
        from_prism, saved(SENDER.replace(old, new), "m.nm"), horizon=3, constants=constants
    )
    assert capfd.readouterr().out == ""
