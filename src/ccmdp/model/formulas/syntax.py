"""Formula text to a checked syntax tree. Nothing here, or later, hands the text to `eval`."""

from __future__ import annotations

import ast
import re
import warnings
from functools import lru_cache

from ..errors import ModelError

MAX_LENGTH = 10_000
MAX_DEPTH = 100

TOTAL = "total"
"""The function that gives a running total, inside a term."""

_ALLOWED = (
    *(ast.Expression, ast.Name, ast.Attribute, ast.Constant, ast.Load, ast.List, ast.Tuple, ast.Set),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv),
    *(
        ast.UnaryOp,
        ast.UAdd,
        ast.USub,
        ast.Not,
        ast.BoolOp,
        ast.And,
        ast.Or,
        ast.IfExp,
        ast.Call,
        ast.keyword,
    ),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn),
)
_MENDS: dict[type, str] = {
    ast.BitXor: "Write a power as **.",
    ast.BitAnd: "Write `and` for &.",
    ast.BitOr: "Write `or` for |.",
    ast.Invert: "Write `not` for ~.",
    ast.Is: "Write == for `is`.",
}
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]+)`|(#[^\r\n]*|[\r\n\xa0≤≥≠−–×])""")
_PLAIN = {"≤": "<=", "≥": ">=", "≠": "!=", "−": "-", "–": "-", "×": "*"}


def shortened(text: str) -> str:
    """A formula, quoted for a message."""
    return f"`{text if len(text) <= 80 else text[:77] + '...'}`"


@lru_cache(maxsize=256)
def parse(text: str) -> ast.expr:
    """The tree of a formula. A name in backticks may hold any character."""
    if len(text) > MAX_LENGTH:
        raise ModelError(f"a formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    quoted: dict[str, str] = {}

    def plain(match: re.Match[str]) -> str:
        if match[2] is None:
            return match[1] or _PLAIN.get(match[3], " ")
        stand_in = f"_quoted_{len(quoted)}_"
        quoted[stand_in] = match[2]
        return f" {stand_in} "

    source = _QUOTED.sub(plain, text).strip()
    too_deep = f"{shortened(text)} is nested too deeply: the limit is {MAX_DEPTH} levels."
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval")
    except (RecursionError, MemoryError):
        raise ModelError(too_deep) from None
    except (SyntaxError, ValueError) as error:
        if "nested" in str(error):
            raise ModelError(too_deep) from None
        raise ModelError(f"{shortened(text)} is not a formula: {_syntax_mend(source, error)}") from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH + 2):
        for node in level:
            _check(node, text)
            if isinstance(node, ast.Name):
                node.id = quoted.get(node.id, node.id)
            elif isinstance(node, ast.Attribute):
                node.attr = quoted.get(node.attr, node.attr)
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return tree.body
    raise ModelError(too_deep)


def called(node: ast.AST) -> str:
    """The name of the function that a node calls, or an empty text."""
    return getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""


def is_condition(text: str) -> bool:
    """Whether a formula is plainly true or false. The name of a column need not parse, and is not."""
    try:
        tree = parse(text)
    except ModelError:
        return False
    negated = isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not)
    return negated or isinstance(tree, ast.Compare | ast.BoolOp)


def as_operand(text: str) -> str:
    """A formula as one side of a comparison, with brackets if it would otherwise swallow the other."""
    try:
        loose = isinstance(parse(text), ast.IfExp) or is_condition(text)
    except ModelError:
        loose = False
    return f"({text})" if loose else text


def names_in(text: str, *, attributes: bool = False) -> list[str]:
    """The columns and parameters that a formula reads, or else its attributes. Other text reads none."""
    try:
        nodes = list(ast.walk(parse(text)))
    except ModelError:
        return []
    if attributes:
        return list(dict.fromkeys(node.attr for node in nodes if isinstance(node, ast.Attribute)))
    functions = {node.func for node in nodes if isinstance(node, ast.Call)}
    return list(dict.fromkeys(n.id for n in nodes if isinstance(n, ast.Name) and n not in functions))


def _syntax_mend(source: str, error: Exception) -> str:
    if not source:
        return "it is empty."
    if re.search("[“”‘’]", source):
        return "replace the curly quotes with straight ones."
    if re.search(r"&&|\|\||!(?!=)", source):
        return "write `and`, `or` and `not` for &&, || and !."
    if re.search(r"(?<![<>=!])=(?!=)", re.sub(r"(discount|theta|level|tail)\s*=", "", source)):
        return "write == to compare, and <= or >= for a constraint."
    if re.search(r"\d\s*%\s*($|\))", source):
        return "write a percentage as a fraction, such as 0.05."
    offset = getattr(error, "offset", None)
    where = f" near character {offset}" if offset else ""
    cause = str(getattr(error, "msg", error)).split(".")[0]
    return f"{cause}{where}. Put labels in quotes, and names with spaces or reserved words in `backticks`."


def _check(node: ast.AST, text: str) -> None:
    if not isinstance(node, _ALLOWED):
        mend = _MENDS.get(type(node), "Use names, numbers, quoted labels, arithmetic and comparisons.")
        raise ModelError(f"{shortened(text)} uses {type(node).__name__}, which formulas do not have. {mend}")
    if isinstance(node, ast.Constant) and not isinstance(node.value, int | float | str):
        raise ModelError(f"{shortened(text)} holds {node.value!r}, which is neither a number nor a label.")
    if isinstance(node, ast.Call) and not isinstance(node.func, ast.Name):
        raise ModelError(f"{shortened(text)} calls something that is not a plain function such as exp.")
    if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") not in ("state", "next_state"):
        raise ModelError(f"{shortened(text)}: only state and next_state have attributes, as in state.age.")


class _Backticks(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(_spelled(node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return ast.Attribute(node.value, _spelled(node.attr))


def _spelled(name: str) -> str:
    from keyword import iskeyword

    return name if name.isidentifier() and not iskeyword(name) else f"`{name}`"


def unparse(node: ast.expr) -> str:
    """Text that parses to the same tree."""
    from copy import deepcopy

    return ast.unparse(_Backticks().visit(deepcopy(node)))
