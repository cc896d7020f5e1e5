"""Some policies beside the optimum, with the incremental cost-effectiveness ratios of health economics."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from .._solve import evaluate, solve
from ..engine.evaluation import evaluate_rules
from ..engine.occupancy import outside_class
from ..model.arguments import AnyPolicy, as_policy, as_problem
from ..model.display import Printable
from ..model.errors import Defects, ModelError
from ..model.frozen import FrozenMap
from ..model.policy import Policy
from ..model.problem import Problem
from ..model.solution import JSON_FORMAT, Evaluation, Solution
from ..model.terms import Criterion
from ..reductions.memory.lifting import rules_for
from ..reductions.memory.problem import without_memory

if TYPE_CHECKING:
    import pandas as pd

OPTIMUM, BEST_FOUND = "optimum", "best found"
"""The names of the solver's policy, with and without a proof."""

REFERENCE, EFFICIENT, DOMINATED, EXTENDED = "reference", "efficient", "dominated", "extendedly dominated"
"""How a policy stands on cost and benefit."""

_SAME = 1e-9  # values that differ by less than this share of their size differ by rounding
_SAME_PROBLEM = 1e-6  # of the objective's terms: far above rounding, and below any real change of a problem


@dataclass(frozen=True)
class Compared:
    """One policy of a comparison.

    `difference` is its objective less the optimum's, or None if there is no optimum. `breaks` names the
    constraints that it breaks, and `outside` says what it does that the problem's class does not allow.
    `ratio` is its extra cost for each unit of extra benefit over `versus`, the next cheaper efficient policy.
    """

    policy: Policy
    evaluation: Evaluation
    difference: float | None
    breaks: tuple[str, ...]
    outside: tuple[str, ...]
    cost: float | None = None
    benefit: float | None = None
    standing: str | None = None
    versus: str | None = None
    ratio: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable):
    """The `policies` by name, the `solution`, and the `cost` and `benefit` as formulas."""

    policies: Mapping[str, Compared]
    solution: Solution
    cost: str | None
    benefit: str | None

    def to_frame(self) -> pd.DataFrame:
        """A pandas frame with a row for each policy, and a column for each criterion and its difference."""
        import pandas as pd

        rows = []
        for name, it in self.policies.items():
            row = {"policy": name, "value": it.evaluation.value, "difference": it.difference}
            row |= {term.term: term.value for term in it.evaluation.terms if len(it.evaluation.terms) > 1}
            for key, found in it.evaluation.constraints.items():
                row |= {f"{key}.value": found.value, f"{key}.difference": self._difference(key, found.value)}
            rows.append(row | {"breaks": ", ".join(it.breaks + it.outside)} | self._economics(it))
        return pd.DataFrame(rows)

    def to_dict(self) -> dict[str, Any]:
        """What `ccmdp compare --json` prints."""
        policies = []
        for name, it in self.policies.items():
            record = {key: value for key, value in it.evaluation.to_dict().items() if key != "format"}
            for key, found in record["constraints"].items():
                found["difference"] = self._difference(key, found["value"])
            more = {"difference": it.difference, "breaks": list(it.breaks), "outside": list(it.outside)}
            policies.append({"name": name} | record | more | self._economics(it))
        result = {"format": JSON_FORMAT, "policies": policies, "solution": self.solution.to_dict()}
        return result | {"cost": self.cost, "benefit": self.benefit}

    def _difference(self, name: str, value: float | None) -> float | None:
        best = self.solution.constraints[name].value
        return None if value is None or best is None else _apart(value, best)

    def _economics(self, it: Compared) -> dict[str, Any]:
        return {
            key: getattr(it, key) for key in ("cost", "benefit", "standing", "versus", "ratio") if self.cost
        }

    def __repr__(self) -> str:
        return f"Comparison\n{self.to_frame().to_string(index=False)}"


def compare(
    problem: Problem,
    policies: Mapping[str, AnyPolicy] | Sequence[AnyPolicy],
    *,
    solution: Solution | None = None,
    cost: Criterion | str | None = None,
    benefit: Criterion | str | None = None,
) -> Comparison:
    """Policies beside the optimum: every criterion, the differences, and the constraints that each breaks.

    With a cost and a benefit, the policies are ranked by cost. Those that another policy or a mixture of two
    beats on both are dominated, and each of the rest gets its incremental ratio over the one before it.

    Args:
        problem: The problem to run the policies on.
        policies: Policies by name, in any form. Those of a list are named by their formula or their place.
        solution: The problem's solution. By default it is solved here.
        cost: A criterion. By default the cost and the benefit are the objective and a lone constraint
            that pulls the other way, or the objective's two terms if their signs differ.
        benefit: A criterion, given together with `cost`.

    Example:
        >>> import ccmdp
        >>> rules = {"usual": "'slow'", "eager": "'fast' if state > 0 else 'rest'"}
        >>> ccmdp.compare(ccmdp.examples.queue(), rules).policies["eager"].breaks
        ('energy',)
    """
    own = checked_policies(problem, policies)
    questions = economic_questions(problem, cost, benefit)
    solution = solve(problem) if solution is None else solution
    if not isinstance(solution, Solution):
        raise ModelError(f"`solution` must be what solve gave; it is this {type(solution).__name__}.")
    if solution.policy is not None:
        own = {OPTIMUM if solution.status == "optimal" else BEST_FOUND: solution.policy} | own
    found = {name: compared(problem, policy, solution.value) for name, policy in own.items()}
    check_answers(problem, solution, next(iter(found.values())).evaluation.value)
    if questions:
        names = [str(question.objective) for question in questions]
        amounts = [[evaluate(question, policy).value for question in questions] for policy in own.values()]
    else:
        pairs = [_evident(problem, it.evaluation) for it in found.values()]
        names, amounts = [name for name, _ in pairs[0]], [[value for _, value in pair] for pair in pairs]
    if names:
        found = _ranked(
            {
                name: replace(it, cost=c, benefit=b)
                for (name, it), (c, b) in zip(found.items(), amounts, strict=True)
            }
        )
    return Comparison(FrozenMap(found), solution, *(names or (None, None)))


def checked_policies(problem: Problem, given: Any) -> dict[str, Policy]:
    """The policies by name. Their defects are raised together, before anything is solved."""
    original = without_memory(as_problem(problem, "compare"))
    if isinstance(given, str | Policy | Solution) or callable(given):
        given = [given]
    if not isinstance(given, Mapping) and isinstance(given, Iterable):
        given = {it if isinstance(it, str) else f"policy {k}": it for k, it in enumerate(given, start=1)}
    if not (isinstance(given, Mapping) and given):
        raise ModelError("compare needs some policies, by name or in a list.")
    defects, policies = Defects(), {}
    for name, policy in given.items():
        with defects.collecting(f"policy {name!r}"):
            if name in (OPTIMUM, BEST_FOUND):
                raise ModelError("that name is kept for the solver's policy. Choose another.")
            policies[str(name)] = as_policy(policy, "compare", original)
            rules_for(problem, policies[str(name)], "compare")
    defects.check()
    return policies


def economic_questions(problem: Problem, cost: Any, benefit: Any) -> list[Problem]:
    """The problems whose objectives are a cost and a benefit, or none if neither is given."""
    if (cost is None) != (benefit is None):
        raise ModelError("an incremental ratio needs both a cost and a benefit. Give both, or neither.")
    if cost is None:
        return []
    mdp, parameters = without_memory(problem).mdp, problem.parameters
    return [
        Problem(mdp, minimize=cost, parameters=parameters),
        Problem(mdp, maximize=benefit, parameters=parameters),
    ]


def check_answers(problem: Problem, solution: Solution, value: float | None) -> None:
    """Refuse the solution of another problem. `value` is what its policy is worth on this one."""
    asked = {
        name: (it.sense, problem.indexed.limits[name].tolist()) for name, it in problem.subject_to.items()
    }
    same = asked == {
        name: (it.sense, [epoch.limit for epoch in it.by_time or [it]])
        for name, it in solution.constraints.items()
    }
    if same and value is not None and solution.value is not None:
        size = abs(solution.value) + sum(abs(term.coefficient * term.value) for term in solution.terms)
        same = abs(value - solution.value) <= _SAME_PROBLEM * size + 1e-12
    if not same:
        raise ModelError(
            "the solution answers another problem: its constraints or its value differ. Pass the problem "
            "that was solved. For a point of a sweep, that is problem.with_values(point.parameters)."
        )


def compared(problem: Problem, policy: Policy, best: float | None) -> Compared:
    """A policy's evaluation, and how it stands to the constraints and to the best value."""
    problem, rules = rules_for(problem, policy, "compare")
    evaluation = evaluate_rules(problem, rules)
    breaks = tuple(name for name, it in evaluation.constraints.items() if not it.met)
    difference = None if best is None else _apart(evaluation.value, best)
    return Compared(policy, evaluation, difference, breaks, tuple(outside_class(problem, rules)))


def _apart(value: float, other: float) -> float:
    return value - other if abs(value - other) > _SAME * abs(other) else 0.0


def _evident(problem: Problem, evaluation: Evaluation) -> list[tuple[str, float]]:
    """The cost and the benefit, by name and value, where a problem trades just two criteria off."""
    minimizes, terms = problem.sense == "minimize", evaluation.terms
    if len(terms) == 2 and terms[0].coefficient * terms[1].coefficient < 0:
        pair = [(term.term, term.value) for term in terms]
        return pair if (terms[0].coefficient > 0) == minimizes else pair[::-1]
    if len(evaluation.constraints) == 1:
        ((name, found),) = evaluation.constraints.items()
        if (found.sense == ">=") == minimizes and not found.by_time:
            pair = [
                (str(problem.objective), evaluation.value),
                (str(problem.subject_to[name].criterion), found.value or 0.0),
            ]
            return pair if minimizes else pair[::-1]
    return []


def _ranked(found: dict[str, Compared]) -> dict[str, Compared]:
    """Each policy's standing and ratio. The efficient ones are the lower convex hull of cost over benefit."""
    points = {name: (it.cost or 0.0, it.benefit or 0.0) for name, it in found.items()}

    def extra(name: str, other: str) -> tuple[float, float]:
        return _apart(points[name][0], points[other][0]), _apart(points[name][1], points[other][1])

    def ratio(name: str, other: str) -> float:
        cost, benefit = extra(name, other)
        return cost / benefit

    ranked, hull, twins = dict(found), list[str](), {}
    for name in sorted(points, key=lambda name: points[name][0]):
        beaten = (other for other in points if (more := extra(other, name))[0] <= 0 <= more[1] and any(more))
        if (better := next(beaten, None)) is not None:
            ranked[name] = replace(found[name], standing=DOMINATED, versus=better)
        elif hull and not extra(name, hull[-1])[1]:
            twins[name] = hull[-1]
        else:
            while len(hull) > 1 and _apart(ratio(hull[-1], hull[-2]), ratio(name, hull[-1])) > 0:
                ranked[hull[-1]] = replace(found[hull[-1]], standing=EXTENDED)
                hull.pop()
            hull.append(name)
    for before, name in zip([None, *hull], hull, strict=False):
        rate = None if before is None else ratio(name, before)
        ranked[name] = replace(
            found[name], standing=REFERENCE if rate is None else EFFICIENT, versus=before, ratio=rate
        )
    for name, twin in twins.items():
        same = ranked[twin]
        ranked[name] = replace(found[name], standing=same.standing, versus=same.versus, ratio=same.ratio)
    return ranked
