"""`distribution`: the exact distribution of a total under a policy."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..engine.memory.axes import Total
from ..engine.memory.catalogue import Catalogue
from ..engine.memory.evaluation import Placed
from ..model.arguments import AnyPolicy, as_problem
from ..model.errors import ModelError
from ..model.formulas.syntax import called, parse
from ..model.problem import Problem
from ..model.range_policy import Ranges
from ..model.rules import Rules
from ..model.tabulate import Tabulated
from ..model.terms import Criterion, Expectation, Sum
from ..model.terms.risk import CVaRKind, QuantileKind
from ..reductions.memory.lifting import rules_for
from ..reductions.memory.problem import without_memory

if TYPE_CHECKING:
    import pandas as pd


class Distribution(NamedTuple):
    """The values that a total takes, rising, with their probabilities. Each is right to within `error`."""

    name: str
    totals: np.ndarray
    probabilities: np.ndarray
    error: float

    @property
    def mean(self) -> float:
        """The expected total."""
        return float(self.totals @ self.probabilities)

    def quantile(self, level: float) -> float:
        """The least total that is not exceeded with this probability."""
        return QuantileKind("", level=level).value(self.totals, self.probabilities)

    def tail_mean(self, level: float, tail: str) -> float:
        """The conditional value at risk."""
        return CVaRKind("", level=level, tail=tail).value(self.totals, self.probabilities)


def totals_in(catalogue: Catalogue) -> list[Total]:
    """The totals that a problem speaks of: those of its risk measures and formulas first, then its sums."""
    tables = catalogue.problem.indexed.tables
    found = [*catalogue.totals_of(tables), *map(catalogue.total_of, filter(is_summed, tables))]
    titles = [*map(title_of, found)]
    return [total for k, total in enumerate(found) if titles[k] not in titles[:k]]


def title_of(total: Total) -> str:
    """A total's name. Totals of one formula are the same, but those of functions or arrays need a number."""
    return total.title if isinstance(total.table.kind.quantity, str) else total.name


def is_summed(table: Tabulated) -> bool:
    """Whether a term is the mean, the entropic risk or a risk measure of one total."""
    whole = table.kind.expectation in (Expectation.RISK, Expectation.LOG_PRODUCT)
    return whole or (table.additive and table.final is None)


def distribution_of(
    catalogue: Catalogue, rules: Rules | Ranges, total: Total, work: float | None = None
) -> Distribution:
    """The distribution by one forward pass. A policy's own axis serves if it has the total unrounded."""
    steps = dict(rules.counters) if isinstance(rules, Ranges) else {}
    if steps.get(total.name) not in (None, total.lattice) and total.lattice is not None:
        try:
            apart = Total(f"{total.name} #0", total.table)
            found = Placed(catalogue, rules, whole=[apart], work=work).distribution(apart)
            if not found[2]:
                return Distribution(title_of(total), *found)
        except ModelError:  # both axes together do not fit
            pass
    found = Placed(catalogue, rules, whole=[total], work=work).distribution(total)
    return Distribution(title_of(total), *found)


def asked_distribution(problem: Any, policy: Any, v: Any, discount: float, use: str) -> Distribution:
    """The distribution of a user's total, or of the problem's first."""
    problem = without_memory(as_problem(problem, use))
    if v is not None:
        is_formula = isinstance(v, str) and v not in problem.mdp.columns
        if isinstance(v, Criterion) or (is_formula and called(parse(v)) in ("sum", "total")):
            raise ModelError(
                f"{use} adds its value up itself. Give what {v} is the total of, as in "
                f"{use}(problem, policy, 'cost', discount=0.9)."
            )
        # The problem's own terms stay, since a policy may remember one that has no formula.
        goal: Any = {problem.sense: problem.objective}
        asked = {f"{use} of the total": Sum(v, discount) <= 0, **problem.subject_to}
        problem = Problem(problem.mdp, **goal, subject_to=asked, parameters=problem.parameters)
    problem, rules = rules_for(problem, policy, use)
    catalogue = Catalogue(problem)
    if v is not None:
        table = next(iter(problem.indexed.constraints.values())).parts[0][1]
        return distribution_of(catalogue, rules, catalogue.total_of(table))
    if not (totals := totals_in(catalogue)):
        raise ModelError(
            f"the problem has no total. Name what to add up, as in {use}(problem, policy, 'cost')."
        )
    return distribution_of(catalogue, rules, totals[0])


def distribution(
    problem: Problem, policy: AnyPolicy, v: Any = None, *, discount: float = 1.0
) -> pd.DataFrame:
    """The exact distribution of the total Σ_t discount^t v_t, with no simulation.

    The frame has a row for each value that occurs, and the columns `total`, `probability` and `cumulative`.
    Where the addends lie on no lattice that fits in memory, the totals are rounded. `frame.attrs["error"]`
    is the most by which any is then off, and is 0 otherwise.

    Args:
        problem: The problem to run the policy on.
        policy: A policy, a solution that has one, or a dict, a function or a formula.
        v: What to add up, in any form that `Sum` takes. By default it is the problem's first total.
        discount: The weight of each epoch, relative to the one before it.

    Example:
        >>> import ccmdp
        >>> problem = ccmdp.examples.reservoir()
        >>> frame = ccmdp.distribution(problem, ccmdp.solve(problem), "earnings")
        >>> round(float(frame["total"] @ frame["probability"]), 1)
        31.5
    """
    import pandas as pd

    found = asked_distribution(problem, policy, v, discount, "distribution")
    cumulative = np.minimum(np.cumsum(found.probabilities), 1.0)
    frame = pd.DataFrame(
        {"total": found.totals, "probability": found.probabilities, "cumulative": cumulative}
    )
    frame.attrs.update(name=found.name, error=found.error)
    return frame
