"""What a table means: times, terminal states, attributes, several models, and its defects."""

import pytest
from inspection import attribute, outcomes, refusal

from ccmdp import Final, Problem, Sum, read_table
from ccmdp.io.table import write_table

HEAD = "state,action,next_state,probability,cost\n"


def test_outcomes_that_share_a_next_state_stay_apart(read):
    mdp = read(HEAD + "1,a,1,0.5,0\n1,a,1,0.5,10\n1,a,9,0,\n")
    assert outcomes(mdp) == [(1, "a", 1, 0.5, 0), (1, "a", 1, 0.5, 10)]


def test_a_row_with_no_time_holds_where_its_pair_has_none_of_its_own(read):
    mdp = read("time," + HEAD + ",1,a,1,1,1\nNA,1,b,1,1,2\n1,1,b,1,1,3\n1.0,1,c,1,1,4\n", horizon=3)
    costs = [{row[1]: row[4] for row in outcomes(mdp, t)} for t in range(3)]
    assert costs == [{"a": 1, "b": 2}, {"a": 1, "b": 3, "c": 4}, {"a": 1, "b": 2}]


def test_the_last_step_may_enter_a_state_with_no_rows(read):
    table = "t," + HEAD + "0,1,a,2,1,0\n1,2,a,3,1,0\n"
    assert read(table).states == (1, 2, 3)
    assert "the next state 3 has no rows" in refusal(read, table, horizon=3)


def test_a_surer_heading_leaves_the_other_as_data(read):
    mdp = read("state,action,next_state,probability,p,target,Time (min)\n1,a,1,1,0.3,5,2.5\n")
    assert mdp.columns == ("p", "target", "Time (min)")


def test_sums_near_one_are_rescaled_and_others_need_normalize(read):
    assert sum(row[3] for row in outcomes(read(HEAD + "1,a,1,0.3333333,0\n" * 3))) == pytest.approx(
        1, abs=1e-15
    )
    thirds = HEAD + "1,a,1,0.33,0\n" * 3
    assert "row 2 (state 1, action 'a'): the probabilities sum to 0.99," in refusal(read, thirds)
    assert [row[3] for row in outcomes(read(thirds, normalize=True))] == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (
            "1,a,1,1.5,0\n1,a,1,-0.5,0\n",
            {"normalize": True},
            "row 3 (state 1, action 'a'): the probability is -0.5",
        ),
        ("1,a,1,,0\n", {}, "row 2 (state 1, action 'a'): the probability is empty"),
        ("1,a,1,inf,0\n", {"normalize": True}, "the probability is inf"),
        ("1,a,1,0,0\n", {"normalize": True}, "sum to 0, not 1"),
        ("1,a,borken,1,0\nbroken,a,1,1,0\n", {}, "Did you mean 'broken'?"),
        ("1,a,dead,1,0\n", {}, "list it under `terminal`"),
        ("1,a,dead,1,0\n", {"terminal": ["daed"]}, "no terminal state 'daed'. Did you mean 'dead'?"),
        ("1,a,1,1,0\n", {"terminal": [1]}, "this state is terminal"),
        ("1,a,1,1,0\n", {"start": 2}, "no start state 2"),
        ("1,a,1,1,0\n", {"start": {1: 0.5}}, "start probabilities sum to 0.5"),
        ("1,a,1,1,0\n", {"horizon": 0}, "the horizon must be"),
        ("1,a,1,1,0\n", {"horizon": 2.5}, "the horizon must be"),
        ("1,a,1,1,0\n", {"horizon": 10**14}, "GB of memory"),
        ("1,a,1,1,0\n", {"sheet": "one"}, "not a workbook"),
    ],
)
def test_defects_name_their_place(read, rows, options, words):
    assert words in refusal(read, HEAD + rows, **options)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("0.5,1,a,1,1,0\n", "row 2: the time is '0.5'"),
        ("-1,1,a,1,1,0\n", "row 2: the time is '-1'"),
        ("1,1,a,1,1,0\n2,1,a,1,1,0\n", "Count the times from 0"),
        ("0,1,a,2,1,0\n0,2,a,2,1,0\n1,1,a,1,1,0\n", "state 2 can be reached at time 1 but has no actions"),
    ],
)
def test_defects_of_time(read, rows, words):
    assert words in refusal(read, "time," + HEAD + rows)


def test_several_defects_come_together_and_many_are_counted(read):
    message = refusal(
        read, HEAD + "1,a,7,1,0\n" + "".join(f"1,{a},1,0.9,0\n" for a in range(25)), start=5, horizon=0
    )
    assert all(
        words in message for words in ("horizon", "start state 5", "next state 7", "sum to 0.9", "15 more")
    )


def test_a_gap_or_a_word_matters_only_in_a_column_that_is_used(read):
    mdp = read(
        "state,action,next_state,probability,cost,fuel,fee\n1,a,1,1,1,,2\n1,b,1,1,2,3,tbd\n1,c,1,1,2,3,20%\n"
    )
    assert Problem(mdp, minimize=Sum("cost")).mdp is mdp
    assert "row 2 (state 1, action 'a', next state 1): the column 'fuel' is empty" in refusal(
        Problem, mdp, minimize=Sum("fuel")
    )
    message = refusal(Problem, mdp, minimize=Sum("fee"))
    assert "row 3" in message
    assert "20%" not in message


def test_a_file_of_several_models_needs_a_choice(read):
    table = "idoutcome,idstatefrom,idaction,idstateto,probability,reward\n0,1,0,1,1,2\n1,1,0,1,1,3\n"
    assert "holds 2 models" in refusal(read, table, normalize=True)
    assert outcomes(read(table, select={"idoutcome": 1})) == [(1, 0, 1, 1, 1, 3)]
    assert "with idoutcome 4" in refusal(read, table, select={"idoutcome": 4})
    assert "Did you mean 'idoutcome'" in refusal(read, table, select={"outcome": 0})


def test_attributes_follow_labels_and_not_the_order_of_rows(read, saved):
    states = saved("Sites\n\nState;Age;zone\n3;9;x\n2;1,5;NA\n1,0;4;south\n", "states.csv")
    mdp = read(HEAD + "1,a,2,1,0\n2,a,0,1,0\n", states=states, terminal=0)
    assert attribute(mdp, "Age") == {0: None, 1: 4, 2: 1.5}
    assert attribute(mdp, "zone") == {0: None, 1: "south", 2: "NA"}
    assert "state 0: the attribute 'Age' is empty" in refusal(Problem, mdp, minimize=Final("state.age"))


def test_an_attribute_is_not_lent_to_a_label_that_looks_alike(read):
    mdp = read(HEAD + "7,a,007,1,0\n007,a,7,1,0\n", start=7, states={"state": ["007"], "age": [1]})
    assert attribute(mdp, "age") == {"7": None, "007": 1}


def test_defects_of_a_states_table(read):
    table = HEAD + "1,a,1,1,0\n"
    assert "the state 1 is listed above too" in refusal(read, table, states={"state": [1, 1], "age": [1, 2]})
    assert "none of the model's states" in refusal(read, table, states={"state": ["s1"], "age": [1]})


def test_a_written_table_reads_back_bit_for_bit(tmp_path):
    columns = {
        "time": [0, 0, 0, 1],
        "state": ["=x"] * 4,
        "action": ['say "a", b'] * 3 + ["-1"],
        "next_state": ["=x", "=x", "end", "end"],
        "probability": [0.1, 0.2, 0.7, 1],
        "cost": [1 / 3, -1e-300, None, 2.0**70],
        "note": ["@a", None, "b;c", "d"],
    }
    options = {"horizon": 2, "start": "=x", "terminal": ["end"]}
    mdp = read_table(columns, **options)
    write_table(mdp, tmp_path / "t.csv")
    again = read_table(tmp_path / "t.csv", **options)
    expected = [row[1:] for row in zip(*columns.values(), strict=True)]
    assert outcomes(again, 0) + outcomes(again, 1) == expected
