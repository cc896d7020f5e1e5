"""A problem in plain words. A phrase is a list of plain text and `Code`, which the page escapes."""

from __future__ import annotations

from ..model.indexed_problem import Combination
from ..model.problem import Problem
from ..model.solution import ConstraintValue
from ..model.terms.kind import Phrase


def criterion_words(criterion: Combination) -> Phrase:
    """A linear combination of terms, read aloud."""
    pieces = [
        (c, [f"{abs(c):.7g} times " * (abs(c) != 1), *table.kind.words()]) for c, table in criterion.parts
    ]
    if criterion.constant or not pieces:
        pieces.append((criterion.constant, [f"{abs(criterion.constant):.7g}"]))
    phrase: Phrase = []
    for k, (coefficient, words) in enumerate(pieces):
        phrase += [((", plus ", ", minus ") if k else ("", "minus "))[coefficient < 0], *words]
    return phrase


def amount(criterion: Combination, value: float, digits: int = 9) -> str:
    """A value of a criterion: a percentage if it is a plain probability."""
    if criterion.is_probability and not 0 < value < 1e-6:
        return f"{100 * value:.{digits}g}%"
    return f"{value:.{digits}g}"


def price_words(problem: Problem, name: str, found: ConstraintValue) -> str:
    """What a constraint costs, by its shadow price."""
    if found.slack is None or found.shadow_price is None:
        return ""
    if found.shadow_price == 0:
        return "It costs nothing: loosening it a little would not improve the objective."
    criterion = problem.indexed.constraints[name]
    size = min(found.limit, 1 - found.limit) if criterion.is_probability else found.limit
    step = float(f"{abs(size) / 100:.1g}") or 0.001
    looser = found.limit + (step if found.sense == "<=" else -step)
    change = (looser - found.limit) * found.shadow_price
    return (
        f"Loosening it from {amount(criterion, found.limit)} to {amount(criterion, looser)} would "
        f"{'raise' if change > 0 else 'lower'} the objective by about {abs(change):.3g}."
    )
