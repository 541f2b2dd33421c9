"""Numbers as spreadsheets write them. A column, never one cell, decides what its marks mean."""

import contextlib
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from npg_jax.errors import InputError, quote
from npg_jax.tables.columns import Columns
from npg_jax.tables.grids import Formula, label

MARKS = {"point": ".", "comma": ","}
_BLANKS = {
    *(
        "",
        "na",
        "n/a",
        "#n/a",
        "n.a.",
        "nan",
        "<na>",
        "nat",
        "null",
        "(null)",
        "\\n",
        "none",
        "nil",
    ),
    *("-", "--", "–", "—", ".", "..", ":", "missing", "na_real_", "na_integer_"),
}
_CURRENCY = (
    r"(?:[A-Z]{0,3}[$£¥¢֏؋৳฿៛￥\u20a0-\u20c0]|[A-Z]{3}|R[sp]\.?|RM|R|S/\.?|Ft|TL|K[čs]h?|[,.]-|"
    r"(?i:kr|zł|s?fr|lei|din|лв|руб|р|грн|euros?|eur|usd|dollars?|pounds?|pesos?|rupees?|yen|yuan)\.?|"
    r"円|元|원|บาท|đ)"
)
_DRESSED = re.compile(rf"([-+(]?)\s*({_CURRENCY}?)\s*(-?)([\d.,].*?)\s*({_CURRENCY}?)(\)?)")
_ACCOUNTANTS_ZERO = re.compile(rf"\s*(?:{_CURRENCY}\s*[-–]\s*|[-–]\s+{_CURRENCY}?\s*)")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!?)|Err:\d{3}")
_NINES = [10.0**digits - 1 for digits in range(2, 10)]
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

    def __init__(
        self,
        cells: Sequence[Any],
        where: Callable[[int], str],
        marks: Iterable[str],
        is_lenient: bool = False,
    ):
        """A lenient column takes what it cannot read for blank."""
        self._where, self._is_lenient = where, is_lenient
        self._currency = ""
        self.marks = set(marks)
        self.doubt: str | None = None
        """A warning about how it was read."""
        self._texts: dict[str, str] = {}
        """Each distinct cell of text that is not blank, without its sign's dress or currency."""
        self._cells = _computed(cells, where, is_lenient)
        for cell in dict.fromkeys(c for c in self._cells if isinstance(c, str)):
            with contextlib.suppress(*[InputError] * is_lenient):
                self._learn(cell)

    def _learn(self, cell: str) -> None:
        if len(cell) > 100:
            raise self._error(cell, "is not a number. Mend or clear the cell.")
        if _ACCOUNTANTS_ZERO.fullmatch(cell) and cell[1:] != " ":
            self._texts[cell] = "0"
        elif cell.strip().casefold() not in _BLANKS:
            text = cell if _PLAIN.fullmatch(cell) else self._undress(cell)
            self._narrow(cell, text)
            self._texts[cell] = text

    def _error(self, cell: Any, problem: str) -> InputError:
        index = 0 if self._is_lenient else self._cells.index(cell)  # Searching each time is slow.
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
        marked = {cell: text for cell, text in self._texts.items() if re.search("[.,]", text)}
        mark = "." if "." in marks else ","
        if len(self.marks) > 1 and marked:
            cell, text = next(iter(marked.items()))
            both = " or ".join(f"{_value(text, each):g}" for each in MARKS.values())
            # Where commas part the cells, an unquoted point is mostly a decimal one.
            is_settled = len(marks) == 1 or (is_comma_separated and not hint and "," not in text)
            if not is_settled and not self._is_lenient:
                raise self._error(cell, f"could be {both}. Give --decimal point or comma.")
            if mark in text and all(map(_THOUSANDS.fullmatch, marked.values())):
                # Beside 980 and 875, the cell 1.200 is no small number.
                bare = [abs(_value(x, mark)) for c, x in self._texts.items() if c not in marked]
                if bare and 100 <= np.median(bare) <= max(bare) < 1000:
                    mark = "," if mark == "." else "."
                mend = "If that is wrong, give --decimal point or comma."
                self.doubt = str(self._error(cell, f"is read as {_value(text, mark):g}. {mend}"))
        read = {cell: _value(text, mark) for cell, text in self._texts.items()}
        numbers = [read.get(c, np.nan) if isinstance(c, str) else c for c in self._cells]
        return _without_sentinels(np.array(numbers, float))


def _computed(cells: Sequence[Any], where: Callable[[int], str], is_lenient: bool) -> Sequence[Any]:
    """Programs that write workbooks leave a formula's result out, or store 0 for it."""
    formulas = [cell for cell in cells if isinstance(cell, Formula)]
    is_stale = bool(formulas) and not any(formula.stored for formula in formulas)
    if is_stale and not is_lenient and len(formulas) + (formulas[0].stored is None) > 1:
        index = cells.index(formulas[0])
        raise InputError(
            f"{where(index)}: this formula has no stored value, or only a 0. Open the "
            "workbook in a spreadsheet program, and save it again."
        )
    stored = (c.stored if isinstance(c, Formula) else c for c in cells)
    return [c if _is_number(c) else "" if c is None else str(c) for c in stored]


def _is_number(cell: Any) -> bool:
    return type(cell) in (float, int) or (
        isinstance(cell, Real | Decimal) and not isinstance(cell, bool)
    )


def _without_sentinels(values: np.ndarray) -> np.ndarray:
    """−999 and the like mean missing, unless the column has other values of their sign and size."""
    is_nines = np.isin(abs(values), [*_NINES, 999.9, 9999.9, 99.99, 999.99, 9999.99])
    others = values[~is_nines & np.isfinite(values)]
    if others.size:
        is_far = (values < 5 * min(others.min(), 0)) | (values > max(20 * others.max(), 998))
        values[is_nines & is_far] = np.nan
    return values


_WITHOUT = {mark: re.compile(f"[{_GAPS}{other}]") for mark, other in (".,", ",.")}


def _value(text: str, mark: str) -> float:
    return float(_WITHOUT[mark].sub("", text).replace(",", "."))


def parse(
    table: Columns, names: Sequence[str], decimal: str | None = None, is_lenient: bool = False
) -> np.ndarray:
    """These columns as rows of numbers. One column can show another's decimal mark."""
    marks = [MARKS[decimal]] if decimal else list(MARKS.values())
    parsed = [Column(table.cells(n), partial(table.where, n), marks, is_lenient) for n in names]
    proved = {mark for column in parsed if len(column.marks) == 1 for mark in column.marks}
    values = [column.values(proved, table.header.grid.delimiter == ",") for column in parsed]
    table.warnings += filter(None, (column.doubt for column in parsed))
    return np.array(values)


def names(table: Columns, name: str) -> list[str]:
    """Return a column's cells as text, with missing values empty. An error cell is refused."""
    cells = _computed(table.cells(name), partial(table.where, name), is_lenient=False)
    texts, blanks = [label(cell) for cell in cells], _BLANKS - {"none"}
    if error := next(filter(_ERROR.fullmatch, dict.fromkeys(texts)), None):
        where = table.where(name, texts.index(error))
        raise InputError(f"{where}: {error!r} is a spreadsheet's error. Mend or clear the cell.")
    return ["" if text.casefold() in blanks else text for text in texts]


def holds_names(table: Columns, name: str) -> bool:
    """Return whether a column holds names, which it does unless most of its values are numbers."""
    distinct = list(filter(None, dict.fromkeys(names(table, name))))
    readable = ~np.isnan(Column(distinct, str, ".,", is_lenient=True).values({"."}, True))
    return 2 * readable.sum() < len(distinct) or (len(distinct) <= 4 and not readable.all())


def is_same_number(one: str, other: str) -> bool:
    try:
        return float(one) == float(other)
    except ValueError:
        return False


def drop_units(table: Columns, names: Sequence[str]) -> None:
    """A first row with words and no number in these columns gives their units."""
    top = replace(table, rows=table.rows[:1], row_numbers=table.row_numbers[:1], warnings=[])
    has_words = any(label(cell).casefold() not in _BLANKS for n in names for cell in top.cells(n))
    is_computed = any(isinstance(cell, Formula) for name in names for cell in top.cells(name))
    if has_words and not is_computed and np.isnan(parse(top, names, is_lenient=True)).all():
        table.drop("units", (not index for index in range(len(table.rows))))
