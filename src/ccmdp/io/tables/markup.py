"""What a workbook's values do not show: error cells, formulas with no saved value, merged cells in ODS."""

from __future__ import annotations

import io
import posixpath
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ...model.errors import ModelError

Cell = tuple[int, int]  # a row and a column, from 0

_HAS_FORMULA_OR_ERROR = re.compile(rb"""[<:]f[ />]|t=["']e["']""")
_ADDRESS = re.compile(r"([A-Z]+)(\d+)")
_MOST_REPEATS = 100  # of an error cell in ODS, which can stand for a million; the first few make the point


@dataclass
class Marks:
    """The marks of one sheet."""

    errors: dict[Cell, str] = field(default_factory=dict)  # such as #REF!, or "" for a value never saved
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)  # the first and the last cell of each range


Markup = Callable[[str], Marks]


def markup_of(data: bytes, name: str) -> Markup:
    """A function from a sheet's title to its marks. Nothing is read until it is called."""

    @cache
    def reader() -> Markup:
        if not data.startswith(b"PK"):
            return _xls(data)
        archive = zipfile.ZipFile(io.BytesIO(data))
        if "content.xml" in archive.namelist():
            return _ods(archive)
        if any(member.endswith("workbook.bin") for member in archive.namelist()):
            warnings.warn(f"{name}: in XLSB, an error cell reads as empty. Save it as XLSX.", stacklevel=1)
            return lambda title: Marks()
        return _xlsx(archive)

    @cache
    def marks(title: str) -> Marks:
        try:
            return reader()(title)
        except (zipfile.BadZipFile, zlib.error, ElementTree.ParseError, LookupError, ValueError) as error:
            raise ModelError(f"{name} is a damaged workbook ({error}). Save it again, as XLSX.") from None

    return marks


def _local(name: str) -> str:
    """A tag or an attribute without its namespace, which differs between versions of a format."""
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.items()}


def _xlsx(archive: zipfile.ZipFile) -> Markup:
    members = {member.replace("\\", "/").lower(): member for member in archive.namelist()}

    def read(path: str) -> bytes:
        return archive.read(members[posixpath.normpath(posixpath.join("/xl", path))[1:].lower()])

    links = ElementTree.fromstring(read("_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    book = [
        (_local(node.tag), _attributes(node)) for node in ElementTree.fromstring(read("workbook.xml")).iter()
    ]
    paths = {sheet["name"]: targets[sheet["id"]] for tag, sheet in book if tag == "sheet"}
    uncalculated = any(options.get("fullCalcOnLoad") in ("1", "true") for _, options in book)
    return lambda title: _xlsx_sheet(read(paths[title]), uncalculated)


def _xlsx_sheet(xml: bytes, uncalculated: bool) -> Marks:
    marks, results, row = Marks(), dict[Cell, str](), -1
    if not _HAS_FORMULA_OR_ERROR.search(xml):
        return marks
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if _local(element.tag) != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            address = _ADDRESS.fullmatch(cell.get("r", ""))
            column = _column_number(address[1]) if address else column + 1
            parts = {_local(part.tag): part.text or "" for part in cell}
            if cell.get("t") == "e":
                marks.errors[row, column] = parts.get("v", "")
            elif "f" in parts and "is" not in parts:
                results[row, column] = parts.get("v", "")
                if not (parts.get("v") or (cell.get("t") == "str" and "v" in parts)):
                    marks.errors[row, column] = ""
        element.clear()
    if uncalculated and set(results.values()) == {"0"}:  # XlsxWriter saves 0 for every formula
        marks.errors |= dict.fromkeys(results, "")
    return marks


def _column_number(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters))) - 1


def _ods(archive: zipfile.ZipFile) -> Markup:
    sheets: dict[str, Marks] = {}
    marks, row = Marks(), 0
    with archive.open("content.xml") as content:
        for _, element in ElementTree.iterparse(content):
            if _local(element.tag) == "table-row":
                repeats = int(_attributes(element).get("number-rows-repeated", 1))
                for k in range(min(repeats, _MOST_REPEATS)):
                    _ods_row(element, row + k, marks)
                row += repeats
                element.clear()
            elif _local(element.tag) == "table":
                sheets[_attributes(element).get("name", "")], marks, row = marks, Marks(), 0
    return sheets.__getitem__


def _ods_row(cells: Element, row: int, marks: Marks) -> None:
    column = 0
    for cell in cells:
        given, text = _attributes(cell), "".join(cell.itertext())
        repeats = int(given.get("number-columns-repeated", 1))
        types = [value for name, value in cell.items() if _local(name) == "value-type"]
        # A formula whose result is empty text has an empty paragraph, and one never calculated has none.
        unsaved = "formula" in given and not len(cell) and not any(name.endswith("value") for name in given)
        error = "error" in types or (
            "formula" in given and text.startswith(("#", "Err:")) and not given.get("string-value")
        )
        if error or unsaved:
            marks.errors |= {(row, column + k): text for k in range(min(repeats, _MOST_REPEATS))}
        down, across = (int(given.get(f"number-{what}-spanned", 1)) for what in ("rows", "columns"))
        for k in range(repeats if down * across > 1 else 0):
            marks.merged.append(((row, column + k), (row + down - 1, column + k + across - 1)))
        column += repeats


def _xls(data: bytes) -> Markup:
    import xlrd

    def marks(title: str) -> Marks:
        try:
            book = xlrd.open_workbook(file_contents=data, on_demand=True, logfile=io.StringIO())
            sheet = book.sheet_by_name(title)
        except Exception as error:  # xlrd has no one class for what a damaged file raises
            raise ValueError(error) from None
        return Marks(
            {
                (row, column): xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#N/A")
                for row in range(sheet.nrows)
                for column, kind in enumerate(sheet.row_types(row))
                if kind == xlrd.XL_CELL_ERROR
            }
        )

    return marks
