"""What was read, for `ccmdp check`: enough to see a misread at a glance, and what is allowed but odd."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import numpy as np

from ..engine.memory.axes import Total, is_product
from ..engine.memory.catalogue import Catalogue
from ..model.display import at_times, counted, simplicity
from ..model.indexed_mdp import IndexedMDP
from ..model.labels import Coded, Labels, Values
from ..model.problem import Problem
from ..model.range_policy import step_text
from ..model.stage import STAY, Level, Stage
from ..reductions.memory.labels import MemoryLabels
from ..reductions.memory.problem import GridProblem
from .ranges import in_short
from .words import on_low_levels

_MOST_NAMED = 6  # labels that fit on a line

Row = tuple[str, str]


def question_rows(problem: Problem) -> list[Row]:
    """The objective, the constraints and the parameters."""
    rows: list[Row] = [(problem.sense, str(problem.objective))]
    for name, constraint in problem.subject_to.items():
        epochs = problem.indexed.constraints[name].epochs
        when = f", in expectation {at_times([(0, epochs - 1)])}" if epochs else ""
        rows.append(("subject to", f"{name}: {constraint}{when}"))
    if kind := simplicity(problem):
        rows.append(("policies", kind))
    if problem.parameters:
        rows.append(("parameters", ", ".join(f"{name} = {v!r}" for name, v in problem.parameters.items())))
    return rows


def model_rows(mdp: IndexedMDP) -> dict[str, str]:
    """The model's sizes and labels, and the range of each column."""
    states, timed = mdp.states, [t for t in mdp.timed if t < mdp.horizon]
    pairs = [stage.action != STAY for stage in mdp.stages]
    outcomes = sum(
        int(np.diff(stage.pair_ptr)[own].sum()) for stage, own in zip(mdp.stages, pairs, strict=True)
    )
    starts = np.flatnonzero(mdp.start)
    rows = dict(mdp.reading) | {
        "states": _counted(states, np.arange(len(states))),
        "actions": _counted(mdp.actions, np.arange(len(mdp.actions))),
        "size": f"{counted(sum(int(own.sum()) for own in pairs), 'pair')} of state and action, "
        + counted(outcomes, "outcome"),
        "horizon": f"{mdp.horizon:,}" + (f", with own transitions at {len(timed):,} epochs" if timed else ""),
        "start": ("spread over " if len(starts) > 1 else "") + in_short(states, starts, _MOST_NAMED),
    }
    if mdp.terminal.any():
        rows["terminal"] = in_short(states, np.flatnonzero(mdp.terminal), _MOST_NAMED)
    rows |= {f"column {name}": _extent([_own(stage, name) for stage in mdp.stages]) for name in mdp.columns}
    rows |= {f"column {name}": _extent([table.columns[name]]) for name, table in mdp.joined.items()}
    return rows | {f"attribute {name}": _extent([values]) for name, values in mdp.attributes.items()}


def memory_rows(problem: Problem) -> list[Row]:
    """What a problem with memory holds, and its size."""
    mdp = problem.indexed.mdp
    if problem.indexed.needs_totals or isinstance(problem, GridProblem):
        catalogue, tables = Catalogue(problem), problem.indexed.tables
        rows = [("memory", f"{it.name}, {_lattice(it)}") for it in catalogue.totals_of(tables)]
        return rows + [("memory", f"{it.term}, on a grid") for it in tables if is_product(it)]
    if not isinstance(mdp.states, MemoryLabels):
        return [("memory", "none is needed, since every criterion is a sum")]
    outcomes = sum(stage.size(Level.OUTCOME) for stage in mdp.stages)
    size = f"{len(mdp.states):,} states, {outcomes:,} outcomes"
    return [("memory", ", ".join(mdp.states.names)), ("with memory", size)]


def _lattice(total: Total) -> str:
    return (
        "which has to be rounded"
        if total.lattice is None
        else f"exact in steps of {step_text(total.lattice)}"
    )


def oddities(problem: Problem, warnings: Sequence[str] = ()) -> list[str]:
    """What is no defect, and yet is often a slip. A constraint that the warnings name gets no note."""
    mdp, notes = problem.mdp.indexed, []
    unreached = np.flatnonzero(~_reachable(mdp))
    if len(unreached):
        notes.append(f"States that no policy reaches within the horizon: {_counted(mdp.states, unreached)}.")
    if late := [t for t in mdp.timed if t >= mdp.horizon]:
        notes.append(
            f"Rows for times from {min(late)} on are not used: the last decision is at {mdp.horizon - 1}."
        )
    used = problem.indexed.names | set(mdp.values)
    unused = [name for name in problem.parameters if name not in used]
    notes += [f"No formula uses the parameter {name!r}." for name in unused]
    criteria = [problem.indexed.objective] + [
        criterion
        for name, criterion in problem.indexed.constraints.items()
        if not any(text.startswith(f"constraint {name!r}:") for text in warnings)
    ]
    for table in dict.fromkeys(table for criterion in criteria for _, table in criterion.parts):
        logs = chain(table.tables, [] if table.final is None else [table.final])
        if table.kind.memory.is_event and not table.needs_totals and not any(part.any() for part in logs):
            value = int(table.kind.on_paths(np.zeros(1), table.sign)[0])
            notes.append(f"{table.term} is {value} under every policy, since its condition never changes.")
    return notes + on_low_levels(problem)


def _counted(labels: Labels, positions: np.ndarray) -> str:
    return f"{len(positions):,} ({in_short(labels, positions, _MOST_NAMED)})"


def _own(stage: Stage, name: str) -> Values:
    """A column's values, without those of the self-loops that stand in for states with no rows."""
    column = stage.columns[name]
    real = (
        ~stage.idle()
        if column.level == Level.STATE
        else stage.spread(stage.action != STAY, Level.PAIR, column.level)
    )
    return column.values[real]


def _extent(parts: list[Values]) -> str:
    if isinstance(parts[0], Coded):
        codes = np.concatenate([part.codes for part in parts if isinstance(part, Coded)])
        empty, used = int((codes < 0).sum()), np.unique(codes[codes >= 0])
        words = [f"text: {in_short(parts[0].labels, used, _MOST_NAMED)}"] if len(used) else []
    else:
        numbers = np.concatenate([part for part in parts if isinstance(part, np.ndarray)])
        empty = int(np.isnan(numbers).sum())
        words = [f"{np.nanmin(numbers):.7g} to {np.nanmax(numbers):.7g}"] if empty < len(numbers) else []
    return "; ".join([*words, *[f"{empty:,} empty"] * bool(empty)])


def _reachable(mdp: IndexedMDP) -> np.ndarray:
    """Which states some policy can be in at some time."""
    reached = ever = mdp.start > 0
    for t in range(mdp.horizon):
        stage = mdp.stage(t)
        reached = stage.successors(stage.spread(reached, Level.STATE, Level.PAIR))
        grew, ever = (reached & ~ever).any(), ever | reached
        if ever.all() or not (grew or mdp.timed):
            break
    return ever
