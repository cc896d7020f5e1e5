"""The report: one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from .. import __version__
from .._files import AnyPath, write_text
from ..engine.memory.axes import Catalogue
from ..model.errors import ModelError
from ..model.policy import Policy
from ..model.problem import Problem
from ..model.range_policy import RangePolicy
from ..model.solution import Solution
from ..reductions.memory.lifting import lifted
from ..reductions.memory.problem import over_all_policies, without_memory
from ..studies.distributions import Distribution, is_summed
from ..studies.simulation import Simulation, simulate
from . import curves, epochs, limits, maps, remembered, totals, words
from .canvas import SIZE, bare_axes
from .ranges import Period
from .summary import verdict
from .terminal import inert

_MOST_ROWS = 400  # of the policy's table; the rest is for a policy file
_MOST_IN_PERIOD = 40  # rows, so that one period cannot take the whole table
_MOST_RUNS = 10  # of neighbouring states in one row, which about fill a line
_MOST_OPEN = 40  # rows on show before the reader asks for the others
_MOST_CONSTRAINTS_DRAWN = 8  # each figure adds to the page's size and to the time that it takes
# These two keep the policy within a few screens of the top, however many constraints there are.
_MOST_LISTED = 8  # constraints in a list or a table, before the reader asks for the others
_MOST_FIGURES_OPEN = 3
_EPISODES = 10_000  # leaves a hundred episodes beyond the 99% quantile
_SAME_VALUE = 1e-6  # of the objective's terms: far above rounding, and below any real change of a problem


def write_report(problem: Problem, solution: Solution, path: AnyPath, *, title: str | None = None) -> None:
    """Write one self-contained HTML page with the question, the verdict, the constraints and the policy.

    Args:
        problem: The problem that was solved.
        solution: Its solution, of any status.
        path: The file to write, whole or not at all.
        title: The page's heading. By default it names the model's file.

    Example:
        >>> import ccmdp
        >>> problem = ccmdp.examples.reservoir()
        >>> ccmdp.write_report(problem, ccmdp.solve(problem), "report.html", title="Releases")
    """
    if not isinstance(problem, Problem) or not isinstance(solution, Solution):
        got = f"{type(problem).__name__} and {type(solution).__name__}"
        raise ModelError(f"a report needs a Problem and its Solution; it got {got}.")
    policy = solution.policy
    page: dict[str, Any] = {"pictures": {}, "periods": [], "simulation": None, "exact": [], "simulated": []}
    if policy is not None:
        problem = lifted(problem, policy)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # the page shows no estimates
            page["simulation"] = simulate(problem, policy, episodes=_EPISODES)
        page |= _policy_table(problem, policy)
        page["exact"] = totals.exact_distributions(problem, policy)
        page["simulated"] = _only_simulated(problem, page["simulation"], page["exact"])
    _check_match(problem, solution, page["simulation"])
    page |= _constraint_lists(solution)
    page["pictures"] = dict(_pictures(problem, solution, page["crowd"]))
    for k, found in enumerate(page["exact"]):
        level = totals.marked_level(problem, found.name)
        page["pictures"][f"total {k}"] = _drawn((SIZE[0], 3.0), totals.draw, found, level)
    sizes = [abs(term.coefficient * term.value) for term in solution.terms]
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_text,
    )
    environment.filters["figure"] = lambda value, digits=7: (
        "–" if value is None else f"{value + 0.0:.{digits}g}"
    )
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    original = without_memory(problem)
    text = template.render(
        page,
        title=title
        or (f"Policy for {original.mdp.indexed.source}" if original.mdp.indexed.source else "Policy report"),
        problem=problem,
        mdp=original.mdp,
        remembers=original is not problem or over_all_policies(problem) or isinstance(policy, RangePolicy),
        notes=remembered.notes(solution),
        solution=solution,
        verdict=verdict(problem, solution),
        shares=[size / (sum(sizes) or 1) for size in sizes],
        words=words,
        epochs=epochs,
        version=__version__,
    )
    write_text(path, text)


def _text(value: Any) -> Any:
    """Users' text is escaped by the template, and its control characters are spelled out here."""
    return value if hasattr(value, "__html__") else inert(value)


def _check_match(problem: Problem, solution: Solution, simulation: Simulation | None) -> None:
    """A page that set one problem's verdict under another's question would mislead."""
    asked = {
        name: (it.sense, problem.indexed.limits[name].tolist()) for name, it in problem.subject_to.items()
    }
    same = asked == {
        name: (it.sense, [epoch.limit for epoch in it.by_time or [it]])
        for name, it in solution.constraints.items()
    }
    if same and simulation is not None and solution.value is not None:
        size = abs(solution.value) + sum(abs(term.coefficient * term.value) for term in solution.terms)
        same = abs(simulation.objective.exact - solution.value) <= _SAME_VALUE * size + 1e-12
    if not same:
        raise ModelError(
            "the solution answers another problem: its constraints or its value differ. Pass the problem "
            "that was solved. For a point of a sweep, that is problem.with_values(point.parameters)."
        )


def _only_simulated(problem: Problem, simulation: Simulation, exact: list[Distribution]) -> list[str]:
    """The terms whose spread the exact distributions do not give."""
    catalogue, known = Catalogue(problem), {found.name for found in exact}
    summed = filter(is_summed, problem.indexed.tables)
    given = {str(table.term) for table in summed if catalogue.total_of(table).title in known}
    return [name for name in simulation.totals if name not in given]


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
    periods: list[tuple[Period, int]] = []
    rows, shown, cut_at = 0, 0, None
    for period in remembered.periods(problem, policy, _MOST_RUNS):
        if not period.ranges:
            continue
        if rows >= _MOST_ROWS:
            cut_at = period.times.partition("–")[0]
            break
        left_out = sum(one.size for one in period.ranges[_MOST_IN_PERIOD:])
        periods.append((period._replace(ranges=period.ranges[:_MOST_IN_PERIOD]), left_out))
        shown += rows < _MOST_OPEN
        rows += len(periods[-1][0].ranges)
    return {"periods": periods, "shown": shown, "cut_at": cut_at}


def _pictures(problem: Problem, solution: Solution, crowd: list[str]) -> Iterator[tuple[str, str]]:
    """Each figure that has something to show, by name, as a data URL."""
    if solution.policy is not None:
        tall = maps.map_size(len(problem.mdp.indexed.states))
        yield "policy", _drawn(tall, maps.policy, problem, solution)
        yield "distribution", _drawn(tall, maps.distribution, problem, solution)
        flat, with_prices = (SIZE[0], 3.0), (SIZE[0], 4.2)
        # A map of many states in no telling order says little.
        if len(problem.mdp.indexed.states) > maps.MOST_NAMED:
            yield "actions", _drawn(SIZE, maps.actions, problem, solution)
        if crowd:
            yield "crowd", _drawn(with_prices, limits.side_by_side, solution, crowd)
        for name in epochs.foremost(solution.constraints, _MOST_CONSTRAINTS_DRAWN):
            size = with_prices if epochs.is_priced(solution.constraints[name]) else flat
            yield f"constraint {name}", _drawn(size, curves.risk, problem, solution, name)
        if not (problem.subject_to or problem.indexed.needs_totals):
            yield "objective", _drawn(flat, curves.risk, problem, solution)
    if len({(step.value, step.bound) for step in solution.trace} - {(None, None)}) > 1:
        yield "convergence", _drawn((SIZE[0], 3.0), curves.convergence, solution)


def _drawn(size: tuple[float, float], draw: Callable[..., Figure], *arguments: Any) -> str:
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
        draw(*arguments, ax=bare_axes(size)).savefig(image, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
