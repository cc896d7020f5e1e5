"""`python -m soundness`: judge a range of seeds, or show one."""

from __future__ import annotations

import argparse
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

from .adapter import table
from .cases import FAMILIES, draw_case
from .judge import Verdict, check
from .models import spell
from .oracle import Oracle

MOST_SEEDS_SHOWN = 15
SEEDS_PER_TASK = 50


def _check(seed: int, families: Sequence[str], poor: bool) -> Verdict:
    return replace(check(seed, families, poor=poor), solution=None)


def run(seeds: range, families: Sequence[str], jobs: int, poor: bool) -> bool:
    """Print the seeds of each kind of fault, and say whether there was any."""
    began, counts, faults = time.perf_counter(), Counter[str](), defaultdict(list)
    with ProcessPoolExecutor(jobs) as pool:
        spread = map if jobs == 1 else partial(pool.map, chunksize=SEEDS_PER_TASK)
        for seed, verdict in zip(
            seeds, spread(partial(_check, families=families, poor=poor), seeds), strict=True
        ):
            counts += verdict.counts
            for kind in verdict.faults:
                faults[kind].append(seed)
    print(f"{len(seeds):,} problems from seed {seeds.start}, in {time.perf_counter() - began:.0f} s")
    print(", ".join(f"{name}: {count:,}" for name, count in counts.most_common()))
    for kind, found in sorted(faults.items()):
        more = " ..." if len(found) > MOST_SEEDS_SHOWN else ""
        print(f"{len(found):6} {kind}: {' '.join(map(str, found[:MOST_SEEDS_SHOWN]))}{more}")
    print("To see one, pass --show SEED." if faults else "No faults.")
    return bool(faults)


def show(seed: int, families: Sequence[str], poor: bool) -> bool:
    """Print a problem, the solver's answer and the oracle's, and say whether there was any fault."""
    case, verdict = draw_case(seed, families), check(seed, families, poor=poor)
    model, oracle = case.tree.model, Oracle(case)
    columns = table(case)
    for line in (columns, *zip(*columns.values(), strict=True)):
        print(",".join("" if cell is None else str(cell).removesuffix(".0") for cell in line))
    print(f"\nfamily {case.family}, horizon {model.horizon}, {'with' if case.memory else 'no'} memory")
    if case.is_simple:
        print(f"deterministic {case.deterministic}, stationary {case.stationary}")
    for name, numbers in (("start", model.start), ("state.worth", model.worth)):
        print(f"{name}:", ", ".join(f"{state} {spell(x)}" for state, x in numbers.items()))
    print("minimize" if case.sign > 0 else "maximize", case.objective)
    for name, formula in case.formulas.items():
        print(f"{name}: {formula}")
    print(f"\n{verdict.solution}")
    if verdict.solution is not None and verdict.solution.policy is not None:
        print(verdict.solution.policy.to_frame().to_string(index=False))
    print(
        "\nOptimum with any memory:", "none" if oracle.optimum is None else spell(case.sign * oracle.optimum)
    )
    for name, policy in (("Witness", oracle.witness), ("Best listed policy", oracle.best_listed)):
        if policy is not None:
            print(f"{name}: value {spell(case.objective.value(policy.plan))}")
            for (t, state), rule in policy.rules.items():
                print(f"  {t} {state}:", ", ".join(f"{action} {spell(p)}" for action, p in rule.items() if p))
    for kind, detail in verdict.faults.items():
        print(f"FAULT, {kind}: {detail}")
    return bool(verdict.faults)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m soundness", description="Judge ccmdp in exact fractions.")
    parser.add_argument("--problems", type=int, default=3000, metavar="N", help="how many (default 3000)")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the first seed (default 0)")
    parser.add_argument("--jobs", type=int, default=1, metavar="J", help="processes (default 1)")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=(), help="draw only from these")
    parser.add_argument("--poor", action="store_true", help="judge only bounds, found with a poor incumbent")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one problem and both answers")
    options = parser.parse_args(arguments)
    if min(options.problems, options.jobs) < 1:
        parser.error("--problems and --jobs must be at least 1")
    if options.show is not None:
        return int(show(options.show, options.families, options.poor))
    return int(
        run(
            range(options.first, options.first + options.problems),
            options.families,
            options.jobs,
            options.poor,
        )
    )


if __name__ == "__main__":
    sys.exit(main())
