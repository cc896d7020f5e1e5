"""The sepsis example against the package's own arrays."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import ccmdp
from ccmdp.examples import _sepsis

pytestmark = pytest.mark.skipif(find_spec("icu_sepsis") is None, reason="icu-sepsis is not installed")


@pytest.fixture(scope="module")
def data():
    return dict(np.load(Path(find_spec("icu_sepsis").origin).parent / "envs" / "assets" / "dynamics.npz"))


def test_the_best_survival_with_no_limit_is_that_of_the_whole_environment(data):
    rewards, values = np.einsum("xay,xay->xa", data["tx_mat"], data["r_mat"]), np.zeros(716)
    for _ in range(50):
        values = (rewards + data["tx_mat"] @ values).max(axis=1)
    solution = ccmdp.solve(ccmdp.examples.sepsis(risk=None))
    assert solution.value == pytest.approx(data["d_0"] @ values, abs=1e-9)
    assert solution.value == pytest.approx(0.8691389, abs=1e-7)


def test_the_dose_columns_follow_the_doses_in_the_patients_records(data):
    """Features 2 and 44 of a state are its patients' vasopressor dose and their fluids over four hours."""
    table = _sepsis.recipe().transitions
    state, action = table["state"], 5 * table["fluids"] + table["vasopressor"]
    np.testing.assert_array_equal(table["probability"], data["tx_mat"][state, action, table["next_state"]])
    given = table["probability"] * data["expert_policy"][state, action]
    for column, feature in (("vasopressor", 2), ("fluids", 44)):
        usual = np.bincount(state, given * table[column]) / np.bincount(state, given)
        assert np.corrcoef(usual, data["state_cluster_centers"][:713].T)[0, 1:].argmax() == feature


def test_a_limit_on_high_doses_binds_and_costs_survival():
    free = ccmdp.solve(ccmdp.examples.sepsis(horizon=10, risk=None))
    limited = ccmdp.solve(ccmdp.examples.sepsis(horizon=10, risk=0.01), method="local")
    assert limited.constraints["high_dose"].value == pytest.approx(0.01)
    assert limited.value < free.value
