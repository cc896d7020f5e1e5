"""An oracle for memory: tiny models as plain rows, and every history-dependent policy on them."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

import ccmdp

END = 3  # the terminal state, where a model has one


class Step(NamedTuple):
    t: int
    state: int
    action: str
    next_state: int
    probability: float
    cost: float
    f: float


class Path(NamedTuple):
    states: tuple[int, ...]  # X_0 … X_T, which repeat a terminal state
    steps: tuple[Step, ...]  # which stop at a terminal state


# Each formula, with its value on one path. An entropic term's is the exponential inside it.
ADDITIVE = {
    "sum(cost)": lambda path: sum(step.cost for step in path.steps),
    "sum(cost * (t + 1), discount=0.5)": lambda path: sum(s.cost * (s.t + 1) * 0.5**s.t for s in path.steps),
    "sum(state + 1)": lambda path: sum(step.state + 1 for step in path.steps),
    "sum(action == 'a')": lambda path: sum(step.action == "a" for step in path.steps),
    "final(state)": lambda path: path.states[-1],
}
EVENTS = {
    "ever(state == 1)": lambda path: 1 in path.states,
    "ever(state > 1 and t == 2)": lambda path: len(path.states) > 2 and path.states[2] > 1,
    "always(state != t + 1)": lambda path: all(x != t + 1 for t, x in enumerate(path.states)),
    "always(cost < 2)": lambda path: all(step.cost < 2 for step in path.steps),
    "ever(action == 'b' and state < 2)": lambda path: any(
        s.action == "b" and s.state < 2 for s in path.steps
    ),
    "ever(next_state == 0 and t > 0)": lambda path: any(s.next_state == 0 and s.t > 0 for s in path.steps),
}
FACTORS = {
    "prod(f)": lambda path: math.prod(step.f for step in path.steps),
    "prod(exp(-0.3 * state))": lambda path: math.prod(math.exp(-0.3 * step.state) for step in path.steps),
    "prod(1 + t * f)": lambda path: math.prod(1 + step.t * step.f for step in path.steps),
}
NEGATIVE = {"prod(-f)": lambda path: math.prod(-step.f for step in path.steps)}
THETA = {"entropic(cost, 0.7)": 0.7, "entropic(cost, -0.4, discount=0.5)": -0.4}
ENTROPIC = {
    "entropic(cost, 0.7)": lambda path: math.exp(0.7 * sum(step.cost for step in path.steps)),
    "entropic(cost, -0.4, discount=0.5)": lambda p: math.exp(-0.4 * sum(s.cost * 0.5**s.t for s in p.steps)),
}
ON_PATH = ADDITIVE | EVENTS | FACTORS | NEGATIVE | ENTROPIC


@dataclass
class Tiny:
    """Three states. Some models have a terminal one too, two starts, or data that changes with time."""

    horizon: int
    start: dict[int, float]
    terminal: list[int]
    outcomes: dict[tuple[int, int], dict[str, list[Step]]]  # by (t, state), then by action
    timed: bool

    @classmethod
    def draw(cls, rng):
        horizon, timed, ends = int(rng.choice([1, 2, 3, 3, 3])), rng.random() < 0.4, rng.random() < 0.4
        outcomes = {}
        for t, x in itertools.product(range(horizon), range(3)):
            if t and not timed:
                outcomes[t, x] = {a: [s._replace(t=t) for s in steps] for a, steps in outcomes[0, x].items()}
                continue
            outcomes[t, x] = {}
            for action in "ab" if x == 0 or rng.random() < 0.8 else "b":
                p = float(rng.choice([0.25, 0.5, 0.9]))
                targets, costs = rng.integers(3 + ends, size=2).tolist(), rng.integers(-1, 4, 2).tolist()
                factors = rng.choice([0, 0.5, 0.8, 1, 2, 1.25], 2).tolist()
                rows = zip(targets, (p, 1 - p), costs, factors, strict=True)
                outcomes[t, x][action] = [Step(t, x, action, *row) for row in rows]
        used = any(s.next_state == END for menu in outcomes.values() for row in menu.values() for s in row)
        start = {0: 0.3, 1: 0.7} if horizon < 3 else {int(rng.integers(3)): 1.0}
        return cls(horizon, start, [END] if used else [], outcomes, timed)

    def mdp(self):
        steps = [s for menu in self.outcomes.values() for row in menu.values() for s in row]
        steps = [step for step in steps if self.timed or step.t == 0]
        table = dict(zip(["time", *Step._fields[1:]], map(list, zip(*steps, strict=True)), strict=True))
        if not self.timed:
            del table["time"]
        return ccmdp.read_table(table, horizon=self.horizon, start=self.start, terminal=self.terminal)

    def corners(self, formulas):
        """The mean of each formula's path value, under each deterministic policy that sees the history."""

        def mixed(branches):
            choices = itertools.product(*(below(path) for _, path in branches))
            return [sum(p * v for (p, _), v in zip(branches, choice, strict=True)) for choice in choices]

        def below(path):
            t, x = len(path.states) - 1, path.states[-1]
            if t == self.horizon:
                return [np.array([ON_PATH[formula](path) for formula in formulas], float)]
            if x == END:
                return below(Path((*path.states, x), path.steps))
            menu = self.outcomes[t, x].values()
            return [v for row in menu for v in mixed([(s.probability, _longer(path, s)) for s in row])]

        return np.array(mixed([(p, Path((x,), ())) for x, p in self.start.items()]))

    def paths(self, rule):
        """Every path with its chance, where `rule(path)` gives the chance of each action."""
        paths = [(p, Path((x,), ())) for x, p in self.start.items()]
        for t in range(self.horizon):
            longer = [
                (p, Path((*path.states, END), path.steps)) for p, path in paths if path.states[-1] == END
            ]
            for p, path in paths:
                if path.states[-1] != END:
                    for action, chance in rule(path).items():
                        row = self.outcomes[t, path.states[-1]][action]
                        longer += [(p * chance * step.probability, _longer(path, step)) for step in row]
            paths = longer
        return paths


def _longer(path, step):
    return Path((*path.states, step.next_state), (*path.steps, step))


def least_mixture(costs, rows, limits):
    """The least cost of a mixture of policies with rows @ mixture <= limits, or None."""
    given = {"A_ub": rows, "b_ub": limits} if len(limits) else {}
    result = linprog(costs, A_eq=np.ones((1, len(costs))), b_eq=[1], **given)
    return result.fun if result.success else None
