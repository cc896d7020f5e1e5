"""A problem in plain words. A phrase is a list of plain text and `Code`, which the page escapes."""

from __future__ import annotations

import ast

from ..model.problem import Problem
from ..model.solution import ConstraintValue
from ..model.syntax import parse
from ..model.terms import Always, Criterion, Entropic, Ever, Final, Product, Term
from ..studies.subject import as_written


class Code(str):
    """Text that the user wrote: a formula or a label."""

    is_code = True


Phrase = list[str]


def term_words(term: Term) -> Phrase:
    """What a term measures."""
    term = as_written(term)
    text = Code(term._text())
    discounted = "" if term.discount == 1 else f", discounted by {term.discount:g} an epoch"
    match term:
        case Ever():
            return ["the chance that ", text, " ever holds"]
        case Always():
            return ["the chance that ", text, " always holds"]
        case Final() if _is_condition(term._quantity):
            return ["the chance that ", text, " holds at the end"]
        case Final():
            return ["the expected value of ", text, " at the end"]
        case Product():
            return ["the expected product of ", text, " over all epochs"]
        case Entropic() if term.theta:
            tilt = f"θ = {term.theta:g}, which gives {'high' if term.theta > 0 else 'low'} totals more weight"
            return ["the risk-adjusted total of ", text, f"{discounted} ({tilt})"]
    return ["the expected total of ", text, discounted]


def _is_condition(quantity: object) -> bool:
    return isinstance(quantity, str) and isinstance(parse(quantity), ast.Compare | ast.BoolOp)


def criterion_words(criterion: Criterion) -> Phrase:
    """A linear combination of terms, read aloud."""
    pieces = [
        (c, [f"{abs(c):.7g} times " * (abs(c) != 1), *term_words(term)]) for c, term in criterion._parts
    ]
    if criterion._constant or not pieces:
        pieces.append((criterion._constant, [f"{abs(criterion._constant):.7g}"]))
    phrase: Phrase = []
    for k, (coefficient, words) in enumerate(pieces):
        phrase += [((", plus ", ", minus ") if k else ("", "minus "))[coefficient < 0], *words]
    return phrase


def _is_chance(criterion: Criterion) -> bool:
    if len(criterion._parts) != 1 or criterion._constant or criterion._parts[0][0] != 1:
        return False
    term = as_written(criterion._parts[0][1])
    return isinstance(term, Ever | Always) or (isinstance(term, Final) and _is_condition(term._quantity))


def amount(criterion: Criterion, value: float, digits: int = 9) -> str:
    """A value of a criterion: a percentage if it is a plain chance."""
    if _is_chance(criterion) and not 0 < value < 1e-6:
        return f"{100 * value:.{digits}g}%"
    return f"{value:.{digits}g}"


def price_words(problem: Problem, name: str, found: ConstraintValue) -> str:
    """What a limit costs, by its shadow price."""
    if found.slack is None or found.shadow_price is None:
        return ""
    if found.shadow_price == 0:
        return "It costs nothing: loosening it a little would not improve the objective."
    criterion = problem.subject_to[name].criterion
    size = min(found.limit, 1 - found.limit) if _is_chance(criterion) else found.limit
    step = float(f"{abs(size) / 100:.1g}") or 0.001
    looser = found.limit + (step if found.sense == "<=" else -step)
    change = (looser - found.limit) * found.shadow_price
    return (
        f"Loosening it from {amount(criterion, found.limit)} to {amount(criterion, looser)} would "
        f"{'raise' if change > 0 else 'lower'} the objective by about {abs(change):.3g}."
    )
