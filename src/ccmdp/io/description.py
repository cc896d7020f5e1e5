"""A problem as its keys describe it, whether they come from a problem file, from flags or from both."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..model.errors import Defects, ModelError
from ..model.formulas.scope import matching
from ..model.formulas.syntax import names_in, parse
from ..model.problem import Problem
from .formats import FORMATS, Format, format_of

SENSES = ("minimize", "maximize")

PATH_KEYS = ("transitions", "states", "data")
"""The keys that name files."""

READING_KEYS = {key for known in FORMATS for key in known.keys} - {"parameters"}
"""The keys that say how to read a model, and that only some formats take."""

# The reading keys that a flag may give beside a problem file.
_ADJUSTABLE = ("normalize", "constants", "max_states", "data")


@dataclass(frozen=True)
class Description:
    """The keys of a problem file with their paths resolved, and values that are set on top of them."""

    keys: Mapping[str, Any]
    name: str = ""  # of the problem file, or empty for a model alone
    settings: Mapping[str, Any] = field(default_factory=dict)  # parameters, limits by name, or the horizon

    @property
    def format(self) -> Format:
        """The format of the model's file."""
        return format_of(self.keys["transitions"])

    @property
    def files(self) -> list[Path]:
        """The files that hold the model."""
        named = [self.keys[key] for key in PATH_KEYS if key in self.keys]
        return [path for item in named for path in (item if isinstance(item, list) else [item])]

    @property
    def lacking(self) -> list[str]:
        """Which of "horizon", "start" and "objective" the problem still needs."""
        given = {
            "horizon": "horizon" in self.keys or "horizon" in self.settings,
            "start": "start" in self.keys or not self.format.needs_start,
            "objective": any(sense in self.keys for sense in SENSES),
        }
        return [key for key, there in given.items() if not there]

    def with_flags(self, flags: Mapping[str, Any]) -> Description:
        """With the keys that flags give. Their `subject_to` lists pairs of a name or None, and a formula."""
        keys = {k: v for k, v in self.keys.items() if not (k in SENSES and flags.keys() & SENSES)}
        for key, value in flags.items():
            flag = "--constant" if key == "constants" else f"--{key}".replace("_", "-")
            if key in READING_KEYS and key not in self.format.keys:
                mend = " For a parameter, use --set." * (key == "constants")
                raise ModelError(f"{flag} does not go with {self.format.what}.{mend}")
            if key in READING_KEYS and self.name and key not in _ADJUSTABLE:
                raise ModelError(
                    f"{flag} does not go with a problem file. Write it there, as the key `{key}`."
                )
            if key == "subject_to":
                value = _with_constraints(keys.get(key), value)
            elif key == "constants":
                value = keys.get(key, {}) | value
            elif key == "data":
                value = [*keys.get(key, ()), *value]
            keys[key] = value
        return replace(self, keys=keys)

    def load(self) -> Problem:
        """Read the model, and set the problem on it. The defects of both are raised together."""
        keys, settings = dict(self.keys), self.settings
        parameters = {name: settings.get(name, value) for name, value in keys.get("parameters", {}).items()}
        if "horizon" in settings and "horizon" not in parameters:
            keys["horizon"] = settings["horizon"]
        if "constants" in keys:
            keys["constants"] = {name: settings.get(name, v) for name, v in keys["constants"].items()}
        goal = {sense: keys[sense] for sense in SENSES if sense in keys}
        constraints = _with_constraints(keys.get("subject_to"), ())
        formulas = [str(text) for text in (*goal.values(), *constraints.values())]
        defects = Defects()
        with defects.collecting():
            mdp = self.format.read(keys["transitions"], **keys | {"parameters": {**parameters, **settings}})
        if defects.found:  # the formulas cannot meet the model, but their syntax can still be checked
            for formula in formulas:
                with defects.collecting(self.name):
                    parse(formula)
            defects.check()
        # Flags have no [parameters] section, so a setting also declares a name that a formula uses.
        used = {name for formula in formulas for name in names_in(formula)} - set(mdp.columns)
        parameters |= {name: value for name, value in settings.items() if name in used}
        options = {key: keys[key] for key in ("deterministic", "stationary", "wording") if key in keys}
        with defects.collecting(self.name):
            problem = Problem(mdp, **goal, subject_to=constraints, parameters=parameters, **options)
        defects.check()
        self._warn_of_unused_tables(problem, formulas)
        settled = {"horizon": mdp.horizon, **problem.parameters, **mdp.indexed.values}
        if all(name in settled and settled[name] == value for name, value in settings.items()) and not (
            settings.keys() & constraints.keys()
        ):
            return problem
        return problem.with_values(settings)

    def _warn_of_unused_tables(self, problem: Problem, formulas: list[str]) -> None:
        model = problem.indexed.mdp
        if not problem.indexed.tables:
            return  # a model that is only being checked
        formulas = [*formulas, str(self.keys.get("start")), *(model.recipe.formulas if model.recipe else ())]
        names = {
            name
            for text in formulas
            for of_state in (False, True)
            for name in names_in(text, attributes=of_state)
        }
        named, columns = {path.name for path in self.keys.get("data", ())}, dict[str, list[str]]()
        for table in model.data:
            file = table.source.partition(", sheet ")[0]
            # Of the model's own sheets, only a square one is worth a warning: it may be meant as an action.
            if file in named or "next_state" in table.sizes:
                columns.setdefault(file if file in named else table.source, []).extend(table.columns)
        if "states" in self.keys and model.attributes:
            columns.setdefault(self.keys["states"].name, []).extend(model.attributes)
        for source, own in columns.items():
            if not any(matching(name, own) for name in names):
                warnings.warn(f"no formula uses {source}, which holds {', '.join(own)}.", stacklevel=1)


def _with_constraints(written: Any, more: Iterable[tuple[str | None, str]]) -> dict[str, Any]:
    """Constraints by name. One with no name takes the first free one of limit_1, limit_2, ..."""
    if not isinstance(written, Mapping):
        unnamed = [written] if isinstance(written, str) else written or ()
        written, more = {}, [*((None, text) for text in unnamed), *more]
    constraints = dict(written)
    for name, text in more:
        free = (f"limit_{k}" for k in range(1, len(constraints) + 2) if f"limit_{k}" not in constraints)
        constraints[name or next(free)] = text
    return constraints
