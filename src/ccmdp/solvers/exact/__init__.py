"""Exact methods, for problems with only sums or with one product alone.

With no constraint, backward induction settles either (induction). With constraints, sums alone make a linear
program in the probabilities of each (time, state, action), as in Altman (1999), "Constrained Markov Decision
Processes". It is never written out whole. For a few constraints, column_generation mixes whole policies. For
many, newton maximizes a smoothed dual, and vertex solves the small program in the actions that are still
tied.
"""
