"""Which row of a table is its header, and which part each heading plays."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from ...model.errors import ModelError, nearest
from .cells import cleaned, shown

MOST_TITLE_ROWS = 200
"""How far down a file the header is looked for."""

# Spellings of each part, the surest first. Where a surer one is present, the others are ordinary columns.
_SPELLINGS = {
    "state": ("state", "idstatefrom idstate from fromstate statefrom currentstate stateid", "s source"),
    "action": ("action", "idaction actionid", "a act decision choice"),
    "next_state": (
        "nextstate",
        "idstateto to tostate stateto next newstate statenext nextstateid state'",
        "s' snext nexts target destination successor",
    ),
    "probability": ("probability", "prob proba probabilities transitionprobability", "p pr chance"),
    "time": ("time", "t epoch timestep"),
}
_UNNAMED = re.compile(r"(Unnamed: \d+(\.\d+)?|__index_level_\d+__)?")


@dataclass(frozen=True)
class Layout:
    """The parts that a kind of table has."""

    what: str
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    foreign: tuple[str, ...] = ()  # parts that mark a workbook's sheet as another kind of table

    by_content: ClassVar[bool] = False
    """Whether it takes the rows below to tell the header."""

    def header_at(self, rows: Sequence[Sequence[Any]]) -> int | None:
        """The position of the header among the first rows. A lone cell is a title if a wider one follows."""
        lone = None
        for k, row in enumerate(rows[:MOST_TITLE_ROWS]):
            if all(playing(part, row) for part in self.required):
                if filled(row) > 1:
                    return k
                lone = k if lone is None else lone
        return lone

    def parts(self, rows: Sequence[Sequence[Any]], at: int) -> dict[str, list[int]]:
        """The positions of the columns that could play each part, under the header at a position."""
        return {part: playing(part, rows[at]) for part in (*self.required, *self.optional)}

    def missing(self, row: Sequence[Any]) -> list[str]:
        """The required parts that no cell of a row names."""
        return [part for part in self.required if not playing(part, row)]

    def is_foreign(self, header: Sequence[Any]) -> bool:
        """Whether a header belongs to another kind of table."""
        return any(playing(part, header, surest=2) for part in self.foreign)


TRANSITIONS = Layout("a table of transitions", ("state", "action", "next_state", "probability"), ("time",))
CHAIN = Layout("a table of transitions", ("state", "next_state", "probability"), ("time",))
STATES = Layout("a states table", ("state",), foreign=("action",))
POLICY = Layout("a policy", ("state", "action"), ("time", "probability"), foreign=("next_state",))


def _text(heading: Any) -> str:
    item = cleaned(heading)
    return "" if item is None else " ".join(str(item).split())


def key(heading: Any) -> str:
    """A heading without its case, spacing, punctuation or a remark in brackets."""
    text = re.sub(r"(?<=\w)\s*[(\[][^()\[\]]*[)\]]$", "", _text(heading)[:100])
    text = re.sub("[’′]", "'", text.casefold())
    return re.sub(r"[^\w']|_", "", text.strip("'") if text.startswith("'") else text)


def playing(part: str, header: Sequence[Any], surest: int | None = None) -> list[int]:
    """The positions of the headings that spell a part most surely."""
    keys = [key(h) if isinstance(h, str) and not h[:1].isdigit() else "" for h in header]  # quick on numbers
    if part == "time":  # "Time (min)" is a duration
        keys = ["" if k and _is_quantity(heading) else k for k, heading in zip(keys, header, strict=True)]
    for spellings in _SPELLINGS[part][:surest]:
        found = [k for k, spelled in enumerate(keys) if spelled in spellings.split()]
        if found:
            return [k for k in found if _text(header[k]).casefold() == part] or found
    return []


def _is_quantity(heading: Any) -> bool:
    return bool(re.search(r"[(\[](s|sec|seconds|ms|min|mins|minutes|h|hr|hrs|hours)[)\]]", _text(heading)))


def heading_of(cell: Any) -> str | None:
    """The text of a heading. It is None for an empty cell, and for what pandas calls an unnamed column."""
    text = _text(cell)
    return None if _UNNAMED.fullmatch(text) else text


def filled(row: Sequence[Any]) -> int:
    """The number of cells in a row that are not empty."""
    return sum(cleaned(cell) is not None for cell in row)


def no_header(name: str, rows: Sequence[Sequence[Any]], layout: Layout) -> ModelError:
    """The error for a table with no header, told from the row that comes nearest to being one."""
    texts = [[_text(cell) for cell in row if _text(cell)] for row in rows]
    best = min((row for row in texts if row), key=lambda row: len(layout.missing(row)), default=None)
    needs = f"{layout.what} needs a header with {', '.join(layout.required)}"
    if best is None:
        return ModelError(f"{name} is empty; {needs}.")
    missing, seen = layout.missing(best), ", ".join(map(shown, best[:12])) + ", ..." * (len(best) > 12)
    spare = [heading for heading in best if len(layout.missing([heading])) == len(layout.required)]
    guesses = ((part, nearest(part, spare)) for part in missing)
    hint = "".join(f" If {close!r} is the {part}, rename it." for part, close in guesses if close)
    if layout is TRANSITIONS and not hint:
        hint = (
            " A matrix needs the same states down its first column and across its header. If there is no "
            "header, name the columns with `columns` (--columns state,action,next_state,probability)."
        )
    return ModelError(f"{name} has no column {' or '.join(map(repr, missing))}: {needs}. Found {seen}.{hint}")


def column_names(name: str, header: Sequence[Any], parts: dict[str, list[int]]) -> list[str | None]:
    """The name of each column: its part, its heading, or None if it has no heading, like pandas' index."""
    names = [heading_of(cell) for cell in header]
    counts = Counter(filter(None, names))
    defects = [
        f"{name} has {n} columns called {text!r}. Rename or remove one."
        for text, n in counts.items()
        if n > 1
    ]
    for part, found in parts.items():
        if len({names[k] for k in found}) > 1:
            both = " and ".join(repr(names[k]) for k in found)
            defects.append(
                f"{name}: the columns {both} could each be the {part}. Call the right one {part!r}."
            )
        for k in found:
            names[k] = part
    if defects:
        raise ModelError(*defects)
    return names
