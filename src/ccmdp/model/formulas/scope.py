"""What a formula or a user's function can see: the data of one epoch, at one level."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ModelError, listed, nearest, suggestion
from ..indexed_mdp import IndexedMDP
from ..labels import Coded, Values
from ..stage import STAY, Level

BUILT_IN = ("state", "action", "next_state", "t")


class NeedsLevel(BaseException):
    """The data lives at a finer level. A BaseException, so that a user's function cannot swallow it."""

    def __init__(self, level: Level) -> None:
        self.level = level


@dataclass(frozen=True, eq=False)
class Named:
    """Labels as a formula sees them, with what to call them in a message."""

    what: str
    coded: Coded


def matching(name: str, known: Iterable[str]) -> str | None:
    """The known name that is `name`, or the only one that is but for case and spacing."""
    known = list(known)
    if name in known:
        return name
    alike = [other for other in known if _folded(other) == _folded(name)]
    return alike[0] if len(alike) == 1 else None


def column_called(name: str, mdp: IndexedMDP) -> str | None:
    """The column of the transitions, or of a joined table, that a name in a formula means."""
    return name if name in mdp.joined else matching(name, mdp.columns) or matching(name, mdp.joined)


def with_gaps(values: Values, what: str) -> tuple[Any, np.ndarray]:
    """Values as a formula sees them, and where they are empty or infinite. There they are undefined."""
    if isinstance(values, Coded):
        return Named(f"value in {what} that is", values), values.codes < 0
    gaps = ~np.isfinite(values)
    return np.where(gaps, np.nan, values), gaps


def _folded(name: str) -> str:
    """Python's parser hands names over in NFKC, which changes the micro sign, for one."""
    return re.sub(r"\W+", "_", unicodedata.normalize("NFKC", name)).strip("_").lower()


class Scope:
    """Looks names up, and notes whether the epoch was among them."""

    def __init__(self, mdp: IndexedMDP, parameters: Mapping[str, Any], t: int, level: Level) -> None:
        self.mdp, self.parameters, self.t, self.level = mdp, parameters, t, level
        self.stage = mdp.stage(min(t, mdp.horizon - 1))
        self.size = self.stage.size(level)
        self.timed = False
        self._doubts: list[tuple[np.ndarray, str, Any]] = []

    def lookup(self, name: str) -> Any:
        """A number, a text, an array of numbers or `Named` labels."""
        if name == "t":
            self.timed = True
            return np.float64(self.t)
        if name in ("state", "next_state"):
            states = Coded(self.mdp.states, np.arange(len(self.mdp.states)))
            return Named("state", self._of_states(states, name))
        if name == "action":
            return Named("action", self._spread(Coded(self.mdp.actions, self.stage.action), Level.PAIR))
        if name in self.parameters:
            value = self.parameters[name]
            return value if isinstance(value, str) else np.float64(value)
        found = column_called(name, self.mdp)
        if found is None and name in ("true", "false") and not self._is_label(name):
            return np.float64(name == "true")
        if found is None:
            raise ModelError(self._unknown(name))
        if found in self.mdp.joined:
            return self._joined(found)
        column = self.stage.columns[found]
        return self._filled(self._spread(column.values, column.level), f"the column {found!r}")

    def attribute(self, owner: str, name: str) -> Any:
        """An attribute of `state` or `next_state`."""
        found = matching(name, self.mdp.attributes)
        if found is None:
            mend = (
                suggestion(name, list(self.mdp.attributes)) if self.mdp.attributes else "Give a states table."
            )
            raise ModelError(f"the states have no attribute {name!r}. {mend}")
        return self._filled(self._of_states(self.mdp.attributes[found], owner), f"the attribute {found!r}")

    def array(self, values: np.ndarray) -> np.ndarray:
        """The entries of an (S,), (S, A) or (S, A, S) array."""
        states, actions = len(self.mdp.states), len(self.mdp.actions)
        shapes = [(), (states,), (states, actions), (states, actions, states)]
        if values.shape not in shapes:
            raise ModelError(
                f"the array has the shape {values.shape}. This model takes {shapes[1]}, {shapes[2]} or "
                f"{shapes[3]}: states, then actions, then next states. "
                "For other layouts, use `columns=` of from_arrays."
            )
        if values.ndim < 2:
            return self._spread(values, Level.STATE) if values.ndim else values
        self._require(Level(values.ndim - 1))
        if values.ndim == 2 and values.size == len(self.stage.action) and self.stage.action.min() >= 0:
            return self._spread(values.ravel(), Level.PAIR)
        index = [self._spread(part, Level.PAIR) for part in (self.stage.pair_state(), self.stage.action)]
        return values[(*index, self.stage.next_state)[: values.ndim]]

    def real(self) -> np.ndarray:
        """Which entries stand for the user's own rows, and not for the self-loop of a state with none."""
        if self.level == Level.STATE:
            return ~self.stage.idle()
        return self.stage.spread(self.stage.action != STAY, Level.PAIR, self.level)

    def refuse(self, bad: np.ndarray, fault: str, shown: Any = None, *, everywhere: bool = False) -> None:
        """Raise for the entries in a mask. `fault` may hold {} for the entry of `shown`."""
        if not bad.any():
            return
        at = np.flatnonzero(bad if everywhere and self.level == Level.STATE else bad & self.real())
        messages = (
            f"{self.mdp.place(self.t, self.level, int(k), timed=self.timed)}: "
            + (fault if shown is None else fault.replace("{}", str(shown[k]), 1))
            for k in at
        )
        if len(at):
            raise ModelError(*listed(messages, len(at)))

    def doubt(self, bad: np.ndarray, fault: str, shown: Any = None) -> None:
        """Note why some entries are NaN. That is a fault only if it reaches the result."""
        if bad.any():
            self._doubts.append((bad, fault, shown))

    def refuse_doubts(self, result: np.ndarray, *, everywhere: bool = False) -> None:
        """Raise for the doubtful entries that left the result undefined."""
        for bad, fault, shown in self._doubts:
            if not bad.ndim and (np.isnan(result) & (everywhere | self.real())).any():
                raise ModelError(f"time {self.t}: {fault}")  # the same for every state
            self.refuse(bad & np.isnan(result), fault, shown, everywhere=everywhere)

    def _require(self, level: Level) -> None:
        if level > self.level:
            raise NeedsLevel(level)

    def _spread(self, values: Any, level: Level) -> Any:
        self._require(level)
        return self.stage.spread(values, level, self.level)

    def _of_states(self, values: Any, owner: str) -> Any:
        if owner == "state":
            return self._spread(values, Level.STATE)
        self._require(Level.OUTCOME)
        return values[self.stage.next_state]

    def _joined(self, name: str) -> Any:
        table = self.mdp.joined[name]
        self._require(table.level)
        self.timed |= table.times is not None
        positions = {key: self.lookup(key).coded.codes for key in table.sizes}
        values, fault = table.at(name, self.t, positions), table.gap(name)
        if not positions:
            values = values[np.zeros(self.size, np.intp)]
        if self.t == self.mdp.horizon and table.times is not None:
            fault += f" The state is looked at after the last decision too, at time {self.t}."
        seen, gaps = with_gaps(values, f"the column {name!r}")
        self.doubt(gaps if positions else gaps[0], fault)
        return seen

    def _filled(self, values: Values, what: str) -> Any:
        fault = f"{what} is empty or NaN here, and it is in use. Fill it in."
        empty = values.codes < 0 if isinstance(values, Coded) else np.isnan(values)
        self.refuse(empty, fault)
        self.doubt(empty, fault)  # in a terminal state, which only some terms look at
        if isinstance(values, Coded):
            return Named(f"value in {what} that is", values)
        self.refuse(
            np.isinf(values), f"{what} is {{}}, and it must be finite. {infinity_mend(self.mdp)}", values
        )
        return values

    def _unknown(self, name: str) -> str:
        start = f"there is no column or parameter {name!r}."
        if matching(name, self.mdp.attributes):
            return f"{start} For the attribute, write state.{name}."
        if self._is_label(name):
            return f'{start} For the label, put it in quotes: "{name}".'
        columns = [*self.stage.columns, *self.mdp.joined]
        if nearest(name, ["time"]) and not nearest(name, columns):
            return f"{start} The epoch is called t."
        return f"{start} {suggestion(name, [*columns, *self.parameters, *BUILT_IN])}"

    def _is_label(self, name: str) -> bool:
        texts = (*(column.values for column in self.stage.columns.values()), *self.mdp.attributes.values())
        known = (self.mdp.states, self.mdp.actions, *(v.labels for v in texts if isinstance(v, Coded)))
        return any(not labels.whole and labels.find(name) is not None for labels in known)


def infinity_mend(mdp: IndexedMDP) -> str:
    """What to do in place of an infinite cost or reward."""
    return "To forbid an action, " + ("leave its rows out." if mdp.source else "use `available=`.")


class _States(np.ndarray):
    """State labels that also offer the states' attributes, as in `o.state.age`."""

    _origin: tuple[Scope, str]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "_origin" not in self.__dict__:
            raise AttributeError(name)
        scope, owner = self._origin
        return _plain(scope.attribute(owner, name))


def _plain(value: Any) -> Any:
    if isinstance(value, Named):
        labels = value.coded.decoded()
        return np.where(value.coded.codes < 0, np.array(None), labels) if labels.dtype == object else labels
    return value.copy() if isinstance(value, np.ndarray) else value  # the function may write to it


class Outcomes:
    """The argument of a user's function: `state`, `action`, `next_state` and columns as arrays, and `t`."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope

    def __len__(self) -> int:
        return self._scope.size

    def __getitem__(self, name: str) -> Any:
        value = _plain(self._scope.lookup(name))
        if name in ("state", "next_state"):
            value = value.view(_States)
            value._origin = (self._scope, name)
        return int(value) if name == "t" else value

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]
