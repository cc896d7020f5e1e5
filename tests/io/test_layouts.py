"""Matrices, chains, files with no header, and columns that count epochs."""

import pandas as pd
import pytest
from inspection import command, outcomes, refusal

from ccmdp import read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WIDE = "state,action,good,usé,cost\ngood,run,0.8,0.2,1\nusé,run,,1,3\nusé,fix,1,0,2\n"
LONG = [
    ("good", "run", "good", 0.8, 1),
    ("good", "run", "usé", 0.2, 1),
    ("usé", "run", "usé", 1, 3),
    ("usé", "fix", "good", 1, 2),
]
SQUARE = ",good,usé\ngood,0.8,0.2\nusé,0,1\n"
CHAIN = [("good", "step", "good", 0.8), ("good", "step", "usé", 0.2), ("usé", "step", "usé", 1)]
HEAD = "state,action,next_state,probability,cost"


def by(column, first, second):
    """Two models, told apart by a column."""
    rows = [
        f"{first},1,go,1,0.8,0",
        f"{first},1,go,2,0.2,0",
        f"{second},1,go,1,0.5,1",
        f"{second},1,go,2,0.5,1",
    ]
    return "\n".join([f"{column},{HEAD}", *rows])


def probabilities(mdp):
    return [[outcome[3] for outcome in outcomes(mdp, t)] for t in range(mdp.horizon)]


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        WIDE.replace(",", ";").replace(".", ","),
        WIDE.replace("0.8,0.2", "80%,20%").replace(",,", ",-,"),
        WIDE.replace("good,usé,cost", "To Good,p_usé,cost"),
        WIDE.replace("good,usé,cost", "good,use\u0301,cost"),
        f"Wear by year\n\n{WIDE}Total,,1.8,1.2,6\n",
        "cost,good,usé,action,state\n1,0.8,0.2,run,good\n3,0,1,run,usé\n2,1,0,fix,usé",
    ],
)
def test_a_matrix_is_the_table_of_its_outcomes(read, text):
    assert outcomes(read(text, start="good")) == LONG


@pytest.mark.parametrize(
    "text",
    [
        "state,next_state,probability\ngood,good,0.8\ngood,usé,0.2\nusé,usé,1",
        SQUARE,
        f"From/To{SQUARE}",
        f"{SQUARE}Total,0.8,1.2\n",
        SQUARE.replace(",good,usé", ",good,use\u0301"),
        '"good" "usé"\n"good" 0.8 0.2\n"usé" 0 1\n',  # R's write.table
        SQUARE[1:],
    ],
)
def test_with_no_action_it_is_a_chain(read, text):
    assert outcomes(read(text, start="good")) == CHAIN


def test_a_frame_that_is_indexed_by_state_is_a_matrix():
    frame = pd.DataFrame([[0.8, 0.2], [0, 1]], ["good", "usé"], ["good", "usé"])
    assert outcomes(read_table(frame, horizon=1, start="good")) == CHAIN


@pytest.mark.parametrize(
    "text",
    [
        ",up,check\nup,0.5,0.5\ncheck,1,0",
        ",up,check\nup,0,1\ncheck,1,0",
        "state,up\nup,1\ncheck,1",
        "state,action,up\nup,go,1\ncheck,go,1",
    ],
)
def test_a_state_may_be_called_like_a_row_of_totals(read, text):
    assert outcomes(read(text, start="up"))[-1][::2] == ("check", "up")


def test_a_column_with_no_row_is_a_next_state_if_the_sums_need_it(read):
    text = "state,action,cost,1,dead\n1,go,0.5,0.9,0.1"
    assert "'dead' has no rows" in refusal(read, text)
    assert outcomes(read(text, terminal=["dead"])) == [
        ("1", "go", "1", 0.9, 0.5),
        ("1", "go", "dead", 0.1, 0.5),
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (WIDE.replace("usé,cost", "uzé,cost"), "'uzé' has no rows. Did you mean 'usé'?"),
        (WIDE.replace("0.8", "0.7"), "row 2 (state 'good', action 'run'): the probabilities sum to 0.9"),
        (WIDE + "usé,fix,1,0,9", "row 5"),
        (",good,usé\ngood,0.8,0\nusé,0.2,1", "Transpose it"),
        (SQUARE + SQUARE.replace(",", "Repair,", 1), "a second matrix begins here"),
        (f"{HEAD}\ngood,run,good,0.5,0\ngood,Run,good,0.5,0", "'run' and 'Run' are read as two actions"),
    ],
)
def test_defects(read, text, words):
    assert words in refusal(read, text, start="good")


def test_a_defect_in_a_row_of_a_matrix_is_named_once(read):
    assert refusal(read, WIDE.replace("good,run", "good,"), start="good").count("row 2") == 1


def test_columns_name_a_file_with_no_header(read):
    header, _, body = WIDE.partition("\n")
    assert outcomes(read(body, start="good", columns=header.split(","))) == LONG
    assert "--columns" in refusal(read, body)
    assert "has a header of its own" in refusal(read, WIDE, columns=header.split(","))
    assert "has 4 names" in refusal(read, body, columns=["state", "action", "good", "usé"])


@pytest.mark.parametrize("heading", ["cycle", "Year", "period", "stage", "Week no."])
def test_a_column_counts_epochs_where_the_sums_say_so(read, heading):
    assert probabilities(read(by(heading, 0, 1), terminal=[2])) == [[0.8, 0.2], [0.5, 0.5]]


def test_a_stage_that_does_not_split_the_sums_stays_a_column(read):
    mdp = read(f"stage,{HEAD}\n0,1,go,1,0.5,0\n1,1,go,1,0.5,0")
    assert outcomes(mdp, 1) == [(1, "go", 1, 0.5, 0, 0), (1, "go", 1, 0.5, 1, 0)]


@pytest.mark.parametrize("heading", ["year", "age"])
def test_a_time_that_does_not_start_at_0_is_asked_for(read, heading):
    text = by(heading, 60, 61)
    message = refusal(read, text, terminal=[2])
    assert f"--time {heading}=60" in message
    assert "normalize" not in message
    assert probabilities(read(text, terminal=[2], time={heading: 60})) == [[0.8, 0.2], [0.5, 0.5]]
    assert probabilities(read(text, terminal=[2], time={heading: 61}, horizon=1)) == [[0.5, 0.5]]
    assert "epoch 0 cannot be 59" in refusal(read, text, terminal=[2], time={heading: 59})


def test_matrices_by_cycle(read):
    mdp = read("cycle,state,1,2\n0,1,0.8,0.2\n1,1,0.5,0.5", terminal=[2])
    assert probabilities(mdp) == [[0.8, 0.2], [0.5, 0.5]]


def test_scenarios_are_not_averaged_in_silence(read):
    text = by("scenario", "low", "high")
    message = refusal(read, text, terminal=[2])
    assert "--select 'scenario=low'" in message
    assert "normalize" not in message
    assert probabilities(read(text, terminal=[2], select={"scenario": "high"}))[0] == [0.5, 0.5]
    with pytest.warns(UserWarning, match="averages over them"):
        read(text, terminal=[2], normalize=True)


def test_check_names_the_layout_and_each_column(saved):
    path = saved("Cycle,From,Decision,1,2,cost\n0,1,go,0.8,0.2,4\n1,1,go,0.5,0.5,6")
    prices = saved("hour,price\n0,3\n1,5", "prices.csv")
    shown = " ".join(command(f"check '{path}' --terminal 2 --data '{prices}'").stdout.split())
    for words in (
        "layout a matrix of 2 rows by 2 next states (1, 2)",
        "key columns state (headed 'From'), action (headed 'Decision')",
        "time the column 'Cycle', counted from 0",
        "data prices.csv by time: price",
        "column cost 4 to 6",
        "column price 3 to 5",
    ):
        assert words in shown
