"""The policy file: time, state, action, probability, and any variables of the state."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._files import AnyPath, csv_cell, write_csv_lines
from ..model.build import ANY_TIME, run_starts
from ..model.errors import Defects, ModelError, listed, require_memory
from ..model.indexed_mdp import SUM_TOLERANCE
from ..model.indexed_policy import IndexedPolicy
from ..model.labels import Labels
from ..model.policy import Policy
from ..model.range_policy import RangePolicy
from ..model.rules import rules_from_weights
from ..model.written_policy import menu_of
from .range_file import read_ranges, remembered_columns, write_ranges
from .tables.cells import Sheet
from .tables.headings import POLICY
from .tables.naming import read_labels, read_times
from .tables.numerals import Numerals
from .tables.sheets import read_sheet


def write_policy(policy: Policy, path: AnyPath) -> None:
    """Write a policy file, whole or not at all."""
    if isinstance(policy, RangePolicy):
        write_ranges(policy.ranges, path)
        return
    header = ("time", "state", "action", "probability", *policy.indexed.states.variable_columns())
    write_csv_lines(path, header, _epochs(policy))


def _epochs(policy: Policy) -> Iterator[str]:
    states, actions = (
        np.array([csv_cell(str(label) if label is None else label) + "," for label in labels], object)
        for labels in (policy.indexed.states, policy.indexed.actions)
    )
    variables = [values.tolist() for values in policy.indexed.states.variable_columns().values()]
    ends = np.array([f",{','.join(map(str, own))}\n" for own in zip(*variables, strict=True)], object)
    end = "" if variables else "\n"
    for row in range(len(policy.indexed.menus)):
        state, action, probability = policy.indexed.entries(row)
        time = "," if policy.horizon is None and row == len(policy.indexed.menus) - 1 else f"{row},"
        chances = np.full(len(state), f"1{end}", object)
        chances[probability != 1] = [f"{chance!r}{end}" for chance in probability[probability != 1].tolist()]
        parts = [np.full(len(state), time, object), states[state], actions[action], chances]
        cells = np.column_stack([*parts, ends[state]] if variables else parts)
        yield "".join(cells.ravel().tolist())


def read_policy(source: Any) -> Policy:
    """Read a policy. A row with no time holds at every epoch where its state has no rows of its own."""
    sheet = read_sheet(source, POLICY)
    variables = [name for name in sheet.columns if name.startswith("state.")]
    if POLICY.is_foreign([name for name in sheet.columns if name not in variables]):
        raise ModelError(f"{sheet.name} has next states, so it is a table of transitions and not a policy.")
    # No probability or epoch has a thousands separator, so any mark in one is the decimal mark.
    numerals = Numerals(sheet, [name for name in POLICY.optional if name in sheet.columns], _mark(sheet))
    time, chance = np.full(len(sheet.rows), ANY_TIME), np.ones(len(sheet.rows))
    defects = Defects()
    with defects.collecting():
        states, (state,) = read_labels(sheet, ["state"], numerals.mark)
    with defects.collecting():
        actions, (action,) = read_labels(sheet, ["action"], numerals.mark)
    with defects.collecting():
        time = read_times(sheet, numerals.numbers("time"), ANY_TIME) if "time" in sheet.columns else time
    with defects.collecting():
        chance = numerals.numbers("probability") if "probability" in sheet.columns else chance
        bad = ~(np.isfinite(chance) & (chance >= 0))
        defects.add(*sheet.faults(bad, "the probability is {}; it must be from 0 to 1.", "probability"))
    defects.check()
    states = states.with_variables(_variables(sheet, variables, state, len(states)))
    if remembered_columns(sheet):
        return RangePolicy(read_ranges(sheet, numerals.mark, states, actions, (time, state, action, chance)))
    epochs = int(time.max()) + 1
    require_memory(
        epochs * (len(states) * 24.0 + 1000), f"a policy over {epochs:,} epochs", "Check its times."
    )
    order = np.argsort((time * len(states) + state) * len(actions) + action, kind="stable")
    _check_sums(sheet, states, order, time, state, chance)
    keys, time, chance = (state.astype(np.int64) * len(actions) + action)[order], time[order], chance[order]
    usual, *own = map(slice, [0, *(cuts := np.searchsorted(time, np.arange(epochs + 1)))], cuts)
    menus, weights = [], []
    for rows in [*own, usual] if usual.stop else own:
        inherited = ~np.isin(keys[usual] // len(actions), keys[rows] // len(actions))
        pairs, shares = (np.append(values[rows], values[usual][inherited]) for values in (keys, chance))
        menu, weight = menu_of(*np.divmod(pairs, len(actions)), shares, len(states), len(actions))
        menus.append(menu)
        weights.append(weight)
    rules = rules_from_weights(menus, weights)
    return Policy(IndexedPolicy(None if usual.stop else epochs, states, actions, tuple(menus), rules))


def _variables(sheet: Sheet, columns: list[str], state: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """The variables of each state. There are none unless all the rows of each state agree on them."""
    variables = {}
    for name in columns:
        try:
            cells = Numerals(sheet, [name], None).numbers(name)
        except ModelError:
            return {}
        values = np.zeros(count)
        values[state] = cells
        if not (np.isfinite(cells) & (values[state] == cells)).all():
            return {}
        variables[name.removeprefix("state.")] = values if (values % 1).any() else values.astype(np.int64)
    return variables


def _mark(sheet: Sheet) -> str | None:
    if "probability" not in sheet.columns:
        return None
    text = "".join(
        map(str, sheet.columns["probability"].take(np.arange(min(len(sheet.rows), 500))).distinct()[0])
    )
    return "," if "," in text else "." if "." in text else None


def _check_sums(
    sheet: Sheet, states: Labels, order: np.ndarray, time: np.ndarray, state: np.ndarray, chance: np.ndarray
) -> None:
    starts = run_starts((time * len(states) + state)[order])
    sums = np.add.reduceat(chance[order], starts)
    off = np.flatnonzero(np.abs(sums - 1) > SUM_TOLERANCE)
    mend = (
        "Mend them."
        if len(sheet.columns.keys() & POLICY.optional) == 2
        else "Keep one row, or tell them apart by `time` or `probability`."
    )
    messages = (
        f"{sheet.place(row)} ({'' if time[row] == ANY_TIME else f'time {time[row]}, '}state "
        f"{states[state[row]]!r}): the probabilities of its actions sum to {total:.9g}, not 1. {mend}"
        for row, total in zip(order[starts[off]], sums[off], strict=True)
    )
    if len(off):
        raise ModelError(*listed(messages, len(off)))
