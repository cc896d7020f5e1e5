"""How kernels are compiled."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_LEAN: dict[str, Any] = {"_nrt": False, "fastmath": {"contract"}}

# Numba drops a cached kernel when its own file changes, but not when a file that it calls into does.
# A digest of those files in each kernel's name makes up for that.
_CALLED_INTO = {
    "engine": ("jit", "threads", "quads", "graph", "rule_parts", "chosen"),
    "solvers": ("grid", "grid_parts", "grid_backward", "grid_forward"),
}
_SHARED = [
    Path(__file__).parents[1] / folder / f"{name}.py"
    for folder, names in _CALLED_INTO.items()
    for name in names
]
_DIGEST = zlib.crc32(b"".join(path.read_bytes() for path in _SHARED if path.is_file()))


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use, and keep the result on disk.

    Numba keeps it beside the source, or in the user's cache folder where the install is read-only.
    """
    function.__qualname__ += f"_{_DIGEST:08x}"
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # no folder can be written to
        return numba.njit(**_OPTIONS, **options)(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing. Without reference counts, slices are free and compiling is quicker."""
    return kernel(function, **_LEAN)


def sized(count: int, *, constant: bool) -> Any:
    """Something whose length is `count`, for a kernel to loop up to.

    A tuple's length is part of its type, so with `constant` the loop unrolls, at the price of compiling
    again for each count. That pays only on large models.
    """
    return (0,) * count if constant else np.empty(count, np.bool_)


def part(function: Callable[..., Any]) -> Any:
    """A piece of a lean kernel, which is compiled into each of its callers."""
    options = {"no_cpython_wrapper": True, "forceinline": True, **_LEAN, **_OPTIONS}
    compiled = numba.njit(**options)(function)
    # Numba would compile the piece again for each constant that it is called with.
    plain = compiled.get_call_template
    compiled.get_call_template = lambda kinds, named: plain(tuple(map(numba.types.unliteral, kinds)), named)
    return compiled
