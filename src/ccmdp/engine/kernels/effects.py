"""The backward pass with one layer for each of many sums, which gives the effects of chosen actions."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .averages import action_probability
from .graph import Graph, epoch
from .jit import inlined, kernel
from .simd import add, at, load, splat, store

BLOCK = 16
"""Rows are computed this many at a time, in four quads, and their number is padded to a multiple of it."""


class Rows(NamedTuple):
    """What many sums add at each epoch. They are ordered by the last epoch at which they add something."""

    data: np.ndarray  # (pairs of every kind of epoch, lanes)
    starts: np.ndarray  # (T,): where each epoch begins in `data`
    entry_ptr: np.ndarray  # (T + 2,): epoch t has the entries from entry_ptr[t] up to entry_ptr[t + 1]
    row: np.ndarray  # an entry adds coefficient · data[pair, source] to its row
    source: np.ndarray  # a lane or, as -1 - x, a state whose visits are counted
    coefficient: np.ndarray
    first_live: np.ndarray  # (T,): rows before this multiple of BLOCK add nothing at this epoch or later


class Moves(NamedTuple):
    """Some actions, by rising cell. A cell is one (t, x), by its position in the flattened table."""

    cell: np.ndarray
    action: np.ndarray
    scale: np.ndarray  # what its advantage is multiplied by


@inlined
def _expected(
    first: int, end: int, next_state: Any, probability: Any, ahead: Any, low: int, out: Any, place: int
) -> None:
    """Σ p V' over a range of outcomes, for the rows from `low` on."""
    width = ahead.shape[1]
    for k in range(low, width, BLOCK):
        one = two = three = four = splat(0.0)
        for o in range(first, end):
            p, source = splat(at(probability, o)), at(next_state, o) * width + k
            one += p * load(ahead, source)
            two += p * load(ahead, source + 4)
            three += p * load(ahead, source + 8)
            four += p * load(ahead, source + 12)
        store(out, place + k, one)
        store(out, place + k + 4, two)
        store(out, place + k + 8, three)
        store(out, place + k + 12, four)


@kernel
def effects(
    graph: Graph,
    rows: Rows,
    reachable: Any,
    choice: Any,
    mix: Any,
    moves: Moves,
    first: int,
    last: int,
    values: Any,
    q: Any,
    out: Any,
) -> None:
    """Go back from epoch `last` to `first`, and write each move's scale · (Q − V) into its row of `out`.

    `values[t % 2]` holds V_t under the rules. `out` has the columns from `rows.first_live[first]` on, and
    must begin as zeros. `q` is a buffer for one state's Q-values.
    """
    states, width, lanes, skipped = (
        choice.shape[1],
        values.shape[2],
        rows.data.shape[1],
        rows.first_live[first],
    )
    position = len(moves.cell)
    for t in range(last, first - 1, -1):
        state_ptr, pair_ptr, next_state, probability = epoch(graph, t)
        now, ahead, low = values[t % 2], values[1 - t % 2], rows.first_live[t]
        entries = range(rows.entry_ptr[t], rows.entry_ptr[t + 1])
        counts_visits = len(entries) > 0 and rows.source[entries.start] < 0
        for x in range(states - 1, -1, -1):
            end = position
            while position > 0 and moves.cell[position - 1] == t * states + x:
                position -= 1
            if not reachable[t, x]:
                continue
            rule, first_pair = choice[t, x], at(state_ptr, x)
            plain = rule >= 0 and position == end
            for k in range(width if plain else low, width, 4):
                store(now, x * width + k, splat(0.0))
            for a in range(rule if plain else 0, rule + 1 if plain else at(state_ptr, x + 1) - first_pair):
                share, pair, wanted = action_probability(rule, mix, a), first_pair + a, False
                for m in range(position, end):
                    wanted |= moves.action[m] == a
                if share == 0 and not wanted:
                    continue
                target, place = (now, x * width) if plain else (q, a * width)
                begin, stop = at(pair_ptr, pair), at(pair_ptr, pair + 1)
                _expected(begin, stop, next_state, probability, ahead, low, target, place)
                for e in range(entries.stop if counts_visits else entries.start, entries.stop):
                    amount = at(rows.data, (rows.starts[t] + pair) * lanes + at(rows.source, e))
                    add(target, place + at(rows.row, e), at(rows.coefficient, e) * amount)
                for k in range(width if plain else low, width, 4):
                    add(now, x * width + k, splat(share) * load(q, place + k))
            for m in range(position, end):
                scale, place = splat(moves.scale[m]), np.int64(moves.action[m]) * width
                for k in range(low, width, 4):
                    advantage = load(q, place + k) - load(now, x * width + k)
                    store(out, m * out.shape[1] + k - skipped, scale * advantage)
        for e in range(entries.start, entries.stop if counts_visits else 0):
            now[-1 - rows.source[e], rows.row[e]] += rows.coefficient[e]
