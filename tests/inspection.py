"""Looking inside a model, for the tests of the readers and of the model layer."""

import shlex

import numpy as np
import openpyxl
import pytest
from click.testing import CliRunner

from ccmdp import ModelError
from ccmdp.cli import main
from ccmdp.model.labels import Coded
from ccmdp.model.stage import STAY, Level


def outcomes(mdp, t=0):
    """(state, action, next state, probability, *columns) for each outcome of an epoch. Empty is None."""
    stage, found = mdp.indexed.stage(t), []
    assert_kernel_ready(stage)
    for x, state in enumerate(mdp.states):
        for pair in range(stage.state_ptr[x], stage.state_ptr[x + 1]):
            for k in range(stage.pair_ptr[pair], stage.pair_ptr[pair + 1]):
                if stage.action[pair] != STAY:
                    at = {Level.STATE: x, Level.PAIR: pair, Level.OUTCOME: k}
                    cells = [cell(column.values, at[column.level]) for column in stage.columns.values()]
                    action, following = mdp.actions[stage.action[pair]], mdp.states[stage.next_state[k]]
                    found.append((state, action, following, float(stage.probability[k]), *cells))
    return found


def attribute(mdp, name):
    """An attribute's value for each state."""
    return {state: cell(mdp.indexed.attributes[name], x) for x, state in enumerate(mdp.states)}


def cell(values, k):
    if isinstance(values, Coded):
        return None if values.codes[k] < 0 else values.labels[values.codes[k]]
    return None if np.isnan(values[k]) else float(values[k])


def assert_kernel_ready(stage):
    """Any other type or flag would make the kernels compile again."""
    types = {"state_ptr": "u4", "action": "i4", "pair_ptr": "u4", "next_state": "u4", "probability": "f8"}
    arrays = [(getattr(stage, name), dtype) for name, dtype in types.items()]
    arrays += [(c.values, "f8") for c in stage.columns.values() if not isinstance(c.values, Coded)]
    for array, dtype in arrays:
        assert type(array) is np.ndarray
        assert array.dtype == dtype
        assert array.flags.c_contiguous
        assert array.flags.writeable


def refusal(function, *arguments, **options):
    """The message with which a call is refused."""
    with pytest.raises(ModelError) as error:
        function(*arguments, **options)
    return str(error.value)


def command(line):
    """The result of a command line, run in this process."""
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def workbook(path, **sheets):
    """Saves rows of cells under each title, and gives the book for further changes."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return book
