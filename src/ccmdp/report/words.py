"""A problem in plain words. A phrase is a list of plain text and `Code`, which the page escapes."""

from __future__ import annotations

import numpy as np

from ..model.indexed_problem import Combination
from ..model.problem import Problem
from ..model.solution import Conflict, ConstraintValue
from ..model.terms.kind import Code, Phrase

_NO_LOSS = 1e-9  # of the value: a difference that only the tolerances make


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


def loss(problem: Problem, value: float, best: float) -> str:
    """How much worse one value of the objective is than another, as in "0.0992 (0.69%)"."""
    lost = (value - best) * (1 if problem.sense == "minimize" else -1)
    if lost <= _NO_LOSS * abs(best):
        return "nothing"
    return f"{float(f'{lost:.3g}'):,.12g}" + (f" ({100 * lost / abs(best):.2g}%)" if lost < abs(best) else "")


def price_words(problem: Problem, name: str, found: ConstraintValue) -> str:
    """What a constraint costs, by its shadow price."""
    if found.slack is None:
        return ""
    if found.shadow_price is None:
        return "Its shadow price is not known. To see what it costs, solve again with another limit."
    if found.shadow_price == 0:
        return "It costs nothing: loosening it a little would not improve the objective."
    criterion = problem.indexed.constraints[name]
    size = min(found.limit, 1 - found.limit) if criterion.is_probability else found.limit
    step = float(f"{abs(size) / 100:.1g}") or 0.001
    looser = found.limit + (step if found.sense == "<=" else -step)
    change = (looser - found.limit) * found.shadow_price
    how = f"from {amount(criterion, found.limit)} to {amount(criterion, looser)}"
    if _changes(problem, name):
        how = f"by {amount(criterion, step)}"
    return (
        f"Loosening it {how}{' at every epoch' * bool(criterion.epochs)} would "
        f"{'raise' if change > 0 else 'lower'} the objective by about {float(f'{abs(change):.3g}'):.9g}."
    )


def limit_words(problem: Problem, name: str) -> Phrase:
    """What a constraint asks of its criterion, as in "at most 5%"."""
    given, criterion = problem.subject_to[name], problem.indexed.constraints[name]
    limits, start = problem.indexed.limits[name], f"at {'most' if given.sense == '<=' else 'least'} "
    if not _changes(problem, name):
        return [start + amount(criterion, limits[0])]
    span = f"between {amount(criterion, limits.min(), 6)} and {amount(criterion, limits.max(), 6)}"
    if isinstance(given.limit, str):
        return [start, Code(given.limit), f", which lies {span}"]
    return [f"{start}that epoch's limit, which lies {span}"]


def conflict_words(problem: Problem, name: str, found: Conflict) -> str:
    """What the best values mean in the conflict of a constraint with `each`."""
    if not _changes(problem, name):
        return f"For {name}, the best is the tightest limit that was met at every epoch, in expectation."
    return (
        f"For {name}, the best is what the limit at time {found.times[0][0]}, now {found.limit:.7g}, would "
        "have to become, with the limit of every epoch moved by the same amount."
    )


def _changes(problem: Problem, name: str) -> bool:
    """Whether a constraint's limit changes with time."""
    return bool(np.ptp(problem.indexed.limits[name]))
