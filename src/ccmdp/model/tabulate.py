"""A term on a model, as checked arrays: addends for a sum, logarithms of factors for a product."""

from __future__ import annotations

import ast
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import ModelError, require_memory
from .formula import Calculator
from .mdp import MDP
from .scope import NeedsLevel, Outcomes, Scope, infinity_mend
from .stage import Level
from .syntax import parse
from .terms import Always, Entropic, Ever, Final, Product, Term


@dataclass(frozen=True, eq=False)
class Tabulated:
    """The path total  Z = Σ_t weights[t] · steps(t) + final(X_T),  and how the term follows from it.

    | term                     | steps and final                     | value                |
    |--------------------------|-------------------------------------|----------------------|
    | Sum, Final, Entropic(0)  | v                                   | E Z                  |
    | Product                  | log |v|                             | sign · E exp(Z)      |
    | Always                   | 0 where c holds, else -inf          | E exp(Z)             |
    | Ever                     | -inf where c holds, else 0          | 1 - E exp(Z)         |
    | Entropic                 | v, with θ among the weights         | log(E exp(Z)) / θ    |
    """

    term: Term
    mdp: MDP
    level: Level
    tables: tuple[np.ndarray, ...]  # at `level`; epochs with equal data and the same stage share one
    table_of: np.ndarray  # (T,)
    weights: np.ndarray  # (T,)
    final: np.ndarray | None = None  # (S,); None is 0
    sign: float = 1.0

    @property
    def additive(self) -> bool:
        """Whether the term is E Z, and not a function of E exp(Z)."""
        if isinstance(self.term, Entropic):
            return self.term.theta == 0
        return not isinstance(self.term, Product | Ever | Always)

    def steps(self, t: int) -> np.ndarray:
        """What each outcome of epoch t adds to Z."""
        values = self.weights[t] * self.tables[self.table_of[t]]
        return self.mdp._stage(t).spread(values, self.level, Level.OUTCOME)


def tabulate(term: Term, mdp: MDP, parameters: Mapping[str, Any]) -> Tabulated:
    """Evaluate a term's quantity at the coarsest level that it allows."""
    level = Level.STATE
    while True:
        try:
            return _Tabulator(term, mdp, parameters, level).run()
        except NeedsLevel as finer:
            if isinstance(term, Final):
                raise ModelError(
                    "a final value depends on the last state alone: use `state` and its attributes."
                ) from None
            level = finer.level


class _Tabulator:
    def __init__(self, term: Term, mdp: MDP, parameters: Mapping[str, Any], level: Level) -> None:
        self.term, self.mdp, self.parameters, self.level = term, mdp, parameters, level
        quantity = term._quantity
        self.tree: ast.expr | None = None
        if isinstance(quantity, str):
            self.tree = ast.Name(quantity) if quantity in mdp.columns else parse(quantity)

    def run(self) -> Tabulated:
        term, mdp, horizon = self.term, self.mdp, self.mdp.horizon
        with np.errstate(over="ignore"):
            weights = getattr(term, "theta", 0) or 1.0
            weights *= term.discount ** np.arange(horizon, dtype=np.float64)
        if not np.isfinite(weights).all():
            raise ModelError(f"a discount of {term.discount} exceeds a double within {horizon} epochs.")
        final, step = None, self._addends
        if isinstance(term, Final):
            final, step = self._finite(self._scope(horizon), everywhere=True), self._nothing
        elif isinstance(term, Ever | Always):
            step = self._survivals
            final = step(self._scope(horizon))[0] if self.level == Level.STATE else None
        elif isinstance(term, Product):
            step = self._log_factors
        tables, table_of, sign = self._by_epoch(step)
        return Tabulated(term, mdp, self.level, tables, table_of, weights, final, sign)

    def _scope(self, t: int) -> Scope:
        return Scope(self.mdp, self.parameters, t, self.level)

    def _by_epoch(
        self, step: Callable[[Scope], tuple[np.ndarray, float]]
    ) -> tuple[tuple[np.ndarray, ...], np.ndarray, float]:
        """Evaluate once for each stage, or for each epoch where the quantity reads t."""
        tables: list[np.ndarray] = []
        table_of, sign = np.empty(self.mdp.horizon, np.int64), 1.0
        order = np.argsort(self.mdp._stage_of, kind="stable")
        for epochs in np.split(order, np.flatnonzero(np.diff(self.mdp._stage_of[order])) + 1):
            seen: dict[int, int] = {}
            for done, t in enumerate(epochs):
                scope = self._scope(int(t))
                values, step_sign = step(scope)
                key = zlib.crc32(values.data) if scope.timed else 0
                if key not in seen or not np.array_equal(tables[seen[key]], values):
                    if len(seen) == 2:
                        require_memory(values.nbytes * (len(epochs) - done), "a term that changes with t")
                    seen[key] = len(tables)
                    tables.append(values)
                covered = epochs[done : done + 1] if scope.timed else epochs[done:]
                table_of[covered] = seen[key]
                sign *= step_sign ** len(covered)
                if not scope.timed:
                    break
        return tuple(tables), table_of, sign

    def _values(self, scope: Scope) -> np.ndarray:
        quantity = self.term._quantity
        if self.tree is not None:
            return _sized(Calculator(scope).number(self.tree), scope)
        if isinstance(quantity, np.ndarray):
            return _sized(scope.array(quantity), scope)
        assert callable(quantity)
        with np.errstate(all="ignore"):
            return _sized(quantity(Outcomes(scope)), scope).copy()

    def _finite(self, scope: Scope, *, everywhere: bool = False) -> np.ndarray:
        values = self._values(scope)
        scope.refuse_doubts(values, everywhere=everywhere)
        bad = ~np.isfinite(values)
        if bad.any():
            given = isinstance(self.term._quantity, np.ndarray) and np.isinf(values).any()
            mend = (
                infinity_mend(self.mdp)
                if given
                else "Look for a division by 0, or a log or root out of range."
            )
            scope.refuse(
                bad, f"the value is {{}}, and it must be finite. {mend}", values, everywhere=everywhere
            )
        return values

    def _nothing(self, scope: Scope) -> tuple[np.ndarray, float]:
        return np.zeros(scope.size), 1.0

    def _addends(self, scope: Scope) -> tuple[np.ndarray, float]:
        return _neutral_when_idle(self._finite(scope), scope), 1.0

    def _survivals(self, scope: Scope) -> tuple[np.ndarray, float]:
        values = self._values(scope)
        scope.refuse_doubts(values, everywhere=True)
        fault = "the condition is {}, not true or false. Compare it with something, as in `x > 0`."
        scope.refuse((values != 0) & (values != 1), fault, values, everywhere=True)
        logs = np.where(values == isinstance(self.term, Ever), -np.inf, 0.0)
        return logs if self.level == Level.STATE else _neutral_when_idle(logs, scope), 1.0

    def _log_factors(self, scope: Scope) -> tuple[np.ndarray, float]:
        if self.tree is not None:
            signs, logs = (_sized(part, scope) for part in Calculator(scope).signed_log(self.tree))
        else:
            signs = self._values(scope)
            with np.errstate(divide="ignore"):
                logs = np.log(np.abs(signs))
        scope.refuse_doubts(logs)
        scope.refuse(
            np.isnan(logs), "the factor is not a number. Look for 0/0, or a log or root out of range."
        )
        scope.refuse(
            logs == np.inf, "the factor exceeds a double. Write it as the formula exp(...), or use entropic."
        )
        logs = _neutral_when_idle(logs, scope)
        counts = (logs > -np.inf) & scope.real()
        negative = counts & (signs < 0)
        if not negative.any():
            return logs, 1.0
        if (counts & ~negative).any() or self.mdp._terminal.any():
            fault = (
                "the factor is negative, while others at the same epoch are positive "
                "(a terminal state's is 1). A product's factors need one sign per epoch."
            )
            scope.refuse(np.arange(scope.size) == np.argmax(negative), fault)
        return logs, -1.0


def _sized(values: Any, scope: Scope) -> np.ndarray:
    try:
        array = np.asarray(values, np.float64)
        if values is None or array.shape not in ((), (scope.size,)):
            raise ValueError
    except (TypeError, ValueError):
        raise ModelError("the function must return one number, or an array as long as its inputs.") from None
    return np.ascontiguousarray(array) if array.ndim else np.full(scope.size, array)


def _neutral_when_idle(values: np.ndarray, scope: Scope) -> np.ndarray:
    """In a state with no rows, sums add 0 and products gain 1."""
    return np.where(scope.real(), values, 0.0) if scope.stage.action.min() < 0 else values
