"""A model whose probabilities are formulas. Its stages are laid out once, and filled in for each value."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..build import possible_only, rescale
from ..errors import Defects, ModelError, require_memory
from ..indexed_mdp import SUM_TOLERANCE, IndexedMDP
from ..labels import Values
from ..numbers import number
from ..recipe import Recipe
from ..stage import Level, Stage
from .calculator import Calculator
from .scope import BUILT_IN, Named, Scope, column_called, with_gaps
from .syntax import names_in, parse, shortened

REST = "rest"
"""The probability that the other outcomes of a state and action leave."""

_NOTHING_LEFT = 2.0**-50  # a rest this small is the rounding of the others' sum, and no outcome


def parameters_of(formula: str, mdp: IndexedMDP) -> list[str]:
    """The names in a probability's formula that the model itself does not supply."""
    own = (*BUILT_IN, REST, "true", "false")
    return [name for name in names_in(formula) if name not in own and column_called(name, mdp) is None]


def constant(formula: str) -> float:
    """The value of a formula with no names, such as 1 - 0.8."""
    no_names: Any = None
    return number(float(Calculator(no_names).number(parse(formula))), shortened(formula))


@dataclass(frozen=True, eq=False, kw_only=True)
class ProbabilityFormulas(Recipe):
    """The outcomes of a table, with a number or a formula for the probability of each."""

    outline: IndexedMDP  # every outcome that can have a positive probability, with stand-ins for them
    constants: tuple[np.ndarray, ...]  # for each stage: each outcome's probability, or 0 for a formula
    written: tuple[Mapping[str, np.ndarray], ...]  # for each stage: the outcomes that have each formula
    normalize: bool

    @property
    def formulas(self) -> list[str]:
        return list(dict.fromkeys(formula for stage in self.written for formula in stage))

    def build(self, horizon: int) -> IndexedMDP:
        outline = self.outline.with_horizon(horizon)
        if None in self.values.values():
            return outline  # no problem takes it as it is
        settings = ", ".join(f"{name} = {value!r}" for name, value in self.values.items())
        defects = Defects()
        with defects.collecting(settings and f"with {settings}"):
            stages, stage_of = self._stages(outline)
        defects.check()
        if len(stages) == 1:
            return replace(outline, stages=tuple(stages), timed={}, usual=0)
        return replace(outline, stages=tuple(stages), timed=dict(enumerate(stage_of)), usual=None)

    def _stages(self, outline: IndexedMDP) -> tuple[list[Stage], list[int]]:
        """The distinct stages, which share all but their probabilities, and the stage of each epoch."""
        stages: list[Stage] = []
        stage_of: list[int] = []
        timeless: dict[int, int] = {}
        seen: dict[tuple[int, bytes], int] = {}
        for t, k in enumerate(outline.stage_of.tolist()):
            if k in timeless:
                stage_of.append(timeless[k])
                continue
            scope = _Outcomes(outline, self.values, t, Level.OUTCOME)
            probability = self._probabilities(scope, k)
            key = k, hashlib.sha256(probability.data).digest()
            if key not in seen:
                if len(seen) == 2:
                    require_memory(
                        probability.nbytes * (outline.horizon - t), "probabilities that change with t"
                    )
                seen[key] = len(stages)
                stages.append(possible_only(replace(scope.stage, probability=probability)))
            stage_of.append(seen[key])
            if not scope.timed:
                timeless[k] = seen[key]
        return stages, stage_of

    def _probabilities(self, scope: _Outcomes, k: int) -> np.ndarray:
        stage, probability, defects = scope.stage, self.constants[k].copy(), Defects()

        def place(outcome: int) -> str:
            return scope.mdp.place(scope.t, Level.OUTCOME, outcome, timed=scope.timed)

        for formula, outcomes in self.written[k].items():
            try:
                if formula != REST:
                    probability[outcomes] = Calculator(_Some(scope, outcomes)).number(parse(formula))
            except ModelError as error:
                raise ModelError(f"{place(outcomes[0])}: in {shortened(formula)}: {error}") from None
        scope.refuse_doubts(probability)
        if REST in self.written[k]:
            outcomes = self.written[k][REST]
            sums = np.add.reduceat(probability, stage.pair_ptr[:-1])
            others = stage.spread(sums, Level.PAIR, Level.OUTCOME)
            over = np.zeros(scope.size, bool)
            over[outcomes] = others[outcomes] > 1 + SUM_TOLERANCE
            fault = "the other outcomes have a probability of {}, which leaves less than 0 for `rest`."
            scope.refuse(over, fault, others.round(12) if over.any() else None)
            probability[outcomes] = np.where(others[outcomes] < 1 - _NOTHING_LEFT, 1 - others[outcomes], 0)
        rescale(probability, stage.pair_ptr, self.normalize, defects, place)
        defects.check()
        return probability


class _Outcomes(Scope):
    """A scope for formulas that hold in some rows only, so that a column may be empty in the others."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.known: dict[Any, Any] = {}

    def _filled(self, values: Values, what: str) -> Any:
        seen, gaps = with_gaps(values, what)
        self.doubt(gaps, f"{what} is empty or not finite here, and the probability uses it. Fill it in.")
        return seen


class _Some:
    """The names of a scope, for some of its outcomes."""

    def __init__(self, scope: _Outcomes, outcomes: np.ndarray) -> None:
        self.scope, self.outcomes = scope, outcomes

    def lookup(self, name: str) -> Any:
        if name == REST:
            raise ModelError("`rest` must stand alone in its cell.")
        return self._part(self.scope.lookup, name)

    def attribute(self, owner: str, name: str) -> Any:
        return self._part(self.scope.attribute, owner, name)

    def doubt(self, bad: np.ndarray, fault: str, shown: Any = None) -> None:
        mask, texts = np.zeros(self.scope.size, bool), np.empty(self.scope.size, object)
        mask[self.outcomes], texts[self.outcomes] = bad, shown
        self.scope.doubt(mask, fault, texts)

    def _part(self, find: Any, *name: str) -> Any:
        if name not in self.scope.known:
            self.scope.known[name] = find(*name)
        value = self.scope.known[name]
        if isinstance(value, Named):
            return Named(value.what, value.coded[self.outcomes])
        return value[self.outcomes] if isinstance(value, np.ndarray) else value
