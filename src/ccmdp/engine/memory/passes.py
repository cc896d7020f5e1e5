"""The two passes over a space: backward induction for some prices, and the masses under a plan."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ...model.errors import ModelError
from ...model.stage import Level
from ...model.tabulate import Tabulated
from ..graph import kinds_of_epoch, sizes_of
from ..kernels.axis import BLOCK, MARGIN, READ, best_ranges, push_masses, trim_rows
from ..kernels.threads import available, together
from .events import Measure
from .plans import Epoch, Plan
from .space import Moves, Space

WIDEST_PRODUCT = 1200.0
"""The widest range of a product's logarithm. Scaled about its middle, every path then fits in a double."""


_SHARED_FROM = 2e6  # nominal nanoseconds of an epoch, from which starting threads for it pays
_PARTS = 4  # of an epoch's rows for each thread, since rows differ widely in their work
_MOST_FORWARD = 2  # passes at once, which then need as much memory as a backward pass


class _Charges(NamedTuple):
    """What each measure adds for each pair at one kind of epoch: a number, or a curve over the columns."""

    means: np.ndarray  # (measures, pairs)
    sizes: np.ndarray  # the same with every addend taken without its sign
    curve_of: np.ndarray  # (measures, pairs), or -1
    curves: np.ndarray  # (curves, columns)


class _Values(NamedTuple):
    """One epoch's least costs, as `best_ranges` keeps them."""

    cells: np.ndarray
    stretches: np.ndarray
    levels: np.ndarray

    @classmethod
    def on(cls, space: Space) -> _Values:
        rows = space.layers * space.states
        cells = np.empty((rows, space.width + 2 * MARGIN))
        return cls(cells, np.tile(space.windows[-1], space.layers), np.empty(rows))

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        low, high = self.stretches[:, rows]
        return np.where(low < high, self.cells[rows, MARGIN + columns.clip(low, high)], self.levels[rows])


class Flow(NamedTuple):
    """What a forward pass finds."""

    values: np.ndarray  # (T + 1, measures): what each epoch adds, and then the final value
    gross: np.ndarray  # the same without signs
    last: np.ndarray  # (columns,): the mass of each at the horizon
    pairs: list[np.ndarray]  # for each epoch, the probability of each pair


class Passes:
    """Some measures on a space. `check` is called at each epoch, and may raise to stop a pass."""

    def __init__(
        self, space: Space, measures: Sequence[Measure], check: Callable[[], None] = lambda: None
    ) -> None:
        self.space, self.measures, self._check, mdp = space, list(measures), check, space.mdp
        keys = [part.table_of for it in measures for part in (it.bit.parts if it.is_event else [it.table])]
        examples, self._kind = kinds_of_epoch(mdp, *keys)
        self._charges = [self._charges_at(int(t)) for t in examples]
        self._finals = [self._amounts(measure, mdp.horizon) for measure in measures]
        self._actions = sizes_of(mdp).actions
        self._scales = np.array([it.table.weights for it in measures]).reshape(-1, mdp.horizon).T
        unsettled = [space.unsettled(it.bit if it.is_event else None) for it in measures]
        self._open = np.array(unsettled).reshape(-1, space.layers).T.copy()  # (layers, measures)

    def _amounts(self, measure: Measure, t: int) -> np.ndarray:
        """What a measure adds at an epoch. An event adds 1 when it is settled in its favour."""
        if not measure.is_event:
            return self.space.read(measure.table, t, measure.side)
        comes, settled = measure.bit.outcome(lambda part, lean: self.space.read(part, t, lean))
        if not measure.is_opposite:
            return 1.0 * comes
        return 1.0 * (~comes if t == self.space.mdp.horizon else settled & ~comes)

    def _charges_at(self, t: int) -> _Charges:
        stage, count = self.space.mdp.stage(t), len(self.measures)
        means, sizes = np.zeros((2, count, len(stage.action)))
        curve_of, curves = np.full(means.shape, -1), [np.zeros((0, self.space.width))]
        for m, measure in enumerate(self.measures):
            amounts, level = self._amounts(measure, t), measure.table.level
            if amounts.shape[1] == 1:
                means[m], sizes[m] = (stage.expected(it[:, 0], level) for it in (amounts, np.abs(amounts)))
                continue
            if level == Level.OUTCOME:
                amounts, level = (
                    np.add.reduceat(stage.probability[:, None] * amounts, stage.pair_ptr[:-1]),
                    Level.PAIR,
                )
            used = amounts.any(axis=1)
            numbers = np.where(used, sum(map(len, curves)) + np.cumsum(used) - 1, -1)
            curve_of[m] = stage.spread(numbers, level, Level.PAIR)
            curves.append(amounts[used])
        return _Charges(means, sizes, curve_of, np.vstack(curves))

    def charged(
        self, measure: Measure, t: int, settled: np.ndarray, entries: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """What a measure adds for some pairs, before its weight, or at the horizon for some states."""
        m = self.measures.index(measure)
        if t == self.space.mdp.horizon:
            final = self._finals[m]
            return self._open[settled, m] * final[entries, columns if final.shape[1] > 1 else 0]
        means, _, curve_of, curves = self._charges[self._kind[t]]
        amounts, curve = means[m, entries], curve_of[m, entries]
        amounts[curve >= 0] = curves[curve[curve >= 0], columns[curve >= 0]]
        return self._open[settled, m] * amounts

    def backward(self, prices: np.ndarray, lowering: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, Plan]:
        """The least cost from the start, for each column of the first window, and the plan that has it.

        Args:
            prices: (T + 1, measures).
            lowering: Likewise, the share of each addend's size that is taken off.
            last: (layers, columns): a cost at the horizon, besides the measures'.
        """
        space, mdp = self.space, self.space.mdp
        ahead, now = _Values.on(space), _Values.on(space)
        final = ahead.cells.reshape(space.layers, space.states, -1)[:, :, MARGIN:-MARGIN]
        final[:] = last[:, None]
        for m, amounts in enumerate(self._finals):
            if lowering[-1, m] and amounts.any():
                charge = prices[-1, m] * amounts - lowering[-1, m] * np.abs(amounts)
                for layer in np.flatnonzero(self._open[:, m]):
                    final[layer] += charge
        ranges = np.empty((len(now.cells) * space.width, 2), np.int32)
        weights = (np.stack((prices[:-1], lowering[:-1]), axis=1) * self._scales[:, None])[
            :, :, None
        ] * self._open
        plan: Plan = []
        cost = np.zeros(0)
        trim_rows(*ahead)
        for t in reversed(range(mdp.horizon)):
            self._check()
            means, sizes, *curves = self._charges[self._kind[t]]
            if not (plan and self._kind[t] == self._kind[t + 1] and (weights[t] == weights[t + 1]).all()):
                cost = weights[t, 0] @ means - weights[t, 1] @ sizes
            moves = space.moves(t, split=True)
            model = space.graph(t)[0], *moves, *curves, space.windows[t]
            plan.append(self._best_epoch((*model, cost, weights[t], *ahead, *now), moves, ranges))
            ahead, now = now, ahead
        starts = np.flatnonzero(mdp.start)
        low, high = space.windows[0, :, starts[0]]
        return mdp.start[starts] @ ahead.at(starts[:, None], np.arange(low, high + 1)), plan[::-1]

    def _best_epoch(self, given: tuple[Any, ...], moves: Moves, ranges: np.ndarray) -> Epoch:
        """Run `best_ranges` on parts of the rows. Each part has its own stretch of the buffer `ranges`."""
        rows, width, threads = self.space.layers * self.space.states, self.space.width, self._threads
        count = 1 if threads == 1 else min(_PARTS * threads, rows)
        parts = [(rows * k // count, rows * (k + 1) // count) for k in range(count)]
        waiting, sizes = iter(parts), np.zeros(rows + 1, np.int64)
        outcomes = (moves.pair_ptr[1:] - moves.pair_ptr[:-1]).max()

        def work(_: int) -> None:
            q, reads = np.empty((self._actions, BLOCK)), np.empty(outcomes, READ)
            for first, end in waiting:
                best_ranges(*given, q, reads, first, end, sizes[1:], ranges[first * width :])

        together(work, threads)
        ptr = np.cumsum(sizes)
        found = [ranges[first * width :][: ptr[end] - ptr[first]] for first, end in parts]
        starts, pairs = (np.concatenate([it[:, k] for it in found]) for k in range(2))
        return Epoch(ptr, starts, pairs, np.ones(len(pairs)))

    def forward(self, plan: Plan) -> Flow:
        """The measures under a plan."""
        space, found = self.space, np.zeros((2, len(plan) + 1, len(self.measures)))
        pairs, epochs = [], self.masses(plan)
        for t, (_, flows, on_curves) in zip(range(len(plan)), epochs, strict=False):
            means, sizes, *_ = self._charges[self._kind[t]]
            found[:, t] = ((on_curves + np.array([flows @ means.T, flows @ sizes.T])) * self._open).sum(
                axis=1
            )
            pairs.append(flows.sum(axis=0))
        found[:, :-1] *= self._scales
        masses = next(epochs)[0].reshape(space.layers, space.states, space.width)
        for m, amounts in enumerate(self._finals):
            if amounts.any():
                own = masses[self._open[:, m] > 0].sum(axis=0)
                own = amounts * (own if amounts.shape[1] > 1 else own.sum(axis=1, keepdims=True))
                found[:, -1, m] = own.sum(), np.abs(own).sum()
        return Flow(found[0], found[1], masses.sum(axis=(0, 1)), pairs)

    def with_products(self, plan: Plan, tables: Sequence[Tabulated]) -> tuple[Flow, dict[Tabulated, float]]:
        """The measures and the logarithms of some products. Each takes a pass, and those run side by side."""
        flows, logs, waiting = list[Flow](), dict[Tabulated, float](), iter([*tables, None])

        def work(_: int) -> None:
            for table in waiting:
                if table is None:
                    flows.append(self.forward(plan))
                else:
                    logs[table] = self.log_product(plan, table)

        together(work, min(self._threads, len(tables) + 1, _MOST_FORWARD))
        return flows[0], logs

    @property
    def _threads(self) -> int:
        return available() if self.space.cost > _SHARED_FROM * self.space.mdp.horizon else 1

    def log_product(self, plan: Plan, table: Tabulated) -> float:
        """The logarithm of a product's mean under a plan. It takes the true factors, and not the axis."""
        mdp = self.space.mdp
        examples, kind = kinds_of_epoch(mdp, table.table_of, table.weights)
        steps = [self.space.steps(table, int(t)) for t in examples]
        finite = [logs[logs > -np.inf] for logs in steps]
        ends = np.array([(logs.min(), logs.max()) if len(logs) else (0.0, 0.0) for logs in finite])
        if (width := np.ptp(ends[kind], axis=1).sum()) > WIDEST_PRODUCT:
            raise ModelError(
                f"{table.term} can differ by a factor of exp({width:.4g}) between paths, and under a policy "
                f"that remembers a number the limit is exp({WIDEST_PRODUCT:g}). Use a smaller θ, or a "
                "shorter horizon."
            )
        middles = ends.mean(axis=1)
        factors = [np.exp(logs - middle) for logs, middle in zip(steps, middles, strict=True)]
        *_, (masses, _, _) = self.masses(plan, [factors[k] for k in kind])
        mean = float(masses.sum())
        return math.log(mean) + math.fsum(middles[kind]) if mean else -math.inf

    def masses(
        self, plan: Plan, factors: Sequence[np.ndarray] | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each epoch and the horizon: the masses, with what flows through the pairs and over the curves.

        Before the horizon, only the masses inside `visited` mean anything, and they are soon overwritten.
        """
        space, mdp = self.space, self.space.mdp
        now, ahead = np.zeros((2, space.layers * space.states, space.width))
        now[np.arange(space.states), space.windows[0, 0]] = mdp.start
        for t, epoch in enumerate(plan):
            self._check()
            moves, (means, _, *curves) = space.moves(t), self._charges[self._kind[t]]
            if factors is not None:
                moves = moves._replace(probability=moves.probability * factors[t])
            if t == len(plan) - 1:
                ahead[:] = 0
            flows, on_curves = np.zeros((space.layers, means.shape[1])), np.zeros((2, *self._open.shape))
            lost = push_masses(
                *moves, *curves, space.visited[t : t + 2], *epoch, now, ahead, flows, on_curves
            )
            if lost >= 0:
                raise ModelError(
                    f"the policy reaches state {mdp.states.shown(lost % space.states, repr)} at time {t}, "
                    "but has no rule there, or one with an action that the state does not have. Add one."
                )
            yield now, flows, on_curves
            now, ahead = ahead, now
        yield now, np.zeros(0), np.zeros(0)

    def merged(self, plans: Sequence[Plan], weights: Sequence[float]) -> Plan:
        """The plan that takes each action, at each row and column, as often as a draw among some would.

        Where the axes are ratios, each path counts with its base product, so that the products are kept.
        """
        if len(plans) == 1:
            return plans[0]
        merged, width = [], self.space.width
        factors = self.space.weighing[0] if self.space.weighing else None
        flows = (self.masses(plan, factors) for plan in plans)
        for t, *found in zip(range(len(plans[0])), *flows, strict=False):
            cells = np.flatnonzero(reduce(np.logical_or, (it[0] > 0 for it in found[1:])))
            row, column = np.divmod(cells, width)
            low, high = self.space.visited[t][:, row % self.space.states]
            cells = cells[(low <= column) & (column <= high)]
            masses = np.array([w * it[0].ravel()[cells] for w, it in zip(weights, found, strict=True)])
            merged.append(plans[0][t].mixed_with([plan[t] for plan in plans[1:]], cells, masses, width))
        return merged
