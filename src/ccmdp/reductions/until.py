"""An `until` as a plain event, where the model allows it. The bounds on Markov policies know only those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..engine.graph import kinds_of_epoch
from ..engine.layers import first_entries
from ..model.stage import Level
from ..model.tabulate import Race, Tabulated
from ..model.terms import Always, Ever


def as_event(race: Race) -> Tabulated:
    """An `ever` or an `always` with the same probability under every policy, or else the first entries.

    If a path that has failed stays failed, only the goal matters. If a goal stays a goal, the term is the
    probability of never failing and of being at a goal in the end.
    """
    settling = first_entries(race)
    if race.level != Level.STATE:
        return settling
    won, lost = (Always(0), Ever(0)) if race.lost else (Ever(0), Always(0))
    if _is_closed(race, lambda t: _holds(race.safe, t) & ~_holds(race.goal, t)):
        return replace(race.goal, term=won)
    if not _is_closed(race, lambda t: _holds(race.goal, t)):
        return settling
    epochs = np.unique(settling.table_of, return_index=True)[1]
    fails = tuple(np.where(_holds(race.safe, t) & ~_holds(race.goal, t), -np.inf, 0.0) for t in epochs)
    final = np.where(_holds(race.goal, race.mdp.horizon), 0.0, -np.inf)
    return replace(race.goal, term=lost, tables=fails, table_of=settling.table_of, final=final)


def _holds(event: Tabulated, t: int) -> np.ndarray:
    """The states that bring an event about at a time."""
    logs = event.tables[event.table_of[t]] if t < event.mdp.horizon else event.final
    assert logs is not None
    return logs < 0


def _is_closed(race: Race, states: Callable[[int], np.ndarray]) -> bool:
    """Whether no outcome leads out of some states, which may change with time."""
    keys = [table.table_of for table in (race.goal, race.safe)]
    for t in kinds_of_epoch(race.mdp, *keys, *(np.append(key[1:], -1) for key in keys))[0].tolist():
        stage = race.mdp.stage(t)
        if (stage.successors(stage.spread(states(t), Level.STATE, Level.PAIR)) & ~states(t + 1)).any():
            return False
    return True
