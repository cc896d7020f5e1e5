"""Writing files: whole or not at all, and safe to open in a spreadsheet."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .model.errors import ModelError

AnyPath = str | os.PathLike[str]

# Text that a spreadsheet would run. Apostrophes of the label's own in front of it are guarded too, so that
# taking one off always gives the label back.
_RISKY = re.compile(r"'*[=+\-@\s]")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')  # a spreadsheet may also split at ; and at tabs
_NEGATIVE_NUMBER = re.compile(r"-(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)


def guarded(text: str) -> str:
    """Text for a cell. A leading apostrophe keeps a spreadsheet from taking it for a formula."""
    return f"'{text}" if _RISKY.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def unguarded(text: str) -> str:
    """The inverse of `guarded`."""
    return text[1:] if text.startswith("'") and guarded(text[1:]) == text else text


@contextmanager
def replacing(path: AnyPath) -> Iterator[Path]:
    """Yield a path to write to, with the same suffix. It takes the place of `path` if the block succeeds."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise ModelError(f"cannot write {path}: it is a folder. Name a file.")
    if not target.parent.is_dir():
        raise ModelError(f"cannot write {path}: there is no folder {target.parent}. Make it first.")
    streamed = target.exists() and not target.is_file()  # a pipe or a device cannot be replaced
    target = target if streamed else target.resolve()
    draft = target if streamed else target.with_name(f".ccmdp-{os.urandom(6).hex()}{target.suffix}")
    try:
        yield draft
        if not streamed:
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        mend = " If it is open in a spreadsheet, close it." if isinstance(error, PermissionError) else ""
        raise ModelError(f"cannot write {path}: {error.strerror or error}.{mend}") from None
    finally:
        if not streamed:
            draft.unlink(missing_ok=True)


def write_text(path: AnyPath, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def csv_cell(value: Any) -> str:
    """One cell of a CSV file. Text is guarded, numbers read back exactly, and None and NaN are empty."""
    if value is None or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, int | float):
        return str(value)
    text = guarded(str(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def write_csv(path: AnyPath, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a table, whole or not at all."""
    write_csv_lines(path, header, (",".join(map(csv_cell, row)) + "\n" for row in rows))


def write_csv_lines(path: AnyPath, header: Sequence[str], lines: Iterable[str]) -> None:
    """Write a table whose rows are text already, made of `csv_cell`s."""
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet"):
        raise ModelError(f"cannot write {path}: the file is CSV, so end its name in .csv.")
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(csv_cell, header)) + "\n")
        file.writelines(lines)
