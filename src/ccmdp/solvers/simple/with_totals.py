"""Simple policies where a total, or a product on a grid, is remembered.

The best of all policies gives the bound and a policy to round. No gradient is at hand, so the search changes
one decision at a time and evaluates each trial. For a deterministic policy the decisions are the rules that
the best one randomizes, and if no rounding is feasible, the problem is solved again with tighter limits. For
a stationary policy they are the states, since its one rule remembers nothing. Where the deterministic
stationary policies are few, all are evaluated, which is a proof.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...engine.goals import Goal, by_name, constraining, goals_of
from ...engine.memory.catalogue import Catalogue
from ...engine.memory.evaluation import Valuation, markov_rules
from ...engine.occupancy import visits
from ...model.problem import Problem
from ...model.range_policy import Ranges
from ...model.rules import Rules
from ...model.solution import Conflict
from ..memory.best import Best, Spent
from ..memory.refinement import refined, solve_with_memory
from ..run import Found, Run
from .decisions import Decisions

# All work is in nominal nanoseconds.
_BUDGET, _QUICK = 3e9, 2e8  # with no time limit: for the search, and for a figure in a summary
_BUDGET_IN_SOLVES = 3  # ... or this many times the work of the unrestricted solve
_EPOCH, _RANKING = 3e5, 1e4  # laying out one epoch of a trial, besides its pass, and ranking a known trial
_TIME_KEPT = 0.5  # of a time limit, which the unrestricted problem may not take from the search
_MOST_LISTED, _MOST_PROVED = 256, 1_000_000  # roundings, and stationary policies, that are all tried and kept
_MOST_TIGHTENINGS, _TIGHTER = 6, 1.5  # each moves a broken limit by this many times its excess
_HALVINGS = 14  # of the share of one action, which leave it within the default gap
_KICKED = 3  # the decisions, on average, that a new start changes

Policy = Rules | Ranges


def solve_with_totals(problem: Problem, run: Run) -> Found:
    """The best policy of the problem's class that can be found, and the bound on all policies."""
    limit = run.time_limit
    if limit is not None and (problem.stationary or problem.subject_to):
        run.time_limit = limit - _TIME_KEPT * (run.seconds_left or 0.0)
    free = solve_with_memory(problem, run)
    if free.policy is None or free.evaluation is None:
        return free
    value, run.time_limit = free.evaluation.value, limit
    if not (problem.stationary or _randomizes(free.policy)):
        return replace(free, shadow_prices={}, unrestricted=value)
    run.trace[:] = [replace(step, value=None) for step in run.trace]  # those policies were of another class
    if run.stopped:
        run.wind_down()
    budget = max(_BUDGET, _BUDGET_IN_SOLVES * run.work) if limit is None else math.inf
    best = Best(Catalogue(problem), goals_of(problem), run, budget)
    direction = best.goals[0].direction
    best.raise_bound(-math.inf if free.bound is None else direction * free.bound)
    conflict: dict[str, Conflict] = {}
    with suppress(Spent):
        if not problem.stationary:
            _search_deterministic(best, problem, free.policy)
        elif listed := _search_stationary(best, problem, free.policy):
            best.raise_bound(best.value)
            conflict = {} if best.policy is not None else listed.conflict()
    exact = best.policy is not None and best.value - best.bound <= best.rounding
    return Found(
        bound=direction * best.bound if math.isfinite(best.bound) else None,
        exact=exact,
        infeasible=bool(conflict),
        conflict=conflict,
        unrestricted=direction * min(direction * value, best.value),
        policy=best.policy,
        evaluation=best.evaluation,
    )


def rounded_value(problem: Problem, policy: Policy) -> float | None:
    """The value of a feasible deterministic policy near this one, if a little work finds one."""
    best = Best(Catalogue(problem), goals_of(problem), Run(), _QUICK, quiet=True)
    with suppress(Spent):
        _round(best, problem, policy)
    return None if best.evaluation is None else best.evaluation.value


def _randomizes(policy: Policy) -> bool:
    return bool((policy.choice < 0).any() if isinstance(policy, Rules) else (policy.probability < 1).any())


class _Trials:
    """The policies that take one option for each decision. The least broken is best, then the cheapest."""

    def __init__(self, best: Best, first: np.ndarray, build: Callable[[np.ndarray], Policy]) -> None:
        self._best, self._build = best, build
        self.options = [range(*ends) for ends in itertools.pairwise(first.tolist())]
        self.count = math.prod(map(len, self.options))
        self.seen: dict[tuple[int, ...], np.ndarray] = {}
        self._sizes = np.array([abs(goal.limit) or 1.0 for goal in best.goals[1:]])
        self._nearest: dict[str, float] = {}  # each constraint's best value, times its direction

    def rows(self, policy: Policy) -> np.ndarray:
        """The objective to minimize, then each constraint's excess, which is 0 if it is met."""
        best = self._best
        valuation = Valuation(best.catalogue, policy, best.goals)
        best.spend(valuation.cost + _EPOCH * best.catalogue.mdp.horizon)
        objective, *goals = best.goals
        value = objective.direction * valuation.evaluator(objective).criterion(objective.criterion)
        results = [valuation.evaluator(goal).constraint(goal) for goal in goals]
        for goal, result in zip(goals, results, strict=True):
            own = goal.direction * (result.value or 0.0)
            self._nearest[goal.name] = min(self._nearest.get(goal.name, math.inf), own)
        excesses = [0.0 if it.met else abs(it.slack or math.inf) for it in results]
        if value < best.value and not any(excesses):
            best.offer(policy)
            if best.finished:
                raise Spent
        return np.array([value, *excesses])

    def merit(self, picks: tuple[int, ...]) -> tuple[float, float]:
        """How far the policy of some picks is from feasible, and its objective."""
        if picks not in self.seen:
            self.seen[picks] = self.rows(self._build(np.array(picks, np.int64)))
        return float((self.seen[picks][1:] / self._sizes).sum()), float(self.seen[picks][0])

    @property
    def leader(self) -> tuple[int, ...]:
        """The best picks so far."""
        return min(self.seen, key=self.merit)

    def neighbours(self, picks: tuple[int, ...], k: int) -> Iterator[tuple[int, ...]]:
        """The picks with each option of one decision."""
        return ((*picks[:k], option, *picks[k + 1 :]) for option in self.options[k])

    def descend(self, picks: tuple[int, ...], order: list[int]) -> None:
        """Give each decision in turn its best option, until none changes."""
        before = None
        while picks != before:
            before, _ = picks, self.merit(picks)
            for k in order:
                picks = min(picks, *self.neighbours(picks, k), key=self.merit)

    def try_all(self) -> None:
        """Evaluate every policy."""
        for picks in itertools.product(*self.options):
            self.merit(picks)

    def conflict(self) -> dict[str, Conflict]:
        """The constraints that some trial broke, and the best value of each that is not an `each`."""
        broken = itertools.compress(self._best.goals[1:], np.any([*self.seen.values()], axis=0)[1:])
        found = {}
        for name, goals in by_name(broken).items():
            first, last = goals[0], goals[-1]
            found[name] = Conflict(first.sense, first.limit, first.direction * self._nearest[name], None)
            if first.epoch is not None and last.epoch is not None:
                found[name] = replace(found[name], best=None, times=((first.epoch, last.epoch),))
        return found


def _search_deterministic(best: Best, problem: Problem, policy: Policy) -> None:
    margins, work = np.zeros(len(best.goals) - 1), max(best.run.work, _BUDGET / _BUDGET_IN_SOLVES)
    for _ in range(_MOST_TIGHTENINGS):
        margins += _TIGHTER * _round(best, problem, policy)
        if best.policy is not None:
            return
        goals: list[Goal] = [
            constraining(goal, goal.limit - goal.direction * margin)
            for goal, margin in zip(best.goals[1:], margins.tolist(), strict=True)
        ]
        tighter = refined(Best(best.catalogue, [best.goals[0], *goals], best.run, work, quiet=True))
        tighter.purify()
        if tighter.policy is None:
            return
        policy = tighter.policy


def _round(best: Best, problem: Problem, policy: Policy) -> np.ndarray:
    """Search among the roundings of a policy. Returns the constraints' excesses under the best."""
    if isinstance(policy, Rules):
        mixed = np.flatnonzero(policy.choice < 0)
        shares = policy.mix[-1 - policy.choice.ravel()[mixed]]
        owner, offsets = np.nonzero(shares)
        weights = shares[owner, offsets]

        def build(picks: np.ndarray) -> Policy:
            choice = policy.choice.copy()
            choice.flat[mixed] = offsets[picks]
            return Rules(choice, policy.mix)
    else:
        rule = np.cumsum(policy.firsts) - 1
        shared = np.bincount(rule)[rule] > 1
        rows = np.flatnonzero(shared)
        owner, weights = np.unique(rule[rows], return_inverse=True)[1], policy.probability[rows]

        def build(picks: np.ndarray) -> Policy:
            kept = np.union1d(np.flatnonzero(~shared), rows[picks])
            names = ("time", "settled", "state", "lows", "action")
            columns = {name: getattr(policy, name)[kept] for name in names}
            return replace(policy, **columns, probability=np.ones(len(kept)))

    trials = _Trials(best, np.append(0, np.cumsum(np.bincount(owner))), build)
    trials.descend(_heaviest(trials, weights), [*range(len(trials.options))])
    if trials.count <= _MOST_LISTED:
        trials.try_all()
    return trials.seen[trials.leader][1:]


def _heaviest(trials: _Trials, weights: np.ndarray) -> tuple[int, ...]:
    return tuple(max(options, key=weights.__getitem__) for options in trials.options)


def _search_stationary(best: Best, problem: Problem, policy: Policy) -> _Trials | None:
    """Returns the trials if they cover the whole class, with nothing rounded."""
    mdp, rules = best.catalogue.mdp, markov_rules(problem, policy)
    decisions = Decisions(mdp, deterministic=problem.deterministic, stationary=True)
    trials, flows = (
        _Trials(best, decisions.first, decisions.rules),
        decisions.flows(rules, visits(mdp, rules)),
    )
    order = np.argsort(-np.add.reduceat(flows, decisions.first[:-1]), kind="stable").tolist()
    start, rng, mixed = _heaviest(trials, flows), np.random.default_rng(best.run.seed), None
    began = best.work_done
    while len(trials.seen) < trials.count:
        trials.descend(start, order)
        if trials.count < min(best.work_left / (best.work_done - began) * len(trials.seen), _MOST_PROVED):
            trials.try_all()
        if not problem.deterministic and mixed != trials.leader:
            _mix(trials, decisions, mixed := trials.leader)
        best.spend((_EPOCH + _RANKING * len(trials.seen)) * (len(trials.seen) < trials.count))
        kicked = rng.random(len(order)) < _KICKED / len(order)
        drawn = rng.integers(decisions.first[:-1], decisions.first[1:])
        start = tuple(np.where(kicked, drawn, trials.leader).tolist())
    whole = problem.deterministic and problem.indexed.needs_totals
    exact = (
        whole
        and not Valuation(best.catalogue, decisions.rules(np.array(start)), best.goals).evaluation().rounding
    )
    return trials if exact else None


def _mix(trials: _Trials, decisions: Decisions, picks: tuple[int, ...]) -> None:
    """Move from feasible picks toward each neighbour that is cheaper, as far as the constraints allow."""
    (excess, value), own = trials.merit(picks), decisions.shares_of(np.array(picks))
    others = (it for k in range(len(picks)) for it in trials.neighbours(picks, k))
    for other in (it for it in others if not excess and trials.merit(it)[1] < value):
        change, low, high = decisions.shares_of(np.array(other)) - own, 0.0, 1.0
        for _ in range(_HALVINGS):
            share = (low + high) / 2
            broken = trials.rows(decisions.mixed_rules(own + share * change))[1:].any()
            low, high = (low, share) if broken else (share, high)
