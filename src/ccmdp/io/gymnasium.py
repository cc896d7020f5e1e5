"""A model from a Gymnasium environment that publishes its transition table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model.build import Rows, build_mdp
from ..model.errors import ModelError
from ..model.indexed_mdp import start_distribution
from ..model.labels import Labels, coded, native
from ..model.mdp import MDP


def from_gymnasium(env: Any, *, horizon: int, start: Any = None) -> MDP:
    """The model in `env.unwrapped.P`, with the columns `reward` and `terminated`.

    A step that terminates the episode enters a terminal state. If the episode can also carry on from that
    observation, the terminal one is a copy, labelled like "7 (ended)". `start` replaces the environment's
    own start distribution. A time limit on the environment is not read: `horizon` takes its place.
    """
    table, core = _table(env), getattr(env, "unwrapped", env)
    try:
        entries = [
            (native(x), native(a), float(chance), native(y), float(reward), bool(done))
            for x, menu in _items(table)
            for a, outcomes in _items(menu)
            for chance, y, reward, done in outcomes
        ]
        state, action, chance, following, reward, done = zip(*entries, strict=True)
        places, actions = coded([*state, *following]), coded(action)
    except (TypeError, ValueError):
        raise ModelError(
            f"{type(core).__name__}.P must hold, for each state and action, a list of "
            "(probability, next state, reward, terminated)."
        ) from None
    labels, (source, target) = places.labels, np.split(places.codes, 2)
    if start is None:
        start = getattr(core, "initial_state_distrib", getattr(core, "isd", None))
    if start is None:
        raise ModelError(f"{type(core).__name__} has no `initial_state_distrib`. Give `start=`.")
    chances, probability, ends = start_distribution(start, labels), np.array(chance), np.array(done)
    live = _live(chances > 0, source[~ends & (probability > 0)], target[~ends & (probability > 0)])
    entered = np.bincount(target[ends], minlength=len(labels)) > 0
    copied = np.flatnonzero(entered & live)
    states = Labels([*labels, *(f"{labels[x]} (ended)" for x in copied)]) if len(copied) else labels
    target = np.where(ends & live[target], len(labels) + np.searchsorted(copied, target), target)
    terminal = np.append(entered & ~live, np.ones(len(copied), bool))
    keep = ~terminal[source]
    columns = {"reward": np.array(reward)[keep], "terminated": ends[keep].astype(np.float64)}
    rows = Rows(
        states, actions.labels, source[keep], actions.codes[keep], target[keep], probability[keep], columns
    )
    return build_mdp(rows, horizon=horizon, start=np.pad(chances, (0, len(copied))), terminal=terminal)


def _table(env: Any) -> Any:
    """The transition table, if it is the whole truth about the environment."""
    if isinstance(env, str):
        raise ModelError(f"from_gymnasium takes an environment, such as gymnasium.make({env!r}).")
    core = getattr(env, "unwrapped", env)
    name = type(core).__name__
    if not isinstance(getattr(core, "P", None), Mapping | list | tuple):
        raise ModelError(
            f"{name} has no transition table (`env.unwrapped.P`), as FrozenLake, CliffWalking and Taxi do. "
            "Write its dynamics for from_function."
        )
    if getattr(core, "fickle_passenger", False):
        raise ModelError(f"the table of {name} leaves out the fickle passenger. Turn that option off.")
    while env is not core and hasattr(env, "env"):
        kinds = {kind.__name__ for kind in type(env).__mro__}
        if kinds & {"RewardWrapper", "ActionWrapper", "ObservationWrapper", "NormalizeReward"}:
            raise ModelError(
                f"the wrapper {type(env).__name__} changes what the table of {name} describes. "
                "Pass `env.unwrapped` for the model without it."
            )
        env = env.env
    return core.P


def _items(entries: Any) -> Any:
    return entries.items() if isinstance(entries, Mapping) else enumerate(entries)


def _live(start: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The states in which an episode can be under way, given the steps that do not end it."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    steps = csr_array(
        (np.ones(len(source)), (source.astype(np.int32), target.astype(np.int32))), shape=(len(start),) * 2
    )
    return np.isfinite(dijkstra(steps, indices=np.flatnonzero(start), min_only=True))
