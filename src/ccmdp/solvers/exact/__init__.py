"""Exact methods for problems with only sums, or with one product alone."""
