"""A JANI model, checked and made ready for Storm."""

from __future__ import annotations

import json
import warnings
from typing import Any

from ...model.errors import ModelError
from .program import STORMS_LABELS, Program, check_type, decoded


def jani_program(data: bytes, name: str) -> Program:
    """The model without its properties, which are not used and which Storm may refuse."""
    text = decoded(data, name)
    try:
        model = json.loads(text)
    except json.JSONDecodeError as error:
        raise ModelError(
            f"{name}, line {error.lineno}: JANI is JSON, and this is not ({error.msg})."
        ) from None
    except (RecursionError, ValueError):
        raise ModelError(f"{name} is nested too deeply, or holds too long a number.") from None
    try:
        return _program(model, name)
    except (KeyError, IndexError, TypeError, AttributeError, StopIteration) as error:
        cause = f"a part lacks its {error}" if isinstance(error, KeyError) else "a part has the wrong form"
        raise ModelError(f"{name} is not a JANI model: {cause}.") from None


def _program(model: dict[str, Any], name: str) -> Program:
    check_type(name, model["type"])
    model["properties"] = []
    constants = model.get("constants", [])
    undefined = {it["name"]: _type(it["type"]) for it in constants if "value" not in it}
    transient = {it["name"] for it in model.get("variables", []) if it.get("transient")}
    for taken in transient.intersection(STORMS_LABELS):
        raise ModelError(f"{name}: Storm reserves the name {taken!r}. Rename that variable.")
    for reward in sorted(_varying_by_destination(model, transient)):
        warnings.warn(
            f"{name}: Storm averages the reward {reward!r} over the destinations of an edge. So "
            f"sum({reward}) is exact, and any other term sees the average, unless a state holds it.",
            stacklevel=4,
        )
    content = _dumped(model)
    running = model["system"]["elements"][0]["automaton"]
    automaton = next(it for it in model["automata"] if it["name"] == running)
    for location in automaton["locations"]:
        at = {"location": location["name"]}
        automaton["edges"].append({**at, "destinations": [at]})
    defined = {it["name"]: json.dumps(it["value"]) for it in constants if "value" in it}
    return Program(name, "jani", content, _dumped(model), undefined, defined)


def _dumped(model: dict[str, Any]) -> bytes:
    return json.dumps(model).encode()


def _type(declared: Any) -> str:
    base = declared if isinstance(declared, str) else declared["base"]
    return {"bool": "bool", "int": "int"}.get(base, "double")


def _varying_by_destination(model: dict[str, Any], transient: set[str]) -> set[str]:
    """The transient variables to which the destinations of some edge give different values."""
    varying = set()
    for edge in (edge for automaton in model["automata"] for edge in automaton["edges"]):
        first, *others = (
            {
                it["ref"]: it["value"]
                for it in destination.get("assignments", [])
                if isinstance(it["ref"], str)
            }
            for destination in edge["destinations"]
        )
        varying |= {key for key in transient for other in others if other.get(key, 0) != first.get(key, 0)}
    return varying
