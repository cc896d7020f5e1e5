"""Threads that share one backward pass.

A pass is cut into chunks of states, epoch by epoch. Each thread takes the next chunk's ticket, and waits
until the epoch before it is done. Who computes a chunk changes nothing in it, so results do not depend on
the number of threads, and a thread that starts late holds nobody up.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from .jit import inlined

_OUTCOMES_PER_CHUNK = 40_000  # enough that taking a ticket costs next to nothing
_LEAST_SHARED = 3_000_000  # outcomes in a pass; below this, starting a thread costs more than it saves
_TAKEN, _DONE, _CHUNKS = 0, 8, 16  # the counters' places in the tickets, a cache line apart
_SPINS = 200  # a thread that has waited this long yields its core, which the one that it waits for may need

_limit: ContextVar[int | None] = ContextVar("threads", default=None)
_give_way = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32()
)


@contextmanager
def limited(threads: int) -> Iterator[None]:
    """Use at most this many threads inside the block."""
    token = _limit.set(max(1, threads))
    try:
        yield
    finally:
        _limit.reset(token)


def available() -> int:
    """The threads to use: the cores of this process, capped by `limited` and by NUMBA_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, numba.config.NUMBA_NUM_THREADS, _limit.get() or cores)  # type: ignore[attr-defined]


def together(job: Callable[[int], object], threads: int) -> None:
    """Call `job(k)` for each k below `threads`, each on a thread of its own."""
    errors: list[BaseException] = []

    def guarded(k: int) -> None:
        try:
            job(k)
        except BaseException as error:
            errors.append(error)

    others = [threading.Thread(target=guarded, args=(k,), daemon=True) for k in range(1, threads)]
    for thread in others:
        thread.start()
    try:
        job(0)
    finally:
        for thread in others:
            thread.join()
    if errors:
        raise errors[0]


def run_pass(backward: Callable[[np.ndarray], object], outcomes: int, horizon: int) -> None:
    """Run `backward(tickets)` on as many threads as epochs with this many outcomes can keep busy."""
    chunks = max(1, outcomes // _OUTCOMES_PER_CHUNK) if outcomes * horizon >= _LEAST_SHARED else 1
    tickets = np.zeros(_CHUNKS + 1, np.int64)
    tickets[_CHUNKS] = chunks
    if chunks == 1:
        backward(tickets)
    else:
        together(lambda _: backward(tickets), min(available(), chunks))


def _atomic_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [args[1]]), args[2], "seq_cst")

    return types.int64(array, types.int64, types.int64), generate


def _atomic_load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.load_atomic(builder.gep(data, [args[1]]), "acquire", 8)

    return types.int64(array, types.int64), generate


_fetch_add: Any = intrinsic(_atomic_add)
_fetch: Any = intrinsic(_atomic_load)


@inlined
def claim(tickets: Any, horizon: int, states: int) -> tuple[int, int, int]:
    """The epoch and the range of states to compute next, going backward. The epoch is negative at the end."""
    ticket, chunks = _fetch_add(tickets, _TAKEN, 1), tickets[_CHUNKS]
    step, chunk = ticket // chunks, ticket % chunks
    spins = 0
    while step < horizon and _fetch(tickets, _DONE) < step * chunks:
        spins += 1
        if spins > _SPINS:
            _give_way()
    return horizon - 1 - step, states * chunk // chunks, states * (chunk + 1) // chunks


@inlined
def release(tickets: Any) -> None:
    """Say that the claimed chunk is done."""
    _fetch_add(tickets, _DONE, 1)
