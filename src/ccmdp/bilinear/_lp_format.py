"""A program in the LP file format. Names are made of positions, and labels appear only inside comments."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ._program import Program, construction_of

_TERMS_PER_LINE = 4  # some readers stop at 510 characters
_LONGEST_LABEL = 200  # for the same reason


def write_lp(program: Program, path: Path) -> None:
    """Write the file, which is plain ASCII."""
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(f"\\ {line}\n" for line in _legend(program))
        file.writelines(f"{line}\n" for line in _body(program))


def _legend(program: Program) -> Iterator[str]:
    problem, (_, products, costs) = program.problem, construction_of(program)
    what = "linear" if program.form == "printed" and not products else f"{program.form} bilinear"
    what = f"{program.form} mixed-integer" if problem.deterministic else what
    yield f"The {what} program of a constrained MDP, written by ccmdp."
    yield f"{problem.sense} {_quoted(str(problem.objective))}"
    if costs.logarithm:
        yield f"If the objective below is v, the entropic objective is {costs.logarithm}."
    yield "w_T_X_L_A is the occupancy at epoch T of state X, layer L and action A."
    if program.form != "printed":
        yield "m_T_X_L is its sum over A, and d_T_X_A is the probability that the policy takes A."
    if problem.stationary:
        yield "The rows same_K give each state the same rule at every epoch."
    if any(criterion.epochs for criterion in problem.indexed.criteria):
        yield "The row limit_K_tT is constraint K at epoch T, divided by its size."
    lists: dict[str, Iterable[Any]] = {
        "limit": (f"{name}: {constraint}" for name, constraint in problem.subject_to.items()),
        "product": (str(factors.table.term) for factors in products),
        "state": problem.mdp.indexed.states,
        "action": problem.mdp.indexed.actions,
    }
    for kind, labels in lists.items():
        yield from (f"{kind} {k}: {_quoted(label)}" for k, label in enumerate(labels))
    for k, layer in enumerate(program.layers):
        compact = "the plain probability" if layer is None else f"weighted by product {layer}"
        yield f"layer {k}: " + (compact if program.form == "compact" else f"z = {layer}")


def _quoted(label: Any) -> str:
    """One line of printable ASCII, whatever the label holds or its repr returns."""
    text = ascii(label if type(label) is int else str(label))
    return text if len(text) <= _LONGEST_LABEL else text[:_LONGEST_LABEL] + "..."


def _body(program: Program) -> Iterator[str]:
    names, linear, bilinear = program.variables, program.linear, program.bilinear
    nothing = [f"0 {names[0]}"]
    yield program.problem.sense.capitalize()
    (goal,) = _terms(sparse.csr_array(program.objective[None, :]), names)
    yield _row("objective", [*(goal or nothing), *([_signed(program.constant)] if program.constant else [])])
    yield "Subject To"
    labels = _row_names(program)
    sides = zip(linear.lower.tolist(), linear.upper.tolist(), strict=True)
    for label, terms, (lower, upper) in zip(labels, _terms(linear.matrix, names), sides, strict=True):
        side = f"= {upper!r}" if lower == upper else f"<= {upper!r}" if lower == -np.inf else f">= {lower!r}"
        yield _row(label, [*(terms or nothing), side])
    pairs = [f"{names[i]} * {names[j]}" for i, j in zip(bilinear.first, bilinear.second, strict=True)]
    ties = zip(_terms(bilinear.linear, names), _terms(bilinear.terms, pairs), strict=True)
    for k, (terms, products) in enumerate(ties):
        if program.problem.deterministic:  # no mass passes 1, so for a binary d, w = d m is w <= d
            yield _row(f"tie_{k}", [*terms, f"- {names[bilinear.first[k]]} <= 0"])
        elif products:
            yield _row(f"tie_{k}", [*terms, "+ [" if terms else "[", *products, "] = 0"])
    if program.problem.stationary:
        yield from (_row(f"same_{k}", [row]) for k, row in enumerate(_same_rules(names[program.blocks["d"]])))
    yield "Bounds"
    yield from (f" 0 <= {name} <= 1" for name in names)
    if program.problem.deterministic:
        yield "Binary"
        yield from (f" {name}" for name in names[program.blocks["d"]])
    yield "End"


def _same_rules(rules: Sequence[str]) -> Iterator[str]:
    """The rows that make a policy stationary. An action that a state lacks at some epoch is never taken."""
    by_state: dict[str, dict[str, list[str]]] = {}
    for name in rules:
        _, _, state, action = name.split("_")
        if action != "stay":
            by_state.setdefault(state, {}).setdefault(action, []).append(name)
    for actions in by_state.values():
        epochs = len({name.split("_")[1] for own in actions.values() for name in own})
        for own in actions.values():
            if len(own) < epochs:
                yield from (f"{name} = 0" for name in own)
            else:
                yield from (f"{name} - {own[0]} = 0" for name in own[1:])


def _row_names(program: Program) -> Iterator[str]:
    for kind, rows in program.linear.blocks.items():
        if kind != "limit":
            yield from (f"{kind}_{k}" for k in range(rows.stop - rows.start))
            continue
        for k, criterion in enumerate(program.problem.indexed.constraints.values()):
            yield from [f"limit_{k}_t{t}" for t in range(criterion.epochs)] or [f"limit_{k}"]


def _terms(matrix: sparse.csr_array, names: Sequence[str]) -> Iterator[list[str]]:
    """Each row's terms, with coefficients that read back exactly."""
    for row in map(slice, matrix.indptr, matrix.indptr[1:]):
        entries = zip(matrix.data[row].tolist(), matrix.indices[row].tolist(), strict=True)
        yield [f"{_signed(coefficient)} {names[k]}" for coefficient, k in entries]


def _signed(number: float) -> str:
    return f"{'-' if number < 0 else '+'} {abs(float(number))!r}"


def _row(label: str, pieces: Sequence[str]) -> str:
    lines = (" ".join(pieces[k : k + _TERMS_PER_LINE]) for k in range(0, len(pieces), _TERMS_PER_LINE))
    return f" {label}: " + "\n   ".join(lines)
