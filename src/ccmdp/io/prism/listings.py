"""The lines of an explicit model's file as rows of words, which know their place for messages."""

from __future__ import annotations

import math
import re
from collections import Counter

import numpy as np

from ...model.errors import ModelError

_TRUTH = ("false", "true")


class Listing:
    """The rows of a text, without its blank lines and its comments, which begin with #."""

    def __init__(self, name: str, text: str, first_line: int = 1) -> None:
        self.name, self._first_line, self._texts = name, first_line, text.split("\n")
        self.comments = "\n".join(re.findall(r"^[ \t]*#.*", text, re.MULTILINE)) if "#" in text else ""
        rows = [line.split() for line in self._texts]
        self.lines = [k for k, row in enumerate(rows) if row and row[0][0] != "#"]  # of each row, from 0
        self.rows = [rows[k] for k in self.lines]

    def fault(self, row: int, rule: str) -> ModelError:
        """The error for a row that breaks a rule."""
        if not self.rows:
            return ModelError(f"{self.name} has nothing but comments: {rule}")
        line = self.lines[row]
        return ModelError(
            f"{self.name}, line {self._first_line + line} (`{self._texts[line].strip()[:80]}`): {rule}"
        )

    def line_of(self, comment: str) -> int:
        """Where a comment stands, as `lines` counts."""
        for k, text in enumerate(self._texts):
            if text.strip() == comment:
                return k
        raise ModelError(f"{self.name} has no line `{comment}`. Add it.")

    def pop(self) -> list[str]:
        """Take the first row away."""
        if not self.rows:
            raise self.fault(0, "its first line is missing.")
        del self.lines[0]
        return self.rows.pop(0)

    def split_at(self, signs: str) -> None:
        """Let some signs part words, as spaces do."""
        blanks = str.maketrans(dict.fromkeys(signs, " "))
        self.rows = [self._texts[k].translate(blanks).split() or [""] for k in self.lines]

    def spread_rows(self, has_choices: bool) -> None:
        """If the rows are in PRISM's row form, `source value:target ... action`, make one for each pair."""
        first = next((row for row in self.rows if len(row) > 1), [":"])
        if not any(":" in word for word in first):
            return
        rows, lines, choices = [], [], Counter[str]()
        for k, (source, *words) in enumerate(self.rows):
            action = [words.pop()] if words and ":" not in words[-1] else []
            for probability, colon, rest in (word.partition(":") for word in words):
                if not colon:
                    raise self.fault(k, "a row must hold a source, and then pairs such as 0.5:3.")
                target, *own = rest.split(":")
                rows.append(
                    [source, *[str(choices[source])] * has_choices, target, probability, *own, *action]
                )
                lines.append(self.lines[k])
            choices[source] += 1
        self.rows, self.lines = rows, lines

    def require(self, least: int, most: int, what: str) -> None:
        """Refuse a row with too few or too many words."""
        for k, row in enumerate(self.rows):
            if not least <= len(row) <= most:
                raise self.fault(k, f"a line must hold {what}.")

    def numbers(self, column: int) -> np.ndarray:
        """A column of finite numbers. PRISM's exact engine writes them as fractions."""
        words = [row[column] for row in self.rows]
        try:
            numbers = np.fromiter(map(float, words), np.float64, len(words))
        except ValueError:
            numbers = np.fromiter(map(_fraction, words), np.float64, len(words))
        for k in np.flatnonzero(~np.isfinite(numbers))[:1]:
            raise self.fault(k, f"{words[k]} is not a finite number such as 0.5 or 1/3.")
        return numbers

    def whole_numbers(self, column: int, count: int | None = None) -> np.ndarray:
        """A column that numbers things from 0. `count` is the number of states, if it numbers those."""
        numbers = self.numbers(column)
        for k in np.flatnonzero((numbers % 1 != 0) | (numbers < 0) | (numbers >= (count or 2**53)))[:1]:
            span = "a whole number, 0 or more" if count is None else f"a state from 0 to {count - 1}"
            raise self.fault(k, f"{self.rows[k][column]} is not {span}.")
        return numbers.astype(np.int64)

    def values(self, column: int) -> np.ndarray:
        """A variable's column: Booleans, whole numbers or other numbers."""
        if all(row[column].lower() in _TRUTH for row in self.rows):
            return np.array([row[column].lower() == "true" for row in self.rows])
        numbers = self.numbers(column)
        return numbers if ((numbers % 1 != 0) | (abs(numbers) > 2**53)).any() else numbers.astype(np.int64)

    def refuse_repeats(self, keys: np.ndarray) -> None:
        """Refuse a second reward for one state or transition."""
        for k in np.setdiff1d(np.arange(len(keys)), np.unique(keys, return_index=True)[1])[:1]:
            raise self.fault(k, "an earlier line gives this a reward too. Keep one.")


def _fraction(word: str) -> float:
    above, slash, below = word.partition("/")
    try:
        return int(above) / int(below) if slash else float(word)
    except (ValueError, ArithmeticError):
        return math.nan
