"""Wrote the fixtures. Run it only with release 0.1.0 on the path, since they show what that release did."""

import json
import os
import pickle
import shutil
from operator import attrgetter

import numpy as np
import surface

import ccmdp
from ccmdp import Always, Entropic, Ever, Final, Problem, Product, Sum, bilinear


def problems():
    machine = ccmdp.read_problem("machine.toml")
    mdp = machine.mdp
    formulas = Problem(
        mdp,
        minimize="sum(cost, discount=0.9) - weight * prod(yield_rate) - final(state.resale) + 1",
        subject_to={"whole": "always(state != 'scrap') >= 0.97", "spend": "entropic(cost, 0.2) <= 30"},
        parameters={"weight": 5},
    )
    arrays = Problem(
        ccmdp.from_arrays(np.array([[[0.5, 0.5], [1, 0]], [[0.25, 0.75], [0, 1]]]), horizon=3, start=0),
        maximize=Sum(np.array([[3, 1], [2, 4]])) + Final(np.array([1, 0])),
        subject_to={"kept": Product(np.linspace(0.6, 1, 8).reshape(2, 2, 2)) >= 0.2},
    )
    markov = {
        "machine": machine,
        "formulas": formulas,
        "arrays": arrays,
        "function": Problem(mdp, minimize=Sum(attrgetter("cost"))),  # a lambda ties a pickle to one Python
        "product": Problem(mdp, minimize=Sum("cost"), subject_to={"kept": Product("yield_rate") >= 0.8}),
        "entropic": Problem(mdp, minimize=Entropic("cost", 0.3), subject_to=[Sum("yield_rate") >= 3.7]),
    }
    remembering = ("machine", "product", "entropic", "arrays")
    return markov | {f"{name}-memory": ccmdp.with_memory(markov[name]) for name in remembering}


def objects(machine, solution):
    """One object of each other public kind."""
    careless = ccmdp.solve(ccmdp.with_memory(machine.with_values(risk=1)))
    controller = ccmdp.Controller(machine, careless.policy, start="worn", seed=1)
    controller.act()
    controller.observe("down")
    infeasible = ccmdp.solve(machine.with_values(risk=-0.1))
    sweep = ccmdp.sweep(machine, {"risk": [-0.1, 0.2]})
    simulation = ccmdp.simulate(machine, solution, episodes=50)
    terms = Sum("cost", 0.9), Product("yield_rate"), Final("state.resale"), Entropic("cost", 0.3, 0.9)
    terms += Ever("state == 'down'"), Always("cost < 5")
    return {
        **{type(term).__name__.lower(): term for term in terms},
        "criterion": 2 * Sum("cost") - Product("yield_rate") + 1,
        "limit": Ever("state == 'down'") <= 0.3,
        "mdp": machine.mdp,
        "problem": machine,
        "solution": solution,
        "policy": solution.policy,
        "loaded-policy": ccmdp.Policy.load("policy.csv"),
        "loaded-memory-policy": ccmdp.Policy.load("policy-memory.csv"),
        "constraint-value": solution.constraints["breakdown"],
        "term-value": solution.terms[0],
        "progress": solution.trace[-1],
        "infeasible": infeasible,
        "conflict": infeasible.conflict["breakdown"],
        "evaluation": ccmdp.evaluate(machine, solution),
        "controller": controller,
        "auto": ccmdp.Auto(),
        "local": ccmdp.Local(starts=2),
        "restarts": ccmdp.Restarts(iterations=5, restart_constant=2.0, step="alternating", seed=3),
        "scip": ccmdp.Scip(),
        "simulation": simulation,
        "estimate": simulation.objective,
        "sweep": sweep,
        "sweep-point": sweep.points[1],
        "error": ccmdp.ModelError("one defect", "another"),
        "augmented": bilinear.augment(machine),
        "program": bilinear.program(machine),
    }


def main():
    os.chdir(surface.FIXTURES)
    for folder in ("pickles", "sweep"):
        shutil.rmtree(folder, ignore_errors=True)
    os.mkdir("pickles")
    solved = {name: (problem, ccmdp.solve(problem)) for name, problem in problems().items()}
    solved["machine"][1].policy.save("policy.csv")
    solved["machine-memory"][1].policy.save("policy-memory.csv")
    for name in ("product-memory", "entropic-memory"):
        solved[name][1].policy.save(f"policy-{name}.csv")
    others = objects(*solved["machine"])
    record = {
        "signatures": {name: surface.signature(item) for name, item in surface.public_names().items()},
        "members": {name: surface.members(item) for name, item in others.items()},
        "flags": surface.flags(),
        "commands": {line: surface.run(line) for line in (*surface.COMMAND_LINES, surface.SWEEP)},
        "solutions": {name: solution.to_dict() for name, (_, solution) in solved.items()},
        "results": {name: item.to_dict() for name, item in others.items() if hasattr(item, "to_dict")},
    }
    os.remove("sweep/trade-off.png")
    for name, item in (others | {f"solved-{name}": pair for name, pair in solved.items()}).items():
        with open(f"pickles/{name}.pickle", "wb") as file:
            pickle.dump(item, file)
    with open("release.json", "w") as file:  # one line for each entry
        parts = [
            f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
            for part, entries in record.items()
        ]
        file.write("{" + "\n},\n".join(parts) + "\n}}\n")


if __name__ == "__main__":
    main()
