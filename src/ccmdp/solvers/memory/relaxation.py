"""The problem with memory as a relaxation of the Markov one: a bound, a start, and the worth of memory."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from ...engine.evaluation import Evaluator
from ...engine.goals import goals_of
from ...engine.occupancy import visits
from ...engine.recursion import Recursion
from ...model.errors import ModelError
from ...model.problem import Problem
from ...model.rules import Rules, rules_from_weights
from ...model.terms import Memory
from ...reductions.memory.labels import MemoryLabels
from ...reductions.memory.problem import with_memory
from ...reductions.standard_form import Standard
from ..exact.linear import solve_linear
from ..incumbent import Incumbent
from ..local.descent import descend

_BUDGET = 3e9  # nominal nanoseconds that exact memory may take where there is no time limit
_GRID_BUDGET = 7e8  # ... and a grid, whose bound is seldom much better than the root's of the Markov proof
_TIME_SHARE, _GRID_TIME_SHARE = 0.4, 0.05  # of a time limit, if that is more
_PASSES, _PASSES_PER_CONSTRAINT = 6, 8  # that column generation takes, about
_BUILDING = 300.0  # nominal nanoseconds for each outcome of a model with memory
_HALVINGS = 200


class MemoryRelaxation:
    """Solves a problem with memory where that is cheap, and hands what it finds to the Markov incumbent.

    Attributes:
        value: The objective of the best policy with memory that was found.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.value: float | None = None
        memories = [table.kind.memory for table in problem.indexed.tables]
        self._only_events = all(memory.is_event for memory in memories if memory is not Memory.NOTHING)
        self._copies = 2.0 ** min(sum(memory.is_event for memory in memories), 100)

    def before_search(self, incumbent: Incumbent) -> None:
        """Events are remembered exactly, which leaves a problem with only sums."""
        standard, run = incumbent.standard, incumbent.run
        passes = _PASSES + _PASSES_PER_CONSTRAINT * math.sqrt(standard.constraint_count)
        outcomes = sum(len(stage.next_state) for stage in standard.mdp.stages)
        cost = self._copies * (passes * incumbent.pass_cost + _BUILDING * outcomes)
        allowed = _BUDGET if run.seconds_left is None else 1e9 * _TIME_SHARE * run.seconds_left
        if not self._only_events or cost > allowed:
            return
        incumbent.report("solving with memory")
        try:
            lifted = with_memory(self.problem)
        except ModelError:  # it is too large after all
            return
        recursion = Recursion(lifted.indexed.mdp)
        found = Incumbent(Standard(recursion, goals_of(lifted), may_subtract=False), run, quiet=True)
        solve_linear(found)
        if found.certificate is not None and incumbent.best is None:
            incumbent.certificate = found.certificate
        elif found.best is not None:
            self.value = Evaluator(found.best.rules, recursion).criterion(lifted.indexed.objective)
            _raise_bound(incumbent, found.standard.in_user_units(found.bound), found.exact)
            if not run.stopped:
                descend(incumbent, _forgetting(lifted, found.best.rules, standard))

    def after_search(self, incumbent: Incumbent) -> None:
        """General products are remembered on a grid, until that shows that memory gains nothing."""
        standard, run = incumbent.standard, incumbent.run
        budget = max(_GRID_BUDGET, 1e9 * _GRID_TIME_SHARE * (run.seconds_left or 0))
        if self._only_events or incumbent.best is None or _PASSES * _PASSES * incumbent.pass_cost > budget:
            return
        with run.loading():
            from ...engine.memory.catalogue import Catalogue
            from ...engine.memory.evaluation import markov_rules
            from .best import Best
            from .refinement import refined

        incumbent.report("solving with memory")
        direction = standard.goals[0].direction
        rival = direction * standard.in_user_units(incumbent.value)
        with suppress(ModelError):  # it is too large, or its products too wide
            found = Best(Catalogue(self.problem), standard.goals, run, budget, quiet=True, rival=rival)
            if math.isfinite(incumbent.bound):  # nothing has been branched on, so it holds with memory too
                found.raise_bound(direction * standard.in_user_units(incumbent.bound))
            refined(found)
            _raise_bound(incumbent, direction * found.bound, exact=False)
            if found.policy is not None:
                self.value = direction * found.value
                if not (incumbent.finished or run.stopped or run.time_limit is None):
                    descend(incumbent, markov_rules(self.problem, found.policy))


def _raise_bound(incumbent: Incumbent, bound: float, exact: bool) -> None:
    """Take a bound in the user's units. The standard form may bend them, so c_0 is found by bisection."""
    standard = incumbent.standard
    direction = standard.goals[0].direction

    def holds(value: float) -> bool:
        return direction * standard.in_user_units(value) <= direction * bound

    if not math.isfinite(bound):
        return
    low = direction * bound
    if standard.in_user_units(low) != bound:
        low, high = -abs(low) - 2000.0, abs(low) + 2000.0  # a logarithm of a double lies well inside
        for _ in range(_HALVINGS if holds(low) else 0):
            low, high = (middle, high) if holds(middle := (low + high) / 2) else (low, middle)
    if holds(low):
        incumbent.raise_bound(low, standard.allowance(low, 1e-9, least=0) * exact)


def _forgetting(lifted: Problem, rules: Rules, standard: Standard) -> Rules:
    """The Markov rules that take each action in each state as often as some rules with memory do."""
    mdp, own = lifted.indexed.mdp, standard.mdp
    assert isinstance(mdp.states, MemoryLabels)
    masses, weights = visits(mdp, rules), []
    pairs: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
    for t in range(mdp.horizon):
        stage, key = mdp.stage(t), (int(mdp.stage_of[t]), int(own.stage_of[t]))
        if key not in pairs:
            state = stage.pair_state()
            offsets = np.arange(len(state)) - stage.state_ptr[state]
            pairs[key] = state, own.stage(t).state_ptr[mdp.states.origin[state]] + offsets
        state, pair = pairs[key]
        weights.append(
            np.bincount(pair, rules.weights(t, stage) * masses[t, state], len(own.stage(t).action))
        )
    return rules_from_weights(map(own.stage, range(own.horizon)), weights)
