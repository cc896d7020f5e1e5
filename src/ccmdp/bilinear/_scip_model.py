"""A program handed to SCIP, by way of its LP file."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..model.errors import ModelError
from ._lp_format import write_lp
from ._program import Program


def require_scip() -> Any:
    """The module pyscipopt, or an error that says how to get it."""
    try:
        import pyscipopt
    except ImportError:
        raise ModelError(
            'the method "scip" needs PySCIPOpt, which is the extra "scip". Install it with '
            "`pip install pyscipopt`, or use the default method."
        ) from None
    return pyscipopt


def load(program: Program) -> tuple[Any, list[Any]]:
    """A silent SCIP model, and its variables in the program's order."""
    model = require_scip().Model()
    model.hideOutput()
    with TemporaryDirectory(prefix="ccmdp-") as folder:
        write_lp(program, Path(folder, "program.lp"))
        model.readProblem(str(Path(folder, "program.lp")))
    by_name = {variable.name: variable for variable in model.getVars()}
    return model, [by_name[name] for name in program.variables]
