"""Every tolerance that a claim rests on, with its derivation. Tuning constants live with their methods.

Write u = 1.1e-16 for the rounding of one operation on doubles. A policy's *gross* amount in a criterion is
the criterion's value with every addend taken without its sign. Errors of rounding are a share of that, and
not of the net value, which may be 0.
"""

from __future__ import annotations

import math
import sys

LIMIT_TOLERANCE = 1e-9
"""A constraint holds if its limit is passed by no more than this share of the limit's size, plus rounding.

Data have fewer than nine digits, and doubles have seven more, which leaves the methods room to land in.
"""

_ROUNDING = 1e-13
_EPOCHS_COVERED = 100


def rounding_share(horizon: int) -> float:
    """ε, the share of a gross amount that may be put down to rounding.

    Reading a decimal costs u, and each epoch of a pass a few u more. Even if they all had one sign, a hundred
    epochs would come to less than 1e-13. Longer horizons get more in proportion.
    """
    return _ROUNDING * max(1.0, horizon / _EPOCHS_COVERED)


ACCEPTED_ROUNDING, ACCEPTED_TOLERANCE = 0.9, 0.99
"""The shares of ε · gross and of a limit's tolerance within which a method takes a constraint as met.

The rest is left for the evaluation, which adds the same numbers in another order.
"""

COVERED_ROUNDING = 1.25
"""A bound lowers every addend by this many ε of its size.

One ε covers each policy that the evaluation accepts, and the rest covers the bound's own rounding. The margin
is part of what is minimized, so it is the right one for every policy, whatever that policy's gross amount.
"""

NEGLIGIBLE_GROSS = 0.01
"""Where ε · gross is below this share of the tolerance for every policy, no pass needs to track it."""

CANCELLED = 2.0**-50
"""Coefficients of one term that add up to less than this share of their sizes, or 8 u, add up to 0."""

NEAR_ONE = 0.01
"""A probability this near to 1 is computed from its complement, whose digits doubles can hold.

Further from 1, the tolerance of a limit is a hundred times the rounding of the probability itself.
"""

LEAST_SUBTRACTED = 1e-5
"""An `always` may be computed as 1 minus a sum, which is off by ε. If the objective then turns out to be less
than this share of that 1, it has fewer than eight digits left, and the problem is solved without subtracting.
"""

SPACING_BELOW_ONE, COMPUTED_STEPS = 2.0**-53, 4
"""The step between doubles just below 1. A limit there that was computed may be off by a few of them."""

TYPED_DIGITS, TYPED_TOLERANCE = 15, 1e-6
"""A limit of at most 15 digits is taken as the decimal that was typed. Near 1, it holds to six digits."""

ENTROPIC_ROUNDING, ENTROPIC_RANGES = 4.0, 1e4
"""The amount that an entropic term's rounding is a share of: 4 / |θ|, or so many times the total's range.

The mean of exp(θ Z) is rounded by a share of itself, which the logarithm turns into a share of 1 / |θ|. The
second form is the smaller one where θ is tiny, and keeps the allowance far below the total itself.
"""

LEEWAY_IGNORED = 2e-7
"""A policy that uses up a limit's tolerance gains the shadow price times that tolerance, its *leeway*.

That is about 1e-9 of the objective, or 1e-7 for a limit such as 1 − 1e-9. A bound ignores it up to this share
of the objective's *scale*, and any more is taken off the bound. The scale is the objective's gross amount or,
if that is more, what the constraints cost it.
"""

GRID_ROUNDING = 2.0
"""The bound on the grid is lowered by this many ε of the incumbent's gross Lagrangian, for its chords."""

CHORD_ROUNDING = 10.0
"""Over ranges of the mean product, each intercept and slope is lowered by this many ε of its size.

A product is never negative, so that lowers the whole line. It covers the rounding of the chord itself, and of
the sums that it enters one epoch earlier, even over thousands of outcomes.
"""

NARROWEST_RANGE = 1e-6
"""A range is widened to this share of its lower end, so that a chord's slope keeps ten digits."""

SHARED_COST_ROUNDING = 4e-16
"""Costs that are shared out among groups add up to the whole only within this share, about 4 u."""

EPOCH_ROUNDING = 1e-15
"""The enumeration lowers each value that it carries back one epoch by this share, which is ε over 100 epochs.

Its bound adds up differences of such values, whose sizes may be far above a policy's own gross amount.
"""

PROOF_MARGINS = 10
"""About the whole margin of a bound on simple policies, in ε of the Lagrangian's amounts."""

LOG_ROUNDING = 4e-16
"""The error of the logarithm of a product, for each square root of an epoch. Errors add as a random walk."""

EXACT_GAP = 2e-10
"""A relative gap this small is reported as 0. It is twice the finest tolerance that HiGHS allows."""

EXCUSED_OF_VALUE, EXCUSED_OF_SCALE, EXCUSED_AT_MOST = 1e-8, 1e-9, 1e-9
"""A gap that is only the bound's margin for rounding is reported as 0 too, within limits.

It may be a share of the value. For a value near 0 it may be a share of the objective's scale, but no more
than the least value that a gap is a share of. A wider margin shows as a gap.
"""

CONTRADICTED_SHARE, CONTRADICTED_AMOUNT = 1e-6, 1e-9
"""A bound is withdrawn if its own policy beats it by more than this, which rounding and leeway cannot."""

PRICE_TOLERANCE = 1e-4
"""A shadow price found at a looser limit must agree with the secant to that limit within this share."""

DUST_OF_ADDEND, DUST_OF_LARGEST = 1e-12, 1e-14
"""An addend lies on a lattice if it is off by no more than these shares of itself and of the largest one.

A table that was computed holds 4.509999999999997 for 4.51, and differences leave a few u of what was
subtracted. A lattice has at most ten digits, so dust is never taken for one of its points.
"""

LARGEST_LOG = math.log(sys.float_info.max)
"""The logarithm of the largest double."""

MERGING_ROUNDING = 1e-6
"""The share of its gain that merging branches gives up. Each merger rounds every regret of a path by a few
units of 1e-16, and no run gets through 1e9 of mergers times epochs."""
