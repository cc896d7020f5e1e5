"""The report: one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.resources import files
from pathlib import PurePath
from typing import Any, cast

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from .. import __version__
from .._files import AnyPath, write_text
from ..engine.memory.catalogue import Catalogue
from ..model.arguments import AnyPolicy, as_policy, as_problem
from ..model.policy import Policy
from ..model.problem import Problem
from ..model.range_policy import RangePolicy
from ..model.solution import Solution, Status
from ..reductions.memory.lifting import lifted
from ..reductions.memory.problem import without_memory
from ..studies.comparison import Comparison, check_answers, compared
from ..studies.distributions import Distribution, is_summed, title_of
from ..studies.rounding import deterministic_value, randomizes
from ..studies.simulation import Simulation, simulate
from . import amounts, comparisons, curves, epochs, limits, maps, plane_maps, remembered, totals, words
from .canvas import SIZE, bare_axes, shown
from .frontier import frontier
from .planes import plane_of
from .ranges import Period
from .summary import verdict
from .terminal import inert

_MOST_ROWS = 400  # of the policy's table; the rest is for a policy file
_MOST_IN_PERIOD = 40  # rows, so that one period cannot take the whole table
_MOST_RUNS = 10  # of neighbouring states in one row, which about fill a line
_MOST_OPEN = 16  # rows on show before the reader asks for the others
_MOST_CONSTRAINTS_DRAWN = 8  # each figure adds to the page's size and to the time that it takes
# These two keep the policy within a few screens of the top, however many constraints there are.
_MOST_LISTED = 8  # constraints in a list or a table, before the reader asks for the others
_MOST_FIGURES_OPEN = 3
_MOST_COLUMNS = 4  # policies side by side, which fill the page's width
_MOST_OTHERS = 4  # compared policies that each get a map
_MOST_PANELS = 8  # states that each get a map by the total so far
_EPISODES = 10_000  # leaves a hundred episodes beyond the 99% quantile
_FLAT = 1e-6  # a search whose figures differ by less than this share has no progress to show
_LARGE = 1000  # an axis that spans this much has whole ticks, which need separators
_UNNAMED = "a function"  # in place of Python's name for a lambda


def write_report(
    problem: Problem, solution: AnyPolicy | Comparison, path: AnyPath, *, title: str | None = None
) -> None:
    """Write one self-contained HTML page with the verdict, the plan, the question and the constraints.

    Args:
        problem: The problem that was solved. Its `wording` gives the page its names and units.
        solution: Its solution, of any status, a comparison, or a policy in any form.
        path: The file to write, whole or not at all.
        title: The page's heading. By default it is the problem's, or names the model's file.

    Example:
        >>> import ccmdp
        >>> problem = ccmdp.examples.reservoir()
        >>> ccmdp.write_report(problem, ccmdp.solve(problem), "report.html", title="Releases")
    """
    problem = as_problem(problem, "a report")
    comparison = solution if isinstance(solution, Comparison) else None
    given = solution.solution if isinstance(solution, Comparison) else solution
    solved = isinstance(given, Solution)
    answer, said = (
        (given, verdict(problem, given)) if isinstance(given, Solution) else _evaluated(problem, given)
    )
    policy, original = answer.policy, without_memory(problem)
    check_answers(problem, answer, None)
    page: dict[str, Any] = {"periods": [], "simulation": None, "exact": [], "simulated": [], "rounded": None}
    page |= {"scattered": False, "as_totals": []}
    others = _other_policies(problem, comparison) if comparison else {}
    remembers = words.may_remember(problem) or isinstance(policy, RangePolicy)
    if policy is not None:
        problem = lifted(problem, policy)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # the page shows no estimates
            page["simulation"] = simulate(problem, policy, episodes=_EPISODES)
        check_answers(problem, answer, page["simulation"].objective.exact)
        page |= _policy_table(problem, policy)
        page["exact"] = totals.exact_distributions(problem, policy)
        page["simulated"] = _only_simulated(problem, page["simulation"], page["exact"])
        page["rounded"] = deterministic_value(problem, answer) if solved else None
    page |= _constraint_lists(answer)
    if policy is not None:
        page["as_totals"] = totals.drawn_as_totals(problem, policy, page["drawn"] + page["undrawn"])
    page["panels"] = _panels(problem, policy)
    page["pictures"] = dict(_pictures(problem, answer, page["crowd"], page["panels"]))
    page["pictures"] |= {f"other {name}": picture for name, picture in others.items()}
    for k, found in enumerate(page["exact"]):
        level = totals.marked_level(problem, found.name)
        page["pictures"][f"total {k}"] = _drawn(problem, (SIZE[0], 3.0), totals.draw, found, level)
    if comparison and comparison.cost:
        page["pictures"]["frontier"] = _drawn(problem, SIZE, frontier, comparison)
    sizes, source = [abs(term.coefficient * term.value) for term in answer.terms], original.mdp.indexed.source
    usual = "Policy report"
    if PurePath(source).suffix:  # the model came from a file
        usual = f"{'Policies' if comparison else 'Policy'} for {source}"
    text = _template(problem).render(
        page,
        title=title or problem.wording.get("title", usual),
        problem=problem,
        mdp=original.mdp,
        remembers=remembers or without_memory(problem) is not problem,
        by_total=isinstance(policy, RangePolicy) and bool(policy.ranges.counters),
        plane=plane_of(original.mdp.indexed),
        banded=len(original.mdp.states) > maps.MOST_ROWS,
        in_plane=plane_maps.drawable(original.mdp.indexed) is not None,
        remembers_more=isinstance(policy, RangePolicy) and len(policy.ranges.names) > 1,
        others=[*others],
        most_open=_MOST_FIGURES_OPEN,
        on_events=remembered.on_events(policy),
        most_columns=_MOST_COLUMNS,
        notes=remembered.notes(answer) + words.on_low_levels(original),
        solution=answer,
        solved=solved,
        randomizes=randomizes(answer),
        comparison=comparison,
        verdict=said,
        shares=[size / (sum(sizes) or 1) for size in sizes],
    )
    write_text(path, text)


def _evaluated(problem: Problem, given: AnyPolicy) -> tuple[Solution, str]:
    """A user's policy in the form of a solution, which may break constraints, and the verdict on it."""
    policy = as_policy(given, "a report", without_memory(problem))
    found = compared(problem, policy, None)
    evaluation, status = (
        found.evaluation,
        cast(Status, "unknown" if found.breaks or found.outside else "feasible"),
    )
    answer = Solution(
        status, evaluation.value, None, None, policy, evaluation.constraints, "", 0.0, evaluation.terms
    )
    said = (
        f"this policy {comparisons.standing(found) or 'has the value below'}. It was evaluated, not optimized"
    )
    return replace(answer, rounding=evaluation.rounding), said


def _template(problem: Problem) -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_text,
    )
    environment.filters["figure"] = amounts.figure
    environment.filters["dated"] = partial(amounts.dated, problem=problem)
    environment.filters["numbered"] = partial(amounts.numbered, problem=problem)
    environment.globals |= {
        "words": words,
        "epochs": epochs,
        "comparisons": comparisons,
        "version": __version__,
    }
    environment.globals |= {"amount": partial(amounts.amount, problem), "epoch": amounts.epoch_noun(problem)}
    return environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))


def _text(value: Any) -> Any:
    """Users' text is escaped by the template, and its control characters are spelled out here."""
    return value if hasattr(value, "__html__") else inert(value).replace("<lambda>", _UNNAMED)


def _only_simulated(problem: Problem, simulation: Simulation, exact: list[Distribution]) -> list[str]:
    """The terms whose spread the exact distributions do not give. An event has none to speak of."""
    catalogue, known = Catalogue(problem), {found.name for found in exact}
    wanted: dict[str, list[bool]] = {}  # terms of functions may share a name
    for table in problem.indexed.tables:
        given = table.kind.is_probability or (
            is_summed(table) and title_of(catalogue.total_of(table)) in known
        )
        wanted.setdefault(str(table.term), []).append(not given)
    return [name for name in simulation.totals if any(wanted.get(re.sub(r" #\d+$", "", name), [True]))]


def _other_policies(problem: Problem, comparison: Comparison) -> dict[str, str]:
    """A map of each of the first few policies that stand beside the solver's."""
    names = [*comparison.policies][comparison.solution.policy is not None :][:_MOST_OTHERS]
    size = _map_size(problem := without_memory(problem))
    return {it: _drawn(problem, size, maps.policy, problem, comparison.policies[it].policy) for it in names}


def _map_size(problem: Problem) -> tuple[float, float]:
    mdp = problem.mdp.indexed
    return plane_maps.SIZE if plane_maps.drawable(mdp) else maps.map_size(len(mdp.states))


def _constraint_lists(solution: Solution) -> dict[str, Any]:
    """The constraints that are listed and drawn in the open, and those that share one figure."""
    found = solution.constraints
    plain = [name for name in found if not found[name].by_time]
    crowd = plain if len(plain) > _MOST_LISTED else []
    alone = {name: it for name, it in found.items() if it.by_time or not crowd}
    drawn = epochs.foremost(alone, _MOST_FIGURES_OPEN - bool(crowd))
    return {
        "most_listed": _MOST_LISTED,
        "listed": epochs.foremost(found, _MOST_LISTED),
        "crowd": crowd,
        "drawn": drawn,
        "undrawn": [name for name in epochs.foremost(found, _MOST_CONSTRAINTS_DRAWN) if name not in drawn],
    }


def _policy_table(problem: Problem, policy: Policy) -> dict[str, Any]:
    """The periods of the table, and how many are on show: none, if nobody could follow the first ones."""
    periods: list[tuple[Period, int]] = []
    rows, opened, cut_at, scattered = 0, 0, None, False
    for period in remembered.periods(problem, policy, _MOST_RUNS):
        if not period.ranges:
            continue
        if rows >= _MOST_ROWS:
            cut_at = period.times.partition("–")[0]
            break
        left_out = sum(one.size for one in period.ranges[_MOST_IN_PERIOD:])
        periods.append((period._replace(ranges=period.ranges[:_MOST_IN_PERIOD]), left_out))
        scattered |= rows < _MOST_OPEN and period.is_scattered
        rows += len(periods[-1][0].ranges)
        opened += rows <= _MOST_OPEN
    return {"periods": periods, "shown": 0 if scattered else opened, "cut_at": cut_at, "scattered": scattered}


def _panels(problem: Problem, policy: Policy | None) -> list[Any]:
    """The states that each get a map by the total so far. Where they are many, all share one map."""
    if not (isinstance(policy, RangePolicy) and policy.ranges.counters):
        return []
    states = totals.states_that_use_totals(problem, policy.ranges)
    return states if len(states) <= _MOST_PANELS else []


def _pictures(
    problem: Problem, solution: Solution, crowd: list[str], panels: list[Any]
) -> Iterator[tuple[str, str]]:
    """Each figure that has something to show, by name, as a data URL."""
    if solution.policy is not None:
        tall = _map_size(problem)
        for k, state in enumerate(panels):
            yield (
                f"policy {k}",
                _drawn(problem, SIZE, partial(maps.policy, states=[state]), problem, solution),
            )
        if not panels:
            yield "policy", _drawn(problem, tall, maps.policy, problem, solution)
        yield "distribution", _drawn(problem, tall, maps.distribution, problem, solution)
        flat, with_prices = (SIZE[0], 3.0), (SIZE[0], 4.2)
        # A map of many states in no telling order says little.
        if len(problem.mdp.indexed.states) > maps.MOST_NAMED:
            yield "actions", _drawn(problem, SIZE, maps.actions, problem, solution)
        if crowd:
            yield "crowd", _drawn(problem, with_prices, limits.side_by_side, solution, crowd)
        for name in epochs.foremost(solution.constraints, _MOST_CONSTRAINTS_DRAWN):
            size = with_prices if epochs.is_priced(solution.constraints[name]) else flat
            yield f"constraint {name}", _drawn(problem, size, curves.risk, problem, solution, name)
        if not (problem.subject_to or problem.indexed.needs_totals):
            yield "objective", _drawn(problem, flat, curves.risk, problem, solution)
    ends = [end for step in solution.trace for end in (step.value, step.bound) if end is not None]
    if ends and np.ptp(ends) > _FLAT * np.abs(ends).max():
        yield "convergence", _drawn(problem, (SIZE[0], 3.0), curves.convergence, solution)


def _drawn(problem: Problem, size: tuple[float, float], draw: Callable[..., Figure], *arguments: Any) -> str:
    """A figure as SVG. Its text stays text, so the browser's fonts serve labels in any script."""
    image = io.BytesIO()
    style: Any = {
        "svg.fonttype": "none",
        "svg.hashsalt": "ccmdp",
        "svg.image_inline": True,
        "text.usetex": False,
    }
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = draw(*arguments, ax=bare_axes(size))
        for ax in figure.axes:
            _reword(ax, problem)
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    drawn = image.getvalue().replace(b"&lt;lambda&gt;", _UNNAMED.encode())
    return "data:image/svg+xml;base64," + base64.b64encode(drawn).decode()


def _reword(ax: Axes, problem: Problem) -> None:
    """Give a figure the problem's name for an epoch, its count of them, and numbers that are written out."""
    for axis in (ax.xaxis, ax.yaxis):
        if type(axis.get_major_formatter()) is ScalarFormatter and np.ptp(axis.get_view_interval()) > _LARGE:
            axis.set_major_formatter(lambda value, _: amounts.figure(round(value), 12))
    if ax.get_xlabel() == "time":
        ax.set_xlabel(shown(problem.wording.get("epoch", "time")))
        ax.xaxis.set_major_formatter(lambda t, _: str(round(t) + problem.wording.get("first_epoch", 0)))
