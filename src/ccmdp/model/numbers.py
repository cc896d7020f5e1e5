"""Checks on the numbers that users give as options."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import ModelError


def number(value: Any, what: str) -> float:
    """A finite number, or an error that says `what` it was for."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    try:
        if isinstance(value, Real | np.bool_) and math.isfinite(value):
            return float(value)
    except OverflowError:
        value = math.inf
    raise ModelError(f"{what} must be a finite number; it is {value!r}.")


def check_count(value: Any, what: str, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ModelError(f"{what} must be a whole number, {least} or more; it is {value!r}.")
