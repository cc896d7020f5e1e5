"""A small problem to sweep, with a probe that tells where and how its points ran."""

import os
import signal
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

import ccmdp
from ccmdp.engine.kernels import threads

PUMP = Path(__file__).parents[2] / "examples" / "pump.toml"


@pytest.fixture(scope="session")
def pump():
    return ccmdp.read_problem(PUMP).with_values(horizon=10)


@pytest.fixture(scope="session")
def answers():
    """Everything that a sweep found, down to the bits of its policies, without the times."""

    def of(sweep):
        found = []
        for point in sweep.points:
            policy = point.solution and point.solution.policy
            found.append(
                {**point.to_dict(), "seconds": 0, "policy": policy and policy.to_frame().to_dict("list")}
            )
        return found

    return of


@pytest.fixture
def probed(pump, tmp_path):
    """Makes the pump problem with a cost that logs each unpickling and use, and can kill its worker."""
    log, home = tmp_path / "probe.log", os.getpid()
    log.touch()

    def numpy_threads():
        return min(
            (pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=1
        )

    class Probe:  # a local class, so that it travels by value
        def __init__(self, deadly, lives):
            self.deadly, self.lives = deadly, lives

        def __setstate__(self, state):
            self.__dict__.update(state)
            self.note("load")

        def note(self, what):
            with log.open("a") as file:
                file.write(f"{what} {os.getpid()} {threads.available()}\n")

        def __call__(self, outcomes):
            cost = outcomes.cost
            if (
                os.getpid() != home
                and outcomes.risk == self.deadly
                and log.read_text().count("die") < self.lives
            ):
                self.note("die")
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
            self.note("use")
            assert not log.read_text().startswith("armed") or numpy_threads() == 1
            return cost

    def make(deadly=None, lives=1):
        goal = ccmdp.Sum(Probe(deadly, lives))
        problem = ccmdp.Problem(
            pump.mdp, minimize=goal, subject_to=pump.indexed.written_constraints, parameters=pump.parameters
        )
        log.write_text("armed 0 0\n")  # from here on, every use is within a sweep
        return problem

    def events(what):
        """The process and the number of threads of each event of a kind."""
        lines = [line.split() for line in log.read_text().splitlines()]
        return [(int(pid), int(count)) for kind, pid, count in lines if kind == what]

    return make, events
