"""Imports point down the list of layers, also those inside functions and those for type checking."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import ccmdp

PACKAGE = Path(ccmdp.__file__).parent
LAYERS = [
    "__main__",
    "__init__ _wiring plot",
    "cli",
    "report",
    "examples",
    "studies",
    "io",
    "_solve _methods",
    "bilinear",
    "solvers",
    "reductions",
    "engine",
    "_files",
    "model",
    "__version__",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def imported(source, package):
    """Each (line, full name) that some source imports from ccmdp, by a statement or by `import_module`."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{home}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            names = [resolve_name(a.value, package) for a in node.args[:1] if isinstance(a, ast.Constant)]
        yield from ((node.lineno, name) for name in names if name.split(".")[0] == "ccmdp")


def upward(source, parts):
    """The imports from higher layers, in the source of the module at these parts of a path."""
    found = imported(source, ".".join(["ccmdp", *parts[:-1]]))
    # A public name, or the bare package, comes through `__init__`.
    return [
        f"{'/'.join(parts)}:{line} imports {name}"
        for line, name in found
        if DEPTH.get(f"{name}.".split(".")[1], DEPTH["__init__"]) < DEPTH[parts[0]]
    ]


def test_imports_point_down():
    modules = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    assert {parts[0] for parts in modules} == DEPTH.keys() - {"__version__"}
    assert [line for parts, path in modules.items() for line in upward(path.read_text("utf-8"), parts)] == []


@pytest.mark.parametrize(
    "source",
    [
        "from ..solvers.run import Run",
        "def late():\n    from .. import report",
        "if TYPE_CHECKING:\n    from ccmdp.io import table",
        "import ccmdp",
        "from .. import solve",
        "importlib.import_module('ccmdp.cli')",
    ],
)
def test_an_import_that_points_up_is_found(source):
    assert len(upward(source, ("engine", "graph"))) == 1
