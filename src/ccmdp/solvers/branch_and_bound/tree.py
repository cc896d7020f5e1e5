"""Branching on "this action" against "not this action", for fixed multipliers.

The Lagrangian is linear in each rule, so some deterministic Markov policy minimizes it. One round goes
depth first until every node's bound is above a threshold, so it holds only a few paths, whatever its size.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine.kernels.depth_first import DECISION, traverse
from ...engine.kernels.threads import available, together
from ..bounds.relaxation import Root
from ..incumbent import Incumbent

_JOBS = 8  # the same on every machine, so that the answer does not depend on the threads
_FIRST_SLICE, _SLICE = 5e5, 6e6  # nominal nanoseconds that a job runs before the others are looked at
_MOST_THREADS = 4  # each has buffers of its own
_DEEPEST = 2000  # decisions on one path; a deeper node is closed at its bound
_JOB_WORK = 2e4  # nominal nanoseconds to start a job
_SPLITS = 3  # a job may hand over this many parts after each slice


class Round(NamedTuple):
    """`bound` is proved for the Lagrangian. `policy` is one below the threshold, if that ended the round."""

    bound: float
    work: float
    policy: np.ndarray | None = None


@dataclass
class _Job:
    path: np.ndarray
    fixed: int = 0
    depth: int = 0
    result: np.ndarray | None = None
    policy: np.ndarray | None = None

    def split(self) -> _Job | None:
        """Hand over the largest part that has not been begun."""
        waiting = self.fixed + np.flatnonzero(self.path["second_child_pending"][self.fixed : self.depth])
        if not len(waiting):
            return None
        self.fixed = int(waiting[0]) + 1
        path = self.path.copy()
        path["forbids"][self.fixed - 1] = True
        return _Job(path, self.fixed, self.fixed)


def _run_jobs(incumbent: Incumbent, root: Root, jobs: list[_Job], level: float, budget: float) -> None:
    """Give each job one slice of work, on whichever thread is free."""
    relaxed, waiting = root.relaxed, iter(jobs)
    buffers = [relaxed.buffers(1 + k) for k in range(min(available(), len(jobs), _MOST_THREADS))]
    shared = incumbent.standard.recursion.graph, relaxed.grid, root.costs

    def work_through(k: int) -> None:
        work, at_root = buffers[k], (relaxed.work.q, relaxed.work.rounded)
        for job in waiting:
            job.depth = traverse(*shared, work, *at_root, job.path, job.fixed, job.depth, level, budget)
            job.result = work.status.copy()
            job.policy = work.rounded.copy() if work.status["policy_value"][0] < level else None

    together(work_through, len(buffers))


def branch_on_actions(
    incumbent: Incumbent, root: Root, threshold: float, allowed: float, stop: Callable[[], bool]
) -> Round:
    """Try to prove that the Lagrangian is nowhere below the threshold, with at most about this much work.

    The root must be the last that its grid computed, with rounding. `stop` is asked between slices.
    """
    relaxed, run = root.relaxed, incumbent.run
    level, at_root = threshold - root.offset, root.bound + root.offset
    if root.bound >= level or not relaxed.branches:
        return Round(at_root, 0.0)
    if root.rounded < level:
        return Round(at_root, 0.0, relaxed.work.rounded.copy())
    jobs = [_Job(np.zeros(min(_DEEPEST, relaxed.work.forbidden.size), DECISION))]
    least, spent, budget = math.inf, 0.0, _FIRST_SLICE
    while jobs:
        if stop() or spent > allowed:
            return Round(at_root, spent)
        _run_jobs(incumbent, root, jobs, level, budget)
        results = np.concatenate([job.result for job in jobs])
        effort = results["work"].sum() + _JOB_WORK * len(jobs)
        least, spent, run.work = min(least, results["least_bound"].min()), spent + effort, run.work + effort
        found = jobs[results["policy_value"].argmin()].policy
        if found is not None:
            return Round(at_root, spent, found)
        jobs, budget = [job for job in jobs if job.depth >= 0], min(max(budget, spent / _JOBS / 2), _SLICE)
        for job in sorted(jobs, key=lambda job: job.fixed) * _SPLITS:
            if len(jobs) < _JOBS and (other := job.split()):
                jobs.append(other)
        incumbent.report("branching")
    # Adding the offset back may round a bound that reached the level to just under the threshold.
    return Round(max(at_root, least + root.offset, threshold if least >= level else -math.inf), spent)
