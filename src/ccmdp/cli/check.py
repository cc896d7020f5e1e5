"""`ccmdp check`."""

from __future__ import annotations

from dataclasses import replace

import click

from .options import ProblemSource, problem_options


@click.command()
@problem_options
def check(source: ProblemSource) -> None:
    """Show what was read and its size, or list every defect.

    A table can be checked alone, with no horizon, start or objective.
    """
    from ..reductions.memory.problem import with_memory
    from ..report import overview
    from ..report.terminal import inert, table

    completed = _completed(source)
    problem = completed.load_markov()
    model = overview.model_rows(problem.mdp.indexed)
    unknown = [name for name in ("horizon", "start") if getattr(completed, name) != getattr(source, name)]
    rows = [] if completed.minimize != source.minimize else overview.question_rows(problem)
    rows += [row for row in model.items() if row[0] not in unknown]
    if source.memory:
        rows += overview.memory_rows(with_memory(problem).mdp.indexed)
    notes = [] if unknown else overview.oddities(problem)
    click.echo(f"{click.style('ok', 'green', bold=True)}: {inert(source.path)} has no defects\n")
    click.echo("\n".join(table(rows)))
    if notes:
        click.echo("\n" + "\n".join(f"Note: {inert(note)}" for note in notes))


def _completed(source: ProblemSource) -> ProblemSource:
    """A lone table with stand-ins for what it lacks: one epoch, its first state, and nothing to optimize."""
    if source.is_problem_file:
        return source
    if source.minimize is None and source.maximize is None:
        source = replace(source, minimize="0")
    if source.horizon is None:
        source = replace(source, horizon=1)
    return source if source.start or source.is_prism else replace(source, start=(_first_state(source),))


def _first_state(source: ProblemSource) -> str:
    from ..io.headings import TRANSITIONS
    from ..io.naming import read_labels
    from ..io.sheets import read_sheet

    sheet = read_sheet(source.path, TRANSITIONS, sheet=source.sheet, encoding=source.encoding)
    labels, (codes, _) = read_labels(sheet, ["state", "next_state"], source.decimal)
    return str(labels[codes[0]])
