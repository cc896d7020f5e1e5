"""`ccmdp simulate`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from .options import FILE, ProblemSource, problem_options
from .output import check_outputs, json_option, print_json

if TYPE_CHECKING:
    from ..model.problem import Problem
    from ..studies.simulation import Simulation


@click.command()
@click.option("--policy", metavar="IN.csv", type=FILE, required=True, help="The policy file to run.")
@click.option("--episodes", metavar="N", default=10_000, show_default=True, help="The number of runs.")
@click.option("--seed", metavar="N", default=0, show_default=True, help="The seed of the random draws.")
@click.option("--confidence", metavar="C", default=0.95, show_default=True, help="The intervals' level.")
@click.option("--paths", metavar="OUT.csv", type=FILE, help="Write every step of every episode.")
@json_option
@problem_options
def simulate(
    source: ProblemSource,
    policy: Path,
    episodes: int,
    seed: int,
    confidence: float,
    paths: Path | None,
    as_json: bool,
) -> None:
    """Run a policy many times, and show what can happen."""
    from ..model.policy import Policy
    from ..studies import simulation
    from ..studies.store import write_frame

    problem = source.load_markov()  # a policy with memory brings it along
    check_outputs([paths], [*source.files, policy])
    result = simulation.simulate(
        problem, Policy.load(policy), episodes=episodes, seed=seed, confidence=confidence, paths=bool(paths)
    )
    if paths:
        write_frame(paths, result.paths)
    if as_json:
        print_json(result.to_dict())
    else:
        click.echo("\n".join(_lines(problem, result)))


def _lines(problem: Problem, result: Simulation) -> list[str]:
    from ..report.terminal import table

    rows = [
        [
            "",
            "simulated",
            f"{100 * result.confidence:g}% interval",
            "exact",
            "limit" * bool(result.constraints),
        ]
    ]
    limits = ["", *(f"{limit.sense} {limit.limit:.7g}" for limit in problem.subject_to.values())]
    named = [("objective", result.objective), *result.constraints.items()]
    for (name, found), limit in zip(named, limits, strict=True):
        rows.append(
            [name, f"{found.value:.6g}", f"{found.low:.6g} to {found.high:.6g}", f"{found.exact:.6g}", limit]
        )
    lines = [f"{result.episodes:,} episodes, seed {result.seed}", "", *table(rows, right=(1, 2, 3))]
    rows = [["in one episode", "least", "1%", "5%", "25%", "median", "75%", "95%", "99%", "most"]]
    rows += [
        [name, *(f"{value:.5g}" for value in found.values())] for name, found in result.quantiles.items()
    ]
    return [*lines, "", *table(rows, right=range(1, len(rows[0])))]
