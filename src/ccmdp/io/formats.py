"""The one registry of the formats that a model's file can have. The file's suffix picks the reader."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from .._files import AnyPath

if TYPE_CHECKING:
    from ..model.mdp import MDP

PACKERS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
"""The suffixes of packed files, and the module that unpacks each."""

PROBLEM_SUFFIX = ".toml"


@dataclass(frozen=True)
class Format:
    """A kind of model file, and how to read it."""

    what: str  # for messages
    suffixes: tuple[str, ...]
    reader: str  # "module:function", imported on first use; it takes a path, `horizon`, `start` and `keys`
    keys: tuple[str, ...]  # with "parameters", it is offered all the problem's, and takes those that it uses
    needs_start: bool = True

    def read(self, path: AnyPath, **keys: Any) -> MDP:
        """The model in a file. Of the keys of a problem, the reader gets those that it takes."""
        own = {key: keys[key] for key in self.keys if key in keys}
        return resolve_name(self.reader)(path, horizon=keys["horizon"], start=keys.get("start"), **own)


TABLE = Format(
    "a table",
    (),  # any other suffix, since the contents tell CSV, workbooks and Parquet apart
    "ccmdp.io.table:read_table",
    (
        "states",
        "terminal",
        "normalize",
        "select",
        "sheet",
        "decimal",
        "encoding",
        "columns",
        "data",
        "time",
        "parameters",
    ),
)

_FROM_PRISM = "ccmdp.io.prism:from_prism"

EXPLICIT = Format(
    "an explicit model of PRISM or Storm", (".tra", ".pexp"), _FROM_PRISM, ("parameters",), False
)

FORMATS = (
    TABLE,
    Format(
        "a PRISM model or one of Storm's",
        (".nm", ".pm", ".prism", ".jani", ".drn", ".umb"),
        _FROM_PRISM,
        ("constants", "parameters", "max_states"),
        False,
    ),
    EXPLICIT,
)

_AS_TABLE = "Export its transitions as a CSV table"
_AS_ARRAYS = "Load its arrays in Python, and pass them to from_arrays"
_NOT_READ = {
    ".sm": ("a continuous-time PRISM model", "Write it in discrete time, as an mdp or a dtmc"),
    ".ma": ("a Markov automaton", "Write it in discrete time, as a PRISM mdp"),
    ".lab .sta .srew .trew .rew .rews .rewt .all": (
        "part of an explicit model",
        "Name the .tra file beside it",
    ),
    ".props .pctl .csl .prctl": (
        "a file of PRISM's properties",
        "Name the model, and write them as formulas",
    ),
    ".smg": ("a stochastic game", "Fix all players' strategies but one, and write it as a PRISM mdp"),
    ".dft .pnml .pnpro .pepa": ("a model in continuous time", "Write it in discrete time, as a PRISM mdp"),
    ".modest": ("a Modest model", "Convert it to JANI with the Modest Toolset"),
    ".pomdp .pomdpx": ("a partially observable model", "If the state is observed, write it as a table"),
    ".mdp": ("a model in Cassandra's format", _AS_TABLE),
    ".rddl .ppddl .pddl .spudd": ("a planning domain", "List its outcomes with from_function"),
    ".trex": ("a TreeAge model", _AS_TABLE),
    ".mat": ("a MATLAB file", f'{_AS_ARRAYS} with axes="ssa"'),
    ".npy .npz .h5 .hdf5": ("a file of arrays", _AS_ARRAYS),
    ".rds .rda .rdata": ("an R data file", _AS_TABLE),
    ".dta .sav .sas7bdat": ("a statistics package's data file", _AS_TABLE),
    ".pkl .pickle": ("a pickle", "Opening one can run code. If you trust it, load it in Python"),
    ".json .jsonl .yaml .yml .xml": ("structured text", f"{_AS_TABLE}, and write the problem as TOML"),
    ".feather .arrow": ("an Arrow file", "Save it as Parquet"),
    ".numbers": ("a Numbers spreadsheet", "Export it as XLSX"),
    ".db .sqlite .mdb .accdb": ("a database", _AS_TABLE),
    ".zip .7z .tar": ("an archive", "Unpack it"),
}


def suffix_of(path: AnyPath) -> str:
    """A file's suffix in lower case, without that of its packing."""
    name = Path(Path(path).name.lower())
    return Path(name.stem).suffix if name.suffix in PACKERS else name.suffix


def format_of(path: AnyPath) -> Format:
    """The format of a model's file."""
    return next((known for known in FORMATS if suffix_of(path) in known.suffixes), TABLE)


def not_a_table(path: AnyPath) -> str | None:
    """The refusal of a file that holds no table, if its suffix is that of another known format."""
    name, found = Path(path).name, format_of(path)
    if found is not TABLE:
        return f"{name} is {found.what}, not a table. Read it with {found.reader.partition(':')[2]}."
    if suffix_of(path) == PROBLEM_SUFFIX:
        return f"{name} is a problem file, not a table. Read it with read_problem."
    return not_read(path)


def not_read(path: AnyPath) -> str | None:
    """The refusal of a file that could not be read, if its suffix is that of a format with no reader."""
    for suffixes, (what, mend) in _NOT_READ.items():
        if suffix_of(path) in suffixes.split():
            return f"{Path(path).name} looks like {what}, which ccmdp does not read. {mend}."
    return None
