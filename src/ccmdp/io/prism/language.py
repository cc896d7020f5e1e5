"""A program in the PRISM language, rewritten in the narrower dialect that Storm parses."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from ...model.errors import ModelError
from .program import STORMS_LABELS, Program, check_type, decoded
from .state_space import unnamed_reward

_TYPES = {"probabilistic": "dtmc", "nondeterministic": "mdp", "stochastic": "ctmc"} | {
    kind: kind
    for kind in ("dtmc", "mdp", "ctmc", "ctmdp", "ma", "pta", "pomdp", "popta", "smg", "csg", "lts")
}
_PREFIX = "ccmdp_"  # of the names that are made up here

_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_STATEMENT = re.compile(
    r"(module|rewards|init|system|observables|player)\b.*?(?:\bend\1\b|\Z)"
    r"|(?:const|rate|prob|formula|label|global)\b[^;]*;?|\w+|\S",
    re.DOTALL,
)
_CONSTANT = re.compile(r"(?:const\s+)?(?:(int|double|bool|rate|prob)\s+)?(\w+)\s*(?:=([^;]*))?;", re.ASCII)
_FORMULA = re.compile(r"formula\s+(\w+)\s*=([^;]*);")
_RENAMING = re.compile(r"module\s+\w+\s*=\s*(\w+)")
_DECLARATION = re.compile(r"(?<=:)\s*(?:\[|int\b|bool\b)[^;]*;")
_NAME = re.compile(r"\b[A-Za-z_]\w*")
_OPERATOR = re.compile(r"<=>|=>|->|[!<>]=|[=<>()&|?:;,\[\]]|\bendinit\b")
_COMPARISONS = ("=", "!=", "<", ">", "<=", ">=")
_LONGEST_EXPANSION = 1_000_000  # characters; formulas that each use the last twice grow exponentially

_WAYS_ROUND = {
    r"<=>": "Storm has no `<=>`: write `(a) = (b)`.",
    r"=\s*-?\w+\s*(\.\.|,\s*\w+\s*(->|[&|,]))": "Storm has no ranges or lists: write `x>=1 & x<=3`.",
    r'^(?!label|rewards).*"|^label.*=.*"': "Storm takes no label in an expression: make it a `formula`.",
    r"\^[^-+*/;]*\^": "Storm takes no chain of powers: add brackets.",
    r"\b(min|max)\s*\([^,()]*\)": "Storm's `min` and `max` need two arguments: leave the call out.",
    r"\b(ma|smg|ctmdp|floor|ceil)\s*[:=;']": "Storm reserves ma, smg, ctmdp, floor and ceil: rename it.",
    r"[^\x00-\x7f]": "Outside comments, use plain letters and straight quotes.",
}
"""What Storm cannot parse, mostly valid PRISM, and what to write instead."""

_EXPORT = "If PRISM accepts the file, run `prism FILE -exportmodel model.all`, and read model.tra instead."


class _Statement(NamedTuple):
    text: str
    line: int  # where it begins in the user's file


@dataclass(frozen=True, eq=False, kw_only=True)
class PrismProgram(Program):
    """A program whose errors point to the lines that the user wrote."""

    written: str
    origins: tuple[int, ...]  # for each line of the content, the user's line

    def refusal(self, cause: str) -> ModelError:
        at = re.match(
            r"(?:Parsing error at|Error in .*?, line) (\d+)(?::\d+)?: *(.*?)(?:,? here:.*)?$", cause
        )
        if at is None and "interval updates" in cause:
            return ModelError(
                f"{self.name} has intervals in place of probabilities. Choose one value for each."
            )
        if at is None:
            return super().refusal(f"{cause} {_EXPORT}" if "support" in cause else cause)
        number = self.origins[min(max(int(at[1]), 1), len(self.origins)) - 1]
        line = _without_comments(self.written).split("\n")[number - 1].strip()[:200]
        mend = next((mend for sign, mend in _WAYS_ROUND.items() if re.search(sign, line)), _EXPORT)
        what = "Parsing error" if cause.startswith("Parsing") else "Error"
        return super().refusal(f"{what} in line {number}, `{line}`: {at[2].rstrip('.')}. {mend}")


def prism_program(data: bytes, name: str) -> Program:
    """The program with its type first, then its constants in the order of their use, then all the rest."""
    written = decoded(data, name)
    statements = list(_statements(_without_comments(written)))
    kinds = {_TYPES[s.text.lower()] for s in statements if s.text.lower() in _TYPES}
    if len(kinds) > 1:
        raise ModelError(f"{name} is declared as {' and as '.join(sorted(kinds))}. Keep one model type.")
    kind = kinds.pop() if kinds else "mdp"  # PRISM's default
    check_type(name, kind)
    statements = [s for s in statements if s.text.lower() not in _TYPES]
    formulas = {m[1]: m[2] for s in statements if (m := _FORMULA.fullmatch(s.text))}
    constants, rest = _constants(statements, formulas, name)
    rest, own_names = _named(_bases_first(rest))
    for k, (text, line) in enumerate(rest):
        if text.startswith(("module", "global")):
            rest[k] = _Statement(_DECLARATION.sub(lambda m: _expanded(m[0], formulas, name), text), line)
    ordered = [_Statement(kind, 1), *(statement for _, statement in constants.values()), *rest]
    content = "\n".join(_expressions(text) for text, _ in ordered) + "\n"
    defined = {key: it.text[:-1].partition("=")[2] for key, (_, it) in constants.items() if "=" in it.text}
    undefined = {key: declared for key, (declared, _) in constants.items() if key not in defined}
    return PrismProgram(
        name,
        "prism",
        content.encode("ascii", "replace"),
        f"{content}module {_PREFIX}loops [] true -> true; endmodule\n".encode("ascii", "replace"),
        undefined,
        defined,
        own_names,
        written=written,
        origins=tuple(line + k for text, line in ordered for k in range(text.count("\n") + 1)),
    )


def _without_comments(text: str) -> str:
    return _COMMENT.sub(lambda m: m[1] or " " + "\n" * m[0].count("\n"), text)


def _statements(text: str) -> Iterator[_Statement]:
    line, counted = 1, 0
    for match in _STATEMENT.finditer(text):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        yield _Statement(match[0].rstrip(), line)


def _constants(
    statements: list[_Statement], formulas: Mapping[str, str], name: str
) -> tuple[dict[str, tuple[str, _Statement]], list[_Statement]]:
    """The type and declaration of each constant, after those that it uses; and the other statements."""
    found, uses, rest = {}, {}, []
    for text, line in statements:
        match = _CONSTANT.fullmatch(text) if re.match(r"(const|rate|prob)\b", text) else None
        if match is None:
            rest.append(_Statement(text, line))
            continue
        kind, key = "double" if match[1] in ("rate", "prob") else match[1] or "int", match[2]
        if key in found:
            raise ModelError(f"{name}, line {line}: the constant {key!r} is declared twice. Keep one.")
        value = "" if match[3] is None else " =" + _expanded(match[3], formulas, name)
        found[key], uses[key] = (kind, _Statement(f"const {kind} {key}{value};", line)), _NAME.findall(value)
    try:
        return {key: found[key] for key in TopologicalSorter(uses).static_order() if key in found}, rest
    except CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise ModelError(f"{name}: these constants are defined in a circle: {circle}. Break it.") from None


def _expanded(text: str, formulas: Mapping[str, str], name: str) -> str:
    """Text with its formulas written out, since Storm takes none in a constant or a variable's range."""
    for _ in range(len(formulas) + 1):
        if formulas.keys().isdisjoint(_NAME.findall(text)):
            return text
        if len(text) > _LONGEST_EXPANSION:
            break
        text = _NAME.sub(
            lambda m: f"({' '.join(formulas[m[0]].split())})" if m[0] in formulas else m[0], text
        )
    raise ModelError(f"{name}: its formulas are defined in a circle, or nested too deeply. Simplify them.")


def _bases_first(statements: list[_Statement]) -> list[_Statement]:
    """The statements, with a module that renames a later one moved to the end."""
    seen: set[str] = set()
    early: list[_Statement] = []
    late: list[_Statement] = []
    for statement in statements:
        renaming = _RENAMING.match(statement.text)
        (late if renaming and renaming[1] not in seen else early).append(statement)
        seen.update(re.findall(r"^module\s+(\w+)", statement.text))
    return early + late


def _named(statements: list[_Statement]) -> tuple[list[_Statement], dict[str, str]]:
    """The statements with a name and an item in every reward structure, and no label that is Storm's own."""
    named, own_names, unnamed = [], {}, itertools.count(1)
    for text, line in statements:
        if re.match(r'rewards\b(?!\s*")', text):
            own = unnamed_reward(next(unnamed))
            own_names[_PREFIX + own.strip()] = own
            text = f'rewards "{_PREFIX}{own.strip()}" {text.removeprefix("rewards")}'
        text = re.sub(r'^(rewards\s*"[^"]*")(?=\s*endrewards)', r"\1 true : 0;", text)
        label = re.match(r'label\s*"(\w+)"', text)
        if label and label[1] in STORMS_LABELS:
            own_names[_PREFIX + label[1]] = label[1]
            text = text.replace('"', '"' + _PREFIX, 1)
        named.append(_Statement(text, line))
    return named, own_names


def _expressions(text: str) -> str:
    """Text with func(f, x) as f(x), and with !x=1 as !(x=1), since Storm binds the ! tighter than PRISM."""
    text = re.sub(r"\bfunc\s*\(\s*(\w+)\s*,", lambda m: f"{m[1]}(" + "\n" * m[0].count("\n"), text)
    for start in reversed([m.end() for m in re.finditer(r"!(?!=)", text)]):
        depth, compares = 0, False
        for operator in _OPERATOR.finditer(text, start):
            if not depth and operator[0] not in ("(", *_COMPARISONS):
                end = operator.start()
                text = f"{text[:start]}({text[start:end]}){text[end:]}" if compares else text
                break
            compares |= not depth and operator[0] in _COMPARISONS
            depth += (operator[0] == "(") - (operator[0] == ")")
    return text
