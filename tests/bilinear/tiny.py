"""Seeded tiny problems with every kind of term, and their values by listing paths.

The values use the plain rows and Python functions below, and nothing from ccmdp.
"""

import itertools
import math
from collections import namedtuple
from dataclasses import dataclass

import numpy as np

import ccmdp

Step = namedtuple("Step", "time state action next_state probability cost f g")
END = 3  # the terminal state, in the models that have one

SUMS = {
    "sum(cost)": lambda states, steps: sum(s.cost for s in steps),
    "sum(cost * g, discount=0.8)": lambda states, steps: sum(s.cost * s.g * 0.8**s.time for s in steps),
    "final(state)": lambda states, steps: states[-1],
}
PRODUCTS = {
    "prod(f)": lambda states, steps: math.prod(s.f for s in steps),
    "prod(g)": lambda states, steps: math.prod(s.g for s in steps),
    "prod(3 * g + t)": lambda states, steps: math.prod(3 * s.g + s.time for s in steps),
    "ever(state == 1)": lambda states, steps: 1 in states,
    "ever(state >= 2 and t == 2)": lambda states, steps: len(states) > 2 and states[2] >= 2,
    "always(cost < 1)": lambda states, steps: all(s.cost < 1 for s in steps),
}
NEGATIVE = {"prod(-2 * f)": lambda states, steps: math.prod(-2 * s.f for s in steps)}
TERMS = SUMS | PRODUCTS | NEGATIVE


@dataclass
class Tiny:
    """A criterion is (constant, {term: coefficient}), where a float in place of a term is an entropic θ."""

    horizon: int
    start: dict
    steps: list
    criteria: list
    sense: str
    limits: list  # (sense, limit) for each criterion after the first

    def problem(self):
        table = dict(zip(Step._fields, map(list, zip(*self.steps, strict=True)), strict=True))
        terminal = [END] * any(step.next_state == END for step in self.steps)
        mdp = ccmdp.read_table(table, horizon=self.horizon, start=self.start, terminal=terminal)
        goal, *others = map(formula, self.criteria)
        limits = [f"{text} {sense} {at!r}" for text, (sense, at) in zip(others, self.limits, strict=True)]
        return ccmdp.Problem(mdp, **{self.sense: goal}, subject_to=limits)

    def menus(self):
        menus = {}
        for step in self.steps:
            menus.setdefault((step.time, step.state), {})[step.action] = None
        return {place: list(actions) for place, actions in menus.items()}

    def random_rules(self, rng):
        """{(t, state): {action: chance}}, with some rules deterministic."""
        rules = {}
        for place, actions in self.menus().items():
            pure = np.eye(len(actions))[rng.integers(len(actions))]
            chances = pure if rng.random() < 0.4 else rng.dirichlet(np.ones(len(actions)))
            rules[place] = dict(zip(actions, chances.tolist(), strict=True))
        return rules

    def deterministic_rules(self):
        menus = self.menus()
        for picks in itertools.product(*menus.values()):
            yield {place: {action: 1.0} for place, action in zip(menus, picks, strict=True)}

    def rules_of(self, policy):
        return {place: policy.probabilities(*place) for place in self.menus()}

    def paths(self, rules):
        """(chance, states, steps) for each path. A path takes no steps once it has ended."""
        paths = [(chance, [state], []) for state, chance in self.start.items()]
        for t in range(self.horizon):
            now = [step for step in self.steps if step.time == t]
            paths = [
                (chance, [*states, END], steps) for chance, states, steps in paths if states[-1] == END
            ] + [
                (chance * rules[t, s.state][s.action] * s.probability, [*states, s.next_state], [*steps, s])
                for chance, states, steps in paths
                for s in now
                if s.state == states[-1] and rules[t, s.state].get(s.action)
            ]
        return paths

    def values(self, rules):
        """The objective, then each limited criterion."""
        paths = self.paths(rules)

        def value(term):
            if isinstance(term, str):
                return sum(chance * TERMS[term](states, steps) for chance, states, steps in paths)
            moment = sum(chance * math.exp(term * sum(s.cost for s in steps)) for chance, _, steps in paths)
            return math.log(moment) / term

        return [shift + sum(c * value(term) for term, c in terms.items()) for shift, terms in self.criteria]

    def meets_limits(self, values, slack=0.0):
        return all(
            value <= at + slack if sense == "<=" else value >= at - slack
            for value, (sense, at) in zip(values[1:], self.limits, strict=True)
        )

    @property
    def sign(self):
        return 1 if self.sense == "minimize" else -1

    def searched(self, rng, tries=150):
        """The best feasible value among the deterministic policies and some random ones, or None."""
        candidates = itertools.chain(
            self.deterministic_rules(), (self.random_rules(rng) for _ in range(tries))
        )
        feasible = [values[0] for values in map(self.values, candidates) if self.meets_limits(values)]
        return min(feasible, key=lambda value: self.sign * value, default=None)


def formula(criterion):
    shift, terms = criterion
    spelled = {t if isinstance(t, str) else f"entropic(cost, {t})": c for t, c in terms.items()}
    return " + ".join([repr(shift), *(f"{c!r} * {term}" for term, c in spelled.items())])


def policy(rules):
    rows = [(*place, action, chance) for place, rule in rules.items() for action, chance in rule.items()]
    columns = map(list, zip(*rows, strict=True))
    return ccmdp.Policy.load(dict(zip(("time", "state", "action", "probability"), columns, strict=True)))


def draw(seed, *, limits=None, states=3, longest=3):
    """A problem with up to three products, whose limits some policy meets."""
    rng = np.random.default_rng(seed)
    horizon, ends = int(rng.integers(1, longest + 1)), rng.random() < 0.3
    targets, steps = [*range(states), *[END] * ends], []
    for t, state in itertools.product(range(horizon), range(states)):
        for action in rng.permutation(["a", "b", "c"])[: 1 + (rng.random() < 0.8)].tolist():
            for chance in rng.dirichlet([2, 2]).tolist():  # the two outcomes may share a next state
                f = rng.random() * (rng.random() < 0.8)
                target, cost = int(rng.choice(targets)), rng.uniform(-1, 2)
                steps.append(Step(t, state, action, target, chance, cost, f, rng.uniform(0.3, 1)))
    kinds = [*PRODUCTS, *([] if ends else NEGATIVE), -1.0, 0.7]
    pool = [kinds[k] for k in rng.permutation(len(kinds))[: rng.integers(1, 4)]]

    def coefficient():
        return float(rng.choice([-1, 1]) * rng.uniform(0.5, 3))

    def criterion():
        first = pool[rng.integers(len(pool))]
        others = [*SUMS, *(term for term in pool if isinstance(term, str))] if isinstance(first, str) else []
        return rng.uniform(-1, 1), {
            t: coefficient() for t in [first, *others] if t == first or rng.random() < 0.4
        }

    count = int(rng.integers(0, 3)) if limits is None else limits
    start = {0: 1.0} if rng.random() < 0.5 else {0: 0.25, 1: 0.75}
    sense = ["minimize", "maximize"][rng.integers(2)]
    tiny = Tiny(horizon, start, steps, [criterion() for _ in range(count + 1)], sense, [])
    for value in tiny.values(tiny.random_rules(rng))[1:]:
        tiny.limits.append(("<=", value + 0.01) if rng.random() < 0.5 else (">=", value - 0.01))
    return tiny
