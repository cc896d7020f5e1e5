"""A file's bytes, and its text in whichever encoding it was saved."""

from __future__ import annotations

import codecs
import re
from importlib import import_module
from pathlib import Path

from .._files import AnyPath
from ..model.errors import ModelError, nearest
from .formats import PACKERS

_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# What other code pages look like when they are read as Windows-1252.
_NOT_WESTERN = re.compile(
    "|".join(
        (
            "([^\x00-\x7f\xa0])(?!\\1)[^\x00-\x7f\xa0]{3}",  # a long run of accents and signs
            "(?<![A-Za-z])[À-ÿ]{3}(?![A-Za-z])",  # a short word of accents alone
            "[a-z][À-ÖØ-ÞŠŒŽŸ]|[A-Za-z][„†‡¡-¬²³¶¹-¿][a-z]",  # a capital or a sign inside a word
            "[‚ƒˆ˜¤¦¨¯¸\ufffd]",  # signs that nobody types, and bytes with no meaning
            "[ÂÃ][\xa0-¿]",  # UTF-8 mixed in
        )
    )
)


def read_bytes(path: AnyPath) -> bytes:
    """A file's contents, unpacked if its name ends in .gz, .bz2 or .xz."""
    file = Path(path).expanduser()
    try:
        data = file.read_bytes()
    except FileNotFoundError:
        close = nearest(file.name, (other.name for other in file.parent.glob("*")))
        mend = "Check the path." if close is None else f"Did you mean {close!r}?"
        raise ModelError(f"there is no file {path}. {mend}") from None
    except (OSError, ValueError) as error:
        cause = (
            "it is a folder" if isinstance(error, IsADirectoryError) else getattr(error, "strerror", error)
        )
        raise ModelError(f"cannot read {path}: {cause}.") from None
    if file.suffix.lower() not in PACKERS:
        return data
    try:
        return import_module(PACKERS[file.suffix.lower()]).decompress(data)
    except Exception as error:  # each packer has errors of its own
        raise ModelError(f"cannot unpack {path}: {error}.") from None


def as_utf8(data: bytes, name: str, encoding: str | None = None) -> bytes:
    """Text as UTF-8 with no byte-order mark. The file's own mark outranks `encoding`."""
    if data.startswith(codecs.BOM_UTF8):
        encoding = "utf-8"
    encoding = _wide_encoding(data) or encoding
    if encoding is None and b"\0" in data[:4096]:
        raise ModelError(f"{name} is not a text file. Save it as CSV or as UTF-8 text.")
    if encoding is not None or not data.isascii():
        data = _decoded(data, name, encoding).lstrip("\ufeff").encode()
    return data.removesuffix(b"\x1a")  # the end-of-file mark that `copy` adds on Windows


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decoded(data: bytes, name: str, encoding: str | None) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ModelError(f"there is no encoding {encoding!r}. Name one such as 'cp1250'.") from None
    except UnicodeError as error:
        if encoding is not None:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise ModelError(f"{name}, line {line}: this is not {encoding} text. Save it as UTF-8.") from None
    text = data.decode("cp1252", "replace")
    odd = _NOT_WESTERN.search(text)
    if odd:
        line, near = text.count("\n", 0, odd.start()) + 1, text[max(odd.start() - 8, 0) : odd.end() + 8]
        raise ModelError(
            f"{name}, line {line}: the encoding is not UTF-8, and as Windows-1252 it reads {near!r}. "
            'Save the file as UTF-8, or for a table name its code page, as in `encoding = "cp1250"`.'
        )
    return text
