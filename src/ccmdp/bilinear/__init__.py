"""The constructions of Kumar, Kavitha, Bhat and Hemachandra, "Optimal Markov Policies for Finite-Horizon
Constrained MDPs With Combined Additive And Multiplicative Utilities" (see arXiv 2303.07834).

The files here call it "the paper", and use its numbers for sections and equations.

- `augment` gives the equivalent model with additive costs (section III). It is built in `_products`,
  `_criteria`, `_bits` and `_augment`.
- `program` and `export` give the bilinear program (1), from `_layers`, `_rows`, `_forms`, `_program` and
  `_lp_format`.
- `solve(problem, method="restarts")` is Algorithm 1 (section IV), in `_restarts`. Its local step is
  `_linearized` or `_alternating`, and both use `_iterates` and `_steps`.
- `solve(problem, method="scip")` solves the program globally, in the three `_scip` files.
- `_size` refuses any of these that would not fit in memory.
"""

from ._augment import Augmented, augment
from ._forms import export, program
from ._program import Program

__all__ = ["Augmented", "Program", "augment", "export", "program"]
