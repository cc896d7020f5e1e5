"""A model from a Gymnasium environment that publishes its transition table."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model.build import Rows, build_mdp
from ..model.errors import ModelError
from ..model.labels import Labels, coded, native
from ..model.mdp import MDP
from ..model.start import start_distribution

_HARMLESS = frozenset(
    {"TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"}
    | {"RecordVideo", "RenderCollection", "HumanRendering", "AddWhiteNoise", "ObstructView"}
)
"""Gymnasium's wrappers that only check, record, render or cut an episode short. Any other may change it."""


def from_gymnasium(env: Any, *, horizon: int, start: Any = None) -> MDP:
    """The model in an environment's table `P`, with the columns `reward` and `terminated`.

    A step that terminates the episode enters a terminal state. If the episode can also carry on from that
    observation, the terminal one is a copy, labelled like "7 (ended)".

    Args:
        env: An environment, or its bare table: `P[state][action]` lists the outcomes as
            (probability, next state, reward, terminated). A wrapper must be one of Gymnasium's that only
            check, record or render, or carry a `P` of its own.
        horizon: The number of decisions. It takes the place of the environment's time limit.
        start: A state, or the probability of each, in place of the environment's `initial_state_distrib`.

    Example:
        >>> import ccmdp
        >>> P = {0: {0: [(0.5, 0, 0.0, False), (0.5, 1, 1.0, True)]}}
        >>> ccmdp.from_gymnasium(P, horizon=3, start=0).terminal
        (1,)
    """
    bare = isinstance(env, Mapping | list | tuple)
    owner = None if bare else _table_owner(env)
    table, name = (env, "the table P") if owner is None else (owner.P, f"{type(owner).__name__}.P")
    try:
        entries = [
            (native(x), native(a), float(probability), native(y), float(reward), bool(done))
            for x, menu in _items(table)
            for a, outcomes in _items(menu)
            for probability, y, reward, done in outcomes
        ]
        state, action, weight, following, reward, done = zip(*entries, strict=True)
        places, actions = coded([*state, *following]), coded(action)
    except (TypeError, ValueError):
        raise ModelError(
            f"{name} must hold, for each state and action, a list of "
            "(probability, next state, reward, terminated)."
        ) from None
    labels, (source, target) = places.labels, np.split(places.codes, 2)
    if start is None:
        start = _start(owner)
    if start is None:
        raise ModelError(f"{name} comes with no `initial_state_distrib`. Give `start=`.")
    initial, probability, ends = start_distribution(start, labels), np.array(weight), np.array(done)
    live = _live(initial > 0, source[~ends & (probability > 0)], target[~ends & (probability > 0)])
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
    return build_mdp(rows, horizon=horizon, start=np.pad(initial, (0, len(copied))), terminal=terminal)


def _own(layer: Any, name: str) -> Any:
    """An attribute that a wrapper has itself. Old wrappers answer for the environment inside them too."""
    return None if inspect.getattr_static(layer, name, None) is None else getattr(layer, name)


def _inner(layer: Any) -> Any:
    """The environment inside a wrapper, or None."""
    return None if getattr(layer, "unwrapped", layer) is layer else getattr(layer, "env", None)


def _is_gymnasiums(item: Any) -> bool:
    """Whether a class or a function comes with Gymnasium, or with Gym before it."""
    return str(getattr(item, "__module__", "")).partition(".")[0] in ("gymnasium", "gym")


def _is_harmless(layer: Any) -> bool:
    return _is_gymnasiums(type(layer)) and type(layer).__name__ in _HARMLESS


def _table_owner(env: Any) -> Any:
    """The outermost layer that has a table, if the table is the whole truth about the environment."""
    if isinstance(env, str):
        raise ModelError(f"from_gymnasium takes an environment, such as gymnasium.make({env!r}).")
    wrappers = []
    while _own(env, "P") is None and _inner(env) is not None:
        wrappers.append(env)
        env = _inner(env)
    name = type(env).__name__
    if not isinstance(getattr(env, "P", None), Mapping | list | tuple):
        raise ModelError(
            f"{name} has no transition table (`env.unwrapped.P`), as FrozenLake, CliffWalking and Taxi do. "
            "Write its dynamics for from_function."
        )
    if getattr(env, "fickle_passenger", False):
        raise ModelError(f"the table of {name} leaves out the fickle passenger. Turn that option off.")
    for wrapper in wrappers:
        if not _is_harmless(wrapper):
            raise ModelError(
                f"the wrapper {type(wrapper).__name__} may change what the table of {name} describes. "
                "Pass `env.unwrapped` for the model without it, or give the wrapper a table `P` of its own."
            )
    inherited = any(base.__module__.startswith("gymnasium.envs.") for base in type(env).__mro__)
    if inherited and not (_is_gymnasiums(env.step) and _is_gymnasiums(env.reset)):
        warnings.warn(
            f"{name} has a `step` or `reset` of its own, and only its table P and `initial_state_distrib` "
            "are read. If they describe it fully, pass them as the environment and `start`.",
            stacklevel=3,
        )
    return env


def _start(layer: Any) -> Any:
    """The start distribution, taken from inside a wrapper only if the wrapper leaves `reset` alone."""
    while layer is not None:
        for name in ("initial_state_distrib", "isd"):
            if _own(layer, name) is not None:
                return getattr(layer, name)
        plain = getattr(getattr(layer, "reset", None), "__qualname__", "") == "Wrapper.reset"
        layer = _inner(layer) if plain or _is_harmless(layer) else None
    return None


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
