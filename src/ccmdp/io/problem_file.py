"""A problem from a TOML file."""

from __future__ import annotations

import re
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._files import AnyPath
from ..model.errors import ModelError, suggestion
from ..model.problem import Problem
from .description import READING_KEYS, Description
from .formats import FORMATS, PROBLEM_SUFFIX, format_of, suffix_of
from .text import as_utf8, read_bytes

FORMAT = 1

_PATH, _FORMULA = (str, "a path in quotes"), (str, "a formula in quotes")
_KEYS: dict[str, tuple[Any, str]] = {
    "format": (int, "a whole number"),
    "transitions": _PATH,
    "states": _PATH,
    "data": (list | str, 'a list of paths, such as ["costs.csv"]'),
    "columns": (list, 'a list of names, such as ["state", "action", "next_state", "probability"]'),
    "time": (dict, "a column and its value at epoch 0, such as { year = 2025 }"),
    "terminal": (list | str | int, "a list of states"),
    "horizon": (int | float, "a whole number, without quotes"),
    "start": (
        str | int | float | dict | list,
        "a state, a condition, or probabilities such as { a = 0.5, b = 0.5 }",
    ),
    "minimize": _FORMULA,
    "maximize": _FORMULA,
    "subject_to": (dict | list | str, "a [subject_to] section of named constraints"),
    "parameters": (dict, "a [parameters] section"),
    "deterministic": (bool, "true or false, without quotes"),
    "stationary": (bool, "true or false, without quotes"),
    "wording": (dict, "a [wording] section"),
    "normalize": (bool, "true or false, without quotes"),
    "select": (dict, "columns and values, such as { idoutcome = 0 }"),
    "sheet": (str, "a name in quotes"),
    "decimal": (str, '"." or ","'),
    "encoding": (str, "a name in quotes"),
    "max_states": (int, "a whole number"),
    "constants": (dict, "a [constants] section"),
}
_FLAGS = ("normalize", "deterministic", "stationary")
_PATH_LINE = re.compile(
    r'^[ \t]*(?:(?:transitions|states|data)[ \t]*=[ \t]*"[^"\n]*"(?=[ \t]*(?:#|$))'
    r"|data[ \t]*=[ \t]*\[[^\]]*\])",
    re.MULTILINE,
)
_MEANT_ESCAPES = re.compile(r"\\\\|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8}")
_MENDS = {
    "[“”‘’„]": 'Replace the curly quotes with straight ones: ".',
    "[\u200b\u202f\ufeff]": "It holds an invisible character: type it again.",
    r'"[^"]*\\': "Write a path with / in place of \\, or put it in 'single quotes'.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*-?\d+,\d": "Write a number with a decimal point and no separators, as in 0.5.",
    r"=\s*-?\.\d": "Write a digit before the point, as in 0.5.",
    r"=\s*[\d.]+\s*%": "Write a percentage as a fraction, such as 0.05.",
    r"^\s*\w+\s*:": "Write `key = value`, with = in place of the colon.",
    r'=\s*"[^"]*"[^"#]+"': "Put labels inside a formula in 'single quotes'.",
    r"^[^=]*=\s*[^\s\d\"'\[{]": 'Put text, paths and formulas in "quotes".',
    r"^\s*[^\s=\"'\[]*([^\x00-\x7f]|\w +\w)[^=]*=": 'Put a name with spaces or accents in "quotes".',
}


def read_problem(path: AnyPath, *, normalize: bool | None = None) -> Problem:
    """Read a problem file, which is TOML.

    Args:
        path: The file. The paths in it are relative to it.
        normalize: Whether to rescale probabilities that do not sum to 1, in place of what the file says.

    Example:
        >>> import ccmdp, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table, file = pathlib.Path(folder, "t.csv"), pathlib.Path(folder, "p.toml")
        ...     _ = table.write_text("state,action,next_state,probability,cost\\n1,wait,1,1,2")
        ...     _ = file.write_text("transitions='t.csv'\\nhorizon=3\\nstart=1\\nminimize='sum(cost)'")
        ...     ccmdp.read_problem(file).mdp.horizon
        3
    """
    described = _described(path)
    if normalize is not None:
        described = replace(described, keys={**described.keys, "normalize": normalize})
    return described.load()


def describe(path: AnyPath) -> Description:
    """What a file says of a problem: all its keys if it is a problem file, and otherwise only the model."""
    return _described(path) if suffix_of(path) == PROBLEM_SUFFIX else Description({"transitions": Path(path)})


def _described(path: AnyPath) -> Description:
    name, folder = Path(path).name, Path(path).expanduser().parent
    keys = _checked(_parsed(as_utf8(read_bytes(path), name).decode(), name), name)
    paths: dict[str, Any] = {
        key: _located(keys[key], folder) for key in ("transitions", "states") if key in keys
    }
    if "data" in keys:
        listed = [keys["data"]] if isinstance(keys["data"], str) else keys["data"]
        paths["data"] = [_located(str(item), folder) for item in listed]
    return Description(keys | paths, name)


def _parsed(text: str, name: str) -> dict[str, Any]:
    text = _PATH_LINE.sub(_windows_path, re.sub(r"\r*\n|\r", "\n", text.replace("\xa0", " ")))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ModelError(f"{name} is nested too deeply to be a problem file.") from None
    except ValueError as error:
        cause, at = re.sub(r" \(at .*", "", str(error)), re.search(r"at line (\d+)", str(error))
    lines = text.rstrip("\n").split("\n")
    number = min(int(at[1]), len(lines)) if at else len(lines)
    line = lines[number - 1].strip(" \t")[:200]
    mend = next((mend for sign, mend in _MENDS.items() if re.search(sign, line)), "A problem file is TOML.")
    if "overwrite" in cause or "twice" in cause:
        mend = "It is given twice: keep one."
    raise ModelError(f"{name}, line {number}: cannot read `{line}` ({cause[:1].lower()}{cause[1:]}). {mend}")


def _windows_path(line: re.Match[str]) -> str:
    """Keep the backslashes of a pasted path, where TOML would read the \\t of data\\table.csv as a tab."""

    def kept(path: re.Match[str]) -> str:
        return path[0].replace("\\", "\\\\") if "\\" in _MEANT_ESCAPES.sub("", path[0]) else path[0]

    return re.sub(r'"[^"\n]*"', kept, line[0])


def _checked(keys: dict[str, Any], name: str) -> dict[str, Any]:
    version = keys.get("format", FORMAT)
    if type(version) is int and version != FORMAT:
        raise ModelError(f"{name} has format {version}, and this ccmdp reads format {FORMAT}. Upgrade ccmdp.")
    own = format_of(str(keys.get("transitions")))
    defects = []
    for key, value in keys.items():
        if key not in _KEYS:
            defects.append(f"there is no key {key!r}. {suggestion(key, list(_KEYS))}")
        elif not isinstance(value, _KEYS[key][0]):
            defects.append(f"`{key}` must be {_KEYS[key][1]}; it is {value!r}.")
        elif key in READING_KEYS and key not in own.keys:
            takers = " or ".join(known.what for known in FORMATS if key in known.keys)
            defects.append(f"`{key}` is only for {takers}. Remove it.")
    goals = [key for key in ("minimize", "maximize") if key in keys]
    if len(goals) > 1:
        defects.append("it has both `minimize` and `maximize`. Keep one, and make the other a constraint.")
    needed = ["transitions", "horizon", *["start"] * own.needs_start]
    for key in [*(key for key in needed if key not in keys), *["minimize` or `maximize"] * (not goals)]:
        defects.append(f"it needs `{key}`.")
    for section in ("subject_to", "parameters", "constants", "wording"):
        inner = keys.get(section)
        for key in (*needed, "minimize", "maximize", "states", "terminal", "data", "columns", *_FLAGS):
            if (
                isinstance(inner, dict)
                and key in inner
                and key not in keys
                and _is_setting(key, inner[key], needed)
            ):
                defects.append(f"`{key}` stands under [{section}], so it belongs to it. Move it to the top.")
    if defects:
        raise ModelError(*(f"{name}: {defect}" for defect in defects))
    return keys


def _is_setting(key: str, value: Any, needed: list[str]) -> bool:
    """Whether an entry of a section is a setting that was typed below it, and no constraint or parameter."""
    return (
        key in (*needed, "minimize", "maximize")
        or isinstance(value, list | bool)
        or (
            key in ("states", "data")
            and bool(re.search(r"\.[a-z]+$", str(value)))
            and not re.search("[<>]", str(value))
        )
    )


def _located(path: str, folder: Path) -> Path:
    if re.match(r"[A-Za-z]:[\\/]", path) and not Path(path).is_absolute():
        raise ModelError(
            f"there is no file {path}. Give its path from the problem file's folder, with no drive."
        )
    return folder / Path(path.replace("\\", "/")).expanduser()
