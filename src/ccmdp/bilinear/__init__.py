"""The constructions of Kumar, Kavitha, Bhat and Hemachandra (arXiv 2303.07834).

`augment` gives the equivalent model with additive costs, and `program` the bilinear program. Algorithm 1 is
`solve(problem, method="restarts")`, and `method="scip"` solves the program globally.
"""

from ._augment import Augmented, augment
from ._forms import export, program
from ._program import Program

__all__ = ["Augmented", "Program", "augment", "export", "program"]
