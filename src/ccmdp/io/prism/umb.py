"""The archive in which Storm hands a model over: the unified Markov binary format, as Storm writes it."""

from __future__ import annotations

import itertools
import json
import tarfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...model.labels import Coded, coded
from .state_space import UNLABELLED, Rewards, StateSpace

_DEFAULT_BITS = {"bool": 1, "rational": 128}  # a variable of any other type has 64 unless it says otherwise


class _Archive:
    """The arrays of an uncompressed archive, by name."""

    def __init__(self, path: Path) -> None:
        with tarfile.open(path, "r:") as archive:
            self._path, self._members = path, {member.name: member for member in archive}
        self.index = json.loads(self.array("index.json", "u1").tobytes())

    def __contains__(self, name: str) -> bool:
        return name in self._members

    def array(self, name: str, dtype: str) -> np.ndarray:
        member = self._members[name]
        return np.fromfile(
            self._path, dtype, member.size // np.dtype(dtype).itemsize, offset=member.offset_data
        )

    def mask(self, name: str, size: int) -> np.ndarray:
        return np.unpackbits(self.array(name, "u1"), count=size, bitorder="little").astype(bool)

    def pointers(self, name: str, size: int) -> np.ndarray:
        """Row pointers, which are left out where every row has one entry."""
        return self.array(name, "<i8") if name in self else np.arange(size + 1)


def read_umb(path: Path, name: str) -> StateSpace:
    """The state space in an archive that Storm wrote for the user's file `name`."""
    archive = _Archive(path)
    system, annotations = archive.index["transition-system"], archive.index.get("annotations") or {}
    states, choices = system["#states"], system["#choices"]
    labels = {"init": archive.mask("state-is-initial.bin", states)}
    for key, about in (annotations.get("aps") or {}).items():
        labels[about.get("alias", key)] = archive.mask(f"annotations/aps/{key}/states/values.bin", states)
    rewards = {}
    for key, about in (annotations.get("rewards") or {}).items():
        parts = (f"annotations/rewards/{key}/{part}/values.bin" for part in ("states", "choices", "branches"))
        rewards[about.get("alias", key)] = Rewards(
            *(archive.array(part, "<f8") if part in archive else None for part in parts)
        )
    return StateSpace(
        name=name,
        state_ptr=archive.pointers("state-to-choices.bin", states),
        choice_ptr=archive.pointers("choice-to-branches.bin", choices),
        target=archive.array("branch-to-target.bin", "<i8"),
        probability=archive.array("branch-to-probability.bin", "<f8"),
        commands=_commands(archive, choices),
        variables=_variables(archive, states),
        labels=labels,
        rewards=rewards,
        unexplored=np.zeros(states, bool),
        out_of_range=np.zeros(states, bool),
    )


def _commands(archive: _Archive, choices: int) -> Coded:
    """The label of each choice. Only a dtmc can merge several commands into one choice."""
    texts, codes = [""], np.zeros(choices, np.int64)
    if "actions/choices/strings.bin" in archive:
        strings = archive.array("actions/choices/strings.bin", "u1").tobytes()
        edges = archive.array("actions/choices/string-mapping.bin", "<i8").tolist()
        texts = [strings[begin:end].decode(errors="replace") for begin, end in itertools.pairwise(edges)]
        if "actions/choices/values.bin" in archive:
            codes = archive.array("actions/choices/values.bin", "<u4")
    names = coded([text.replace(",", "+") or UNLABELLED for text in texts])
    return names[codes]


def _variables(archive: _Archive, states: int) -> dict[str, np.ndarray]:
    """The whole and Boolean variables, which lie packed bit after bit in one record for each state."""
    classes = (archive.index.get("valuations") or {}).get("states", {}).get("classes", [])
    if len(classes) != 1:
        return {}
    records = archive.array("valuations/states/valuations.bin", "u1").reshape(states, -1)
    variables, position = {}, 0
    for about in classes[0]["variables"]:
        kind = about.get("type", {}).get("type")
        bits = about["padding"] if kind is None else about["type"].get("size", _DEFAULT_BITS.get(kind, 64))
        position += bool(about.get("is-optional"))
        if kind in ("bool", "int", "uint") and bits <= 64 and not about.get("is-optional"):
            variables[about["name"]] = _unpacked(records, position, bits, about)
        position += bits
    return variables


def _unpacked(records: np.ndarray, position: int, bits: int, about: Mapping[str, Any]) -> np.ndarray:
    values = np.zeros(len(records), np.int64)
    for byte in range(position // 8, (position + bits + 7) // 8):
        part, shift = records[:, byte].astype(np.int64), 8 * byte - position
        values |= part << shift if shift >= 0 else part >> -shift
    values <<= 64 - bits
    signed = about["type"]["type"] == "int"
    values = (values.view(np.int64 if signed else np.uint64) >> (64 - bits)).view(np.int64)
    return values != 0 if about["type"]["type"] == "bool" else values + about.get("offset", 0)
