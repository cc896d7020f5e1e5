"""What single changes of a policy do to many sums at once.

A *move* sends one unit of probability through an action at one (t, x), in place of the rule there. Its effect
on a sum is the action's advantage Q − V. By the performance difference lemma (Kakade and Langford, 2002), any
other policy's sum is this one's plus each of its flows times that advantage. One backward pass with a layer
for each sum gives the advantages. A sum that has ended by epoch t needs no layer after t.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from ..model.errors import require_memory
from ..model.rules import Rules
from .kernels.effects import BLOCK, Moves, Rows, effects
from .kernels.lanes import REWARD_SCALE
from .kernels.simd import aligned

if TYPE_CHECKING:
    from .passes import Passes

_BATCH_ENTRIES = 1 << 17  # advantages computed at a time, so that they stay in the processor's cache


class Effects:
    """The advantages for some rows. Inside a batch the rows are in the order `order`."""

    def __init__(
        self, passes: Passes, count: int, entries: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
    ) -> None:
        """`entries` holds the epoch, the row, the source and the coefficient of each, by rising epoch."""
        self.passes, self.count = passes, count
        (horizon, states, *_), (epoch, row, source, coefficient) = passes.sizes, entries
        self.width = -(-count // BLOCK) * BLOCK
        require_memory(24.0 * states * self.width, f"the effects on {count:,} constraints")
        self.last = last = np.full(count, -1)  # the last epoch at which each row adds something
        last[row] = epoch
        self.order = np.argsort(last, kind="stable")
        row = np.argsort(self.order)[row]
        first_live = np.searchsorted(last[self.order], np.arange(horizon)) // BLOCK * BLOCK
        entry_ptr, starts = np.searchsorted(epoch, np.arange(horizon + 2)), passes.lanes.starts["data"].copy()
        self.passes_each = (self.width - first_live.mean()) / (4 * passes.width)  # roughly, for counting work
        self._rows = Rows(passes.lanes.data, starts, entry_ptr, row, source, coefficient, first_live)

    @classmethod
    def on_sums(cls, passes: Passes, coefficients: np.ndarray) -> Effects:
        """For the rows  coefficients @ totals,  which may involve only sums."""
        scales = np.vstack(
            (passes.lanes.affine[:, REWARD_SCALE], passes.lanes.final[:, : passes.linear].any(axis=0))
        )
        epoch, lane = np.nonzero(scales)
        total, row = np.nonzero(coefficients.T)
        counts, owner = np.bincount(total, minlength=passes.size), passes.owner[epoch, lane]
        each = counts[owner]
        picks = np.repeat(np.cumsum(counts)[owner] - np.cumsum(each), each) + np.arange(each.sum())
        epoch, lane = np.repeat(epoch, each), np.repeat(lane, each)
        weights = scales[epoch, lane] * coefficients[row[picks], total[picks]]
        return cls(passes, len(coefficients), (epoch, row[picks], lane, weights))

    @classmethod
    def on_visits(cls, passes: Passes, cells: np.ndarray) -> Effects:
        """For the probability of being in each of some rising cells."""
        epoch, state = np.divmod(cells, passes.sizes.states)
        return cls(passes, len(cells), (epoch, np.arange(len(cells)), -1 - state, np.ones(len(cells))))

    def batches(self, rules: Rules, moves: Moves) -> Iterator[tuple[slice, int, np.ndarray]]:
        """From the last move back: a range of moves, the first row that they affect, and their effects."""
        passes, rows, (horizon, states, _, _, actions) = self.passes, self._rows, self.passes.sizes
        values, q = aligned(2, states, self.width), aligned(actions, self.width)
        for e in range(rows.entry_ptr[horizon], len(rows.row)):
            values[horizon % 2, :, rows.row[e]] += rows.coefficient[e] * passes.lanes.final[:, rows.source[e]]
        ends, last = np.searchsorted(moves.cell, states * np.arange(horizon + 1)), horizon - 1
        while last >= 0 and ends[last + 1]:
            room = _BATCH_ENTRIES // max(self.width - rows.first_live[last], 4 * BLOCK)
            first = min(last, int(np.searchsorted(ends, max(ends[last + 1] - room, 1), "right")) - 1)
            span, low = slice(ends[first], ends[last + 1]), int(rows.first_live[first])
            out, batch = (
                np.zeros((span.stop - span.start, self.width - low)),
                Moves(*(it[span] for it in moves)),
            )
            effects(passes.graph, rows, passes.reach, *rules, batch, first, last, values, q, out)
            yield span, low, out[:, : self.count - low]
            last = first - 1

    def of(self, rules: Rules, moves: Moves) -> np.ndarray:
        """(moves, rows): each move's scale times its advantage over the rules."""
        require_memory(8.0 * len(moves.cell) * self.count, f"the effects on {self.count:,} constraints")
        table = np.zeros((len(moves.cell), self.count))
        self.add_to(table, np.arange(len(table)), rules, moves)
        return table

    def add_to(self, table: np.ndarray, places: np.ndarray, rules: Rules, moves: Moves) -> None:
        """Add each move's effects to its place among the rows of a table. Columns go in runs, for speed."""
        edges = [0, *(1 + np.flatnonzero(np.diff(self.order) != 1)), self.count]
        for span, low, block in self.batches(rules, moves):
            for first, end in pairwise(edges):
                if end > (first := max(first, low)):
                    columns = slice(self.order[first], self.order[end - 1] + 1)
                    table[places[span], columns] += block[:, first - low : end - low]


def mixed_moves(rules: Rules, least: float = 0.0) -> Moves:
    """The actions of the randomized rules whose probability, which is their scale, is above `least`."""
    cells = np.flatnonzero(rules.choice < 0)
    shares = rules.mix[-1 - rules.choice.ravel()[cells]]
    rule, action = np.nonzero(shares > least)
    return Moves(cells[rule], np.ascontiguousarray(action), shares[rule, action])
