"""The options that commands share: PROBLEM with the flags that shape it, and the solver's flags."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..model.errors import ModelError

if TYPE_CHECKING:
    from ..model.mdp import MDP
    from ..model.problem import Problem

Command = Callable[..., Any]

FILE = click.Path(path_type=Path, readable=False)
"""A path that click leaves unchecked, so that the reader or writer gives its own, fuller message."""

_NAMED = re.compile(r"\s*([\w .-]+?)\s*:(.*)", re.DOTALL)
_NAME = re.compile(r"""'[^']*'|"[^"]*"|\.\w+|\w+\s*\(|(\w+)""")  # but no label, attribute or function
_TABLE_FLAGS = ("states", "terminal", "select", "sheet", "decimal", "encoding")


def _together(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda inner, outer: outer(inner), reversed(decorators), command)


solver_options = _together(
    click.option(
        "--method",
        type=click.Choice(["auto", "local", "restarts", "scip"]),
        default="auto",
        show_default=True,
        help="auto proves a bound; local only searches; restarts and scip are the paper's methods.",
    ),
    click.option("--gap", metavar="G", default=1e-4, show_default=True, help="The relative gap to prove."),
    click.option(
        "--time-limit", metavar="S", type=float, help="Work until the gap closes or S seconds pass."
    ),
    click.option("--seed", metavar="N", default=0, show_default=True, help="The seed of the random starts."),
)
"""Adds the arguments `method`, `gap`, `time_limit` and `seed`, named as in `solve`."""

_problem_flags = _together(
    click.argument("path", metavar="PROBLEM", type=FILE),
    click.option("--horizon", metavar="T", type=int, help="The number of epochs."),
    click.option(
        "--start",
        metavar="STATE",
        multiple=True,
        help="The first state. Repeat it as STATE=CHANCE for a distribution.",
    ),
    click.option("--minimize", metavar="FORMULA", help='The objective, such as "sum(cost)".'),
    click.option("--maximize", metavar="FORMULA", help='The objective, such as "sum(reward)".'),
    click.option(
        "--subject-to",
        metavar="[NAME:]LIMIT",
        multiple=True,
        help='Add a limit, such as "ever(state == 2) <= 0.4". Repeatable.',
    ),
    click.option(
        "--set",
        "settings",
        metavar="NAME=VALUE",
        multiple=True,
        help="Set a parameter, a named limit or the horizon. Repeatable.",
    ),
    click.option("--memory", is_flag=True, help="Let the policy remember what has happened so far."),
    click.option("--states", metavar="TABLE", type=FILE, help="A table of the states' attributes."),
    click.option("--terminal", metavar="STATE", multiple=True, help="A state with no rows. Repeatable."),
    click.option("--normalize", is_flag=True, help="Rescale probabilities that do not sum to 1."),
    click.option(
        "--select", metavar="COLUMN=VALUE", multiple=True, help="Keep only these rows of the table."
    ),
    click.option("--sheet", metavar="NAME", help="The workbook's sheet that holds the table."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The table's decimal mark, if in doubt."),
    click.option("--encoding", metavar="NAME", help="The table's code page, such as cp1251."),
    click.option("--constant", "constants", metavar="NAME=VALUE", multiple=True, help="A PRISM constant."),
)


def problem_options(command: Command) -> Command:
    """Add PROBLEM and its flags to a command, which gets them as its first argument: a `ProblemSource`."""

    @functools.wraps(command)
    def gathered(**options: Any) -> Any:
        source = ProblemSource(**{field.name: options.pop(field.name) for field in fields(ProblemSource)})
        return command(source, **options)

    return _problem_flags(gathered)


def assignment(text: str, flag: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise ModelError(f"{flag} takes NAME=VALUE; it got {text!r}.")
    return name, value


def scalar(text: str) -> int | float | str:
    """A flag's value: a number where it spells one, and otherwise a label. Quotes force a label."""
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    try:
        return int(text) if re.fullmatch(r"-?\d{1,18}", text) else float(text)
    except ValueError:
        return text


@dataclass(frozen=True)
class ProblemSource:
    """A problem file or a table, with the flags that complete or change it."""

    path: Path
    horizon: int | None
    start: tuple[str, ...]
    minimize: str | None
    maximize: str | None
    subject_to: tuple[str, ...]
    settings: tuple[str, ...]
    states: Path | None
    terminal: tuple[str, ...]
    normalize: bool
    memory: bool
    select: tuple[str, ...]
    sheet: str | None
    decimal: str | None
    encoding: str | None
    constants: tuple[str, ...]

    @property
    def is_problem_file(self) -> bool:
        """Whether PROBLEM holds a whole problem, and not a model alone."""
        return self.path.suffix.lower() == ".toml"

    @property
    def is_prism(self) -> bool:
        """Whether PROBLEM is a PRISM model."""
        from ..io.problem_file import PRISM_SUFFIXES

        return self.path.suffix.lower() in PRISM_SUFFIXES

    def load(self, varied: Mapping[str, Any] | None = None) -> Problem:
        """The problem, with memory if that was asked for. `varied` holds more values, as --set does."""
        from ..reductions.memory.problem import with_memory

        problem = self.load_markov(varied)
        return with_memory(problem) if self.memory else problem

    def load_markov(self, varied: Mapping[str, Any] | None = None) -> Problem:
        """The problem as it is written, whatever --memory says."""
        from ..model.problem import Problem

        values = _assigned(self.settings, "--set", scalar) | dict(varied or {})
        goal: dict[str, Any] = {"minimize": self.minimize, "maximize": self.maximize}
        goal = {sense: text for sense, text in goal.items() if text is not None}
        if self.is_problem_file:
            written = self._read_file()
            mdp = self._moved(written.mdp)
            if mdp is written.mdp and not goal and not self.subject_to:
                return written.with_values(values) if values else written
            goal = goal or {written.sense: written.indexed.written_objective}
            limits, parameters = dict(written.indexed.written_constraints), dict(written.parameters)
        else:
            mdp, limits, parameters = (
                self._read_model(values.get("horizon", self.horizon), bool(goal)),
                {},
                {},
            )
        for text in self.subject_to:
            named = _NAMED.fullmatch(text)
            free = next(f"limit_{k}" for k in range(1, len(limits) + 2) if f"limit_{k}" not in limits)
            limits[named[1] if named else free] = named[2].strip() if named else text
        # A formula in a flag has no [parameters] section, so --set also declares the names that it uses.
        used = set(_NAME.findall(" ; ".join(map(str, [*goal.values(), *limits.values()])))) - set(mdp.columns)
        parameters |= {name: values.pop(name) for name in list(values) if name in used}
        problem = Problem(mdp, **goal, subject_to=limits, parameters=parameters)
        return problem.with_values(values) if values else problem

    def _read_file(self) -> Problem:
        from ..io.problem_file import read_problem

        self._refuse([*_TABLE_FLAGS, "constants"], "a problem file. Write it there, as the key `{}`")
        return read_problem(self.path, normalize=self.normalize or None)

    def _refuse(self, names: Iterable[str], reason: str) -> None:
        for name in filter(functools.partial(getattr, self), names):
            flag = "--constant" if name == "constants" else f"--{name}"
            raise ModelError(f"{flag} does not go with {reason.format(name)}.")

    def _moved(self, mdp: MDP) -> MDP:
        """A problem file's model, with the horizon and the start of the flags."""
        from ..model.indexed_mdp import start_distribution
        from ..model.mdp import MDP

        changes: dict[str, Any] = {} if self.horizon is None else {"horizon": self.horizon}
        if self.start:
            changes["start"] = start_distribution(self._start(), mdp.indexed.states, normalize=self.normalize)
        return MDP(replace(mdp.indexed, **changes)) if changes else mdp

    def _read_model(self, horizon: Any, has_goal: bool) -> MDP:
        from ..io.table import read_table

        needs = {"--horizon": horizon is not None, "--start": self.start or self.is_prism}
        missing = [
            flag for flag, there in (needs | {"--minimize or --maximize": has_goal}).items() if not there
        ]
        if missing and self.path.is_file():
            raise ModelError(
                f"{self.path} is only a model, so it needs {', '.join(missing)}. For example: --horizon 30 "
                '--start 1 --maximize "sum(reward)". Or give a problem file, whose name ends in .toml.'
            )
        if self.is_prism:
            from ..io.prism import from_prism

            self._refuse([*_TABLE_FLAGS, "normalize"], "a PRISM model")
            constants = _assigned(self.constants, "--constant", scalar)
            return from_prism(self.path, horizon=horizon, constants=constants, start=self._start())
        self._refuse(["constants"], "a table. For a parameter of the formulas, use --set")
        return read_table(
            self.path,
            horizon=horizon,
            start=self._start(),
            states=self.states,
            terminal=[_label(text) for text in self.terminal],
            normalize=self.normalize,
            select=_assigned(self.select, "--select", _label),
            sheet=self.sheet,
            decimal=self.decimal,
            encoding=self.encoding,
        )

    def _start(self) -> Any:
        if len(self.start) < 2:
            return _label(self.start[0]) if self.start else None
        chances: dict[int | str, float] = {}
        for text in self.start:
            state, _, chance = text.rpartition("=")
            value = scalar(chance)
            if not state or isinstance(value, str) or _label(state) in chances:
                raise ModelError(
                    f"a repeated --start takes STATE=CHANCE, once for each state; it got {text!r}."
                )
            chances[_label(state)] = value
        return chances


def _assigned(texts: Iterable[str], flag: str, read: Callable[[str], Any]) -> dict[str, Any]:
    return {name: read(value) for name, value in (assignment(text, flag) for text in texts)}


def _label(text: str) -> int | str:
    """A whole number where the text is exactly one, so that 007 stays text."""
    return int(text) if re.fullmatch(r"0|-?[1-9]\d{0,17}", text) else text
