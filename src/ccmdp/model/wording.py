"""What a problem calls its objective, its units and its epochs. It changes the report, and no answer."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any

from .errors import Defects, ModelError, suggestion
from .frozen import FrozenMap

_KEYS: dict[str, tuple[type, str]] = {
    "title": (str, "a text"),
    "objective": (str, 'a text, such as "lifetime cost"'),
    "unit": (str, 'a text, such as "£" or "QALYs"'),
    "epoch": (str, 'a text, such as "year"'),
    "first_epoch": (Integral, "a whole number, such as 2027"),
    "units": (Mapping, 'the unit of each constraint by name, such as { budget = "£" }'),
}


def checked_wording(given: Any, constraints: Collection[str]) -> FrozenMap[str, Any]:
    """A problem's wording, or an error that lists its defects."""
    if not isinstance(given, Mapping):
        raise ModelError(f"`wording` maps keys to values, as in {{'unit': '£'}}; it is {given!r}.")
    defects, wording = Defects(), dict(given)
    for key, value in wording.items():
        if key not in _KEYS:
            defects.add(f"`wording` has no key {key!r}. {suggestion(key, list(_KEYS))}")
        elif not isinstance(value, _KEYS[key][0]) or isinstance(value, bool):
            defects.add(f"`wording`: `{key}` must be {_KEYS[key][1]}; it is {value!r}.")
    defects.check()
    for name, unit in wording.get("units", {}).items():
        if name not in constraints:
            defects.add(f"`wording`: there is no constraint {name!r}. {suggestion(name, list(constraints))}")
        elif not isinstance(unit, str):
            defects.add(f"`wording`: the unit of {name!r} must be a text; it is {unit!r}.")
    defects.check()
    return FrozenMap({key: FrozenMap(value) if key == "units" else value for key, value in wording.items()})
