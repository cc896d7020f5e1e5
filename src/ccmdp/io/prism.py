"""A model from a PRISM file, built by Storm."""

from __future__ import annotations

import os
import re
import tempfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._files import AnyPath
from ..model.build import assembled, pointers, rescale
from ..model.errors import Defects, ModelError, suggestion
from ..model.formulas.scope import BUILT_IN
from ..model.indexed_mdp import IndexedMDP, checked_horizon
from ..model.labels import Coded, Labels, coded, native
from ..model.mdp import MDP
from ..model.stage import Column, Level
from ..model.start import start_distribution
from .text import as_utf8, read_bytes

_OUT_OF_RANGE = "out_of_bounds"


def from_prism(
    path: AnyPath, *, horizon: int, constants: Mapping[str, Any] | None = None, start: Any = None
) -> MDP:
    """The full model of a PRISM `mdp` or `dtmc` file. It needs the extra `prism`.

    States are Storm's numbers, and variables and labels are their attributes: `state.x`, `state.done`.
    Each reward structure is a column, with state and action rewards added. An unnamed one is `reward`.
    Actions take their commands' labels, or `choice` for none. A label that some state offers twice is
    numbered (`send#1`, `send#2`), and the column `command` holds the plain label.
    `start` is needed only where the model has several initial states.
    """
    name, horizon = Path(path).name, checked_horizon(horizon)
    model = _built(path, name, constants or {})
    states, attributes = Labels(range(model.nr_states)), _attributes(model)
    if start is None and len(model.initial_states) > 1:
        some = ", ".join(map(str, list(model.initial_states)[:5]))
        raise ModelError(f"{name} has {len(model.initial_states):,} initial states ({some}). Give `start`.")
    chances = start_distribution(model.initial_states[0] if start is None else start, states)
    groups = (
        model.nondeterministic_choice_indices if model.is_nondeterministic_model else range(len(states) + 1)
    )
    state = np.repeat(np.arange(len(states)), np.diff(groups).astype(np.int64))
    commands = _commands(model, len(state))
    actions = _actions(commands, state)
    order = np.lexsort((actions.codes, state))
    bounds, following, probability = _outcomes(model.transition_matrix, order)
    defects = Defects()

    def place(outcome: int) -> str:
        pair = order[np.searchsorted(bounds, outcome, "right") - 1]
        values = " ".join(model.state_valuations.to_string(int(state[pair])).split())
        return f"{name}: state {values}, action {actions.labels[actions.codes[pair]]!r}"

    rescale(probability, bounds, False, defects, place)
    defects.check()
    columns = {key: Column(Level.PAIR, values[order]) for key, values in _rewards(model, state).items()}
    columns.setdefault("command", Column(Level.PAIR, commands[order]))
    stage = assembled(len(states), state, actions.codes[order], bounds, following, probability, columns)
    ends = np.zeros(len(states), bool)
    return MDP(
        IndexedMDP(
            horizon, states, actions.labels, (stage,), chances, ends, attributes=attributes, source=name
        )
    )


def _built(path: AnyPath, name: str, constants: Mapping[str, Any]) -> Any:
    """Storm's model. It is built with no property, since Storm leaves out what a property does not need."""
    text = as_utf8(read_bytes(path), name)
    try:
        import stormpy
        from stormpy import developer
        from stormpy.exceptions import StormError
    except ImportError:
        raise ModelError(f"{name} is a PRISM model, and reading it needs `pip install stormpy`.") from None
    options = stormpy.BuilderOptions(build_full=True)
    options.set_build_choice_origins(False)
    # Storm's own exploration checks would catch a variable out of range, but they refuse 13 times 1/13.
    options.set_add_out_of_bounds_state(True)
    level = developer.get_log_level()
    developer.set_log_level(developer.LogLevel.OFF)  # its log goes to standard output, where results belong
    try:
        with tempfile.TemporaryDirectory() as folder:
            copy = os.path.join(folder, "model.nm")  # Storm reads neither a byte-order mark nor accents
            Path(copy).write_bytes(text.decode().encode("ascii", "replace"))
            program = stormpy.parse_prism_program(copy, prism_compatibility=True, simplify=False)
        if program.model_type.name not in ("MDP", "DTMC"):
            raise ModelError(f"{name} is a {program.model_type.name}, and only an mdp or a dtmc can be read.")
        _check_constants(program, name, constants)
        if constants:
            program = stormpy.instantiate_constants(program, {k: native(v) for k, v in constants.items()})[0]
        model = stormpy.build_model(program, options=options)
    except ModelError:
        raise
    except (RuntimeError, StormError, TypeError, ValueError) as error:
        cause = re.sub(r"^\w+Exception: ", "", " ".join(str(getattr(error, "message", error)).split()))
        raise ModelError(f"{name}: Storm cannot build it: {cause.replace(copy, name)}") from None
    finally:
        developer.set_log_level(level)
    if model.labeling.contains_label(_OUT_OF_RANGE) and not model.labeling.get_states(_OUT_OF_RANGE).empty():
        raise ModelError(f"{name}: an update takes a variable out of its range. Widen it, or add a guard.")
    return model


def _check_constants(program: Any, name: str, constants: Mapping[str, Any]) -> None:
    known = {constant.name: constant.defined for constant in program.constants}
    open_ones = [key for key, defined in known.items() if not defined]
    defects = Defects()
    for key in constants:
        if key not in known:
            defects.add(f"{name} has no constant {key!r}. {suggestion(key, open_ones)}")
        elif known[key]:
            defects.add(
                f"{name} sets the constant {key!r} itself. Take its value out of the file to vary it."
            )
    missing = [key for key in open_ones if key not in constants]
    if missing:
        mend = "Give the values under `constants` (--constant NAME=VALUE)."
        defects.add(f"{name} leaves {', '.join(missing)} undefined. {mend}")
    defects.check()


def _mask(members: Any, size: int) -> np.ndarray:
    mask = np.zeros(size)
    mask[np.fromiter(members, np.int64)] = 1.0
    return mask


def _attributes(model: Any) -> dict[str, np.ndarray]:
    """Each variable and label. A label that shares its name with a variable gets the suffix `_label`."""
    valuations, attributes = model.state_valuations, {}
    for variable in sorted(valuations.get_all_variables(), key=lambda variable: variable.name):
        if variable.name == "_OutOfBoundsBit":
            continue
        if variable.has_boolean_type():
            attributes[variable.name] = _mask(valuations.get_boolean_values(variable), model.nr_states)
        else:
            attributes[variable.name] = np.array(valuations.get_int64_values(variable), np.float64)
    for label in sorted(model.labeling.get_labels() - {_OUT_OF_RANGE}):
        key = f"{label}_label" if label in attributes else label
        attributes[key] = _mask(model.labeling.get_states(label), model.nr_states)
    return attributes


def _rewards(model: Any, state: np.ndarray) -> dict[str, np.ndarray]:
    columns = {}
    for name, rewards in sorted(model.reward_models.items()):
        values = np.zeros(len(state))
        if rewards.has_state_rewards:
            values += np.array(rewards.state_rewards)[state]
        if rewards.has_state_action_rewards:
            values += np.array(rewards.state_action_rewards)
        key = f"{name}_reward" if name in BUILT_IN else name or "reward"
        columns["unnamed_reward" if not name and key in model.reward_models else key] = values
    return columns


def _commands(model: Any, size: int) -> Coded:
    """The label of each choice, or "choice". Only a dtmc can merge several commands into one choice."""
    texts = np.full(size, "", object)
    for label in sorted(model.choice_labeling.get_labels()) if model.has_choice_labeling() else ():
        texts[np.fromiter(model.choice_labeling.get_choices(label), np.int64)] += f"+{label}"
    return coded([text[1:] or "choice" for text in texts.tolist()])


def _actions(commands: Coded, state: np.ndarray) -> Coded:
    """A name for each choice that no other choice of its state has."""
    seen: Counter[tuple[int, int]] = Counter()
    ranks = []
    for key in zip(state.tolist(), commands.codes.tolist(), strict=True):
        seen[key] += 1
        ranks.append((key[1], seen[key]))
    named = coded(ranks)
    repeated = {command for command, rank in named.labels if rank > 1}
    names = [commands.labels[c] + (f"#{rank}" if c in repeated else "") for c, rank in named.labels]
    return Coded(Labels(names), named.codes)


def _outcomes(matrix: Any, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of Storm's matrix in some order: their bounds, next states and probabilities."""
    from scipy.sparse import csr_array

    lengths = np.fromiter((len(matrix.get_row(row)) for row in range(matrix.nr_rows)), np.int64)
    entries = np.fromiter(((entry.column, entry.value) for entry in matrix), [("to", "i8"), ("chance", "f8")])
    rows = csr_array(
        (entries["chance"].copy(), entries["to"].copy(), pointers(lengths)),
        shape=(len(lengths), matrix.nr_columns),
    )[order]
    rows.eliminate_zeros()
    return rows.indptr, rows.indices, rows.data
