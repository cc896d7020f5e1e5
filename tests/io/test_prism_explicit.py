"""Explicit models in the flavours of PRISM and Storm. None of this needs Storm."""

import gzip
from pathlib import Path

import pytest
from inspection import attribute, outcomes, refusal

from ccmdp import Problem, from_prism, read_table, solve
from ccmdp.io.prism import storm

PRISM = {
    ".tra": "# Transitions (MDP)\n3 3 4\n0 0 1 1/4 try\n0 0 2 .75 try\n0 1 0 1\n1 0 0 1 fix\n",
    ".sta": "# States\n(x,ok)\n0:(-1,true)\n1:(5,false)\n2:(7,true)\n",
    ".lab": '# Labels\n0="init" 1="deadlock" 2="goal"\n1: 0\n2: 1 2\n',
    "1.srew": '# Reward structure "fuel"\n# State rewards\n3 1\n2 10\n',
    "1.trew": '# Reward structure: "fuel"\n# Transition rewards\n3 3 2\n0 0 1 4\n1 0 0 2\n',
}
ROWS = {**PRISM, ".tra": "3 3 4\n0 0.25:1 0.75:2 try\n0 1:0\n1 1:0 fix\n"}
ROWS["1.trew"] = '# Reward structure "fuel"\n3 3 2\n0 4:1\n0\n1 2:0\n'
STORM = {
    ".tra": "mdp\n1 0 0 1 fix\n0 0 1 0.25 try\n0 1 0 1\n0 0 2 0.75 try\n",
    ".lab": "#DECLARATION\ninit\ngoal\n#END\n1 init\n2 goal\n",
    ".fuel.state.rew": "2 10\n",
    ".fuel.trans.rew": "0 0 1 4\n1 0 0 2\n",
}
FORMS = {
    "plain": str.encode,
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: ("\n" + text.replace("0 ", "0\t").rstrip()).encode("utf-16"),
}


@pytest.fixture
def read(saved):
    def read(files, form=str.encode):
        paths = [saved(form(text), f"m{suffix}") for suffix, text in files.items()]
        return from_prism(paths[0], horizon=2)

    return read


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("files", [PRISM, ROWS, STORM, {".pexp": "\n".join(PRISM.values())}])
def test_every_flavour_gives_the_same_model(read, files, form):
    mdp = read(files, FORMS[form])
    assert [row[:5] for row in outcomes(mdp)] == [
        (0, "try", 1, 0.25, 4),
        (0, "try", 2, 0.75, 0),
        (0, "choice", 0, 1, 0),
        (1, "fix", 0, 1, 2),
        (2, "choice", 2, 1, 10),
    ]
    assert (mdp.start, mdp.columns) == ({1: 1}, ("fuel", "command"))
    assert attribute(mdp, "goal") == attribute(mdp, "deadlock") == {0: 0, 1: 0, 2: 1}
    if files is not STORM:
        assert mdp.indexed.states.shown(0) == "0 (x=-1, ok=true)"


def test_a_chain_with_unnamed_rewards_beside_another_models_files(read, saved):
    saved("1 1\n0 0 1", "m3.tra"), saved("1 1\n0 9", "m3.srew")
    chain = "2 3\n0 0 0.5 a\n0 1 0.5 b\n1 1 1\n"
    mdp = read({".tra": chain, "1.srew": "2 1\n1 4", "1.trew": "2 0", "2.trew": "2 1\n0 1 6"})
    assert (mdp.columns, mdp.actions) == (("reward", "reward_2", "command"), ("a+b", "choice"))
    assert solve(Problem(mdp, maximize="final(reward)")).value == 3
    assert solve(Problem(mdp, maximize="ever(reward_2 == 6)")).value == 0.75


def test_the_files_that_were_read_are_listed(read):
    assert dict(read(STORM).indexed.reading)["state rewards"] == "m.fuel.state.rew"


def test_packed_files(saved):
    saved(gzip.compress(PRISM[".lab"].encode()), "m.lab.gz")
    assert from_prism(saved(gzip.compress(PRISM[".tra"].encode()), "m.tra.gz"), horizon=1).start == {1: 1}


def test_a_lone_file():
    mdp = from_prism(Path(__file__).parent / "prism" / "explicit.tra", horizon=2)
    assert solve(Problem(mdp, maximize="ever(state == 1)")).value == 0.75


@pytest.mark.parametrize(
    ("suffix", "old", "new", "words"),
    [
        (".tra", "1 0 0 1 fix\n", "", "promises 4 transitions and lists 3"),
        (".tra", "0 1 0 1", "0 1 3 1", "m.tra, line 5 (`0 1 3 1`): 3 is not a state from 0 to 2"),
        (".tra", "0 1 0 1", "0 1 0", "line 5 (`0 1 0`): a line must hold source, choice, target"),
        (".tra", ".75", "0,75", "0,75 is not a finite number"),
        (".tra", ".75", ".5", "state 0 (x=-1, ok=true), action 'try': the probabilities sum to 0.75"),
        (".tra", "MDP", "CTMC", "is a CTMC"),
        (".tra", "3 3 4\n", "", "the first line must be"),
        (".tra", "3 3 4", "STATES 3", "MRMC"),
        (".tra", "3 3 4", "300000000000000 3 4", "GB of memory"),
        (".sta", "2:(7,true)\n", "", "each of the model's 3 states once"),
        (".lab", "2: 1 2", "2: 3", "the label 3 is not declared"),
        (".lab", "1: 0", "0: 0\n1: 0", "2 initial states, such as 0 (x=-1, ok=true); 1"),
        ("1.srew", "3 1\n", "3 2\n", "1 rewards follow"),
        ("1.srew", "3 1\n", "2 1\n", "an earlier line"),
        ("1.trew", "1 0 0 2", "1 0 1 2", "no such transition"),
    ],
)
def test_a_bad_file(read, suffix, old, new, words):
    assert words in refusal(read, {**PRISM, suffix: PRISM[suffix].replace(old, new)})


def test_a_part_or_a_program_in_the_wrong_place_is_named(saved):
    options = {"horizon": 1, "start": 0}
    assert "Name the .tra file" in refusal(read_table, saved(PRISM[".lab"], "m.lab"), **options)
    assert "from_prism" in refusal(read_table, saved("{}", "m.jani"), **options)
    assert "Name the .tra file" in refusal(from_prism, saved(PRISM[".lab"], "m.lab"), **options)


def test_without_storm_the_error_says_where_it_works(saved, monkeypatch):
    monkeypatch.setattr(storm, "find_spec", lambda name: None)
    message = refusal(from_prism, saved("module m x:bool; endmodule", "m.nm"), horizon=1)
    assert '`pip install ".[prism]"` brings it as stormpy' in message
    assert "glibc 2.34 or later and on macOS 15 or later, and not on Windows" in message
