"""Every path of a model, and the tree of histories that they form."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product

from .models import Model, Outcome

ONE = Fraction(1)


@dataclass(frozen=True)
class History:
    """The states X_0 … X_t and the transitions between them. A terminal state's transitions are None."""

    states: tuple[str, ...]
    steps: tuple[Outcome | None, ...]
    probability: Fraction  # given the actions


@dataclass(frozen=True)
class Node:
    history: History
    branches: dict[str | None, list[Node]]  # by action; None is the wait in a terminal state
    path: int | None = None  # a leaf's place among the paths


Rule = Mapping[str, Fraction]
Policy = Callable[[History], Rule]
Rules = dict[tuple[int, str], Rule]
"""A Markov policy, by epoch and state."""

Plan = dict[int, Fraction]
"""For each path that a policy can take, the probability that it picks all of that path's actions."""


def markov(rules: Rules) -> Policy:
    return lambda history: rules[len(history.steps), history.states[-1]]


def count_paths(model: Model) -> int:
    counts = dict.fromkeys(model.states, 1)
    for t in reversed(range(model.horizon)):
        counts = {
            state: sum(counts[o.next_state] for row in model.actions(t, state).values() for o in row) or 1
            for state in counts
        }
    return sum(counts[state] for state in model.start)


class Tree:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.paths: list[History] = []
        self.roots = [self._grow(History((state,), (), p)) for state, p in model.start.items()]

    def _grow(self, history: History) -> Node:
        states, steps, probability = history.states, history.steps, history.probability
        if len(steps) == self.model.horizon:
            self.paths.append(history)
            return Node(history, {}, len(self.paths) - 1)
        branches: dict[str | None, list[Node]] = {
            action: [
                self._grow(History((*states, o.next_state), (*steps, o), probability * o.probability))
                for o in outcomes
            ]
            for action, outcomes in self.model.actions(len(steps), states[-1]).items()
        }
        if not branches:
            branches[None] = [self._grow(History((*states, states[-1]), (*steps, None), probability))]
        return Node(history, branches)

    def plan(self, policy: Policy) -> Plan:
        plan, stack = {}, [(root, Fraction(1)) for root in self.roots]
        while stack:
            node, weight = stack.pop()
            if node.path is not None:
                plan[node.path] = weight
                continue
            rule = {None: 1} if None in node.branches else policy(node.history)
            for action, p in rule.items():
                if p:
                    stack += [(child, weight if p == 1 else weight * p) for child in node.branches[action]]
        return plan

    def cheapest_paths(self, costs: Sequence[int]) -> list[int]:
        """The paths of the policy, free to use the whole history, whose paths cost least in all."""

        def best(nodes: list[Node]) -> tuple[int, list[int]]:
            total, paths = 0, []
            for node in nodes:
                if node.path is None:
                    cost, taken = min(map(best, node.branches.values()))
                else:
                    cost, taken = costs[node.path], [node.path]
                total += cost
                paths += taken
            return total, paths

        return best(self.roots)[1]

    def deterministic_policies(self) -> list[tuple[Rules, list[int]]]:
        """Every deterministic Markov policy, with its rules where it goes and the paths that it takes."""

        def extend(t: int, nodes: list[Node], rules: Rules) -> Iterator[tuple[Rules, list[int]]]:
            if t == self.model.horizon:
                yield rules, [node.path for node in nodes if node.path is not None]
                return
            options = {node.history.states[-1]: node.branches for node in nodes}
            for actions in product(*options.values()):
                chosen = dict(zip(options, actions, strict=True))
                children = [c for node in nodes for c in node.branches[chosen[node.history.states[-1]]]]
                added = {(t, state): {action: ONE} for state, action in chosen.items() if action}
                yield from extend(t + 1, children, rules | added)

        return list(extend(0, self.roots, {}))


class Vector:
    """A fraction for each path, as whole numbers over one denominator, which add up much faster."""

    def __init__(self, values: Sequence[Fraction]) -> None:
        self.denominator = math.lcm(*(value.denominator for value in values))
        self.numerators = [value.numerator * (self.denominator // value.denominator) for value in values]

    def total(self, paths: Sequence[int]) -> Fraction:
        return Fraction(sum(map(self.numerators.__getitem__, paths)), self.denominator)

    def mean(self, plan: Plan) -> Fraction:
        weights = Vector(list(plan.values()))
        total = sum(self.numerators[path] * w for path, w in zip(plan, weights.numerators, strict=True))
        return Fraction(total, self.denominator * weights.denominator)
