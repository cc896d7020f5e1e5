"""Explicit models: a .tra file with its .lab, .sta and reward files, as PRISM or Storm writes them.

Storm's own reader takes only Storm's flavour, so both are read here. A .pexp file holds all the parts.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._files import AnyPath
from ...model.build import pointers, run_starts
from ...model.errors import ModelError, require_memory
from ...model.labels import Coded, coded
from ..formats import PACKERS
from ..text import read_bytes
from .listings import Listing
from .program import check_type, decoded
from .state_space import UNLABELLED, Rewards, StateSpace, unnamed_reward

_PARTS = {
    "states": r"\.sta",
    "labels": r"\.lab",
    "state rewards": r"(\d*|\.[^.]+)\.(?:srew|rews|state\.rew)",
    "transition rewards": r"(\d*|\.[^.]+)\.(?:trew|rewt|trans\.rew)",
}
"""Each part's heading in a .pexp file, and how its own file's name goes on after that of the model."""

_HEADINGS = {"states": "variables"}  # in `ccmdp check`, where "states" counts them

_SECTION = re.compile(
    r"^(?:#[ \t]*Reward structure.*\n)?#[ \t]*(Transitions|States|Labels|State rewards|Transition rewards)\b",
    re.MULTILINE,
)
_BYTES_A_STATE = 200.0  # for its pointers, its self-loop and its attributes, with room for copies


def read_explicit(path: AnyPath) -> StateSpace:
    """The state space in a .pexp file, or in a .tra file and the files beside it that share its name."""
    path = Path(path).expanduser()
    (_, _, transitions), *parts = _sections(decoded(read_bytes(path), path.name), path.name)
    if not parts:
        parts = [
            (part, tag, Listing(file.name, decoded(read_bytes(file), file.name)))
            for part, tag, file in _beside(path)
        ]
    space, keys = _transitions(transitions)
    rewards: dict[str, Rewards] = {}
    unnamed: dict[str, str] = {}
    for part, tag, listing in parts:
        if part == "states":
            space = replace(space, variables=_variables(listing, space.size))
        elif part == "labels":
            space = replace(space, labels={**space.labels, **_labels(listing, space.size)})
        elif part == "transitions":
            raise ModelError(f"{path.name} has two lists of transitions. Keep one.")
        else:
            named = re.search(r'Reward structure\W*"([^"]+)"', listing.comments)
            name = named[1] if named else tag[1:] if tag.startswith(".") else None
            name = name or unnamed.setdefault(tag, unnamed_reward(len(unnamed) + 1))
            held = rewards.get(name, Rewards())
            if (held.state if part == "state rewards" else held.branch) is not None:
                raise ModelError(f"{listing.name} gives the {part} of {name.strip()!r} again. Keep one file.")
            rewards[name] = (
                held._replace(state=_state_rewards(listing, space.size))
                if part == "state rewards"
                else held._replace(branch=_transition_rewards(listing, keys))
            )
    for name, held in rewards.items():  # PRISM writes both files for every structure, even if one is empty
        if held.branch is not None and not held.branch.any():
            rewards[name] = held._replace(branch=None)
    files = {part: dict.fromkeys(it.name for own, _, it in parts if own == part) for part in _PARTS}
    reading = tuple((_HEADINGS.get(part, part), ", ".join(names)) for part, names in files.items() if names)
    return replace(space, rewards=rewards, reading=reading)


def _unpacked_name(file: Path) -> str:
    return file.stem if file.suffix.lower() in PACKERS else file.name


def _beside(path: Path) -> list[tuple[str, str, Path]]:
    """For each file that goes with a .tra file: its part, any number or name of a reward, and its path."""
    stem, files = Path(_unpacked_name(path)).stem, [file for file in path.parent.iterdir() if file.is_file()]
    others = {_unpacked_name(file)[:-4] for file in files if _unpacked_name(file).lower().endswith(".tra")}
    found = []
    for file, (part, pattern) in itertools.product(files, _PARTS.items()):
        match = re.fullmatch(f"{re.escape(stem)}(?i:{pattern})", _unpacked_name(file))
        tag = "".join(match.groups()) if match else ""
        longer = (stem + tag[:end] for end in range(1, len(tag) + 1))  # m10.srew is for m10.tra, not m1.tra
        if match and others.isdisjoint(longer):
            found.append((part, tag, file))
    return sorted(found, key=lambda item: (len(item[1]), item[1], item[2].name))


def _sections(text: str, name: str) -> Iterator[tuple[str, str, Listing]]:
    """The parts of one file, the transitions first. Unnamed rewards pair up by their order."""
    headings = [
        m for m in _SECTION.finditer(text) if m[1] != "Transitions" or m.start() > _content_start(text)
    ]
    edges, counts = [*(m.start() for m in headings), len(text)], Counter[str]()
    yield "transitions", "", Listing(name, text[: edges[0]])
    for heading, end in zip(headings, edges[1:], strict=True):
        part, begin = heading[1].lower(), heading.start()
        counts[part] += '"' not in heading[0]
        yield part, str(counts[part]), Listing(name, text[begin:end], text.count("\n", 0, begin) + 1)


def _content_start(text: str) -> int:
    first = re.search(r"^[ \t]*[^#\s]", text, re.MULTILINE)
    return first.start() if first else len(text)


def _transitions(listing: Listing) -> tuple[StateSpace, list[np.ndarray]]:
    """The state space with no labels but `init`; and the source, choice if any, and target of each branch."""
    has_choices, promised = _header(listing)
    listing.spread_rows(has_choices)
    width = 3 + has_choices
    listing.require(
        width, width + 1, f"source, {'choice, ' * has_choices}target, probability and maybe an action"
    )
    keys = [
        listing.whole_numbers(k, None if not promised or (has_choices and k == 1) else promised[0])
        for k in range(width - 1)
    ]
    probability = listing.numbers(width - 1)
    if promised and promised[-1] != len(probability):
        raise ModelError(
            f"{listing.name} promises {promised[-1]:,} transitions and lists {len(probability):,}. "
            "Export it again, or mend its first line."
        )
    if not (promised[0] if promised else len(probability)):
        raise ModelError(f"{listing.name} has no transitions.")
    size = promised[0] if promised else int(max(keys[0].max(), keys[-1].max())) + 1
    require_memory(size * _BYTES_A_STATE, f"{listing.name}, with {size:,} states,", "Check its numbers.")
    deadlock = np.bincount(keys[0], minlength=size) == 0
    loops = np.flatnonzero(deadlock)  # PRISM gives a state with no transitions a self-loop
    keys = [np.append(key, loops * (k in (0, width - 2))) for k, key in enumerate(keys)]
    texts = coded([row[width] if len(row) > width else "" for row in listing.rows] + [""] * len(loops))
    order = np.lexsort(keys[-2::-1])
    keys, texts = [key[order] for key in keys], texts[order]
    starts = run_starts(np.cumsum(np.any([np.diff(key, prepend=-1) != 0 for key in keys[:-1]], axis=0)))
    space = StateSpace(
        name=listing.name,
        state_ptr=pointers(np.bincount(keys[0][starts], minlength=size)).astype(np.int64),
        choice_ptr=np.append(starts, len(order)),
        target=keys[-1],
        probability=np.append(probability, np.ones(len(loops)))[order],
        commands=_commands(texts, starts),
        variables={},
        labels={"init": np.arange(size) == 0, "deadlock": deadlock},
        rewards={},
        unexplored=np.zeros(size, bool),
        out_of_range=np.zeros(size, bool),
    )
    return space, keys


def _header(listing: Listing) -> tuple[bool, list[int]]:
    """Whether the rows name a choice, and the counts that PRISM's flavour promises. Storm's names a type."""
    if kind := re.search(r"Transitions \((\w+)\)", listing.comments):
        check_type(listing.name, kind[1])
    first = listing.rows[0] if listing.rows else []
    if first[:1] == ["STATES"]:
        raise ModelError(f"{listing.name} is in MRMC's format. Export it in PRISM's plain format.")
    if len(first) == 1 and first[0].isalpha():
        check_type(listing.name, first[0])
        return listing.pop()[0].lower() == "mdp", []
    if len(first) not in (2, 3) or not all(re.fullmatch(r"[0-9]{1,18}", word) for word in first):
        raise listing.fault(
            0,
            "the first line must be `mdp`, `dtmc`, or the counts of states, choices if any, and transitions.",
        )
    return len(first) == 3, list(map(int, listing.pop()))


def _commands(texts: Coded, starts: np.ndarray) -> Coded:
    """The label of each choice. The transitions of a Markov chain may have several, which are joined."""
    names = texts[starts].decoded().tolist()
    ends = np.append(starts[1:], len(texts))
    for k in np.flatnonzero(
        np.minimum.reduceat(texts.codes, starts) < np.maximum.reduceat(texts.codes, starts)
    ):
        names[k] = "+".join(sorted(set(texts[starts[k] : ends[k]].decoded()) - {""}))
    return coded([name or UNLABELLED for name in names])


def _variables(listing: Listing, size: int) -> dict[str, np.ndarray]:
    listing.split_at("(),:")
    names = listing.pop()
    listing.require(len(names) + 1, len(names) + 1, f"a state and the values of {', '.join(names)}")
    states = listing.whole_numbers(0, size)
    if not np.array_equal(np.sort(states), np.arange(size)):
        raise ModelError(
            f"{listing.name} must list each of the model's {size:,} states once. Export it again."
        )
    return {name: listing.values(k)[np.argsort(states)] for k, name in enumerate(names, start=1)}


def _labels(listing: Listing, size: int) -> dict[str, np.ndarray]:
    """PRISM's flavour numbers the labels in its first line, and Storm's declares their names."""
    listing.split_at(":")
    if "#DECLARATION" in listing.comments:
        end = listing.line_of("#END")
        names = {
            word: word for _ in range(sum(line < end for line in listing.lines)) for word in listing.pop()
        }
    else:
        names = dict(re.findall(r'(\d+) ?= ?"([^"]*)"', " ".join(listing.rows[0] if listing.rows else ())))
        if not names:
            raise listing.fault(0, 'the first line must be `#DECLARATION`, or number the labels: 0="init".')
        listing.pop()
    masks = {name: np.zeros(size, bool) for name in names.values()}
    for k, state in enumerate(listing.whole_numbers(0, size)):
        for word in listing.rows[k][1:]:
            if word not in names:
                raise listing.fault(k, f"the label {word} is not declared at the top.")
            masks[names[word]][state] = True
    return masks


def _check_counts(listing: Listing, counts: list[str], size: int) -> None:
    """Check the counts of states and of rewards with which PRISM's flavour begins."""
    if (counts[0], counts[-1]) != (str(size), str(len(listing.rows))):
        raise ModelError(
            f"{listing.name} begins with the counts {' '.join(counts)}, but the model has {size:,} states "
            f"and {len(listing.rows):,} rewards follow. Export it again, or mend its first line."
        )


def _state_rewards(listing: Listing, size: int) -> np.ndarray:
    listing.require(2, 2, "a state and its reward")
    if listing.rows and listing.whole_numbers(0)[0] >= size:  # no state has that number
        _check_counts(listing, listing.pop(), size)
    states, rewards = listing.whole_numbers(0, size), np.zeros(size)
    listing.refuse_repeats(states)
    rewards[states] = listing.numbers(1)
    return rewards


def _transition_rewards(listing: Listing, keys: list[np.ndarray]) -> np.ndarray:
    """The reward of each branch, where `keys` holds the branches' sources, choices if any, and targets."""
    has_choices = len(keys) == 3
    counts = listing.pop() if listing.rows and len(listing.rows[0]) == len(keys) else None
    listing.spread_rows(has_choices)
    if counts:
        _check_counts(listing, counts, int(keys[0].max()) + 1)
    listing.require(len(keys) + 1, len(keys) + 2, f"source, {'choice, ' * has_choices}target and reward")
    both = np.column_stack([np.append(key, listing.whole_numbers(k)) for k, key in enumerate(keys)])
    order = np.lexsort(both.T)
    codes = np.empty(len(both), np.int64)
    codes[order] = np.cumsum(np.diff(both[order], axis=0, prepend=-1).any(axis=1))
    branches, given = np.split(codes, [len(keys[0])])
    for k in np.flatnonzero(~np.isin(given, branches))[:1]:
        raise listing.fault(k, "the model has no such transition.")
    listing.refuse_repeats(given)
    rewards = np.zeros(codes.max() + 1)
    rewards[given] = listing.numbers(len(keys))
    return rewards[branches]
