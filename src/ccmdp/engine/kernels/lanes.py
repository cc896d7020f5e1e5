"""The records of the passes over all layers. A *lane* is one layer's place in each vector."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

REWARD_SCALE, REWARD_OFFSET, FACTOR_SCALE, FACTOR_OFFSET = range(4)
"""The rows of `Lanes.affine[t]`."""

MASS, GAIN = range(2)
"""The rows of `by_epoch[t]`: each lane's whole mass at the epoch, and what the epoch adds to its sum."""

LANE_STARTS = np.dtype([("data", np.int64), ("weight", np.int64), ("logs", np.int64)], align=True)
"""Where one epoch begins in the arrays of those names."""


class Lanes(NamedTuple):
    """The data of all layers, interleaved so that one read of the outcomes serves them all.

    A linear lane has  Q = reward + factor · Σ weight · V'.  It needs only one of the reward and the factor
    from its table, so each is  scale · data + offset  of the same table, and a discount stays a scalar.
    The lanes in log form follow the linear ones, and have  Q = log Σ p exp(log_scale · logs + V').
    """

    data: np.ndarray  # (pairs of every kind of epoch, linear lanes)
    affine: np.ndarray  # (T, 4, linear lanes)
    weight: np.ndarray  # (outcomes, linear lanes): p times the outcome's factor; empty where it is p alone
    logs: np.ndarray  # (log lanes, outcomes)
    log_scale: np.ndarray  # (T, log lanes)
    starts: np.ndarray  # (T,) of LANE_STARTS
    final: np.ndarray  # (S, all lanes): V_T


class Counts(NamedTuple):
    """How far the passes loop, each as a `loop_length`."""

    linear: Any  # the linear lanes, padded to whole quads
    logged: Any  # the lanes in log form
    width: Any  # all lanes, padded
    criteria: Any  # those whose gradient is wanted
