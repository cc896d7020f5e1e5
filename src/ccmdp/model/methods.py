"""The methods that `solve` offers, each with its options."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, Literal

from .errors import ModelError, suggestion
from .terms import number


def check_count(value: Any, what: str, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ModelError(f"{what} must be a whole number, {least} or more; it is {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Local:
    """The local search, with no bound. `starts` fixes the number of starts; by default it suits the size."""

    name: ClassVar[str] = "local"
    starts: int | None = None

    def __post_init__(self) -> None:
        if self.starts is not None:
            check_count(self.starts, "starts")


@dataclass(frozen=True, kw_only=True)
class Auto:
    """An exact method where one applies, and otherwise the local search, a bound and branching."""

    name: ClassVar[str] = "auto"


@dataclass(frozen=True, kw_only=True)
class Restarts:
    """The paper's Algorithm 1. Iteration k restarts with chance `restart_constant` / k.

    `seed` overrides the seed given to `solve`.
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


@dataclass(frozen=True, kw_only=True)
class Scip:
    """A global solve of the corrected bilinear program in SCIP, started from the local search's policy."""

    name: ClassVar[str] = "scip"


Method = Auto | Local | Restarts | Scip
METHODS: dict[str, type[Method]] = {"auto": Auto, "local": Local, "restarts": Restarts, "scip": Scip}


def as_method(method: Method | str) -> Method:
    """The method that a name or an object stands for."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise ModelError(f"there is no method {method!r}. {suggestion(method, list(METHODS))}")
    return METHODS[method]()
