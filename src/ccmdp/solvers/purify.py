"""Fewer randomized rules with the same values: at most one for each limit.

Moving flow from one action to another, while later states keep their rules, changes every sum linearly.
Among any K + 1 such moves, some combination changes no limit. Follow it, in the direction that does not
raise the objective, until a flow is 0. This is Carathéodory's argument, run as one forward sweep that
carries K moves along. For products it holds to first order only, so the caller must check the result.
"""

from __future__ import annotations

import numpy as np

from ..engine.graph import first_pairs
from ..engine.kernels.purification import FLOW_OWNER, FREE, eliminate
from ..model.rules import Rules
from ..reductions.standard_form import Standard
from .mixing import chances, with_rows


def purified(standard: Standard, rules: Rules, multipliers: np.ndarray) -> Rules:
    """Rules that randomize in at most K places, and have the same values if the problem has only sums."""
    readout, (_, states, _, _, actions), limits = standard.readout, standard.sizes, standard.constraint_count
    passes, rules = readout.passes, rules.widened()
    totals = passes.forward(rules)
    weights, advantages = passes.gradient(rules, readout.slopes(totals), multipliers)
    cells = np.flatnonzero(rules.choice < 0)
    rules = with_rows(rules.choice, cells, chances(rules, cells, actions))
    cells = np.flatnonzero(rules.choice < 0)
    if not len(cells):
        return rules
    t, x = np.divmod(cells, states)
    first = first_pairs(passes.graph, t, x)
    pairs = np.minimum(first[:, None] + np.arange(actions), advantages.shape[1] - 1)
    per_flow = weights[t, x] / np.maximum(passes.masses[t, x, 0], 1e-30 * weights[t, x])
    effects = advantages[t[:, None], pairs] * (per_flow[:, None] * (rules.mix > 0))[:, :, None]
    scales = np.maximum(np.abs(effects).max(axis=(0, 1)), 1e-4 * readout.magnitudes(totals) + 1e-300)
    table = np.zeros((limits + 2, 2 * limits + 2 + 3 * (limits + actions)))
    table[: limits + 1, : limits + 1] = np.eye(limits + 1)
    table[1 : limits + 1, limits + 2 : 2 * limits + 2] = np.eye(limits)
    table[0, limits + 2 : 2 * limits + 2] = np.maximum(-readout.values(totals)[1:], 0) / scales[1:]
    basis = np.zeros((2, states, limits + 1))
    basis[t[0] % 2, :, 0] = passes.masses[t[0], :, 0]
    owners = np.full(table.shape[1], FREE, FLOW_OWNER)
    eliminate(passes.graph, *rules, effects / scales, t[0], t[-1], basis, table, owners)
    return with_rows(rules.choice, cells, rules.mix)
