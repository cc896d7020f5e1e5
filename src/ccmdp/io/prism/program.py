"""A file made ready for Storm, with what is needed to give it constants and to read Storm's answer."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from ...model.errors import Defects, ModelError, suggestion
from ...model.labels import native
from ..text import as_utf8

STORMS_LABELS = UNEXPLORED, OUT_OF_RANGE = "unexplored", "out_of_bounds"
"""The labels by which Storm marks where it stopped, and the state that an update out of range leads to."""

_NEEDS = {"bool": "true or false", "int": "a whole number", "double": "a finite number"}
_TO_VARY = "Take its value out of the file to vary it."
_LARGEST_INT = 2**63 - 1  # Storm's integers have 64 bits
_NUMBER = re.compile(r"[-+]?(\d+/\d+|(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?)", re.ASCII)


@dataclass(frozen=True, eq=False)
class Program:
    """What Storm is given, and how it relates to what the user wrote."""

    name: str  # of the user's file
    language: str  # "prism", "jani", "drn" or "umb"
    content: bytes
    with_loops: bytes = b""  # the same with a self-loop at every state, so that Storm keeps all state rewards
    undefined: Mapping[str, str] = field(default_factory=dict)  # the type of each undefined constant
    defined: Mapping[str, str] = field(default_factory=dict)  # the definition of each other constant
    own_names: Mapping[str, str] = field(
        default_factory=dict
    )  # labels and rewards that Storm knows by others

    @property
    def is_explored(self) -> bool:
        """Whether Storm finds the states by exploring, and does not just read them."""
        return self.language in ("prism", "jani")

    def typed(self, constants: Mapping[str, Any]) -> dict[str, Any]:
        """A value for each undefined constant, of the type that the file declares."""
        defects, values = Defects(), {}
        for key, value in constants.items():
            if key in self.defined:
                defects.add(f"{self.name} sets the constant {key!r} itself. {_TO_VARY}")
            elif key not in self.undefined:
                defects.add(f"{self.name} has no constant {key!r}. {suggestion(key, list(self.undefined))}")
            elif (typed := _typed(value, self.undefined[key])) is None:
                need = _NEEDS[self.undefined[key]]
                defects.add(f"{self.name}: the constant {key!r} must be {need}; it is {native(value)!r}.")
            else:
                values[key] = typed
        if missing := [key for key in self.undefined if key not in constants]:
            mend = "Give the values under `constants` (--constant NAME=VALUE)."
            defects.add(f"{self.name} leaves {', '.join(missing)} undefined. {mend}")
        defects.check()
        return values

    def offered(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters that name undefined constants. One that contradicts the file gives a warning."""
        for key, value in parameters.items():
            if key in self.defined and not any(
                _typed(value, kind) == _typed(self.defined[key], kind) is not None for kind in _NEEDS
            ):
                warnings.warn(
                    f"{self.name} sets the constant {key!r} itself, to {self.defined[key].strip()}, so the "
                    f"value {native(value)!r} does not change the model. {_TO_VARY}",
                    stacklevel=3,
                )
        return {key: value for key, value in parameters.items() if key in self.undefined}

    def refusal(self, cause: str) -> ModelError:
        """The error for what Storm said of the content."""
        return ModelError(f"{self.name}: Storm cannot build it: {cause}")


def _typed(value: Any, kind: str) -> bool | int | float | None:
    """A value as a type of constant, or None if it is not of that type."""
    text = str(native(value)).strip().lower()
    if kind == "bool":
        return {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}.get(text)
    try:
        exact = Fraction(text if _NUMBER.fullmatch(text) else "")
        if kind == "double":
            return float(exact)
    except (ValueError, ArithmeticError):
        return None
    return int(exact) if exact.denominator == 1 and abs(exact) <= _LARGEST_INT else None


def decoded(data: bytes, name: str) -> str:
    """A model's text with plain spaces and line ends. Only comments are likely to be in an odd code page."""
    try:
        text = as_utf8(data, name).decode()
    except ModelError:
        if b"\0" in data:
            raise ModelError(f"{name} is not a text file. Save it as UTF-8 text.") from None
        text = data.decode("latin-1")
    if not text.strip():
        raise ModelError(f"{name} is empty.")
    return re.sub(r"\r*\n|\r", "\n", text).replace("\xa0", " ")


def check_type(name: str, kind: str) -> None:
    """Refuse a type of model that is not in discrete time and fully observed."""
    if kind.upper() not in ("MDP", "DTMC"):
        article = "an" if kind.upper().startswith(("I", "L", "M", "S")) else "a"
        raise ModelError(f"{name} is {article} {kind.upper()}, and only an mdp or a dtmc can be read.")


def drn_program(data: bytes, name: str) -> Program:
    """A file in Storm's explicit format."""
    text = re.sub(r"[ \t]+$", "", decoded(data, name), flags=re.MULTILINE).strip() + "\n"
    kind = re.search(r"^@type: *(\w+)", text, re.MULTILINE)
    if kind is None:
        raise ModelError(f"{name} has no line such as `@type: MDP`, so it is not in Storm's DRN format.")
    check_type(name, kind[1])
    if re.search(
        r"^@value_type: *(parametric|.*interval)|^@parameters\n+[^@\n]|^\s*\d+ : \[", text, re.MULTILINE
    ):
        raise ModelError(
            f"{name} has parameters or intervals in place of numbers. Export it with their values."
        )
    promised = re.search(r"^@nr_states\s+(\d{1,18})$", text, re.MULTILINE)
    listed = len(re.findall(r"^\s*state \d", text, re.MULTILINE))
    if promised and int(promised[1]) != listed:
        raise ModelError(
            f"{name} promises {int(promised[1]):,} states and lists {listed:,}. Export it again."
        )
    return Program(name, "drn", text.encode())


def umb_program(data: bytes, name: str) -> Program:
    """A file in the unified Markov binary format."""
    return Program(name, "umb", data)
