"""Seeded problems of every kind on a set of tables, and how the solver does on them.

    python -m benchmarks.bank proofs    the share that is proved within a time limit
    python -m benchmarks.bank search    the default solve beside many starts and Ipopt
    python -m benchmarks.bank large     how much of the gap a time limit closes, on random models

The tables are the project's own examples, unless `--tables FOLDER` names others. Such a table needs a
`reward` column, and whole numbers as states and actions.
"""

from __future__ import annotations

import argparse
import itertools
import statistics
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ccmdp

from . import models
from .own_tables import write_examples


def random_model(rng: np.random.Generator, horizon: int) -> ccmdp.MDP:
    states, actions = int(rng.integers(2, 10 if horizon > 100 else 25)), int(rng.integers(2, 5))
    rows = [
        (x, a, int(rng.integers(states)), chance, rng.normal() + a / 2)
        for x in range(states)
        for a in range(actions if x == 0 or rng.random() < 0.8 else 1)
        for chance in rng.dirichlet(np.ones(rng.integers(1, 5)))
    ]
    names = ("state", "action", "next_state", "probability", "reward")
    return ccmdp.read_table(dict(zip(names, zip(*rows, strict=True), strict=True)), horizon=horizon, start=0)


def _value(mdp: ccmdp.MDP, criterion: str, policy: ccmdp.Policy) -> float:
    return ccmdp.evaluate(ccmdp.Problem(mdp, minimize=criterion), policy).value


def _best(mdp: ccmdp.MDP, criterion: str, sense: str) -> ccmdp.Solution:
    return ccmdp.solve(ccmdp.Problem(mdp, **{sense: criterion}), method="local")


def _criteria(mdp: ccmdp.MDP, rng: np.random.Generator) -> tuple[list[str], list[str], float]:
    """Sums and products that suit the model's scale, and the range of its total reward."""
    top, bottom = (_best(mdp, "sum(reward)", sense).value or 0 for sense in ("maximize", "minimize"))
    span, horizon = max(top - bottom, abs(top), 1e-3), mdp.horizon
    theta = float(rng.choice([-1, -1, -1, 1]) * rng.choice([0.5, 2, 5]) / span)
    state, last = rng.choice(mdp.states), max(mdp.states)
    sums = ["sum(action)", "sum(state)", f"sum(state == {rng.choice(mdp.states)})", "final(state)"]
    sums += ["sum(reward * reward)", "sum(action, discount=0.9)"]
    products = [
        f"ever(state == {state})",
        f"ever(state >= {rng.choice(mdp.states)})",
        f"always(state != {rng.choice(mdp.states)})",
        f"ever(action == {rng.choice(mdp.actions)} and state == {rng.choice(mdp.states)})",
        f"prod(exp({-rng.uniform(1, 4) / horizon / last:.4g} * state))",
        f"prod(1 + {rng.uniform(0.5, 2) / horizon / max(mdp.actions):.4g} * action)",
        f"prod(0 if state == {rng.choice(mdp.states)} and t < 5 else 1 + {1 / horizon / last:.4g} * state)",
        f"entropic(reward, {theta:.4g}{rng.choice(['', '', ', discount=0.95'])})",
    ]
    return sums, products, span


def draw(mdp: ccmdp.MDP, rng: np.random.Generator, *, hard: bool) -> ccmdp.Problem:
    """With `hard`: up to 5 limits and 4 products, extreme scales, and limits that barely hold or conflict.

    Otherwise one or two limits that cut off the free optimum, with at least one product in the problem.
    """
    sums, products, span = _criteria(mdp, rng)
    scale = float(rng.choice([1, 1, 1e-6, 1e6])) if hard else 1.0
    pool = [str(term) for term in rng.permutation(products)[: rng.integers(0, 5) if hard else 8]]
    plain = [term for term in pool if not term.startswith("entropic")]
    goal = str(
        rng.choice(["sum(reward)", "sum(reward)", "sum(reward, discount=0.95)", products[-1], "mixed"])
    )
    if goal == "mixed":
        weights = rng.choice([-1, 1], 2) * rng.uniform(0.1, 1, 2) * span
        goal = " + ".join(
            ["sum(reward)", *(f"{w:.4g} * {p}" for w, p in zip(weights, plain[: 1 + hard], strict=False))]
        )
    sense = "minimize" if hard and rng.random() < 0.5 else "maximize"
    goal = f"{scale} * ({goal})"
    free, limits = _best(mdp, goal, sense).policy, {}
    anchored = hard and rng.random() < 0.75
    anchor = _best(mdp, " - ".join(rng.choice(sums, 2)), "minimize").policy if anchored else None
    wanted = rng.integers(0, 6) if hard else rng.choice([1, 1, 2])
    for _ in range(40):
        if len(limits) == wanted:
            break
        needs_product = not hard and not limits and "prod" not in goal and "entropic" not in goal
        criterion = str(rng.choice(pool if needs_product else sums + pool))
        if hard and plain and criterion in sums and rng.random() < 0.2:
            criterion += f" + {mdp.horizon} * {rng.choice(plain)}"
        criterion, upper = (
            f"{scale if hard and rng.random() < 0.5 else 1} * ({criterion})",
            rng.random() < 0.7,
        )
        best, loose = (
            _best(mdp, criterion, "minimize" if upper else "maximize").value,
            _value(mdp, criterion, free),
        )
        if wanted > 1 and anchor:  # so that most sets of several limits can hold together
            best = _value(mdp, criterion, anchor)
            upper = best < loose
        if criterion in limits or abs(loose - best) <= 1e-3 * abs(loose):
            continue
        share = (
            rng.uniform(0.2, 0.9) if not hard else rng.choice([0, 1e-6, *rng.uniform(0.1, 1.1, 14), -1e-3])
        )
        limits[criterion] = f"{criterion} {'<=' if upper else '>='} {float(best + share * (loose - best))!r}"
    return ccmdp.Problem(mdp, **{sense: goal}, subject_to=list(limits.values()))


def draw_risk(paths: list[Path], rng: np.random.Generator) -> tuple[str, ccmdp.Problem]:
    """The most reward under one `ever`, limited to between the least risk and that of the free optimum."""
    while True:
        path = paths[rng.integers(len(paths))]
        states = ccmdp.read_table(path, horizon=1, start=1).states
        mdp = ccmdp.read_table(
            path, horizon=int(rng.integers(15, 41)), start=states[rng.integers(len(states))]
        )
        risk = f"ever(state {rng.choice(['>=', '==', '<='])} {rng.choice(states)})"
        least = _best(mdp, risk, "minimize").value
        free = _value(mdp, risk, _best(mdp, "sum(reward)", "maximize").policy)
        if free - least > 1e-3:
            limit = f"{risk} <= {float(least + rng.uniform(0.15, 0.85) * (free - least))!r}"
            return f"{path.parent.name}/{path.stem}", ccmdp.Problem(
                mdp, maximize="sum(reward)", subject_to=limit
            )


def problems(tables: Path, seeds: range, *, hard: bool) -> Iterator[tuple[str, ccmdp.Problem]]:
    """Tables take turns. Even seeds have a random model in the hard bank, and `draw_risk` in the other."""
    paths = [path for path in sorted(tables.rglob("*.csv")) if _usable(path)]
    if not paths:
        raise SystemExit(f"{tables} holds no CSV table with a `reward`, two actions and four states.")
    for seed in seeds:
        rng = np.random.default_rng(seed)
        if not (seed % 2 or hard):
            name, problem = draw_risk(paths, rng)
            yield f"{seed} {name} T={problem.mdp.horizon} risk", problem
            continue
        if seed % 2:
            path = paths[seed // 2 % len(paths)]
            horizon = int(rng.choice([1, 5, 12, 30, 100] if hard else [10, 20, 30, 50]))
            states = ccmdp.read_table(path, horizon=1, start=1).states
            mdp = ccmdp.read_table(path, horizon=horizon, start=states[rng.integers(len(states) * 3 // 4)])
            name = f"{path.parent.name}/{path.stem}"
        else:
            mdp, name = random_model(rng, int(rng.choice([1, 2, 5, 10, 30, 30, 100, 1000]))), "random"
        problem = draw(mdp, rng, hard=hard)
        if hard or problem.subject_to:
            yield f"{seed} {name} T={mdp.horizon} K={len(problem.subject_to)}", problem


def _usable(path: Path) -> bool:
    try:
        mdp = ccmdp.read_table(path, horizon=1, start=1)
    except ccmdp.ModelError:
        return False
    return "reward" in mdp.columns and len(mdp.actions) > 1 and len(mdp.states) > 3


def kind_of(name: str, problem: ccmdp.Problem) -> str:
    """By the products in it."""
    if name.endswith("risk"):
        return "the most reward under one `ever`"
    text = " ".join(map(str, [problem.objective, *problem.subject_to.values()]))
    events, general = (
        sum(map(text.count, terms)) for terms in (("ever(", "always("), ("prod(", "entropic("))
    )
    return (
        "several products" if events + general > 1 else "one general product" if general else "another event"
    )


def proofs(tables: Path, seeds: range, seconds: float, *, memory: bool) -> None:
    results: dict[str, list[ccmdp.Solution | None]] = {"all": []}
    for name, problem in problems(tables, seeds, hard=False):
        try:
            solution = ccmdp.solve(ccmdp.with_memory(problem) if memory else problem, time_limit=seconds)
            print(
                f"{name}: {solution.status}, gap {solution.gap or 0:.1e}, {solution.seconds:.2f} s",
                flush=True,
            )
        except ccmdp.ModelError as error:
            solution = None
            print(f"{name}: refused: {error}", flush=True)
        for kind in ("all", kind_of(name, problem)):
            results.setdefault(kind, []).append(solution)
    for kind, solutions in results.items():
        statuses = Counter(solution.status if solution else "refused" for solution in solutions)
        gaps = [solution.gap for solution in solutions if solution and solution.status == "feasible"]
        rest = (
            f"; gaps of the rest: median {statistics.median(gaps):.1e}, worst {max(gaps):.1e}" if gaps else ""
        )
        print(f"{kind}: {dict(statuses)}{rest}")


def large(seconds: float, states: int = 2000, horizon: int = 20) -> None:
    """Each limit lies halfway from its least value to that of the free optimum."""
    P, columns = models.with_more_columns(states, "fuel")
    columns["hazard"] = 1.0 * (np.random.default_rng(2).random(states) < 1 / horizon)
    starts = {
        "one start": ccmdp.from_arrays(P, horizon=horizon, start=states // 2, columns=columns),
        "any start": models.model(P, columns, horizon),
    }
    questions = ("sum(cost)", "ever(hazard > 0)"), ("entropic(cost, 0.5)", "sum(fuel)")
    for (name, mdp), (goal, limited) in itertools.product(starts.items(), questions):
        ends = (
            _best(mdp, limited, "minimize").value,
            _value(mdp, limited, _best(mdp, goal, "minimize").policy),
        )
        problem = ccmdp.Problem(mdp, minimize=goal, subject_to=f"{limited} <= {statistics.mean(ends)}")
        seen: list[ccmdp.Progress] = []
        solution = ccmdp.solve(problem, time_limit=seconds, progress=seen.append)
        at_root = max(it.bound for it in seen if it.bound is not None and it.phase == "bounding")
        before = 1 - at_root / solution.value
        print(f"{goal} under {limited}, {name}: gap {before:.2%} before branching, then {solution.gap:.2%}")


def search(tables: Path, seeds: range, starts: int) -> None:
    from .peer_ipopt import ipopt

    counts = Counter[str]()
    for name, problem in problems(tables, seeds, hard=True):
        solution, sign = ccmdp.solve(problem), 1 if problem.sense == "minimize" else -1
        counts[solution.status] += 1
        rivals = {}
        if problem.mdp.horizon * len(problem.mdp.states) * len(problem.mdp.actions) <= 600:
            rivals["Ipopt"] = ipopt(problem, seconds=5).value
        if solution.gap != 0 and solution.seconds < 10:
            rivals["many starts"] = ccmdp.solve(
                problem, method=ccmdp.Local(starts=starts), seed=1, time_limit=4
            ).value
        verdicts = []
        for rival, value in rivals.items():
            counts[f"beside {rival}"] += 1
            if value is None:
                continue
            if (
                solution.status == "infeasible"
                or sign * (solution.bound or 0) > sign * value + 1e-7 * abs(value) + 1e-12
            ):
                verdicts.append(f"PROOF BROKEN by {rival}")
            if solution.value is None or sign * (solution.value - value) > 1e-5 * max(abs(value), 1e-9):
                verdicts.append(f"behind {rival}")
        counts.update(verdicts)
        figures = f"{solution.value}, gap {solution.gap or 0:.1e}, {solution.seconds:.2f} s"
        print(f"{name}: {solution.status} {figures} {(verdicts, rivals) if verdicts else ''}", flush=True)
    print(dict(counts))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("job", choices=["proofs", "search", "large"])
    parser.add_argument("--tables", type=Path, metavar="FOLDER")
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 100], metavar=("FIRST", "END"))
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--memory", action="store_true", help="prove the best policy with memory")
    parser.add_argument("--starts", type=int, default=60)
    given = parser.parse_args()
    if given.job == "large":
        large(given.seconds)
        return
    with tempfile.TemporaryDirectory() as scratch:
        tables = given.tables or write_examples(Path(scratch))
        if given.job == "proofs":
            proofs(tables, range(*given.seeds), given.seconds, memory=given.memory)
        else:
            search(tables, range(*given.seeds), given.starts)


if __name__ == "__main__":
    main()
