"""`ccmdp sweep`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..model.errors import ModelError
from .options import FILE, ProblemSource, assignment, problem_options, scalar, solver_options
from .output import INTERRUPTED, check_outputs, json_option, notice, print_json

if TYPE_CHECKING:
    from ..model.problem import Problem
    from ..studies.points import Sweep

_FIGURE_FORMATS = (".png", ".svg", ".pdf")
_CONNECT_SECONDS = 10  # a scheduler that runs answers at once, so a wrong address should not wait long


@click.command()
@click.option(
    "--vary",
    metavar="NAME=V1,V2,...",
    multiple=True,
    required=True,
    help="The values of a parameter, a constraint's limit or the horizon. Repeat it for every combination.",
)
@click.option(
    "--output",
    metavar="DIR",
    type=FILE,
    help="Save each point, the table and the figure here. A second run resumes.",
)
@click.option("--figure", metavar="OUT.png", type=FILE, help="Draw the trade-off as PNG, SVG or PDF.")
@click.option("--jobs", metavar="N", type=int, help="Solve N points at a time, in local processes.")
@click.option("--scheduler", metavar="ADDRESS", help="Solve the points on this Dask cluster.")
@json_option
@solver_options
@problem_options
def sweep(
    source: ProblemSource,
    vary: tuple[str, ...],
    figure: Path | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Solve for each value of some parameters or limits.

    Each point starts from a neighbour's policy. One that is infeasible or fails is a row of the table.
    """
    from ..report.sweeps import sweep_lines
    from ..studies import sweeps

    if jobs is not None and scheduler is not None:
        raise ModelError("give --jobs or --scheduler, not both: a cluster has its own number of workers.")
    if figure and figure.suffix.lower() not in _FIGURE_FORMATS:
        raise ModelError(f"cannot draw {figure}: its name must end in {', '.join(_FIGURE_FORMATS)}.")
    values, folder = _values(vary), options["output"]
    problem = _problem(source, values)
    outputs = [figure, folder and folder / "sweep.csv"]
    if folder and not folder.exists():  # the sweep makes it
        outputs = [path for path in outputs if path and path.parent != folder]
    check_outputs(outputs, source.files)
    with _cluster(scheduler) as client:
        options |= {"jobs": 1 if jobs is None else jobs, "executor": client}
        result = sweeps.sweep(problem, values, progress=True, **options)
    if as_json:
        print_json(result.to_dict())
    else:
        click.echo("\n".join(sweep_lines(result)))
    for path in filter(None, [figure, folder and folder / "trade-off.png"]):
        _draw(result, path)
    if folder:
        notice(f"Wrote sweep.csv, trade-off.png and each point's policy to {folder}.")
    if result.interrupted:
        notice("Interrupted." + (" The same command resumes." if folder else ""))
        click.get_current_context().exit(INTERRUPTED)


def _values(flags: tuple[str, ...]) -> dict[str, list[Any]]:
    values: dict[str, list[Any]] = {}
    for name, text in (assignment(flag, "--vary") for flag in flags):
        if name in values:
            raise ModelError(f"--vary names {name!r} twice. Give its values together: {name}=1,2,3.")
        values[name] = [scalar(part.strip()) for part in text.split(",") if part.strip()]
    return values


def _problem(source: ProblemSource, values: dict[str, list[Any]]) -> Problem:
    """The problem at the first setting that it can take, since flags may use names that only --vary gives."""
    errors: list[ModelError] = []
    for k in range(max(1, *map(len, values.values()))):
        try:
            return source.load({name: v[k % len(v)] for name, v in values.items() if v})
        except ModelError as error:
            if errors and str(error) == str(errors[0]):
                break  # the values are not the cause
            errors.append(error)
    raise errors[0]


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    if not address.strip():
        raise ModelError("--scheduler is empty. Give the address that `dask scheduler` printed.")
    try:
        from distributed import Client
    except ImportError:
        raise ModelError('--scheduler needs Dask. Install it with: pip install "dask[distributed]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(
            f"no Dask scheduler answers at {address} ({error}). Give the address that it printed at start."
        ) from None
    with client:
        if not client.nthreads():
            notice("The cluster has no workers yet. Waiting for one to join.")
        yield client


def _draw(result: Sweep, path: Path) -> None:
    from .._files import replacing
    from ..report.canvas import bare_axes
    from ..report.curves import trade_off

    with replacing(path) as draft:
        trade_off(result, ax=bare_axes()).savefig(draft, dpi=150)
