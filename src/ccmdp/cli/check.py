"""`ccmdp check`."""

from __future__ import annotations

import click

from .options import ProblemSource, problem_options


@click.command()
@problem_options
def check(source: ProblemSource) -> None:
    """Show what was read and its size, or list every defect.

    A table can be checked alone, with no horizon, start or objective.
    """
    from ..model.start import ANY_START
    from ..reductions.memory.problem import with_memory
    from ..report import overview
    from ..report.terminal import inert, table

    lacking = source.description.lacking
    stand_ins = {"horizon": ("horizon", 1), "start": ("start", ANY_START), "objective": ("minimize", "0")}
    problem = source.description.with_flags(dict(stand_ins[key] for key in lacking)).load()
    unknown = set(lacking) - {"objective"}
    rows = [] if "objective" in lacking else overview.question_rows(problem)
    model = {"layout": source.description.format.what} | overview.model_rows(problem.mdp.indexed)
    rows += [row for row in model.items() if row[0] not in unknown]
    if source.memory:
        rows += overview.memory_rows(with_memory(problem).mdp.indexed)
    notes = [] if unknown else overview.oddities(problem)
    click.echo(f"{click.style('ok', 'green', bold=True)}: {inert(source.path)} has no defects\n")
    click.echo("\n".join(table(rows)))
    if notes:
        click.echo("\n" + "\n".join(f"Note: {inert(note)}" for note in notes))
