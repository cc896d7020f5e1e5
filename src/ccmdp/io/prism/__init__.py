"""Models in the formats of the probabilistic model checkers PRISM and Storm.

Each format is brought to one form, a `StateSpace`, and that becomes the model. Storm explores a program in
the PRISM language or in JANI breadth first, and reads DRN and UMB files. It runs in a process of its own,
since it ignores Ctrl-C and dies of a division by zero. Explicit `.tra` files are read without it.
"""

from .reader import from_prism

__all__ = ["from_prism"]
