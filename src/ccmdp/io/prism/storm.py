"""Runs Storm in a child process, which Ctrl-C ends at once and whose faults end only itself."""

from __future__ import annotations

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ...model.errors import ModelError
from .program import OUT_OF_RANGE, UNEXPLORED, Program
from .state_space import StateSpace
from .umb import read_umb

_MOST_STATES = 2**32 - 1  # Storm numbers its states with 32 bits
_OUT_OF_MEMORY = "it ran out of memory. Shorten the horizon or shrink the model."
_DEATHS = {
    "SIGFPE": "it met a division by zero. Look at each / and mod, and at the constants' values.",
    "SIGKILL": f"it was killed, most likely because {_OUT_OF_MEMORY}",
}


def explore(program: Program, constants: Mapping[str, Any], limit: int) -> StateSpace:
    """The states that Storm finds breadth first, until it has found `limit` of them."""
    with tempfile.TemporaryDirectory(prefix="ccmdp-") as temporary:
        folder = Path(temporary)
        request = {"language": program.language, "constants": constants, "limit": min(limit, _MOST_STATES)}
        (folder / "request.json").write_text(json.dumps(request))
        (folder / "model").write_bytes(program.content)
        (folder / "with_loops").write_bytes(program.with_loops)
        _run(folder, program)
        space = read_umb(folder / "model.umb", program.name)
        if (folder / "with_loops.umb").exists():
            looped = read_umb(folder / "with_loops.umb", program.name).rewards
            rewards = {key: part._replace(state=looped[key].state) for key, part in space.rewards.items()}
            space = replace(space, rewards=rewards)
    if program.language == "drn" and not space.variables:
        space = replace(space, variables=_commented_variables(program.content.decode(), space.size))
    return _in_users_words(space, program)


def _run(folder: Path, program: Program) -> None:
    if find_spec("stormpy") is None:
        raise _needs_storm(program.name, "which is not installed")
    with subprocess.Popen(
        [sys.executable, "-P", str(Path(__file__).with_name("storm_process.py")), str(folder)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(str(entry) for entry in sys.path if entry)},
    ) as child:
        try:
            code = child.wait()
        finally:
            child.kill()
    if code == -signal.SIGINT:
        raise KeyboardInterrupt
    if code:
        death = next((known.name for known in signal.Signals if known == -code), f"exit code {code}")
        raise program.refusal(_DEATHS.get(death, f"it crashed ({death}). The file may be damaged."))
    if (folder / "refusal").exists():
        kind, _, cause = " ".join((folder / "refusal").read_text("utf-8").split()).partition(": ")
        if kind in ("ImportError", "ModuleNotFoundError"):
            raise _needs_storm(program.name, f"which cannot be imported ({cause})")
        cause = re.sub(r"^\w+Exception: ", "", cause).replace(str(folder / "model"), program.name)
        raise program.refusal(_OUT_OF_MEMORY if kind == "MemoryError" else cause)


def _needs_storm(name: str, trouble: str) -> ModelError:
    return ModelError(
        f'reading {name} needs Storm, {trouble}. In a clone, `pip install ".[prism]"` brings it as stormpy; '
        "`.[all]` does not. It works on Linux with glibc 2.34 or later and on macOS 15 or later, and not on "
        "Windows. Elsewhere, run `prism FILE -exportmodel model.all`: model.tra is read without Storm."
    )


def _commented_variables(text: str, size: int) -> dict[str, np.ndarray]:
    """The variables that Storm writes under each state of a DRN file, as in //[x=1 & !done]."""
    comments = re.findall(r"^state \d+.*\n\s*//\[(.*)\]$", text, re.MULTILINE)
    columns: dict[str, list[int]] = {}
    for item in (item.strip() for comment in comments for item in comment.split("&")):
        if match := re.fullmatch(r"(!?)(\w+)(?:=(-?\d{1,18}))?", item):
            columns.setdefault(match[2], []).append(not match[1] if match[3] is None else int(match[3]))
    return {key: np.array(values) for key, values in columns.items() if len(values) == size}


def _in_users_words(space: StateSpace, program: Program) -> StateSpace:
    """The state space without what Storm added for itself, and with the names that the user gave."""
    labels, variables = dict(space.labels), {}
    marks = {
        key: labels.pop(key) for key in (UNEXPLORED, OUT_OF_RANGE) if program.is_explored and key in labels
    }
    for key, values in space.variables.items():
        transient = program.language == "jani" and (key in labels or key in space.rewards)
        if key.startswith("_loc_") and values.any():
            variables[f"{key.removeprefix('_loc_')}_location"] = values
        elif not (transient or key == "_OutOfBoundsBit" or key.startswith("_loc_")):
            variables[key] = values
    nowhere = np.zeros(space.size, bool)
    return replace(
        space,
        variables=variables,
        labels={program.own_names.get(key, key): mask for key, mask in labels.items()},
        rewards={program.own_names.get(key, key): part for key, part in space.rewards.items()},
        unexplored=marks.get(UNEXPLORED, nowhere),
        out_of_range=marks.get(OUT_OF_RANGE, nowhere),
    )
