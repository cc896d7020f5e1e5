"""The paper's Table I, by counting the programs that are really built.

    python benchmarks/table_one.py [--states M] [--actions N]

The problem is the table's: a discounted risk-sensitive objective and one additive limit, on a model with m
states and n actions in which any state can follow any other. The LP on the running product is the occupancy
LP of `with_memory(problem)`, counted over the states that can be reached at each epoch. It exits with 1 if a
count differs from its formula.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

import ccmdp
from ccmdp.model.stage import Level

HORIZONS = (1, 2, 3, 4, 5, 6, 10, 100, 1000)
LONGEST_COUNTED = 10_000  # variables; past this, distinct running products begin to coincide in a double


def problem(m: int, n: int, horizon: int) -> ccmdp.Problem:
    """The discount keeps the running products of different histories apart."""
    rng = np.random.default_rng(0)
    mdp = ccmdp.from_arrays(
        rng.dirichlet(np.ones(m), (m, n)), axes="sas", horizon=horizon, start=np.full(m, 1 / m)
    )
    risk, fuel = rng.random((2, m, n))
    objective = ccmdp.Entropic(risk, 1.0, discount=0.9)
    return ccmdp.Problem(mdp, minimize=objective, subject_to=ccmdp.Sum(fuel) <= horizon / 2)


def bilinear_size(problem: ccmdp.Problem) -> tuple[int, int]:
    """The variables and the rows of the printed program."""
    program = ccmdp.bilinear.program(problem, "printed")
    return len(program.variables), len(program.linear) + len(program.bilinear)


def running_product_size(problem: ccmdp.Problem) -> tuple[int, int]:
    """A variable for each reachable epoch, state and action; a row for each such state and each limit."""
    mdp = ccmdp.with_memory(problem).mdp
    reached, variables, rows = mdp.indexed.start > 0, 0, len(problem.subject_to)
    for stage in map(mdp.indexed.stage, range(mdp.horizon)):
        pairs = stage.spread(reached, Level.STATE, Level.PAIR)
        variables, rows = variables + int(pairs.sum()), rows + int(reached.sum())
        reached = stage.successors(pairs)
    return variables, rows


def shown(sizes: Sequence[int] | None) -> str:
    """Variables and rows, as one cell."""
    if sizes is None:
        return "not built"
    return " / ".join(f"{size:,}" if size < 10**9 else f"{Decimal(size):.2g}" for size in sizes)


def main(arguments: Sequence[str] | None = None) -> int:
    """Print the table."""
    parser = argparse.ArgumentParser(description="The paper's Table I: variables / rows of each program.")
    parser.add_argument("--states", type=int, default=2, choices=range(1, 21), metavar="M")
    parser.add_argument("--actions", type=int, default=2, choices=range(2, 21), metavar="N")
    options = parser.parse_args(arguments)
    m, n, agree = options.states, options.actions, True
    print(f"m = {m}, n = {n}; each cell is variables / rows\n")
    print("| T | bilinear, built | formula | running product, built | formula |\n|---|---|---|---|---|")
    for horizon in HORIZONS:
        histories, case = ((m * n) ** horizon - 1) // (m * n - 1), problem(m, n, horizon)
        linear = (2 * horizon * m * n, 2 * m * (horizon + horizon * n - n) + 1)
        exponential = (m * n * histories, m + m * histories + 1)
        bilinear = bilinear_size(case)
        running = running_product_size(case) if exponential[0] <= LONGEST_COUNTED else None
        # The formula has m rows beyond one for each state and one for the limit.
        agree &= bilinear == linear and running in (None, (exponential[0], exponential[1] - m))
        print(f"| {horizon} | " + " | ".join(map(shown, (bilinear, linear, running, exponential))) + " |")
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
