"""The options that commands share: PROBLEM with the flags that shape it, and the solver's flags."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..model.errors import ModelError

if TYPE_CHECKING:
    from ..io.description import Description
    from ..model.policy import Policy
    from ..model.problem import Problem

Command = Callable[..., Any]

FILE = click.Path(path_type=Path, readable=False)
"""A path that click leaves unchecked, so that the reader or writer gives its own, fuller message."""

_NAMED = re.compile(r"\s*([\w .-]+?)\s*:(.*)", re.DOTALL)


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

policy_options = _together(
    click.option("--policy", metavar="IN.csv", type=FILE, help="The policy file."),
    click.option("--rule", metavar="FORMULA", help="The policy as a formula whose value is an action."),
)
"""Adds the arguments `policy` and `rule`, which `given_policy` reads."""

_problem_flags = _together(
    click.argument("path", metavar="PROBLEM", type=FILE),
    click.option("--horizon", metavar="T", type=int, help="The number of epochs."),
    click.option(
        "--start",
        metavar="STATE",
        multiple=True,
        help="The first state, or a condition on it. Repeat it as STATE=PROBABILITY for a distribution.",
    ),
    click.option("--minimize", metavar="FORMULA", help='The objective, such as "sum(cost)".'),
    click.option("--maximize", metavar="FORMULA", help='The objective, such as "sum(reward)".'),
    click.option(
        "--subject-to",
        metavar="[NAME:]CONSTRAINT",
        multiple=True,
        help='Add a constraint, such as "ever(state == 2) <= 0.4". Repeatable.',
    ),
    click.option(
        "--set",
        "settings",
        metavar="NAME=VALUE",
        multiple=True,
        help="Set a parameter, a constraint's limit or the horizon. Repeatable.",
    ),
    click.option("--memory", is_flag=True, help="Let the policy remember what has happened so far."),
    click.option("--deterministic", is_flag=True, help="Allow only policies that never randomize."),
    click.option("--stationary", is_flag=True, help="Allow only policies with one rule for every epoch."),
    click.option("--states", metavar="TABLE", type=FILE, help="A table of the states' attributes."),
    click.option(
        "--data",
        metavar="TABLE",
        type=FILE,
        multiple=True,
        help="Join a table by time, state or action. Repeatable.",
    ),
    click.option("--columns", metavar="A,B,...", help="The names of the columns of a table with no header."),
    click.option(
        "--time",
        metavar="COLUMN=FIRST",
        multiple=True,
        help="A column that counts epochs, and its value at epoch 0.",
    ),
    click.option("--terminal", metavar="STATE", multiple=True, help="A state with no rows. Repeatable."),
    click.option("--normalize", is_flag=True, help="Rescale probabilities that do not sum to 1."),
    click.option(
        "--select", metavar="COLUMN=VALUE", multiple=True, help="Keep only these rows of the table."
    ),
    click.option("--sheet", metavar="NAME", help="The workbook's sheet that holds the table."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The table's decimal mark, if in doubt."),
    click.option("--encoding", metavar="NAME", help="The table's code page, such as cp1251."),
    click.option("--constant", "constants", metavar="NAME=VALUE", multiple=True, help="A PRISM constant."),
    click.option("--max-states", metavar="N", type=int, help="The most states of a PRISM model to explore."),
)


def problem_options(command: Command) -> Command:
    """Add PROBLEM and its flags to a command, which gets them as its first argument: a `ProblemSource`."""

    @functools.wraps(command)
    def gathered(path: Path, settings: tuple[str, ...], memory: bool, **options: Any) -> Any:
        from ..io.problem_file import describe

        given = {key: options.pop(key) for key in _KEYS}
        flags = {k: _KEYS[k](v) for k, v in given.items() if v is not None and v is not False and v != ()}
        description = replace(describe(path).with_flags(flags), settings=_assigned(settings, "--set", scalar))
        return command(ProblemSource(path, description, memory), **options)

    return _problem_flags(gathered)


def given_policy(policy: Path | None, rule: str | None) -> Policy | str:
    """The policy of --policy or of --rule."""
    from ..model.policy import Policy

    if policy is not None and rule is None:
        return Policy.load(policy)
    if rule is not None and policy is None:
        return named(rule)[1]
    raise ModelError("give the policy in one way: as --policy FILE.csv, or as --rule FORMULA.")


def assignment(text: str, flag: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise ModelError(f"{flag} takes NAME=VALUE; it got {text!r}.")
    return name, value


def named(text: str) -> tuple[str | None, str]:
    """The name, if there is one, and the formula of [NAME:]FORMULA."""
    return (match[1], match[2].strip()) if (match := _NAMED.fullmatch(text)) else (None, text)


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
    """PROBLEM, and the description that it and the flags make together."""

    path: Path
    description: Description
    memory: bool

    @property
    def files(self) -> list[Path]:
        """Every file that the problem is read from."""
        return [self.path, *self.description.files]

    def load(self, varied: Mapping[str, Any] | None = None) -> Problem:
        """The problem, with memory if that was asked for. `varied` holds more values, as --set does."""
        from ..reductions.memory.problem import with_memory

        problem = self.load_markov(varied)
        return with_memory(problem) if self.memory else problem

    def load_markov(self, varied: Mapping[str, Any] | None = None) -> Problem:
        """The problem as it is written, whatever --memory says."""
        from ..io.text import read_bytes

        description = replace(self.description, settings={**self.description.settings, **(varied or {})})
        if description.lacking:
            read_bytes(self.path)  # a wrong path is the first thing to mend
            flags = (f"--{key}".replace("objective", "minimize or --maximize") for key in description.lacking)
            raise ModelError(
                f"{self.path} is only a model, so it needs {', '.join(flags)}. For example: --horizon 30 "
                '--start 1 --maximize "sum(reward)". Or give a problem file, whose name ends in .toml.'
            )
        return description.load()


def _start(texts: tuple[str, ...]) -> Any:
    if len(texts) == 1:
        return _label(texts[0])
    shares: dict[int | str, float] = {}
    for text in texts:
        state, _, share = text.rpartition("=")
        value = scalar(share)
        if not state or isinstance(value, str) or _label(state) in shares:
            raise ModelError(
                f"a repeated --start takes STATE=PROBABILITY, once for each state; it got {text!r}."
            )
        shares[_label(state)] = value
    return shares


def _constraints(texts: tuple[str, ...]) -> list[tuple[str | None, str]]:
    """The name, if it has one, and the formula of each constraint."""
    pairs = [named(text) for text in texts]
    _refuse_repeats([name for name, _ in pairs if name], "--subject-to")
    return pairs


def _assigned(texts: Iterable[str], flag: str, read: Callable[[str], Any]) -> dict[str, Any]:
    pairs = [assignment(text, flag) for text in texts]
    _refuse_repeats([name for name, _ in pairs], flag)
    return {name: read(value) for name, value in pairs}


def _refuse_repeats(names: list[str], flag: str) -> None:
    for name in (name for name in names if names.count(name) > 1):
        raise ModelError(f"{flag} names {name!r} twice, and one would be lost. Give it once.")


def _label(text: str) -> int | str:
    """A whole number where the text is exactly one, so that 007 stays text."""
    return int(text) if re.fullmatch(r"0|-?[1-9]\d{0,17}", text) else text


_AS_GIVEN = (
    "horizon",
    "minimize",
    "maximize",
    "states",
    "normalize",
    "deterministic",
    "stationary",
    "sheet",
    "decimal",
    "encoding",
    "columns",
)
_KEYS: dict[str, Callable[[Any], Any]] = dict.fromkeys(_AS_GIVEN, lambda value: value) | {
    "start": _start,
    "max_states": int,
    "data": list,
    "time": lambda texts: _assigned(texts, "--time", scalar),
    "subject_to": _constraints,
    "terminal": lambda texts: [_label(text) for text in texts],
    "select": lambda texts: _assigned(texts, "--select", _label),
    "constants": lambda texts: _assigned(texts, "--constant", scalar),
}
"""The flags that stand for keys of a problem file, and how each one's text becomes the key's value."""
