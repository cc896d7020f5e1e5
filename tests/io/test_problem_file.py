"""Problem files, and the released files of format 1."""

import math
from pathlib import Path

import pytest
from inspection import attribute, outcomes, refusal

from ccmdp import Policy, evaluate, read_problem

RELEASED = Path(__file__).parent / "format1"
TABLE = "state,action,next_state,probability,cost\n1,a,1,1,2\n"
PROBLEM = """transitions = "data/table.csv"  # coût
horizon = 3
start = 1
minimize = "sum(cost)"

[subject_to]
cap = "sum(cost) <= most"

[parameters]
most = 7.5
"""


@pytest.fixture
def read(saved):
    saved(TABLE, "data/table.csv")
    return lambda content, **options: read_problem(saved(content, "p.toml"), **options)


def test_the_released_problem_opens_whole():
    problem = read_problem(RELEASED / "problem.toml")
    mdp = problem.mdp
    assert (mdp.horizon, mdp.start, mdp.terminal) == (3, {"new": 0.5, "usé": 0.5}, ("scrap",))
    usual = [
        ("new", "run", "new", 0.75, 0, "none"),
        ("new", "run", "usé", 0.25, 12.5, "none"),
        ("usé", "run", "usé", 0.5, 40, "none"),
        ("usé", "run", "NA", 0.375, 1250.75, "night"),
        ("usé", "run", "scrap", 0.125, 3000, "night"),
        ("usé", "-repair", "new", 0.9, -20, "day"),
        ("usé", "-repair", "new", 0.1, 480, "day, late"),
        ("NA", "007", "new", 1, 2000, "day"),
    ]
    assert outcomes(mdp, 0) == outcomes(mdp, 2) == usual
    assert outcomes(mdp, 1) == [*usual[:2], ("usé", "run", "scrap", 1, 5000, "night"), *usual[5:]]
    assert {name: list(attribute(mdp, name).values()) for name in mdp.attributes} == {
        "age": [0, 3.5, 1200, 10],
        "site": ["north", "north", "south", "yard"],
        "insured": [1, 1, 0, 0],
    }
    assert repr(problem).splitlines()[1:-1] == [
        "  minimize sum(cost, discount=0.9) - 60 * prod(exp(-state.age / 100)) + 2",
        "  subject to lost: ever(state == 'scrap') <= 0.3",
        "  subject to nights: always(crew != 'night') >= 0.25",
        "  subject to worn: final(state.age if state.insured else 0) <= 3",
        "  subject to tail: entropic(cost, 0.001) <= 4000",
        "  where weight = 60, risk = 0.3",
    ]


def test_the_released_policy_opens_whole_and_fits_its_problem():
    policy = Policy.load(RELEASED / "policy.csv")
    assert policy.probabilities(0, "usé") == {"run": 0.1 + 0.2, "-repair": 0.7}
    later = {state: policy.probabilities(2, state) for state in policy.states}
    assert later == {"usé": {"-repair": 1}, "new": {"run": 1}, "NA": {"007": 1}}
    lost = evaluate(read_problem(RELEASED / "problem.toml"), policy).constraints["lost"].value
    assert math.isclose(lost, 0.5 * 0.3 * 0.125)


@pytest.mark.parametrize(
    "content",
    [
        PROBLEM,
        *(PROBLEM.encode(code) for code in ("utf-8-sig", "utf-16", "cp1252")),
        *(PROBLEM.replace("\n", end) for end in ("\r\n", "\r")),
        PROBLEM.replace("data/", "data\\").replace("\n", "\r\n"),
        PROBLEM.replace("data/", ".\\data\\"),
        PROBLEM.replace("data/", "data\\\\"),
        PROBLEM.replace('"data/table.csv"', "'data\\table.csv'"),
        PROBLEM.replace("data/", "d\\u0061ta/"),
        PROBLEM.replace(" = ", "\xa0=\xa0"),
        PROBLEM.replace("start = 1", "start = { 1 = 1.0 }"),
    ],
)
def test_a_file_from_any_editor(read, content):
    problem = read(content)
    assert outcomes(problem.mdp) == [(1, "a", 1, 1, 2)]
    assert (problem.mdp.horizon, problem.subject_to["cap"].limit) == (3, 7.5)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("minimize", "minimise", "no key 'minimise'. Did you mean 'minimize'?"),
        ("horizon = 3", "", "it needs `horizon`"),
        ("horizon = 3", 'horizon = "3"', "without quotes"),
        ("horizon = 3", "horizon = 3\nhorizon = 4", "line 3"),
        ("horizon = 3", "horizon: 3", "in place of the colon"),
        ("horizon = 3", "horizon = 3\nformat = 2", "Upgrade ccmdp"),
        ("horizon = 3", "horizon = 3\nnormalize = True", "lower case"),
        ("horizon = 3", 'horizon = 3\nmaximize = "sum(cost)"', "both"),
        ("horizon = 3", "horizon = 3\nconstants = { N = 1 }", "only for a PRISM model"),
        ('"sum(cost)"', "“sum(cost)”", "curly quotes"),
        ('"sum(cost)"', "sum(cost)", 'in "quotes"'),
        ('"sum(cost)"', '"sum(action == "a")"', "'single quotes'"),
        (
            '"sum(cost)"',
            '"sum(cots)"',
            "p.toml: minimize: in sum(cots): there is no column or parameter 'cots'",
        ),
        ("7.5", "7,5", "decimal point"),
        ("7.5", "5%", "percentage"),
        ("7.5", "7.5\nnormalize = true", "`normalize` stands under [parameters]"),
        ("7.5", '7.5\nstates = "s.csv"', "`states` stands under [parameters]"),
        ("data/table", "data/tabel", "Did you mean 'table.csv'?"),
        ("data/", "Q:\\Users\\me\\", "there is no file Q:\\Users\\me\\table.csv"),
    ],
)
def test_a_defect_shows_its_mend(read, old, new, words):
    assert words in refusal(read, PROBLEM.replace(old, new))


def test_defects_of_the_table_and_of_the_formulas_come_together(read):
    message = refusal(read, PROBLEM.replace("start = 1", "start = 2").replace("<=", "=<"))
    assert "no start state 2" in message
    assert "is not a formula" in message


def test_the_options_of_a_table_reach_it(read, saved):
    saved(
        "idoutcome;from;action;to;prob;cost\n0;1;a;1;1;1\n1;1;ł;1;2;1.500\n".encode("cp1250"),
        "data/table.csv",
    )
    text = 'select = { idoutcome = 1 }\ndecimal = ","\nencoding = "cp1250"\n' + PROBLEM
    assert "sum to 2" in refusal(read, text)
    for problem in (read("normalize = true\n" + text), read(text, normalize=True)):
        assert outcomes(problem.mdp) == [(1, "ł", 1, 1, 1, 1500)]
