"""Workbooks, Parquet, frames and plain Python columns."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from inspection import attribute, outcomes, refusal, workbook

from ccmdp import read_table

COLUMNS = {
    "state": [1, 1, 2],
    "action": ["007", "007", "NA"],
    "next_state": [1.0, 2.0, 1.0],
    "probability": [0.8, 0.2, 1.0],
    "cost": [1.5, None, -3],
}
ROWS = [(1, "007", 1, 0.8, 1.5), (1, "007", 2, 0.2, None), (2, "NA", 1, 1, -3)]
FRAME = pd.DataFrame(COLUMNS)
GRID = [list(COLUMNS), *map(list, zip(*COLUMNS.values(), strict=True))]

SOURCES = {
    "lists": lambda: COLUMNS,
    "arrays": lambda: {name: np.array(cells) for name, cells in COLUMNS.items()},
    "records": lambda: FRAME.to_dict("records"),
    "dict of dicts": FRAME.to_dict,
    "record array": lambda: FRAME.to_records(index=False),
    "pandas": lambda: FRAME,
    "pandas, objects": lambda: FRAME.astype(object),
    "pandas, nullable": FRAME.convert_dtypes,
    "pandas, on Arrow": lambda: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "pandas, categories": lambda: FRAME.astype("category"),
    "pandas, indexed": lambda: FRAME.set_index(["state", "action"]),
    "pandas, shuffled index": lambda: FRAME.set_axis([5, 0, 3]),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars, lazy": lambda: pl.LazyFrame(COLUMNS),
    "polars, categories": lambda: pl.DataFrame(COLUMNS).cast({"action": pl.Categorical}),
    "polars, decimals": lambda: pl.DataFrame(COLUMNS).cast({"probability": pl.Decimal(5, 2)}),
    "polars, text": lambda: pl.DataFrame(COLUMNS).cast(pl.String),
    "arrow": lambda: pl.DataFrame(COLUMNS).to_arrow(),
}


def read(source, **options):
    return read_table(source, horizon=2, start=1, **options)


@pytest.mark.parametrize("kind", SOURCES)
def test_every_container_gives_the_same_model(kind):
    assert outcomes(read(SOURCES[kind]())) == ROWS


def test_parquet_from_pandas_and_from_polars(tmp_path):
    FRAME.set_axis([5, 0, 3]).to_parquet(tmp_path / "a.parquet")
    pl.DataFrame(COLUMNS).write_parquet(tmp_path / "b.pq")
    pd.DataFrame({"age": [4, 5]}, pd.RangeIndex(1, 3, name="state")).to_parquet(tmp_path / "states.parquet")
    for name in ("a.parquet", "b.pq"):
        mdp = read(tmp_path / name, states=tmp_path / "states.parquet")
        assert outcomes(mdp) == ROWS
        assert attribute(mdp, "age") == {1: 4, 2: 5}


def test_a_model_does_not_follow_its_source():
    columns = {name: np.array([value]) for name, value in zip(COLUMNS, (1, 0, 1, 1.0, 2.0), strict=True)}
    mdp = read(columns)
    for cells in columns.values():
        cells += 1
    assert outcomes(mdp) == [(1, 0, 1, 1, 2)]


def test_tuples_are_labels():
    columns = {"state": [(0, 1)], "action": [True], "next_state": [(np.int64(0), 1)], "probability": [1]}
    assert outcomes(read_table(columns, horizon=1, start=(0, 1))) == [((0, 1), True, (0, 1), 1)]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ({**COLUMNS, "cost": [1]}, "'cost' has 1 cells"),
        ({**COLUMNS, "cost": 1}, "one cell a row"),
        ({**COLUMNS, "state": [[1], [1], [2]]}, "Use tuples"),
        (FRAME.assign(action=["a", "a", None]), "keep_default_na=False"),
        (FRAME.drop(columns="next_state"), "no column 'next_state'"),
        (FRAME[:0], "no rows"),
        (pl.DataFrame(COLUMNS).clear(), "no rows"),
        (np.eye(3), "got ndarray"),
    ],
)
def test_bad_containers(source, words):
    assert words in refusal(read, source)


def test_a_workbook_as_people_lay_it_out(tmp_path):
    path = tmp_path / "model.xlsx"
    grid = [["Pump"], [], *([None, *row] for row in GRID[:3]), [], [None, *GRID[3]]]
    book = workbook(
        path, Notes=[["state of play"]], States=[["state", "ok"], [1, True], [2, False]], Model=grid, Old=GRID
    )
    book["Model"].merge_cells("B4:B5")
    book["Model"].merge_cells("A1:E1")
    book["Model"]["E4"].number_format = "0%"
    book["Old"].sheet_state = "hidden"
    book.save(path)
    mdp = read(path, states=path)
    assert outcomes(mdp) == ROWS
    assert attribute(mdp, "ok") == {1: 1, 2: 0}


def test_two_sheets_of_transitions_need_a_choice(tmp_path):
    path = tmp_path / "model.xlsx"
    workbook(path, Base=GRID, Cheap=[GRID[0], [1, "a", 1, 1, 0]])
    assert "'Base', 'Cheap'" in refusal(read, path)
    assert outcomes(read(path, sheet="Cheap")) == [(1, "a", 1, 1, 0)]
    assert "Did you mean 'Cheap'" in refusal(read, path, sheet="cheep")


def test_a_fraction_that_became_a_date_is_named(tmp_path):
    workbook(tmp_path / "m.xlsx", One=[[], GRID[0], [1, "a", 1, datetime.date(2025, 1, 3), 0]])
    message = refusal(read, tmp_path / "m.xlsx")
    assert "m.xlsx, row 3" in message
    assert "into a date" in message
