"""The best of all policies, for problems with running totals, risk measures or products on a grid.

Once a policy remembers the totals, every term but a risk measure is linear, and a risk measure is linear at
a fixed threshold. `program` solves such a linear problem by column generation, pricing with backward
induction on the dense axis. `thresholds` branches on the thresholds, and `refinement` goes through the ever
finer axes of `grids` until the gap is met, while `nearby` steadies the multipliers. `alone` holds the
shortcuts for a risk measure with no constraint, and `relaxation` uses all this to bound and to start the
search for a Markov policy.
"""
