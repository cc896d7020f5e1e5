"""Programs written against release 0.1.0 keep working, and what it wrote keeps opening."""

import json
import pickle
import shutil
import warnings

import pytest
from release import surface

import ccmdp
from ccmdp import Policy, Problem, evaluate, solve

RELEASE = json.loads((surface.FIXTURES / "release.json").read_text())
GAP = 2e-4  # two answers that are each within the default gap of the optimum


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(surface.FIXTURES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(params=["as written", "pickled again"])
def load(request):
    def load(name):
        item = pickle.loads((surface.FIXTURES / "pickles" / f"{name}.pickle").read_bytes())
        return item if request.param == "as written" else pickle.loads(pickle.dumps(item))

    return load


@pytest.fixture(scope="module")
def machine():
    return ccmdp.read_problem(surface.FIXTURES / "machine.toml")


def assert_accepts_old_calls(new, old):
    if old is None:
        return
    positional = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
    by_name = {name: (kind, default) for name, kind, default in new}
    assert [name for name, *_ in new[: len(positional)]] == [name for name, *_ in positional]
    for name, kind, default in old:
        new_kind, new_default = by_name.pop(name)
        assert new_kind in (kind, "POSITIONAL_OR_KEYWORD")
        assert default in (None, new_default), f"the default of {name} has changed"
    assert all(default is not None or kind.startswith("VAR") for kind, default in by_name.values())


def assert_holds(new, old):
    """Every entry of `old` is in `new`, with the same value."""
    if isinstance(old, dict):
        for key in old:
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == old


def assert_evaluates_to(problem, policy, answer):
    found = evaluate(problem, policy)
    assert found.feasible
    assert found.value == pytest.approx(answer["value"], rel=1e-12)
    for name, constraint in answer["constraints"].items():
        assert found.constraints[name].value == pytest.approx(constraint["value"], rel=1e-12)


@pytest.mark.parametrize("name", RELEASE["signatures"])
def test_public_names_take_the_same_calls(name):
    assert_accepts_old_calls(surface.signature(surface.public_names()[name]), RELEASE["signatures"][name])


@pytest.mark.parametrize("command", RELEASE["flags"])
def test_commands_keep_their_flags(command):
    new = surface.flags()[command]
    for spelling, old in RELEASE["flags"][command].items():
        flag = new.pop(spelling)
        assert set(flag["choices"]) >= set(old["choices"]), spelling
        assert flag["required"] <= old["required"], spelling
        assert flag["multiple"] >= old["multiple"], spelling
        for key in ("nargs", "is_flag", "default"):
            assert flag[key] == old[key], spelling
    assert not any(flag["required"] for flag in new.values())


@pytest.mark.parametrize("line", surface.COMMAND_LINES)
def test_commands_keep_their_exit_codes_and_json_fields(line, folder):
    (code, new), (old_code, old) = surface.run(line), RELEASE["commands"][line]
    assert code == old_code
    assert not set(surface.fields(old)) - set(surface.fields(new))
    assert (new["format"], new.get("status")) == (1, old.get("status"))
    if old.get("value") is not None:
        assert new["value"] == pytest.approx(old["value"], rel=GAP)


@pytest.mark.parametrize("name", RELEASE["members"])
def test_objects_keep_their_members_and_print(name, load):
    item = load(name)
    new = surface.members(item)
    for member, old in RELEASE["members"][name].items():
        assert_accepts_old_calls(new[member], old)
    assert str(item) and repr(item)


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("policy.csv", "machine"),
        ("policy-memory.csv", "machine-memory"),
        ("policy-product-memory.csv", "product-memory"),
        ("policy-entropic-memory.csv", "entropic-memory"),
    ],
)
def test_policy_files_keep_their_values(file, name, machine):
    questions = {
        "product-memory": {"minimize": "sum(cost)", "subject_to": {"kept": "prod(yield_rate) >= 0.8"}},
        "entropic-memory": {"minimize": "entropic(cost, 0.3)", "subject_to": ["sum(yield_rate) >= 3.7"]},
    }
    problem = Problem(machine.mdp, **questions[name]) if name in questions else machine
    assert_evaluates_to(problem, Policy.load(surface.FIXTURES / file), RELEASE["solutions"][name])


def test_a_sweep_folder_is_resumed_without_solving_again(folder, machine):
    # A point that was solved again would report another time.
    saved = RELEASE["commands"][surface.SWEEP][1]
    with warnings.catch_warnings(action="error", category=UserWarning):
        result = ccmdp.sweep(machine, {"risk": [0.1, 0.2]}, output="sweep")
    assert_holds(result.to_dict(), saved)
    assert_holds(surface.run(surface.SWEEP)[1], saved)
    for point, answer in zip(result.points, saved["points"], strict=True):
        assert_evaluates_to(machine.with_values(point.parameters), point.solution.policy, answer)


@pytest.mark.parametrize("name", RELEASE["solutions"])
def test_pickled_problems_and_solutions_work(name, load, tmp_path):
    (problem, solution), answer = load(f"solved-{name}"), RELEASE["solutions"][name]
    assert_holds(solution.to_dict(), answer)
    assert all(repr(item) for item in (problem, problem.mdp, solution, solution.policy))
    assert_evaluates_to(problem, solution, answer)
    solution.policy.save(tmp_path / "policy.csv")
    assert_evaluates_to(problem, Policy.load(tmp_path / "policy.csv"), answer)
    assert solve(problem).value == pytest.approx(answer["value"], rel=GAP)
    assert solve(problem, warm_start=solution).value == pytest.approx(answer["value"], rel=GAP)
    estimate = ccmdp.simulate(problem, solution, episodes=2000, confidence=0.9999).objective
    assert estimate.low <= answer["value"] <= estimate.high


@pytest.mark.parametrize("name", RELEASE["results"])
def test_pickled_results_keep_their_figures(name, load):
    assert_holds(load(name).to_dict(), RELEASE["results"][name])


def test_pickled_problems_take_other_values(load, machine):
    changes = {"risk": 0.1, "weight": 3, "horizon": 3}
    changed = machine.with_values(changes)
    markov, memory = solve(changed).value, solve(ccmdp.with_memory(changed)).value
    old = load("problem").with_values(changes)
    assert solve(old).value == pytest.approx(markov, rel=GAP)
    assert solve(ccmdp.with_memory(old)).value == pytest.approx(memory, rel=GAP)
    assert solve(load("solved-machine-memory")[0].with_values(changes)).value == pytest.approx(
        memory, rel=GAP
    )


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("sum", "sum(cost, discount=0.9)"),
        ("product", "prod(yield_rate)"),
        ("final", "final(state.resale)"),
        ("ever", "ever(state == 'down')"),
        ("always", "always(cost < 5)"),
        ("entropic", "entropic(cost, 0.3, discount=0.9)"),
        ("criterion", "2 * sum(cost) - prod(yield_rate) + 1"),
    ],
)
def test_pickled_terms_make_new_problems(name, formula, load, machine):
    old = Problem(load("mdp"), minimize=3 * load(name), subject_to={"breakdown": load("limit")})
    new = Problem(machine.mdp, minimize=f"3 * ({formula})", subject_to=machine.subject_to)
    assert_evaluates_to(old, load("policy"), evaluate(new, load("policy")).to_dict())


@pytest.mark.parametrize(
    ("name", "answer"),
    [("policy", "machine"), ("loaded-policy", "machine"), ("loaded-memory-policy", "machine-memory")],
)
def test_pickled_policies_work(name, answer, load, machine):
    assert_evaluates_to(machine, load(name), RELEASE["solutions"][answer])
    assert list(load(name).to_frame()) == ["time", "state", "action", "probability"]


def test_a_pickled_controller_ends_its_episode(load):
    controller = load("controller")
    assert (controller.t, controller.state) == (1, "down")
    while not controller.done:
        controller.act()
        controller.observe("good")
    assert (controller.t, dict(controller.memory)) == (4, {"ever(state == 'down')": True})


def test_pickled_methods_and_errors_keep_their_fields(load, machine):
    assert (load("auto"), load("local"), load("scip")) == (ccmdp.Auto(), ccmdp.Local(starts=2), ccmdp.Scip())
    assert load("restarts") == ccmdp.Restarts(iterations=5, restart_constant=2.0, step="alternating", seed=3)
    assert solve(machine, method=load("local")).method == "local"
    assert isinstance(load("error"), ccmdp.ModelError)
    assert load("error").defects == ("one defect", "another")


def test_pickled_bilinear_objects_work(load):
    policy, value = load("policy"), RELEASE["solutions"]["machine"]["value"]
    program, augmented = load("program"), load("augmented")
    point = program.occupancy(policy)
    assert program.value(point) == pytest.approx(value)
    assert program.violation(point) < 1e-9
    lifted = evaluate(augmented.problem, augmented.lift(policy))
    assert augmented.original_value(lifted.value) == pytest.approx(value)
