"""How large the paper's constructions would be, worked out before anything is built."""

from __future__ import annotations

from decimal import Decimal

import numpy as np

from ..model.arguments import as_problem
from ..model.errors import ModelError, require_memory
from ..model.problem import Problem
from ..model.stage import Level
from ._products import products_of

_MOST_ENTRIES = 2**31 - 1  # solvers index their matrices with 32 bits
# The augmented model's arrays with their working copies, and the tuple that labels each of its states.
_BYTES_PER_OUTCOME, _BYTES_PER_COST, _BYTES_PER_LABEL = 40, 16, 200
_COMPACT = 'Shorten the horizon, or use the form "compact", which has one layer for each product.'
_SMALLER = "Shorten the horizon or shrink the model; the default method needs no such program."


def require_augmented(problem: Problem) -> None:
    """Refuse an augmented model that cannot fit."""
    (_, pairs, outcomes), count = _totals(problem), len(products_of(problem))
    states, entries = len(problem.mdp.indexed.states) * 2**count, outcomes * 3**count
    job = f"the augmented model, with {_shown(states)} states and up to {_shown(entries)} outcomes over time,"
    costs = pairs * 2**count * (2 * len(problem.subject_to) + 2)
    size = _BYTES_PER_OUTCOME * entries + _BYTES_PER_COST * costs + _BYTES_PER_LABEL * states
    _require(entries, size, job, _COMPACT)


def require_program(problem: Problem, form: str, bytes_per_entry: int = 64) -> None:
    """Refuse a bilinear program that cannot fit."""
    (_, pairs, outcomes), count = _totals(problem), len(products_of(problem))
    layers, moves = (count + 1, count + 1) if form == "compact" else (2**count, 3**count)
    widest = max(int(np.diff(stage.state_ptr).max()) for stage in problem.mdp.indexed.stages)
    per_variable = 2 * widest if form == "printed" else 8
    entries = moves * outcomes + layers * pairs * (per_variable + _rows_entered(problem) + 2)
    job = (
        f"the {form} program, with {_shown(layers * pairs)} occupancy variables in {_shown(layers)} layers "
        f"and up to {_shown(entries)} coefficients,"
    )
    _require(entries, bytes_per_entry * entries, job, _COMPACT if layers > count + 1 else _SMALLER)


def require_flows(problem: Problem, bytes_per_entry: int) -> None:
    """Refuse an ordinary occupancy LP that cannot fit."""
    _, pairs, outcomes = _totals(problem)
    entries = outcomes + pairs * (sum(map(len, problem.indexed.limits.values())) + 2)
    job = f"the occupancy LP, with {pairs:,} variables and up to {entries:,} coefficients,"
    _require(entries, bytes_per_entry * entries, job, _SMALLER)


def _rows_entered(problem: Problem) -> int:
    """The most rows of constraints that one occupancy is in. A sum beside an `each` is in all its rows."""
    criteria = problem.indexed.constraints.values()
    return sum(1 if all(table.by_epoch for _, table in it.parts) else it.epochs or 1 for it in criteria)


def _totals(problem: Problem) -> list[int]:
    """The states, pairs and outcomes, summed over the epochs."""
    mdp = as_problem(problem, "each of the paper's constructions").mdp.indexed
    uses = np.bincount(mdp.stage_of, minlength=len(mdp.stages)).tolist()
    return [sum(n * stage.size(level) for n, stage in zip(uses, mdp.stages, strict=True)) for level in Level]


def _require(entries: int, size: int, job: str, mend: str) -> None:
    if entries > _MOST_ENTRIES:
        raise ModelError(f"{job} is past the limit of {_MOST_ENTRIES:,} entries. {mend}")
    require_memory(size, job, mend)


def _shown(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"{Decimal(count):.2g}"
