"""`ccmdp simulate`."""

from __future__ import annotations

from pathlib import Path

import click

from .options import FILE, ProblemSource, given_policy, policy_options, problem_options
from .output import check_outputs, json_option, print_json


@click.command()
@policy_options
@click.option("--episodes", metavar="N", default=10_000, show_default=True, help="The number of runs.")
@click.option("--seed", metavar="N", default=0, show_default=True, help="The seed of the random draws.")
@click.option("--confidence", metavar="C", default=0.95, show_default=True, help="The intervals' level.")
@click.option(
    "--copies",
    metavar="N",
    type=int,
    help="Also run N independent copies together, and count how often they pass the limit of an each(...).",
)
@click.option("--paths", metavar="OUT.csv", type=FILE, help="Write every step of every episode.")
@json_option
@problem_options
def simulate(
    source: ProblemSource,
    policy: Path | None,
    rule: str | None,
    episodes: int,
    seed: int,
    confidence: float,
    copies: int | None,
    paths: Path | None,
    as_json: bool,
) -> None:
    """Run a policy many times, and show what can happen."""
    from ..report.simulations import simulation_summary
    from ..studies import simulation
    from ..studies.store import write_frame

    problem = source.load_markov()  # a policy with memory brings it along
    check_outputs([paths], [*source.files, policy])
    result = simulation.simulate(
        problem,
        given_policy(policy, rule),
        episodes=episodes,
        seed=seed,
        confidence=confidence,
        paths=bool(paths),
        copies=copies,
    )
    if paths:
        write_frame(paths, result.paths)
    if as_json:
        print_json(result.to_dict())
    else:
        click.echo(simulation_summary(problem, result))
