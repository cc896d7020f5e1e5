"""Data tables, against the same model with the data written into its rows."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from inspection import command, refusal

from ccmdp import Problem, evaluate, read_problem, read_table, solve, with_memory

KEYS = ("time", "state", "action", "next_state")
MOVES = "state,action,next_state,probability\n1,run,1,0.8\n1,run,2,0.2\n2,run,2,1\n2,fix,1,1"
FORMULAS = [
    "sum(price)",
    "sum(-price * wear, discount=0.9)",
    "sum((price - 1) * wear / 2 + (wear if state == 1 else -price))",
    "sum(max(price * wear, 0))",
    "entropic(price * wear, 0.5)",
    "prod(exp(price * wear))",
    "ever(price * wear > 0.1)",
]


def random_tables(keys):
    """Transitions, a price for each combination of some keys, and the two merged."""
    rng = np.random.default_rng(len("".join(keys)))
    full = pd.DataFrame(itertools.product(range(3), range(3), "ab", range(3)), columns=KEYS)
    moves = full[list(KEYS[1:])].drop_duplicates()
    moves = moves.assign(probability=rng.dirichlet(np.ones(3), 6).ravel(), wear=rng.random(18))
    data = full[list(keys)].drop_duplicates().sample(frac=1, random_state=0)
    data = data.assign(price=rng.normal(size=len(data)))
    return moves, data, full.merge(moves).merge(data)


@pytest.fixture
def least(saved):
    """The least value of a formula on MOVES with one data table, whose rows are parted by |."""

    def value(rows, formula="sum(cost)", **options):
        data = saved(rows.replace("|", "\n"), "fees.csv")
        mdp = read_table(saved(MOVES), horizon=2, start=1, data=data, **options)
        return solve(Problem(mdp, minimize=formula)).value

    return value


@pytest.mark.parametrize(
    "keys", [k for n in (1, 2, 3, 4) for k in itertools.combinations(KEYS, n)], ids="-".join
)
def test_every_set_of_keys_joins_like_a_merge(keys):
    moves, data, merged = random_tables(keys)
    joined = pickle.loads(pickle.dumps(read_table(moves, horizon=3, start=0, data=data)))
    whole = read_table(merged, horizon=3, start=0)
    for formula in FORMULAS:
        best, problem = solve(Problem(whole, minimize=formula)), Problem(joined, minimize=formula)
        assert solve(problem).value == pytest.approx(best.value), formula
        assert evaluate(problem, best.policy).value == pytest.approx(best.value), formula


@pytest.mark.parametrize("formula", FORMULAS[1:5])
@pytest.mark.parametrize("remember", [False, True])
def test_prices_by_time_under_a_constraint(formula, remember):
    moves, data, merged = random_tables(["time"])
    values = []
    for mdp in (read_table(moves, horizon=3, start=0, data=data), read_table(merged, horizon=3, start=0)):
        safest = solve(Problem(mdp, minimize="ever(state == 2)")).value
        problem = Problem(mdp, minimize=formula, subject_to=f"ever(state == 2) <= {safest + 0.02}")
        values.append(solve(with_memory(problem) if remember else problem).value)
    assert values[0] == pytest.approx(values[1], rel=2e-4)


@pytest.mark.parametrize("formula", ["sum(price * wear)", "sum(price * wear - wear ** 2, discount=0.99)"])
def test_data_by_time_is_not_copied_onto_the_outcomes(formula):
    rng, states, horizon = np.random.default_rng(0), np.arange(5000), 200
    moves = {"state": states, "next_state": states, "probability": np.ones(5000), "wear": rng.random(5000)}
    prices = {"time": range(horizon), "price": rng.normal(size=horizon)}
    mdp = read_table(moves, horizon=horizon, start=0, data=prices)
    with_prices, without = (len(pickle.dumps(Problem(mdp, minimize=f))) for f in (formula, "sum(wear)"))
    assert with_prices < 2 * without
    assert len(pickle.dumps(mdp)) < 1.1 * len(pickle.dumps(read_table(moves, horizon=1, start=0)))


@pytest.mark.parametrize(
    ("rows", "formula", "options", "value"),
    [
        ("state,cost|1,1|2,5", "sum(state.cost)", {}, 2.8),
        ("State;Cost (€)|1;1,5|2;5", "sum(cost)", {}, 3.7),
        ("state,run,fix|1,1,|2,3,2", "sum(fees)", {}, 2.2),
        ("hour,cost|0,1|1,5", "sum(cost)", {}, 6),
        ("time,cost|,1|1,5", "sum(cost)", {}, 6),
        ("age,cost|59,0|60,1|61+,5", "sum(cost)", {"time": {"age": 60}}, 6),
        (
            "age,sex,cost|0,m,1|1,m,5|0,f,2|1,f,3",
            "sum(cost)",
            {"time": {"age": 0}, "select": {"sex": "f"}},
            5,
        ),
    ],
)
def test_data_as_people_keep_it(least, rows, formula, options, value):
    assert least(rows, formula, **options) == pytest.approx(value)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("state,action,cost|1,run,1|2,run,3", "state 2, action 'fix': fees.csv has no finite value"),
        ("state,cost|1,1|2,3|2,9", "fees.csv, row 4: a row above has the same state"),
        ("time,cost|0,1", "time 1: fees.csv has no finite value"),
        ("time,cost|1,1|2,5", "--time time=1"),
        ("year,cost|2025,1|2026,5", "--time year=2025"),
        ("age,cost|60,1|61,5", "--time age=N"),
        ("time,sex,cost|0,m,1|1,m,5|0,f,2|1,f,3", "'sex' tells them apart"),
        ("action,cost|go,1", "none of the model's actions"),
    ],
)
def test_defects(least, rows, words):
    assert words in refusal(least, rows)


def test_a_column_in_two_tables_is_refused(saved):
    data = [{"state": [1, 2], "cost": [1, 2]}, {"time": [0], "cost": [3]}]
    assert "has the column 'cost', and so has" in refusal(
        read_table, saved(MOVES), horizon=1, start=1, data=data
    )


def test_rows_for_an_unknown_label_give_a_warning(least):
    with pytest.warns(UserWarning, match="no action 'fixx'"):
        assert least("action,cost|run,1|fix,2|fixx,0") == 2


def test_a_problem_file_and_flags_name_data_together_and_an_unused_file_is_named(saved):
    saved(MOVES), saved("time,price\n0,1\n1,5", "data/prices.csv")
    keys = "transitions='table.csv'\ndata=['data/prices.csv']\nhorizon=2\nstart=1\nminimize='sum(price)'"
    problem, more = saved(keys, "p.toml"), saved("action,fee\nrun,1\nfix,2", "fees.csv")
    assert solve(read_problem(problem)).value == 6
    assert "no formula uses fees.csv" in command(f"solve '{problem}' --data '{more}'").stderr
    ages = saved("state,age\n1,0\n2,5", "ages.csv")
    flags = f"solve '{problem.with_name('table.csv')}' --states '{ages}' --horizon 1 --start 1 --minimize"
    assert "no formula uses ages.csv, which holds age" in command(f"{flags} 'sum(state)'").stderr
    assert not command(f"{flags} 'sum(next_state.age)'").stderr
    result = command(f"solve '{problem}' --data '{more}' --minimize 'sum(price * fee * 2)'")
    assert ("12" in result.stdout.split(), result.stderr) == (True, "")
