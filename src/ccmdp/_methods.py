"""The methods that `solve` offers. Each is a small object with its options, and one hook that runs it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

from .engine.evaluation import evaluate_rules
from .model.errors import ModelError, suggestion
from .model.numbers import check_count, number
from .model.problem import require_unrestricted
from .solvers.auto import solve_problem

if TYPE_CHECKING:
    from .engine.recursion import Recursion
    from .model.problem import Problem
    from .solvers.run import Found, Run


class Method(ABC):
    """A way to find a policy and a bound. A hook imports a solver that few runs need only when it is used."""

    name: ClassVar[str]

    @abstractmethod
    def _find(self, problem: Problem, run: Run, recursion: Recursion) -> Found:
        """The best rules that this method finds, and what it proves of them."""


def find(method: Method, problem: Problem, run: Run, recursion: Recursion) -> Found:
    """Run a method. The caller evaluates the rules, since only that says what they are worth."""
    return method._find(problem, run, recursion)


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """An exact method where one applies, and otherwise the local search followed by branch and bound.

    Example:
        >>> import ccmdp
        >>> ccmdp.solve(ccmdp.examples.maintenance(), method=ccmdp.Auto()).status
        'optimal'
    """

    name: ClassVar[str] = "auto"

    def _find(self, problem: Problem, run: Run, recursion: Recursion) -> Found:
        return solve_problem(problem, run, recursion, prove=True)


@dataclass(frozen=True, kw_only=True)
class Local(Method):
    """The local search alone, with no bound.

    Args:
        starts: The number of starting policies. By default it suits the problem's size.

    Example:
        >>> import ccmdp
        >>> ccmdp.solve(ccmdp.examples.maintenance(), method=ccmdp.Local(starts=2)).status
        'feasible'
    """

    name: ClassVar[str] = "local"
    starts: int | None = None

    def __post_init__(self) -> None:
        if self.starts is not None:
            check_count(self.starts, "starts")

    def _find(self, problem: Problem, run: Run, recursion: Recursion) -> Found:
        return solve_problem(problem, run, recursion, prove=False, starts=self.starts)


@dataclass(frozen=True, kw_only=True)
class Restarts(Method):
    """Algorithm 1 of the paper: one linear program an iteration, with random restarts. It gives no bound.

    Args:
        iterations: The number of iterations.
        restart_constant: Iteration k restarts with probability `restart_constant` / k.
        step: "linearized" is the corrected local step, and "alternating" the printed one.
        seed: Overrides the seed given to `solve`.

    Example:
        >>> import ccmdp
        >>> ccmdp.Restarts(iterations=60).step
        'linearized'
    """

    name: ClassVar[str] = "restarts"
    iterations: int = 200
    restart_constant: float = 1.0
    step: Literal["linearized", "alternating"] = "linearized"
    seed: int | None = None

    def __post_init__(self) -> None:
        check_count(self.iterations, "iterations")
        if self.seed is not None:
            check_count(self.seed, "the seed", 0)
        if number(self.restart_constant, "restart_constant") < 0:
            raise ModelError(f"restart_constant cannot be negative; it is {self.restart_constant}.")
        if self.step not in ("linearized", "alternating"):
            raise ModelError(f"step must be 'linearized' or 'alternating'; it is {self.step!r}.")

    def _find(self, problem: Problem, run: Run, recursion: Recursion) -> Found:
        require_unrestricted(problem, "the method 'restarts'")
        with run.loading():
            from .bilinear._restarts import run_restarts

        seed = run.seed if self.seed is None else self.seed
        return run_restarts(
            problem,
            run,
            iterations=self.iterations,
            restart_constant=self.restart_constant,
            step=self.step,
            seed=seed,
        )


@dataclass(frozen=True, kw_only=True)
class Scip(Method):
    """A global solve of the compact bilinear program in SCIP, started from the local search's policy.

    It needs the `scip` extra, and proves only small problems.

    Example:
        >>> import ccmdp
        >>> ccmdp.Scip().name
        'scip'
    """

    name: ClassVar[str] = "scip"

    def _find(self, problem: Problem, run: Run, recursion: Recursion) -> Found:
        require_unrestricted(problem, "the method 'scip'")
        with run.loading():
            from .bilinear._scip import run_scip
            from .bilinear._scip_model import require_scip

            require_scip()
        start = Local()._find(problem, run, recursion).rules
        feasible = start and evaluate_rules(problem, start, recursion).feasible
        return run_scip(problem, run, start if feasible else None)


METHODS: dict[str, type[Method]] = {method.name: method for method in (Auto, Local, Restarts, Scip)}


def as_method(method: Method | str) -> Method:
    """The method that a name or an object stands for."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise ModelError(f"there is no method {method!r}. {suggestion(method, list(METHODS))}")
    return METHODS[method]()
