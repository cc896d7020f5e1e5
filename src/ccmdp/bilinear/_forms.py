"""The three forms of the paper's bilinear program (1).

Each is the linear program of a constrained MDP in occupancy measures (Altman, "Constrained Markov Decision
Processes", 1999), on several copies of the states, called layers. Bilinear rows, called ties, make every
layer follow the same policy. The forms differ in their layers and in their ties.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import get_args

import numpy as np
from scipy import sparse

from ..model.arguments import as_problem
from ..model.display import simplicity
from ..model.errors import ModelError, suggestion
from ..model.frozen import FrozenMap
from ..model.problem import Problem, in_class, require_unrestricted
from ._criteria import costs_of
from ._layers import Layers, bit_layers, compact_layers, summing
from ._products import Factors, balanced_factors, products_of, running_range, unit_factors
from ._program import Form, Program
from ._rows import BilinearRows, Block, shifted, stacked
from ._size import require_program

STEEPEST_ENVELOPE = 100.0
"""An envelope's slope stays within this factor of 1, so that it cannot magnify a solver's errors much."""

# The constant counts a little toward a row's size, so that its rounding cannot decide an otherwise empty row.
_CONSTANT_SHARE = 1e-3


def program(problem: Problem, form: Form = "corrected") -> Program:
    """The bilinear program of a problem.

    - "printed" is (1) as the paper has it. Its value can undercut the problem's where a factor can be 0.
    - "corrected" has the same 2^M layers, each tied to explicit rules by w = d · Σ_a w.
    - "compact" has those ties on M + 1 layers, scaled so that no layer's mass passes 1.

    Each constraint's row is divided by the size of its criterion, and one with `each` has a row for each
    epoch. An entropic criterion is replaced by its product, which ranks policies alike.

    Args:
        problem: The problem, with M distinct products.
        form: "printed", "corrected" or "compact".

    Example:
        >>> import ccmdp
        >>> ccmdp.bilinear.program(ccmdp.examples.reservoir(), "compact")
        Program(compact, 2 layers, 816 variables, 676 linear rows, 432 bilinear rows)
    """
    if form not in get_args(Form):
        raise ModelError(f"there is no form {form!r}. {suggestion(form, get_args(Form))}")
    require_unrestricted(as_problem(problem, "each of the paper's constructions"), "the bilinear program")
    require_program(problem, form)
    scaled, layered = (balanced_factors, compact_layers) if form == "compact" else (unit_factors, bit_layers)
    products = [scaled(table) for table in products_of(problem)]
    costs, layers = (
        costs_of(problem, problem.indexed.objective, products),
        layered(problem.mdp.indexed, products),
    )
    (masses, occupancies), rules = layers.totals.shape, len(layers.rule_states)
    balance, start = layers.balance()
    rows: dict[str, Block] = {
        "flow": (balance, start, start),
        "limit": _constraints(problem, products, layers),
    }
    blocks, variables = {"w": slice(0, occupancies)}, occupancies
    if form == "printed":
        ties = _ties_to_ones(layers)
    else:
        variables += masses + rules
        blocks |= {"m": slice(occupancies, variables - rules), "d": slice(variables - rules, variables)}
        rows["mass"] = (sparse.hstack((layers.totals, -sparse.eye_array(masses)), format="csr"), 0.0, 0.0)
        rows["rule"] = (shifted(summing(layers.rule_states), blocks["d"].start, variables), 1.0, 1.0)
        ties = BilinearRows(
            sparse.eye_array(occupancies, variables, format="csr"),
            -sparse.eye_array(occupancies, format="csr"),
            blocks["d"].start + layers.rule_of,
            blocks["m"].start + layers.mass_of,
        )
    names = tuple(map(tuple, layers.pays_product.tolist()))
    if form == "compact":
        rows["envelope"] = (_envelopes(products, layers), -np.inf, 0.0)
    return Program(
        problem,
        form,
        (None, *range(len(products))) if form == "compact" else names,
        FrozenMap(blocks),
        np.pad(layers.coefficients(costs), (0, variables - occupancies)),
        costs.constant,
        stacked(rows, variables),
        ties,
        layers,
        products,
        costs,
    )


def export(problem: Problem, path: str | PathLike[str], form: Form = "compact") -> None:
    """Write a problem's bilinear program in the LP format, whole or not at all.

    With `each` and no product, the compact form is written without the rules and their ties. That leaves the
    linear program in the occupancies, which any LP solver reads. For deterministic policies the rules are
    binary and the ties linear, which makes a mixed-integer program. For stationary ones, further rows hold
    each rule to the first epoch's.

    Args:
        problem: The problem.
        path: The file to write. Its opening comments say what each variable is.
        form: One of the forms of `program`.

    Example:
        >>> import ccmdp
        >>> ccmdp.bilinear.export(ccmdp.examples.reservoir(), "reservoir.lp")
    """
    timed = any(table.by_epoch for table in as_problem(problem, "export").indexed.tables)
    linear = form == "compact" and timed and not products_of(problem)
    if simplicity(problem) and form != "printed":  # that form has no rules, so `program` refuses
        unrestricted = in_class(problem, deterministic=False, stationary=False)
        replace(program(unrestricted, form), problem=problem).write(path)
    else:
        program(problem, "printed" if linear else form).write(path)  # with one layer, that form has no ties


def _constraints(problem: Problem, products: Sequence[Factors], layers: Layers) -> Block:
    """One row for each constraint, and for one with `each` a row for each epoch."""
    blocks, lower, upper = [sparse.csr_array((0, layers.totals.shape[1]))], [np.empty(0)], [np.empty(0)]
    for name, constraint in problem.subject_to.items():
        costs = costs_of(problem, problem.indexed.constraints[name], products)
        sides = np.array([costs.surrogate(it) for it in problem.indexed.limits[name]]) - costs.constant
        rows = sparse.csr_array(layers.coefficients(costs)[None, :])[np.zeros(len(sides), np.int64)]
        magnitudes = np.full(len(sides), costs.magnitude)
        if costs.by_epoch:
            rows += layers.coefficients_by_epoch(costs)
            magnitudes += [np.abs(part).max() for part in costs.by_epoch]
        sizes = np.maximum(np.maximum(magnitudes, np.abs(sides)), _CONSTANT_SHARE * abs(costs.constant))
        sizes[sizes == 0] = 1.0
        rows.data /= np.repeat(sizes, np.diff(rows.indptr))
        blocks.append(rows)
        free = np.full(len(sides), np.inf)
        lower.append(-free if constraint.sense == "<=" else sides / sizes)
        upper.append(sides / sizes if constraint.sense == "<=" else free)
    return sparse.vstack(blocks, format="csr"), np.concatenate(lower), np.concatenate(upper)


def _ties_to_ones(layers: Layers) -> BilinearRows:
    """w(x, z, a) Σ_b w(x, 1, b) − w(x, 1, a) Σ_b w(x, z, b) = 0 for t >= 1, the rows that Table I counts.

    The terms with b = a cancel, and so does all of a row with z = 1. At t = 0 only z = 1 has mass.
    """
    t, layer, _ = layers.places
    at_ones = np.arange(len(t)) - layer * np.diff(layers.first_pair)[t]
    own, sibling = (layers.totals.T @ layers.totals).nonzero()
    counts = (own != sibling) & (layer[own] > 0) & (t[own] > 0)
    own, sibling, skipped = own[counts], sibling[counts], np.count_nonzero(t == 0)
    height, signs = len(t) - skipped, np.repeat([1.0, -1.0], len(own))
    terms = sparse.csr_array(
        (signs, (np.tile(own - skipped, 2), np.arange(len(signs)))), (height, len(signs))
    )
    first, second = np.concatenate((at_ones[sibling], at_ones[own])), np.concatenate((own, sibling))
    return BilinearRows(sparse.csr_array((height, len(t))), terms, first, second)


def _envelopes(products: Sequence[Factors], layers: Layers) -> sparse.csr_array:
    """least · μ <= ν <= most · μ, from the range of the product so far.

    Every policy meets these rows. Without them a relaxation lets each layer follow a policy of its own.
    """
    states, layer = layers.rule_states, layers.places[1]
    pick = sparse.eye_array(len(layer), format="csr")
    plain, rows, steepest = pick[layer == 0], [pick[:0]], np.log(STEEPEST_ENVELOPE)
    for j, factors in enumerate(products, start=1):
        least, most = (np.concatenate(side)[states] for side in zip(*running_range(factors), strict=True))
        reached, own = least < np.inf, pick[layer == j]
        for sign, log in ((1, most), (-1, least)):
            slope = sparse.diags_array(np.exp(np.clip(log, -steepest, steepest)))
            rows.append(sign * (own - slope @ plain)[reached & (sign * log <= steepest)])
    return sparse.vstack(rows, format="csr")
