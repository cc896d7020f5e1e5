"""Telling a caller what is being compiled, and how long it had to wait. This file does not load Numba."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

_PURPOSES = {
    "the passes over the model": "graph one_layer forward backward",
    "the reduction of a large model": "contested",
    "the local search": "step step_multipliers",
    "the removal of needless randomization": "purification",
    "the method for many constraints": "softmin",
    "the search for simple policies": "effects enumeration",
    "branch and bound": "depth_first",
    "bound tightening": "chords cutting_planes regrets",
    "the passes with memory": "axis",
    "the simulation": "sampling",
}
"""What users are told of the kernels in each file. A file that is not listed goes by its name."""


class _Watcher(NamedTuple):
    on_compile: Callable[[str], object]
    on_wait: Callable[[float], object]
    began: float


_watchers: list[_Watcher] = []


@contextmanager
def watching_compiler(
    on_compile: Callable[[str], object], on_wait: Callable[[float], object] = lambda seconds: None
) -> Iterator[None]:
    """Report on the compiler inside the block, whichever thread calls it. Inner blocks hear first.

    Args:
        on_compile: Called with a few words on a kernel that is not in the cache, before the wait for it.
        on_wait: Called with the seconds that were just spent on compiling a kernel or on loading it.
    """
    watcher = _Watcher(on_compile, on_wait, time.perf_counter())
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def purpose(file: str) -> str:
    """A few words on the kernels in a file, which is named without its suffix."""
    listed = (words for words, files in _PURPOSES.items() if file in files.split())
    return next(listed, "the " + file.replace("_", " "))


def announce(words: str) -> None:
    """Say that something is being compiled, here or in a process that this one waits for."""
    for watcher in _watchers[::-1]:
        watcher.on_compile(words)


@contextmanager
def waiting() -> Iterator[None]:
    """Report the block as a wait. Numba's lock lets one thread in at a time, so no second counts twice."""
    began = time.perf_counter()
    try:
        yield
    finally:
        for watcher in _watchers[::-1]:
            watcher.on_wait(time.perf_counter() - max(began, watcher.began))
