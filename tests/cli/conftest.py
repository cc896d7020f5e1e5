import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from ccmdp.cli import main

CASES = Path(__file__).parents[1] / "cases"

MACHINE = """\
state,action,next_state,probability,reward
up,run,up,0.8,1
up,run,down,0.2,1
up,rest,up,1,0
down,mend,up,1,0
"""
PROBLEM = """\
transitions = "machine.csv"
horizon = 2
start = "up"
maximize = "weight * sum(reward)"

[subject_to]
safe = "ever(state == 'down') <= 0.1"

[parameters]
weight = 1
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The current folder, with the reference cases and a two-state machine in it."""
    shutil.copytree(CASES, tmp_path, dirs_exist_ok=True)
    (tmp_path / "machine.csv").write_text(MACHINE)
    (tmp_path / "machine.toml").write_text(PROBLEM)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run():
    """Run a command line in this process, and check its exit code. An uncaught error fails the test."""

    def run(line, code=0):
        result = CliRunner().invoke(main, line, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture
def answer(run):
    """Run a command line with --json, and parse all that it prints as strict JSON."""
    return lambda line, code=0: json.loads(run(f"{line} --json", code).stdout, parse_constant=pytest.fail)
