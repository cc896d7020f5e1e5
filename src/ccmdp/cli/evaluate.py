"""`ccmdp evaluate`."""

from __future__ import annotations

from pathlib import Path

import click

from .options import FILE, ProblemSource, problem_options
from .output import json_option, noting_compiling, print_json


@click.command()
@click.option("--policy", metavar="IN.csv", type=FILE, required=True, help="The policy file.")
@json_option
@problem_options
def evaluate(source: ProblemSource, policy: Path, as_json: bool) -> None:
    """Give the exact value of a policy, and of each constraint.

    A policy with memory is recognized by its states, so --memory makes no difference. A broken constraint
    is part of the answer, and the exit code is still 0.
    """
    from .._solve import evaluate as evaluate_policy
    from ..model.policy import Policy
    from ..report.summary import evaluation_summary

    problem = source.load_markov()
    with noting_compiling():
        evaluation = evaluate_policy(problem, Policy.load(policy))
    if as_json:
        print_json(evaluation.to_dict())
    else:
        click.echo(evaluation_summary(problem, evaluation))
