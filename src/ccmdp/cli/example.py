"""`ccmdp example`."""

from __future__ import annotations

import shlex
from pathlib import Path

import click

from .options import FILE


@click.command()
@click.argument("name", required=False)
@click.argument("folder", metavar="[DIR]", type=FILE, required=False)
def example(name: str | None, folder: Path | None) -> None:
    """List the examples, or write one as files to edit.

    DIR is the current folder unless one is named. A file that holds your own edits is never replaced.
    """
    from ..examples._catalog import CATALOG, write
    from ..report.terminal import inert, table

    if name is None:
        click.echo("\n".join(table((key, entry.summary) for key, entry in CATALOG.items())))
        click.echo("\nWrite one with: ccmdp example NAME [DIR]")
        return
    path = write(name, folder or Path())
    click.echo(inert(f"Wrote {path} and its data. Solve it with:"))
    click.echo(inert(f"  ccmdp solve {shlex.quote(path.as_posix())}"))
