"""A table reads alike however it was saved, by the reader of small files and by that of large ones."""

import gzip
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inspection import outcomes, refusal

from ccmdp import ModelError, read_table
from ccmdp.io.tables import arrow, delimited

HEAD = "state,action,next_state,probability,cost\n"
BODY = "1,café,1,0.8,1500\n1,café,2,0.2,-2.5\n2,NA,1,1,0.125\n"
CLEAN = HEAD + BODY
ROWS = [(1, "café", 1, 0.8, 1500), (1, "café", 2, 0.2, -2.5), (2, "NA", 1, 1, 0.125)]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def each_cell(change):
    return "".join(",".join(map(change, line.split(","))) + "\n" for line in CLEAN.splitlines())


FORMS = {
    "clean": CLEAN,
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    **{repr(mark): CLEAN.replace(",", mark) for mark in ("\t", ";", "|", "  ", ", ")},
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas in quotes": each_cell(lambda cell: '"' + cell.replace(".", ",") + '"'),
    "thousands": CLEAN.replace("1500", '"1,500"'),
    "thousands, European": EUROPEAN.replace("1500", "1.500"),
    "thousands, French": EUROPEAN.replace("1500", "1\u202f500,00"),
    "money": CLEAN.replace("1500", '"$1,500.00"').replace("-2.5", "($2.50)"),
    "minus sign": CLEAN.replace("-", "−"),
    "trailing minus": CLEAN.replace("-2.5", "2.5-"),
    "percent": CLEAN.replace("0.8", "80%").replace("0.2", "20 %"),
    "fractions": CLEAN.replace("0.8", "4/5").replace("0.2", "1/5").replace("-2.5", "-2 1/2"),
    "scientific": CLEAN.replace("0.8", "8E-01").replace("1500", "1.5e+3"),
    "whole numbers as 1.0": CLEAN.replace(",1,0.8", ",1.0,0.8").replace("\n2,", "\n2.00,"),
    "whole numbers as 1,0": EUROPEAN.replace("\n2;", "\n2,0;"),
    "whole numbers from savetxt": CLEAN.replace("\n2,", "\n2.000000000000000000e+00,"),
    "quoted": each_cell('"{}"'.format),
    "padded": each_cell(" {}\t".format),
    "padded with hard spaces": each_cell("\xa0{}\u200b".format),
    "quoted and padded": each_cell(' "{}" '.format),
    "capitals": "State,ACTION,Next State,Probability,cost\n" + BODY,
    "wrapped heading": 'state,action,"next\nstate",probability,cost\n' + BODY,
    "short headings": "from,action,to,prob,cost\n" + BODY,
    "textbook headings": "s,a,s',p,cost\n" + BODY,
    "CRAAM headings": "idstatefrom,idaction,idstateto,probability,cost\n" + BODY,
    "commented header": "# " + CLEAN,
    "title": "The state of the pump; action plan, 2025\n\n" + CLEAN,
    "title from a spreadsheet": "Pump;;;;\n;;;;\n" + EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "rows of spaces": CLEAN.replace("\n", "\n  \n"),
    "comments": CLEAN.replace("\n2", "\n# then, later\n#\n2"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "delimiter after each row": HEAD + BODY.replace("\n", ",\n"),
    "pandas' index": "," + HEAD + "".join(f"{k},{line}\n" for k, line in enumerate(BODY.splitlines())),
    "pandas' index, twice": "Unnamed: 0," + HEAD + "".join(f"7,{line}\n" for line in BODY.splitlines()),
    "rows out of order": HEAD + "2,NA,1,1,0.125\n1,café,1,0.8,1500\n1,café,2,0.2,-2.5\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    mdp = read(FORMS[form])
    assert outcomes(mdp) == ROWS
    assert mdp.columns == ("cost",)
    assert [type(state) for state in mdp.states] == [int, int]


def test_a_packed_file_and_an_open_one(saved):
    assert outcomes(read_table(saved(gzip.compress(CLEAN.encode()), "t.csv.gz"), horizon=1, start=1)) == ROWS
    with saved(CLEAN).open(encoding="utf-8") as file:
        assert outcomes(read_table(file, horizon=1, start=1)) == ROWS


@pytest.mark.parametrize(
    ("written", "labels"),
    [
        (["007", "7", "-07"], ("007", "7", "-07")),
        (["1", "0x10"], ("1", "0x10")),
        (["NA", "null", "None", "nan", "TRUE"], ("NA", "null", "None", "nan", "TRUE")),
        (["10", "-3", "2.0"], (-3, 2, 10)),
        (["1.5", "0.5", "1"], (0.5, 1.0, 1.5)),
        (["1.0", "1.1", "1.10"], ("1.0", "1.1", "1.10")),
        (["1.0", "dead"], ("1", "dead")),
        (["1E5", "100000"], ("1E5", "100000")),
        (['"1,0"', '"1,2"'], ("1,0", "1,2")),
        (['"1,000"', "1"], (1, 1000)),
        (["#1", "#2"], ("#1", "#2")),
        (['="007"', "'=1+1", "'tis"], ("007", "=1+1", "'tis")),
        (["9007199254740993", "9007199254740992"], (9007199254740992, 9007199254740993)),
    ],
)
def test_labels_keep_what_tells_them_apart(read, written, labels):
    mdp = read(HEAD + "".join(f"1,{label},1,1,0.5\n" for label in written))
    assert mdp.actions == labels
    assert list(map(type, mdp.actions)) == list(map(type, labels))


def test_a_percentage_is_the_same_double_as_its_decimal(read):
    assert [row[3] for row in outcomes(read(HEAD + "1,a,1,7%,0\n1,a,1,93%,0\n"))] == [0.07, 0.93]


@pytest.mark.parametrize(
    "table",
    [HEAD + '1,a,1,1,"1,250"\n', (HEAD + "1,a,1,1,1.250\n").replace(",", ";")],
    ids=["comma", "point"],
)
def test_a_number_in_doubt_is_refused_until_the_mark_is_given(read, table):
    message = refusal(read, table)
    assert all(words in message for words in ("row 2", "1250", "1.25 ", "decimal"))
    assert {outcomes(read(table, decimal=mark))[0][4] for mark in ".,"} == {1.25, 1250}


def test_a_point_is_decimal_in_a_file_of_commas(read):
    assert outcomes(read(HEAD + "1,a,1,1,1.250\n"))[0][4] == 1.25


def test_a_column_settles_its_own_mark_before_its_neighbours_do(read):
    table = "state;action;next_state;probability;cost\n1;a;1;0,5;1.250\n1;a;1;0,5;0.5\n"
    assert [row[4] for row in outcomes(read(table))] == [1.25, 0.5]


def test_western_text_passes_for_windows_1252(read):
    labels = ("Größe ändern", "créée", "AÇÃO", "a×b", "5 m² à 20 °C ± 1", "„fünf“ – 5 €†", "————", "l’œuvre…")
    assert read((HEAD + "".join(f"1,{label},1,1,0\n" for label in labels)).encode("cp1252")).actions == labels


@pytest.mark.parametrize("code", ["cp1251", "gbk", "cp932"])
def test_another_code_page_is_refused_until_it_is_named(read, code):
    label = {"cp1251": "ремонт", "gbk": "修理机器", "cp932": "修理する"}[code]
    table = (HEAD + f"1,{label},1,1,0\n").encode(code)
    assert "line 2: the encoding is not UTF-8" in refusal(read, table)
    assert read(table, encoding=code).actions == (label,)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("", "is empty"),
        (HEAD, "a header and no rows"),
        (BODY, "needs a header with state, action, next_state, probability"),
        (CLEAN.replace("probability", "probabilty"), "If 'probabilty' is the probability"),
        (CLEAN.replace("cost", "state"), "2 columns called 'state'"),
        ("from,action,to,prob,proba\n" + BODY, "'prob' and 'proba' could each be"),
        (CLEAN.replace("-2.5", "-2,5"), "row 3: it has 6 cells, and the header has 5"),
        (CLEAN.replace("\n", ",\n").replace("-2.5,", "-2,5"), "row 3: a number stands in a column with no"),
        (CLEAN.replace("1500", '"1500'), "row 2: a quote opens here"),
        (CLEAN.replace("0.8", "4-May"), "turned a fraction into a date"),
        (CLEAN.replace("0.8", "1/0"), "row 2: the probability is '1/0'"),
        (CLEAN.replace("NA", ""), "row 4: the action is empty"),
        ("Title\n\n" + CLEAN.replace("\n2,NA,1,1", "\n\n2,NA,1,x"), "row 7: the probability is 'x'"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 and then nothing", "cannot be opened as a workbook"),
        (b"PAR1 and then nothing", "damaged Parquet"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, table, words):
    assert words in refusal(read, table)


def test_a_missing_file_suggests_its_neighbour(saved):
    path = saved(CLEAN, "machine.csv")
    assert "Did you mean 'machine.csv'" in refusal(
        read_table, path.with_name("Machin.csv"), horizon=1, start=1
    )
    assert "folder" in refusal(read_table, path.parent, horizon=1, start=1)


CELLS = [
    "1",
    "0",
    "-0",
    "007",
    "1.0",
    "0.5",
    "0,5",
    "1,250",
    "1.250",
    "1e3",
    "+2",
    " 3 ",
    "",
    "NA",
    "inf",
    "0x1",
    "a",
]


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(*[st.sampled_from(CELLS)] * 3), min_size=1, max_size=3),
    mark=st.sampled_from(",;"),
)
def test_both_readers_give_one_answer(tmp_path_factory, rows, mark):
    lines = [("state", "action", "next_state", "probability", "x", "y")]
    lines += [("1", action, "1", "1", x, y) for action, x, y in rows]
    path = tmp_path_factory.getbasetemp() / "either.csv"
    path.write_text("".join(mark.join(f'"{cell}"' for cell in line) + "\n" for line in lines))
    answers = []
    for large in (0, 1 << 20):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(delimited, "LARGE", large)
            try:
                answers.append(outcomes(read_table(path, horizon=1, start=1, normalize=True)))
            except ModelError as error:
                answers.append(str(error))
    assert answers[0] == answers[1]


def test_a_large_file_goes_through_arrow_and_keeps_a_late_surprise(saved, monkeypatch):
    count = 70_000
    text = HEAD + "".join(f"{x},1,{(x + 1) % count},1,{x}.5\n" for x in range(count)) + "0,01,0,100%,1/4\n"
    split, calls = arrow.split_text, []
    monkeypatch.setattr(arrow, "split_text", lambda *given: calls.append(split(*given)) or calls[0])
    found = outcomes(read_table(saved(text), horizon=1, start=0))
    assert calls[0] is not None
    assert found[:2] == [(0, "1", 1, 1, 0.5), (0, "01", 0, 1, 0.25)]
    assert found[-1] == (count - 1, "1", 0, 1, count - 0.5)


def test_a_small_problem_imports_no_heavy_package():
    script = "import sys, ccmdp; ccmdp.read_problem(sys.argv[1]); print(*sys.modules)"
    problem = Path(__file__).parent / "format1" / "problem.toml"
    loaded = subprocess.run(
        [sys.executable, "-c", script, problem], capture_output=True, text=True, check=True
    )
    assert not {"pandas", "pyarrow", "scipy", "numba"} & set(loaded.stdout.split())
