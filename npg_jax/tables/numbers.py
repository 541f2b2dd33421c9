"""Numbers as spreadsheets write them. A column, never one cell, decides what its marks mean."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from npg_jax.errors import InputError
from npg_jax.tables.columns import Columns
from npg_jax.text import quote

MARKS = {"point": ".", "comma": ","}
_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", "."}
_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[£¥\u20a0-\u20c0]|kr\.?|zł|Kč|Fr\.|"
    r"USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR)"
)
_DRESSED = re.compile(rf"([-+(]?)\s*({_CURRENCY}?)\s*(-?)([\d.,].*?)\s*({_CURRENCY}?)(\)?)")
_PLAIN = re.compile(r"-?[\d.,]*\d")
_TO_ASCII = str.maketrans("−０１２３４５６７８９．，", "-0123456789.,")
_GAPS = "\\s'’_"


def _grammar(mark: str) -> re.Pattern[str]:
    gap = f"[{_GAPS}{',' if mark == '.' else '.'}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{gap}\d{{3}})+|[1-9]\d?(?:{gap}\d\d)+{gap}\d{{3}}"  # Or in lakhs.
    fraction = rf"[{mark}]\d"
    return re.compile(rf"-?(?:(?:{grouped}|\d+)(?:{fraction}*)?|{fraction}+)(?:[eE][-+]?\d+)?")


_GRAMMARS = {mark: _grammar(mark) for mark in MARKS.values()}


class Column:
    """A column's cells, and the decimal marks under which all of them are numbers."""

    def __init__(self, cells: Sequence[Any], where: Callable[[int], str], marks: Iterable[str]):
        self._cells, self._where = cells, where
        self._currency = ""
        self.marks = set(marks)
        self._texts: dict[str, str] = {}
        """Each distinct cell of text that is not blank, without its sign's dress or currency."""
        for cell in dict.fromkeys(c for c in cells if type(c) not in (float, int)):
            if not isinstance(cell, str):
                raise self._error(cell, "is not a number. Mend or clear the cell.")
            if cell.strip().casefold() not in _BLANKS:
                self._texts[cell] = text = cell if _PLAIN.fullmatch(cell) else self._undress(cell)
                self._narrow(cell, text)

    def _error(self, cell: Any, problem: str) -> InputError:
        index = next(i for i, other in enumerate(self._cells) if other is cell or other == cell)
        return InputError(f"{self._where(index)}: {quote(str(cell))} {problem}")

    def _undress(self, cell: str) -> str:
        parts = _DRESSED.fullmatch(cell.strip().lstrip("'").translate(_TO_ASCII))
        if not parts or (parts[1] == "(") != (parts[6] == ")") or (parts[1] and parts[3]):
            return cell
        currency = parts[2] or parts[5]
        if currency and self._currency not in ("", currency):
            raise self._error(cell, f"is not in {self._currency}, as rows above are. Convert it.")
        self._currency = currency or self._currency
        return ("-" if parts[1] in ("-", "(") else parts[3]) + parts[4]

    def _narrow(self, cell: str, text: str) -> None:
        possible = {mark for mark in self.marks if _GRAMMARS[mark].fullmatch(text)}
        if not possible and any(grammar.fullmatch(text) for grammar in _GRAMMARS.values()):
            used = "point" if "." in self.marks else "comma"
            raise self._error(cell, f"does not suit the decimal {used} in use. Write all alike.")
        if not possible:
            raise self._error(cell, "is not a number. Mend or clear the cell.")
        self.marks = possible

    def values(self, hint: set[str], is_comma_separated: bool) -> np.ndarray:
        """The numbers, with NaN for blanks. `hint` has the marks that other columns have proved."""
        marks = self.marks if len(self.marks) == 1 or len(hint) != 1 else hint
        if len(marks) > 1:
            # Where commas part the cells, an unquoted point is a decimal one.
            doubtful = "," if is_comma_separated and not hint else "[.,]"
            for cell, text in self._texts.items():
                if re.search(doubtful, text):
                    both = " or ".join(f"{_value(text, mark):g}" for mark in MARKS.values())
                    raise self._error(cell, f"could be {both}. Give --decimal point or comma.")
        mark = "." if "." in marks else ","
        read = {cell: _value(text, mark) for cell, text in self._texts.items()}
        numbers = [read.get(c, np.nan) if isinstance(c, str) else c for c in self._cells]
        return np.array(numbers, float)


_WITHOUT = {mark: re.compile(f"[{_GAPS}{other}]") for mark, other in (".,", ",.")}


def _value(text: str, mark: str) -> float:
    return float(_WITHOUT[mark].sub("", text).replace(",", "."))


def parse(table: Columns, names: Sequence[str], decimal: str | None = None) -> np.ndarray:
    """The table's first columns as rows of numbers. One column can show another's decimal mark."""
    marks = [MARKS[decimal]] if decimal else list(MARKS.values())
    parsed = [
        Column(cells, partial(table.where, name), marks)
        for name, cells in zip(names, table.cells, strict=False)
    ]
    proved = {mark for column in parsed if len(column.marks) == 1 for mark in column.marks}
    return np.array([column.values(proved, table.delimiter == ",") for column in parsed])
