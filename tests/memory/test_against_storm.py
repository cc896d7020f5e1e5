"""`until` and cost-bounded reachability, against Storm's answers."""

import pytest

import ccmdp
from benchmarks.prism_model import MODEL

stormpy = pytest.importorskip("stormpy")

HORIZON = 9
ARRIVES = "ever(state.site and total(energy) {})"


@pytest.mark.parametrize("sense", ["max", "min"])
@pytest.mark.parametrize(
    ("path", "formula"),
    [
        (f'!(x = 4 & y = 3) U<={HORIZON} "site"', "until(not (state.x == 4 and state.y == 3), state.site)"),
        (f"y >= 3 U<={HORIZON} x != 3", "until(state.y >= 3, state.x != 3)"),
        (f'F{{"energy"}}<=9,steps<={HORIZON} "site"', ARRIVES.format("<= 9")),
        (f'F{{"energy"}}<9,steps<={HORIZON} "site"', ARRIVES.format("< 9")),
        (f'F{{"energy"}}>=14,steps<={HORIZON} "site"', ARRIVES.format(">= 14")),
        (f'F{{"energy"}}<=5,steps<={HORIZON} x != 3', "ever(state.x != 3 and total(energy) <= 5)"),
    ],
)
def test_the_probability_is_storms(sense, path, formula, tmp_path):
    text = MODEL.format(side=7, middle=3, site=5).replace("rough / 4", "floor(rough / 3)")
    (file := tmp_path / "rover.nm").write_text(text.replace("  [rest]  true    -> true;\n", ""))
    program = stormpy.parse_prism_program(str(file))
    (query,) = stormpy.parse_properties(f"P{sense}=? [{path}]", program)
    model = stormpy.build_model(program, [query])
    expected = stormpy.model_checking(model, query, only_initial_states=True).get_value(
        model.initial_states[0]
    )
    problem = ccmdp.Problem(ccmdp.from_prism(file, horizon=HORIZON), **{f"{sense}imize": formula})
    for asked in (problem, ccmdp.with_memory(problem)):
        solution = ccmdp.solve(asked)
        assert (solution.status, solution.value) == ("optimal", pytest.approx(expected, abs=1e-9))
