"""The stock of bridges: its workbook, and its optimum."""

import numpy as np
import pandas as pd
import pytest
from models import occupancy_lp

import ccmdp
from ccmdp.examples._catalog import write


def test_the_optimum_is_that_of_the_workbook_as_another_reader_sees_it(tmp_path):
    path = write("bridges", tmp_path)
    assert write("bridges", tmp_path) == path  # the same bytes, so they are not taken for edits
    sheets = pd.read_excel(tmp_path / "bridges.xlsx", None, index_col=0, engine="openpyxl")
    funds, epochs = pd.read_csv(tmp_path / "bridges-funds.csv")["funds"], np.eye(20)[:, :, None, None]
    P = np.stack([sheets[action].fillna(0) for action in sheets["cost"]], axis=1).astype(float)
    cost, unavailable = sheets["cost"].fillna(0).to_numpy(), sheets["cost"].isna().to_numpy()
    total = 400 * 0.96 ** np.arange(20)[:, None, None] * (cost + sheets["users"].to_numpy())
    limits = [(400 * epoch * cost, fund) for epoch, fund in zip(epochs, funds, strict=True)]
    limits += [(epoch * P[:, :, -1], 0.05) for epoch in epochs]
    expected = occupancy_lp(P, [0.35, 0.43, 0.2, 0.02], 20, total, [*limits, (1.0 * unavailable, 0)])
    solution = ccmdp.solve(ccmdp.read_problem(path))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(expected.fun, rel=1e-7))
