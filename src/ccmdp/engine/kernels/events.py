"""Telling a caller when kernels are compiled, and how long it had to wait for them."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event


@contextmanager
def watching_compiler(
    on_compile: Callable[[], object], on_wait: Callable[[float], object] = lambda seconds: None
) -> Iterator[None]:
    """Report on the compiler inside the block.

    Args:
        on_compile: Called when a kernel that is not in the cache begins to compile.
        on_wait: Called with the seconds that were just spent on compiling kernels or on loading them.
    """
    # Numba holds its compiler's lock both to compile and to load.
    with (
        event.install_listener("numba:compile", _Spans(on_compile, lambda seconds: None)),
        event.install_listener("numba:compiler_lock", _Spans(lambda: None, on_wait)),
    ):
        yield


class _Spans(event.Listener):
    """Joins events that nest, or overlap on several threads, so that no second counts twice."""

    def __init__(self, on_open: Callable[[], object], on_close: Callable[[float], object]) -> None:
        self._on_open, self._on_close = on_open, on_close
        self._lock, self._depth, self._began = threading.RLock(), 0, 0.0

    def on_start(self, _: event.Event) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1:
                self._began = time.perf_counter()
                self._on_open()

    def on_end(self, _: event.Event) -> None:
        with self._lock:
            self._depth, was_last = max(self._depth - 1, 0), self._depth == 1
            if was_last:
                self._on_close(time.perf_counter() - self._began)
