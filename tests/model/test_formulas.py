"""The formula language, against Python's own arithmetic on one row at a time."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from inspection import refusal

from ccmdp import Always, Ever, Final, ModelError, Problem, Product, Sum, read_table
from ccmdp.model.formulas.syntax import MAX_DEPTH, MAX_LENGTH, parse, unparse
from ccmdp.model.stage import Level

TABLE = {
    "state": ["ok", "ok", "ok", "broken"],
    "action": ["run", "run", "fix", "fix"],
    "next_state": ["ok", "broken", "ok", "ok"],
    "probability": [0.5, 0.5, 1, 1],
    "cost": [1, -2, 0, 4.5],
    "Fuel Used (l)": [3, 3, 5, 7],
    "crew": ["day", "night", "day", "ok"],
    "µ": [1, 2, 3, 4],
}
STATES = {
    "state": ["ok", "broken"],
    "age": [2, 9],
    "site": ["a", "b"],
    "insured": ["yes", "no"],
    "code": ["007", "012"],
}
MDP = read_table(TABLE, states=STATES, horizon=3, start="ok")
ENDING = read_table(
    {"state": [1, 2], "action": ["go"] * 2, "next_state": [2, "dead"], "probability": [1, 1], "f": [-1, -2]},
    states={"state": [1, 2], "site": ["a", "b"], "age": [1, 2]},
    terminal="dead",
    horizon=2,
    start=1,
)


def tabulated(term, mdp=MDP, **parameters):
    return Problem(mdp, minimize=term, parameters=parameters).indexed.tables[0]


def values(quantity, t=0, mdp=MDP):
    return tabulated(Sum(quantity), mdp, k=2, mode="fix").steps(t).tolist()


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("cost * k ** 2 - t", [3, -9, -1, 17]),
        ("-cost / 2 + 7 // 2 + 7 % 4", [5.5, 7, 6, 3.75]),
        ("`Fuel Used (l)` + fuel_used_l + COST", [7, 4, 10, 18.5]),
        ("µ", [1, 2, 3, 4]),
        ("state == 'broken'", [0, 0, 0, 1]),
        ("state != next_state", [0, 1, 0, 1]),
        ("crew == next_state", [0, 0, 0, 1]),
        ("action == mode", [0, 0, 1, 1]),
        ("crew in ['day', 'ok'] and not cost > 1", [1, 0, 1, 0]),
        ("cost not in (0, 1) or false", [0, 1, 0, 1]),
        ("-2 < cost <= 1", [1, 0, 1, 0]),
        ("next_state.age - state.age", [0, 7, 0, -7]),
        ("state.site == 'b'", [0, 0, 0, 1]),
        ("state.insured == 'yes' and state.code == '007'", [1, 1, 1, 0]),
        ("1 / cost if cost != 0 else 9", [1, -0.5, 9, 1 / 4.5]),
        ("cost > 0 and log(cost) >= 0", [1, 0, 0, 1]),
        ("max(cost, 0, k - 1.5) + min(abs(cost), sqrt(exp(0)))", [2, 1.5, 0.5, 5.5]),
        ("cost ≥ 1 − 1", [1, 0, 1, 1]),
        ("cost  # the repair\n + 1", [2, -1, 1, 5.5]),
    ],
)
def test_a_formula_has_its_value(formula, expected):
    assert values(formula, t=1) == expected
    assert values(unparse(parse(formula)), t=1) == expected


EXPRESSIONS = st.recursive(
    st.sampled_from(["cost", "t", "k", "state.age", "next_state.age", "0", "0.5", "3", "(action == 'fix')"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *(f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "<", ">=", "==")),
                *(
                    "(-{})",
                    "({} ** 2)",
                    "({} ** 3)",
                    "abs({})",
                    "exp({})",
                    "min({}, {})",
                    "({} if {} else {})",
                ),
                *("({} > 0 and {} > 0)", "({} > 0 or not {})"),
            ]
        ),
        inner,
        inner,
        inner,
    ),
    max_leaves=12,
)


def by_python(text, row):
    age = dict(zip(STATES["state"], STATES["age"], strict=True))
    names = {name: SimpleNamespace(age=age[TABLE[name][row]]) for name in ("state", "next_state")}
    return float(
        eval(
            text,
            {
                **names,
                "cost": TABLE["cost"][row],
                "action": TABLE["action"][row],
                "t": 2,
                "k": 2,
                "exp": math.exp,
            },
        )
    )


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(EXPRESSIONS)
def test_random_formulas_agree_with_python(text):
    try:
        expected = np.array([by_python(text, row) for row in range(4)])
        assume(np.isfinite(expected).all())
    except ArithmeticError:
        assume(False)
    guarded = f"{text} if t == 2 else 1"
    assert values(guarded, t=2) == pytest.approx(expected)
    if (expected >= 0).all() or (expected <= 0).all():
        table = tabulated(Product(guarded), k=2)
        assert table.sign * np.exp(table.steps(2)) == pytest.approx(expected)
    else:
        with pytest.raises(ModelError, match="sign"):
            tabulated(Product(guarded), k=2)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("cots", "no column or parameter 'cots'. Did you mean 'cost'?"),
        ("state == 'borken'", "no state 'borken'. Did you mean 'broken'?"),
        ("action in ['run', 'fxi']", "Did you mean 'fix'?"),
        ("crew == 'nihgt'", "Did you mean 'night'?"),
        ("state == broken", "put it in quotes"),
        ("crew == night", "put it in quotes"),
        ("age", "write state.age"),
        ("state.agee", "Did you mean 'age'?"),
        ("time", "The epoch is called t"),
        ("state > 1", "'ok' is not a number"),
        ("cost == 'high'", "is not a number"),
        ("1 / cost", "row 2 (state 'ok', action 'fix', next state 'ok'): the value is inf"),
        ("log(1 - t)", "time 1, state 'ok': the value is -inf"),
        ("cost if sqrt(cost) else 0", "the value is nan"),
        ("epx(cost)", "Did you mean 'exp'?"),
        ("min(cost)", "two or more"),
        ("sum(cost)", "cannot stand inside"),
        ("cost ^ 2", "**"),
        ("cost = 2", "write =="),
        ("cost > 1 && t > 0", "`and`"),
        ("state == “ok”", "curly quotes"),
        ("5%", "fraction"),
        ("cost in 3", "needs a list"),
        ("", "empty"),
        ("9 ** 9 ** 9 ** 9", "must be finite"),
        ("cost + " * 2000 + "1", f"the limit is {MAX_LENGTH:,}"),
        ("-" * 5000 + "1", f"the limit is {MAX_DEPTH}"),
        ("abs(" * 300 + "1" + ")" * 300, f"the limit is {MAX_DEPTH}"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_formula_shows_its_mend(formula, words):
    assert words in refusal(values, formula)


@pytest.mark.parametrize(
    "formula",
    [
        "open('x')",
        "cost.real",
        "state.age.real",
        "[x for x in cost]",
        "(lambda: 1)()",
        "cost[0]",
        "f'{t}'",
        "(x := 1)",
        "None",
        "1j",
    ],
)
def test_the_rest_of_python_is_no_formula(formula):
    assert formula[:4] in refusal(values, formula)


def test_the_deepest_formula_allowed_works_inside_a_criterion():
    problem = Problem(MDP, minimize="sum(" + "-" * (MAX_DEPTH - 4) + "cost)")
    assert next(iter(problem.indexed.tables)).steps(0).tolist() == TABLE["cost"]


def test_arrays_and_functions_say_what_formulas_say():
    assert values([2, 9]) == values(lambda o: o.state.age) == values("state.age")
    assert values([[1, 2], [np.nan, 4]]) == [1, 1, 2, 4]
    assert values(np.arange(8).reshape(2, 2, 2)) == [0, 1, 2, 6]
    assert values(lambda o: o.cost * 0.9**o.t, t=2) == values("cost * 0.9 ** t", t=2)
    assert values(lambda o: (o.action == "fix") * o["Fuel Used (l)"] * o.k) == [0, 0, 10, 14]
    assert "the shape (3,)" in refusal(values, [1, 2, 3])
    assert "as long as its inputs" in refusal(values, lambda o: o.cost[:2])
    assert "Did you mean 'cost'" in refusal(values, lambda o: o.cots)


def test_a_function_cannot_change_the_model():
    def doubled(o):
        cost = o.cost
        cost *= 2
        return cost

    assert values(doubled) == [2, -4, 0, 9]
    assert values("cost") == TABLE["cost"]


def test_data_is_held_once_and_at_the_coarsest_level():
    assert [tabulated(Sum(v)).level for v in ("state.age", "action == 'fix'", "cost")] == list(Level)
    assert [len(tabulated(Sum(v, 0.9)).tables) for v in ("cost", "cost * (t > 0)", "cost * t")] == [1, 2, 3]


def test_only_a_condition_on_the_state_is_tested_at_the_end():
    assert tabulated(Ever("state == 'broken' and t == 3")).final.tolist() == [0, -np.inf]
    assert tabulated(Always("state.age < 5")).final.tolist() == [0, -np.inf]
    assert tabulated(Ever("next_state == 'broken'")).final is None
    assert "not true or false" in refusal(tabulated, Ever("cost"))
    assert "the last state alone" in refusal(tabulated, Final("cost"))


def test_factors_beyond_a_double_are_kept_as_logarithms():
    assert tabulated(Product("2 * exp(1000 * cost)")).steps(0) == pytest.approx(
        math.log(2) + 1000 * np.array(TABLE["cost"])
    )
    assert "entropic" in refusal(tabulated, Product("1 + exp(1000 * cost)"))


def test_factors_need_one_sign_an_epoch():
    assert tabulated(Product("-abs(cost)")).sign == -1
    assert tabulated(Product("t - 1.5")).sign == 1
    assert "one sign per epoch" in refusal(tabulated, Product("cost"))
    assert "a terminal state's is 1" in refusal(tabulated, Product("f"), ENDING)


def test_a_terminal_state_adds_nothing_and_needs_no_attributes_for_a_sum():
    assert values("state.age + state + 1", mdp=ENDING) == [3, 5, 0]
    assert tabulated(Product("0.5"), ENDING).steps(0)[2] == 0


@pytest.mark.parametrize("condition", ["state.site == 'a'", "state.age > 1", "state.site != state"])
def test_an_empty_attribute_of_a_terminal_state_is_not_false(condition):
    assert "state 'dead': the attribute" in refusal(tabulated, Ever(condition), ENDING)
    assert tabulated(Ever(f"state == 'dead' or {condition}"), ENDING).final[2] == -np.inf


def test_a_word_among_numbers_can_be_stepped_around():
    assert values("0 if next_state == 'dead' else next_state", mdp=ENDING) == [2, 0, 0]
    assert "'dead' is not a number" in refusal(values, "next_state", mdp=ENDING)
    assert "'dead' is not a number" in refusal(tabulated, Final("state"), ENDING)


def test_a_label_is_no_number_just_because_python_would_read_it():
    table = {"state": ["1_2"], "action": ["inf"], "next_state": ["1_2"], "probability": [1]}
    mdp = read_table(table, horizon=1, start="1_2")
    assert all("is not a number" in refusal(values, name, mdp=mdp) for name in ("state", "action > 1"))
