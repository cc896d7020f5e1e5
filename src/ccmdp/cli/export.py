"""`ccmdp export`."""

from __future__ import annotations

from pathlib import Path

import click

from .options import FILE, ProblemSource, problem_options
from .output import check_outputs, notice


@click.command()
@click.option("--to", "target", metavar="FILE.lp", type=FILE, required=True, help="The file to write.")
@problem_options
def export(source: ProblemSource, target: Path) -> None:
    """Write the bilinear program as an LP-format file."""
    from .. import bilinear

    check_outputs([target], source.files)
    bilinear.export(source.load(), target)
    notice(f"Wrote {target}.")
