"""`ccmdp compare`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from ..model.errors import ModelError
from .options import FILE, ProblemSource, named, problem_options, solver_options
from .output import INTERRUPTED, check_outputs, finishing, json_option, print_json


@click.command()
@click.option(
    "--policy", "files", metavar="IN.csv", type=FILE, multiple=True, help="A policy file. Repeatable."
)
@click.option(
    "--rule",
    "rules",
    metavar="[NAME:]FORMULA",
    multiple=True,
    help="A policy as a formula, such as \"old: 'replace' if state.age >= 8 else 'run'\". Repeatable.",
)
@click.option("--cost", metavar="FORMULA", help='For the incremental ratio: the cost, such as "sum(cost)".')
@click.option("--benefit", metavar="FORMULA", help='For that ratio: the benefit, such as "sum(qaly)".')
@click.option("--report", metavar="OUT.html", type=FILE, help="Write a self-contained HTML report.")
@json_option
@solver_options
@problem_options
def compare(
    source: ProblemSource,
    files: tuple[Path, ...],
    rules: tuple[str, ...],
    cost: str | None,
    benefit: str | None,
    report: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Set policies beside the optimum, with every criterion and the constraints that each breaks.

    A broken constraint, or a problem with no feasible policy, is part of the answer: the exit code is 0.
    """
    from .._solve import solve
    from ..model.policy import Policy
    from ..report.comparisons import comparison_summary
    from ..studies import comparison

    check_outputs([report], [*source.files, *files])
    stems = [path.stem for path in files] + [comparison.OPTIMUM, comparison.BEST_FOUND]
    given: list[tuple[str, Any]] = [
        (it.stem if stems.count(it.stem) == 1 else str(it), Policy.load(it)) for it in files
    ]
    given += [(name or formula, formula) for name, formula in map(named, rules)]
    if not given:
        raise ModelError("there is nothing to compare. Give --policy FILE.csv or --rule FORMULA.")
    if len(dict(given)) < len(given):
        raise ModelError("two of the policies have the same name. Give each once, under a name of its own.")
    problem = source.load()
    policies = comparison.checked_policies(problem, dict(given))
    comparison.economic_questions(problem, cost, benefit)  # a slip should not wait for the solve
    solution = solve(problem, progress=True, **options)
    with finishing():
        result = comparison.compare(problem, policies, solution=solution, cost=cost, benefit=benefit)
        if as_json:
            print_json(result.to_dict())
        else:
            click.echo(comparison_summary(problem, result))
        if report:
            from ..report.html import write_report

            write_report(problem, result, report)
    if solution.interrupted:
        click.get_current_context().exit(INTERRUPTED)
