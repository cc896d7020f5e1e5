"""Cells as numbers, however they were spelled: 0.5, 0,5, 50%, 1/2, 1,250.50, $5, (5), TRUE."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ...model.errors import ModelError
from ...model.labels import TRUTH, Coded, Values, coded
from .cells import Cells, Sheet, shown

_HEAD = 500  # the cells of a long column that are searched for proof of its decimal mark
_MISSING = {"na", "n/a", "#n/a", "<na>", "nan", "-nan", "+nan", "null", "none", "\\n"}
_SIGNS = str.maketrans("−–\u202f\u2009’⁄０１２３４５６７８９．－％", "--  '/0123456789.-%")
_DRESSED = re.compile(
    r"([+-]?) ?(?:[$€£¥₹] ?)?([+-]?)"  # a sign on either side of a currency
    r"([\d.,' ]*\d[.,]?)(?:e([+-]?\d+))? ?(%|[$€£¥₹])?",
    re.ASCII,
)
_FRACTION = re.compile(r"([+-]?)(?:(\d{1,30}) )?(\d{1,30}) ?/ ?(\d{1,30})", re.ASCII)
_DIGITS = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?", re.ASCII)
    for mark, other in (".,", ",.")
}


class Reading(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma, or None if it then has none."""

    point: float | None
    comma: float | None

    @property
    def mark(self) -> str | None:
        """The decimal mark that the cell proves, if it proves one."""
        if (self.point is None) == (self.comma is None):
            return None
        return "." if self.comma is None else ","

    @property
    def ambiguous(self) -> bool:
        """Whether it is one number with a point and another with a comma, like 1,234."""
        return self.point is not None and self.comma is not None and abs(self.point - self.comma) > 0

    def value(self, mark: str | None) -> float | None:
        """The number. `mark` matters only where the cell is ambiguous."""
        return self.comma if self.point is None or (mark == "," and self.comma is not None) else self.point


_TEXT = Reading(None, None)


def reading(item: Any) -> Reading:
    """What a cleaned cell is worth. An empty one is NaN."""
    value = _whatever_the_mark(item)
    if value is not None:
        return Reading(value, value)
    if not isinstance(item, str) or len(item) > 400:
        return _TEXT
    text = item.translate(_SIGNS).lower()
    if text.startswith("(") and text.endswith(")") and "-" not in text and ", " not in text:
        inner = reading("-" + text[1:-1])  # an accountant's minus sign, but (1,2) is more likely a pair
        return _TEXT if inner.mark == "," and not re.fullmatch(r".*,\d\d\D*", text) else inner
    if text.endswith("-") and re.fullmatch(r"[\d.,]+-", text):  # as accounting systems export it
        text = "-" + text[:-1]
    match = _DRESSED.fullmatch(text)
    if match is None or (match[1] and match[2]):
        return _TEXT
    # The percent sign moves the exponent, so that 7% is the very double that 0.07 is.
    sign, digits, power = match[1] + match[2], match[3], int(match[4] or 0) - 2 * (match[5] == "%")
    return Reading(
        *(
            float(f"{sign}{re.sub(rf'[^0-9{mark}]', '', digits).replace(mark, '.')}e{power}")
            if pattern.fullmatch(digits)
            else None
            for mark, pattern in _DIGITS.items()
        )
    )


def _whatever_the_mark(item: Any) -> float | None:
    if item is None:
        return math.nan
    if isinstance(item, Real | Decimal):
        try:
            return float(item)
        except OverflowError:
            return math.inf
    if not isinstance(item, str):
        return None
    text = item.lower() if item.isascii() else item.translate(_SIGNS).lower().replace("∞", "inf")
    if text in _MISSING:
        return math.nan
    if text.lstrip("+-") in ("inf", "infinity"):
        return -math.inf if text[0] == "-" else math.inf
    if "/" in text and (match := _FRACTION.fullmatch(text)) and int(match[4]):
        return (
            (int(match[2] or 0) * int(match[4]) + int(match[3]))
            / int(match[4])
            * (-1 if match[1] == "-" else 1)
        )
    return TRUTH.get(text)


def is_text(item: Any) -> bool:
    """Whether a cleaned cell is neither a number nor empty."""
    return reading(item) == _TEXT


def looks_like_date(item: Any) -> bool:
    """Whether a cell has the form of a date, such as 2025-01-03 or 4-May."""
    return bool(re.search(r"\d[-/. ]\w+[-/. ]\d|\d[-. ]+[A-Za-z]{3}\b|\b[A-Za-z]{3}-\d", str(item)))


def not_numbers(sheet: Sheet, name: str, bad: np.ndarray, mend: str = "") -> ModelError:
    """The error for the cells of a column that must be numbers and are not."""
    if looks_like_date(sheet.columns[name].at(int(np.argmax(bad)))):
        mend = " A spreadsheet may have turned a fraction into a date: enter it as =1/3."
    elif name == "probability":
        mend = " Write it as 0.25, 25% or 1/4." + mend
    return ModelError(*sheet.faults(bad, f"the {name} is {{}}, which is not a number.{mend}", name))


def _marks(readings: Iterable[Reading]) -> set[str]:
    return {cell.mark for cell in readings if cell.mark is not None}


class _Spelled:
    """A column that is read cell by cell."""

    def __init__(self, cells: Cells) -> None:
        self.items, self.codes = cells.distinct()
        self.readings = list(map(reading, self.items))
        stray = sum(cell == _TEXT for cell in self.readings)
        numbers = sum(
            cell != _TEXT and not math.isnan(cell.value(None) or 0) and str(item).lower() not in TRUTH
            for item, cell in zip(self.items, self.readings, strict=True)
        )
        self.is_text = stray > numbers
        self.marks = set() if self.is_text else _marks(self.readings)


class Numerals:
    """The values of a sheet's columns. One column's decimal mark settles a doubtful number in another.

    `values[name]` is float64, or `Coded` if the column holds text.
    """

    def __init__(self, sheet: Sheet, names: Iterable[str], decimal: str | None = None) -> None:
        if decimal not in (None, ".", ","):
            raise ModelError(f'the decimal mark must be "." or ","; it is {decimal!r}.')
        self._sheet, self._decimal = sheet, decimal
        self._marks: set[str] = set()
        self.values: dict[str, Values] = {}
        spelled, unproved = {}, {}
        for name in names:
            self.values[name], mark = sheet.columns[name].plain() or (np.zeros(0), "?")
            if mark == "?":
                spelled[name] = _Spelled(sheet.columns[name])
                self._marks |= spelled[name].marks
            elif mark is not None and decimal in (None, mark) and self._proves(name, mark):
                self._marks.add(mark)
            elif mark is not None:
                unproved[name] = mark
        for name, mark in unproved.items():
            if self.mark != mark:
                spelled[name] = _Spelled(sheet.columns[name])
                self._marks |= spelled[name].marks
        for name in filter(spelled.__contains__, self.values):
            self.values[name] = self._settled(name, spelled[name])

    @property
    def mark(self) -> str | None:
        """The decimal mark that was given, or the only one that the cells prove."""
        return self._decimal or (next(iter(self._marks)) if len(self._marks) == 1 else None)

    def numbers(self, name: str) -> np.ndarray:
        """Take out a column that may hold no text."""
        values = self.values.pop(name)
        if not isinstance(values, Coded):
            return values
        items, codes = self._sheet.columns[name].distinct()
        raise not_numbers(self._sheet, name, np.array(list(map(is_text, items)))[codes])

    def _proves(self, name: str, mark: str) -> bool:
        head = self._sheet.columns[name].take(np.arange(min(_HEAD, len(self._sheet.rows))))
        return mark in _marks(map(reading, head.distinct()[0]))

    def _settled(self, name: str, column: _Spelled) -> Values:
        if column.is_text:
            return coded(column.items)[column.codes]
        mark = self._decimal or (next(iter(column.marks)) if len(column.marks) == 1 else self.mark)
        for k, cell in enumerate(column.readings if mark is None else ()):
            usual = "." in str(column.items[k]) and not self._marks and self._sheet.delimiter != ";"
            if cell.ambiguous and not usual:
                raise ModelError(
                    f"{self._sheet.place(int(np.argmax(column.codes == k)))}: the {name} "
                    f"{shown(column.items[k])} is {cell.point:.15g} if the decimal mark is a point, and "
                    f'{cell.comma:.15g} if it is a comma. Say which with `decimal = "."` or `decimal = ","`, '
                    "or write it with no thousands separator and not three decimals."
                )
        values = [cell.value(mark) for cell in column.readings]
        if None not in values:
            return np.array(values, np.float64)[column.codes]
        # Numbers with stray text: a formula that needs numbers will then point at the text alone.
        pairs = zip(column.items, values, strict=True)
        labels = [
            item if v is None else None if v != v else int(v) if v.is_integer() else v for item, v in pairs
        ]
        return coded(labels)[column.codes]
