"""The terms that criteria are made of, one kind a file. `kind` says what each must declare."""

from .base import Constraint, Criterion, OutcomeFunction, Sense, Term, linear_form, spelling_of
from .each import Each
from .entropic import Entropic
from .events import Always, Ever
from .final import Final
from .kind import Expectation, Kind, Memory
from .product import Product
from .risk import CVaR, EVaR, Quantile, Variance
from .sum import Sum
from .until import Until

TERMS: dict[str, type[Term]] = {
    spelling_of(term).name: term
    for term in (Sum, Product, Final, Ever, Always, Until, Entropic, Each, CVaR, EVaR, Quantile, Variance)
}
"""Each term by its spelling in a formula."""

Limit, _Function = Constraint, OutcomeFunction  # the names in pickles of version 0.1

__all__ = [
    "TERMS",
    "Always",
    "CVaR",
    "Constraint",
    "Criterion",
    "EVaR",
    "Each",
    "Entropic",
    "Ever",
    "Expectation",
    "Final",
    "Kind",
    "Memory",
    "Product",
    "Quantile",
    "Sense",
    "Sum",
    "Term",
    "Until",
    "Variance",
    "linear_form",
    "spelling_of",
]
