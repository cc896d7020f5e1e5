"""Workbooks of matrices, error cells and merged cells. LibreOffice saved the files in workbooks/."""

from pathlib import Path

import pytest
from inspection import attribute, command, outcomes, refusal, workbook

from ccmdp import Problem, read_problem, read_table, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAVED = Path(__file__).parent / "workbooks"
RUN = [[None, "good", "usé"], ["good", 0.8, 0.2], ["usé", 0, 1]]
FIX = [[None, "good", "usé"], ["good", 1, 0], ["usé", 1, 0]]
COST = [[None, "Run", "Fix"], ["good", 1, 4], ["usé", 9, 5]]


@pytest.fixture(params=["xlsx", "xls", "ods"])
def suffix(request):
    return request.param


@pytest.fixture
def cells(suffix):
    return lambda sheet: read_table(SAVED / f"cells.{suffix}", sheet=sheet, horizon=2, start="a")


@pytest.fixture
def read_book(tmp_path):
    """Reads the two actions' sheets, with others beside them or in their place."""

    def read(**sheets):
        workbook(tmp_path / "book.xlsx", **{"Run": RUN, "Fix": FIX} | sheets)
        return read_table(tmp_path / "book.xlsx", horizon=2, start="good")

    return read


def least(mdp, formula):
    return solve(Problem(mdp, minimize=formula)).value


@pytest.mark.parametrize(
    ("sheet", "words"),
    [
        ("in time", "row 3: the cell A3 holds the error #DIV/0!"),
        ("whole row", "row 3: the cell B3 holds the error #N/A"),
        ("in heading", "row 1: the cell A1 holds the error #N/A"),
        ("in matrix", "row 2: the cell C2 holds the error #DIV/0!"),
    ],
)
def test_an_error_cell_is_not_an_empty_one(cells, sheet, words):
    assert words in refusal(cells, sheet)


def test_an_error_cell_in_a_column_of_data_stops_only_the_formulas_that_read_it(cells):
    with pytest.warns(UserWarning, match="G2 holds the error #VALUE!"):
        mdp = cells("in fee")
    assert least(mdp, "sum(cost)") == 20
    assert "row 2" in refusal(least, mdp, "sum(fee)")


def test_formulas_give_their_saved_values(cells):
    mdp = cells("calculated")
    assert outcomes(mdp, 0) == [("a", "pay", "a", 1, 10, 0), ("a", "cut", "a", 1, 3, 0)]
    assert outcomes(mdp, 1) == [("a", "pay", "a", 1, 10, 0)]


def test_a_merged_cell_holds_wherever_it_reaches(cells):
    mdp = cells("merged")
    assert outcomes(mdp, 0)[:2] == [("a", "coupon", "a", 1, 5, 5), ("a", "voucher", "a", 1, 0, 2)]
    assert outcomes(mdp, 1) == [("a", "pay", "a", 1, 10, 1)]


def test_a_workbook_with_titles_captions_totals_and_notes(suffix):
    mdp = read_table(SAVED / f"pump.{suffix}", horizon=1, start={"Worn": 0.5, "Broken": 0.5})
    assert {outcome[:3]: outcome[3] for outcome in outcomes(mdp)} == pytest.approx(
        {
            ("Good", "Run", "Good"): 0.8,
            ("Good", "Run", "Worn"): 0.2,
            ("Worn", "Run", "Worn"): 0.7,
            ("Worn", "Run", "Broken"): 0.3,
            ("Worn", "Repair", "Good"): 1,
            ("Broken", "Run", "Broken"): 1,
            ("Broken", "Repair", "Good"): 0.9,
            ("Broken", "Repair", "Worn"): 0.1,
        }
    )
    assert attribute(mdp, "litres") == {"Good": 100, "Worn": 80, "Broken": 0}
    assert least(mdp, "sum(cost)") == (2 + 25) / 2


def test_check_says_what_it_made_of_each_sheet():
    shown = " ".join(command(f"check '{SAVED}/pump.ods'").stdout.split())
    for words in (
        "layout one matrix a sheet",
        "sheet 'Run' an action: 3 rows by 3 next states",
        "not available in 'Good'",
        "sheet 'Read me' not read",
        "sheet 'Cost' the column 'Cost', by state and action",
        "sheet 'Output' attributes: litres",
    ):
        assert words in shown


@pytest.mark.parametrize(
    ("rows", "value"),
    [
        (COST, 1 + 0.8 + 0.2 * 5),
        (list(zip(*COST, strict=True)), 1 + 0.8 + 0.2 * 5),
        ([["action", "cost"], ["Run", 3], ["Fix", 2]], 4),
        ([[None, "good", "usé"], ["good", 2, 1], ["usé", 0.5, 0.5]], 1.8 + 0.8 * 1.8 + 0.2 * 0.5),
    ],
)
def test_the_shapes_of_a_sheet_of_costs(read_book, rows, value):
    assert least(read_book(Cost=rows), "sum(cost)") == pytest.approx(value)


def test_a_label_in_another_form_of_unicode_keeps_its_action(read_book):
    assert read_book(Run=[*RUN[:2], ["use\u0301", 0, 1]]).actions == ("Run", "Fix")


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([*RUN[:2], ["uzé", 0, 1]], "not down its first column"),
        ([row[1:] for row in RUN], "not down its first column"),
        (RUN[:1], "not down its first column"),
        ([RUN[0], ["good", 80, 20], ["usé", 0, 100]], "none of its rows sums to 1"),
    ],
)
def test_a_matrix_with_a_slip_is_refused_and_not_dropped(read_book, rows, words):
    assert words in refusal(read_book, Run=rows)


@pytest.mark.parametrize(
    ("sheets", "words"),
    [
        ({"Run": [[None, "a", "b"], *RUN[1:]]}, "If it is an action"),
        ({"Start": [["good", "usé"], [0.5, 0.5]]}, "'Start' is not read"),
        ({"Inputs": [["name", "value"], ["discount", 0.97]]}, "'Inputs' is not read"),
    ],
)
def test_a_sheet_of_numbers_that_is_no_action_gives_a_warning(read_book, sheets, words):
    with pytest.warns(UserWarning, match=words):
        read_book(**sheets)


def test_a_square_sheet_that_no_formula_uses_gives_a_warning(tmp_path):
    workbook(
        tmp_path / "b.xlsx", Run=RUN, Cost=COST, **{"Low price": [RUN[0], ["good", 80, 20], ["usé", 0, 100]]}
    )
    (tmp_path / "p.toml").write_text("transitions='b.xlsx'\nhorizon=1\nstart='good'\nminimize='sum(cost)'")
    with pytest.warns(UserWarning, match="no formula uses b.xlsx, sheet 'Low price'"):
        read_problem(tmp_path / "p.toml")


def test_a_sheet_beside_a_table_of_outcomes_is_joined_only_when_it_is_named(tmp_path):
    path, moves = tmp_path / "book.xlsx", [["state", "action", "next_state", "probability"], [1, "go", 1, 1]]
    workbook(path, Moves=moves, Money=[["state", "cost"], [1, 7]])
    with pytest.warns(UserWarning, match="name book.xlsx under `data`"):
        read_table(path, horizon=2, start=1)
    assert least(read_table(path, horizon=2, start=1, data=path), "sum(cost)") == 14
