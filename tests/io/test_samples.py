"""Each line of an expected.tsv is a command on the files beside it, and its values or its error."""

import json
from pathlib import Path

import pytest
from inspection import command

ROWS = [
    pytest.param(path.parent, *row.split("\t"), id=row.split("\t")[0])
    for path in sorted(Path(__file__).parent.glob("*/expected.tsv"))
    for row in path.read_text().splitlines()
]


@pytest.mark.parametrize(("folder", "line", "right"), ROWS)
def test_a_command_gives_the_known_result(folder, line, right, monkeypatch):
    if ".nm" in line:
        pytest.importorskip("stormpy")
    monkeypatch.chdir(folder)
    result = command(f"{line} --json")
    if right.startswith("error "):
        assert result.exit_code == 2
        assert right.removeprefix("error ") in result.stderr
    else:
        answer = json.loads(result.stdout)
        values = [point["value"] for point in answer.get("points", [answer])]
        assert values == pytest.approx(list(map(float, right.split())), rel=1e-9)
