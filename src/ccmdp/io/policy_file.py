"""The policy file: time, state, action, probability."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.build import ANY_TIME, pointers
from ..model.policy import Policy
from ..model.rules import rules_from_weights
from ..model.stage import STAY, Menu
from .files import AnyPath, write_csv
from .table import _cells, _coded


def write_policy(policy: Policy, path: AnyPath) -> None:
    """Write a policy file, whole or not at all."""
    frame = policy.to_frame().astype(object)
    write_csv(path, list(frame), frame.where(frame.notna(), None).itertuples(index=False))


def read_policy(source: Any) -> Policy:
    """Read a policy file, or a frame or a dict of columns in the same layout."""
    cells = _cells(source)
    (states, (state,)), (actions, (action,)) = _coded(cells["state"]), _coded(cells["action"])
    chance = np.array(cells.get("probability", [1] * len(state)), float)
    time = np.array([int(t or ANY_TIME) for t in cells.get("time", [""] * len(state))])
    menus, weights = [], []
    for t in [*range(time.max() + 1), *[ANY_TIME] * int(time.min() < 0)]:
        rows = np.flatnonzero((time == t) | ((time < 0) & ~np.isin(state, state[time == t])))
        idle = np.setdiff1d(np.arange(len(states)), state[rows])
        owner, act = np.append(state[rows], idle), np.append(action[rows], [STAY] * len(idle))
        order = np.lexsort((act, owner))
        menus.append(Menu(pointers(np.bincount(owner)), act[order].astype(np.int32)))
        weights.append(np.append(chance[rows], np.ones(len(idle)))[order])
    horizon = None if time.min() < 0 else len(menus)
    return Policy(horizon, states, actions, tuple(menus), rules_from_weights(menus, weights))
