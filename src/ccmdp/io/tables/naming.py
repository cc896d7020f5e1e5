"""Cells as labels: 1 and 1.0 are one integer, while 007, NA and 1.10 stay as they were written."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from ...model.errors import Defects, ModelError
from ...model.labels import Labels, coded, ranked
from .cells import Sheet
from .numerals import reading

_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
_WHOLE = re.compile(r"-?(?:0|[1-9]\d{0,14})\.0+", re.ASCII)
_SCIENTIFIC = re.compile(r"-?\d\.\d+[eE][+-]\d\d", re.ASCII)  # as numpy.savetxt writes every number
_DECIMAL = re.compile(r"-?\d+\.\d+|-?\d(?:\.\d+)?e-\d\d", re.ASCII)
_GROUPED = re.compile(r"-?[1-9]\d{0,2}(?:[,.' \xa0\u202f]\d{3}){1,4}(?:[.,]0+)?", re.ASCII)


def read_labels(sheet: Sheet, names: Sequence[str], mark: str | None) -> tuple[Labels, list[np.ndarray]]:
    """The labels that some columns share, and each cell's position among them.

    Numbers are sorted, and text comes in the order of first appearance. `mark` is the sheet's decimal mark.
    """
    integers = [values for name in names if (values := sheet.columns[name].integers()) is not None]
    if len(integers) == len(names):
        return ranked(integers)
    items, codes = reduce(
        lambda cells, more: cells.joined(more), (sheet.columns[n] for n in names)
    ).distinct()
    if None in items:
        defects = Defects()
        for name in names:
            fault = f"the {name.replace('_', ' ')} is empty. Fill it in, or remove the row."
            if sheet.name == "the table":
                fault += " If pandas took a label such as NA for a gap, read with keep_default_na=False."
            cells, at = sheet.columns[name].distinct()
            defects.add(*sheet.faults(np.array([cell is None for cell in cells])[at], fault))
        defects.check()
    labelled = coded(_labels(items, mark))
    return labelled.labels, np.split(labelled.codes.astype(np.int32)[codes], len(names))


def _labels(items: list[Any], mark: str | None) -> list[Any]:
    """The label that each distinct cell stands for."""
    if all(type(item) is str and item.isascii() and item[0].isalpha() for item in items):
        return items
    local = [_local_number(item, mark) for item in items]
    if None not in local:
        whole = all(isinstance(number, int) for number in local)
        if whole or all(abs(number) < 2**53 for number in local):
            return local if whole else list(map(float, local))
    numbers = [_number(item) if isinstance(item, str) else None for item in items]
    fractional = any(isinstance(item, str) and _DECIMAL.fullmatch(item) and float(item) % 1 for item in items)
    texts = [_as_text(item) for item in items]
    present = set(texts) if fractional else None
    # Among words, 1.0 is still 1; but among 1.1 and 1.10 it is more likely a name, unless 1 is there too.
    return [
        str(number) if isinstance(number, int) and (present is None or str(number) in present) else text
        for text, number in zip(texts, numbers, strict=True)
    ]


def _as_text(item: Any) -> Any:
    if type(item) in (int, float):
        return str(_number(item))
    return unicodedata.normalize("NFC", item) if isinstance(item, str) else item


def _local_number(item: Any, mark: str | None) -> Any:
    if isinstance(item, str) and not item.isdigit():
        item = item.replace("−", "-")
        if mark is not None and _GROUPED.fullmatch(item):
            value = reading(item).value(mark)
            if value is not None and value.is_integer():
                return int(value)
        if mark == ",":
            item = item.replace(",", ".")
    return _number(item)


def _number(item: Any) -> int | float | None:
    """The number that a cell is, if nothing of its spelling is lost but zeros after a whole number."""
    if isinstance(item, str):
        if _INTEGER.fullmatch(item):
            return int(item)
        exact = _DECIMAL.fullmatch(item) and repr(float(item)) == item
        if not (exact or _WHOLE.fullmatch(item) or _SCIENTIFIC.fullmatch(item)):
            return None
        item = float(item)
    if type(item) is float:
        return int(item) if item.is_integer() and abs(item) < 2**53 else item
    return item if type(item) is int else None


def read_times(sheet: Sheet, values: np.ndarray, any_time: int, name: str = "time") -> np.ndarray:
    """The epoch of each row, and `any_time` where its cell is empty."""
    empty = np.isnan(values)
    bad = ~empty & ~((values >= 0) & (values < 2**53) & (np.floor(values) == values))
    if bad.any():
        fault = (
            "the time is {}, and it must be an epoch (0, 1, 2, ...) or empty. Rename a column of durations."
        )
        raise ModelError(*sheet.faults(bad, fault, name))
    return np.where(empty, any_time, values).astype(np.int64)
