"""Describes the public interface as plain data, so that two releases can be compared."""

import inspect
import itertools
import json
from collections.abc import Mapping
from pathlib import Path

from click.testing import CliRunner

import ccmdp
from ccmdp.cli import main

FIXTURES = Path(__file__).parent / "fixtures"
SWEEP = "sweep machine.toml --vary risk=0.1,0.2 --output sweep"
COMMAND_LINES = (
    "solve machine.toml",
    "solve machine.toml --memory",
    "solve machine.toml --set risk=-0.1",
    "evaluate machine.toml --policy policy.csv",
    "simulate machine.toml --policy policy.csv --episodes 500",
    "sweep machine.toml --vary risk=-0.1,0.2",
)


def public_names():
    """Each public function and class, by its name under `ccmdp`."""
    found = {}
    for name in ccmdp.__all__:
        item = getattr(ccmdp, name)
        if inspect.ismodule(item):
            found |= {f"{name}.{inner}": getattr(item, inner) for inner in item.__all__}
        else:
            found[name] = item
    return found


def signature(function):
    """The name, kind and default of each parameter. A required parameter has the default None."""
    if function in (ccmdp.MDP, ccmdp.Policy, ccmdp.bilinear.Augmented, ccmdp.bilinear.Program):
        return None  # functions make these, and their constructors are private
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(item):
    """Each public member of an object: its signature if it is a method, and otherwise None."""
    values = {name: getattr(item, name) for name in dir(item) if not name.startswith("_")}
    return {
        name: signature(value) if inspect.ismethod(value) or inspect.isfunction(value) else None
        for name, value in values.items()
    }


def flags():
    """For each command, each spelling of each flag and argument, with how it is given."""
    found = {}
    for name in ("", *main.list_commands(None)):
        command = main.get_command(None, name) if name else main
        found[name] = {}
        positions = itertools.count()
        for parameter in command.params:
            info = parameter.to_info_dict()
            shape = {key: info.get(key) for key in ("required", "multiple", "nargs", "is_flag")}
            shape["default"] = info["default"] if isinstance(info["default"], str | int | float) else None
            if info.get("is_flag") or info["multiple"]:
                shape["default"] = shape["default"] or None  # Click's versions spell "not given" differently
            shape["choices"] = list(info["type"].get("choices", ()))
            is_option = info["param_type_name"] == "option"
            spellings = (
                info["opts"] + info["secondary_opts"] if is_option else [f"argument {next(positions)}"]
            )
            found[name] |= dict.fromkeys(spellings, shape)
    return found


def run(line):
    """The exit code of a command line, and what it prints with --json."""
    result = CliRunner().invoke(main, f"{line} --json", catch_exceptions=False)
    return result.exit_code, json.loads(result.stdout)


def fields(value, path=""):
    """The path and the JSON type of everything in a JSON value."""
    number = isinstance(value, int | float) and not isinstance(value, bool)
    found = [] if value is None else [f"{path}: {'number' if number else type(value).__name__}"]
    if isinstance(value, Mapping | list):
        for key, inner in value.items() if isinstance(value, Mapping) else enumerate(value):
            found += [f"{path}/{key}", *fields(inner, f"{path}/{key}")]
    return found
