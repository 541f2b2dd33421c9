"""The cells of a table's columns as numbers, written in any of the ways that spreadsheets use.

This is the step after `columns.read`. A whole column, never one cell, decides whether a point or
a comma is the decimal mark.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial
from numbers import Real

import numpy as np

from npg_jax.errors import InputError, quote
from npg_jax.tables.grids import Cells, CellValue, Formula, label
from npg_jax.tables.table import Columns

MARKS = {"point": ".", "comma": ","}
"""The decimal marks, by the names that `--decimal` takes."""

_MISSING = {"", "-", "--", "–", "—", ".", "..", ":", "missing", "none", "nil", "n/a", "n.a."}
_MISSING |= {"na", "#n/a", "nan", "<na>", "nat", "null", "(null)", "\\n", "na_real_", "na_integer_"}
_NINES = [10.0**digits - 1 for digits in range(2, 10)] + [999.9, 9999.9, 99.99, 999.99, 9999.99]
_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!?)|Err:\d{3}")
_CURRENCY = (
    r"(?:[A-Z]{0,3}[$£¥¢֏؋৳฿៛￥\u20a0-\u20c0]|[A-Z]{3}|R[sp]\.?|RM|R|S/\.?|Ft|TL|K[čs]h?|[,.]-|"
    r"(?i:kr|zł|s?fr|lei|din|лв|руб|р|грн|euros?|eur|usd|dollars?|pounds?|pesos?|rupees?|yen|yuan)\.?|"
    r"円|元|원|บาท|đ)"
)
_AMOUNT = re.compile(rf"([-+(]?)\s*(%|{_CURRENCY}?)\s*(-?)([\d.,].*?)\s*(%|{_CURRENCY}?)(\)?)")
_ACCOUNTANTS_ZERO = re.compile(rf"\s*(?:{_CURRENCY}\s*[-–]\s*|[-–]\s+{_CURRENCY}?\s*)")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"-?[\d.,]*\d")
_TO_ASCII = str.maketrans("−０１２３４５６７８９．，％٪", "-0123456789.,%%")
# What may stand between groups of digits, under each decimal mark.
_SEPARATORS = {".": re.compile(r"[\s'’_,]"), ",": re.compile(r"[\s'’_.]")}


def _grammar(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, grouped in thousands or in lakhs."""
    gap = _SEPARATORS[mark].pattern
    grouped = rf"[1-9]\d{{0,2}}(?:{gap}\d{{3}})+|[1-9]\d?(?:{gap}\d\d)+{gap}\d{{3}}"
    fraction = rf"[{mark}]\d"
    return re.compile(rf"-?(?:(?:{grouped}|\d+)(?:{fraction}*)?|{fraction}+)(?:[eE][-+]?\d+)?")


_GRAMMARS = {mark: _grammar(mark) for mark in MARKS.values()}


def parse(
    table: Columns,
    names: Sequence[str],
    decimal: str | None = None,
    is_lenient: bool = False,
    allows_percent: bool = True,
    beside: Sequence[str] = (),
) -> np.ndarray:
    """Read columns as numbers. One column can show which decimal mark another has.

    Args:
        table: The table. Doubts about a decimal mark are added to its warnings.
        names: The columns to read.
        decimal: "point" or "comma", or None to tell the mark from the cells.
        is_lenient: Whether a cell that cannot be read counts as missing, with no error or warning.
        allows_percent: Whether `47%` is the number 0.47, as it is in a workbook.
        beside: The other columns that `decimal` applies to. No mark that they rule out is advised.

    Returns:
        An array of shape (len(names), rows), with NaN for missing values.
    """
    marks = [MARKS[decimal]] if decimal else list(MARKS.values())
    read = [
        NumberColumn(
            table.cells(name), partial(table.where, name), marks, is_lenient, allows_percent
        )
        for name in names
    ]
    proved = {mark for column in read if len(column.marks) == 1 for mark in column.marks}

    def suits_all(mark: str) -> bool:
        others = (NumberColumn(table.cells(name), str, marks, is_lenient=True) for name in beside)
        return proved <= {mark} and all(mark in column.marks for column in others)

    values = [
        column.values(proved, table.header.grid.delimiter == ",", suits_all) for column in read
    ]
    if not is_lenient:
        table.warnings += [column.warning for column in read if column.warning]
    return np.array(values)


def drop_units(table: Columns, names: Sequence[str]) -> None:
    """Drop the first row if it gives these columns' units, that is, has words and no number."""
    top = replace(table, rows=table.rows[:1], row_numbers=table.row_numbers[:1])
    cells = [cell for name in names for cell in top.cells(name)]
    has_words = any(label(cell).casefold() not in _MISSING for cell in cells)
    is_computed = any(isinstance(cell, Formula) for cell in cells)
    if has_words and not is_computed and np.isnan(parse(top, names, is_lenient=True)).all():
        table.drop("units", (index == 0 for index in range(len(table.rows))))


def are_numbers(cells: Cells, allows_percent: bool = True) -> np.ndarray:
    """Return whether each cell can be read as a number."""
    column = NumberColumn(
        cells, str, MARKS.values(), is_lenient=True, allows_percent=allows_percent
    )
    return ~np.isnan(column.values({"."}, is_comma_separated=True))


def as_text(table: Columns, name: str) -> list[str]:
    """Return a column's cells as text, with missing values empty. An error cell is refused."""
    cells = _with_results(table.cells(name), partial(table.where, name), is_lenient=False)
    texts = [label(cell) for cell in cells]
    if error := next(filter(_ERROR.fullmatch, dict.fromkeys(texts)), None):
        where = table.where(name, texts.index(error))
        raise InputError(f"{where}: {error!r} is a spreadsheet's error. Mend or clear the cell.")
    return ["" if is_missing(text) else text for text in texts]


def is_missing(text: str) -> bool:
    """Return whether a label marks a missing value. "None" does not, as it is a common category."""
    return text.casefold() in _MISSING and text.casefold() != "none"


class NumberColumn:
    """A column's cells, and the decimal marks under which all of them are numbers.

    Args:
        cells: The column's cells.
        where: Gives the file, row and column of the cell at an index, for messages.
        marks: The decimal marks that the column may have.
        is_lenient: Whether a cell that cannot be read counts as missing.
        allows_percent: Whether the cells may be percentages, which are read as shares.

    Attributes:
        marks: The decimal marks that suit every cell.
        warning: A doubt about the mark that `values` chose, or None.
    """

    def __init__(
        self,
        cells: Cells,
        where: Callable[[int], str],
        marks: Iterable[str],
        is_lenient: bool,
        allows_percent: bool = True,
    ):
        self.marks = set(marks)
        self.warning: str | None = None
        self._where = where
        self._is_lenient = is_lenient
        self._cells = _with_results(cells, where, is_lenient)
        self._allows_percent = allows_percent
        self._percentages: set[str] = set()
        self._currency = ""
        self._digits: dict[str, str] = {}  # Each distinct cell of text, without its currency.
        for cell in dict.fromkeys(cell for cell in self._cells if isinstance(cell, str)):
            try:
                self._add(cell)
            except InputError:
                if not is_lenient:
                    raise
        if self._percentages and not is_lenient:
            self._refuse_bare_numbers()

    def values(
        self,
        proved: set[str],
        is_comma_separated: bool,
        suits_all: Callable[[str], bool] = lambda _: True,
    ) -> np.ndarray:
        """Return the numbers, with NaN for missing values.

        Args:
            proved: The decimal marks that columns of the same table are known to have.
            is_comma_separated: Whether commas separate the table's cells.
            suits_all: Tells whether `--decimal` would be accepted with a mark, for the advice.
        """
        marks = self.marks if len(self.marks) == 1 or len(proved) != 1 else proved
        mark = "." if "." in marks else ","
        marked = {cell: text for cell, text in self._digits.items() if re.search("[.,]", text)}
        if len(self.marks) > 1 and marked:
            cell, text = next(iter(marked.items()))
            # Where commas separate the cells, an unquoted point is mostly a decimal one.
            is_settled = len(marks) == 1 or (is_comma_separated and not proved and "," not in text)
            if not is_settled and not self._is_lenient:
                both = " or ".join(f"{_value(text, each):g}" for each in MARKS.values())
                advice = _advice(MARKS.values(), suits_all).capitalize()
                raise self._error(cell, f"could be {both}. {advice}")
            if mark in text and all(map(_THOUSANDS.fullmatch, marked.values())):
                # Beside 980 and 875, the cell 1.200 is no small number.
                bare = [abs(_value(x, mark)) for c, x in self._digits.items() if c not in marked]
                if bare and 100 <= np.median(bare) <= max(bare) < 1000:
                    mark = "," if mark == "." else "."
                if not self._is_lenient:
                    advice = _advice(self.marks - {mark}, suits_all)
                    doubt = f"is read as {_value(text, mark):g}. If that is wrong, {advice}"
                    self.warning = str(self._error(cell, doubt))
        read = {cell: _value(text, mark) for cell, text in self._digits.items()}
        read |= {c: float(Decimal(repr(read[c])) / 100) for c in self._percentages & read.keys()}
        numbers = [read.get(c, np.nan) if isinstance(c, str) else c for c in self._cells]
        values = np.array(numbers, float)
        return np.where(are_sentinels(values), np.nan, values)

    def _add(self, cell: str) -> None:
        """Note the digits of a cell of text, and rule out the marks that do not suit them."""
        if len(cell) > 100:
            raise self._error(cell, "is not a number. Mend or clear the cell.")
        if _ACCOUNTANTS_ZERO.fullmatch(cell) and cell[1:] != " ":
            self._digits[cell] = "0"
        elif cell.strip().casefold() not in _MISSING:
            text = cell if _PLAIN.fullmatch(cell) else self._without_currency(cell)
            possible = {mark for mark in self.marks if _GRAMMARS[mark].fullmatch(text)}
            if not possible and any(grammar.fullmatch(text) for grammar in _GRAMMARS.values()):
                used = "point" if "." in self.marks else "comma"
                problem = f"does not suit the decimal {used} in use. Write all alike."
                raise self._error(cell, problem)
            if not possible:
                raise self._error(cell, "is not a number. Mend or clear the cell.")
            self.marks = possible
            self._digits[cell] = text

    def _without_currency(self, cell: str) -> str:
        """Return an amount such as `($1,200)` as `-1,200`, and any other text as it is."""
        parts = _AMOUNT.fullmatch(cell.strip().lstrip("'").translate(_TO_ASCII))
        if not parts:
            return cell
        opening, prefix, minus, digits, suffix, closing = parts.groups()
        if (opening == "(") != (closing == ")") or (opening and minus):
            return cell
        currency = prefix or suffix
        if "%" in (prefix, suffix):
            if not self._allows_percent or (prefix and suffix):
                return cell
            self._percentages.add(cell)
        if currency and self._currency not in ("", currency):
            raise self._error(cell, f"is not in {self._currency}, as rows above are. Convert it.")
        self._currency = currency or self._currency
        return ("-" if opening in ("-", "(") else minus) + digits

    def _refuse_bare_numbers(self) -> None:
        """Refuse a number without a sign among percentages, since 5 could be 5% or 500%."""
        for cell in self._cells:
            is_text = isinstance(cell, str)
            is_nonzero = re.search("[1-9]", self._digits.get(cell, "") if is_text else str(cell))
            if is_nonzero and cell not in self._percentages:
                raise self._error(cell, "has no % sign, as others have. Write all alike.")

    def _error(self, cell: str, problem: str) -> InputError:
        # A lenient column shows no message, and a search for each of its bad cells would be slow.
        index = 0 if self._is_lenient else self._cells.index(cell)
        return InputError(f"{self._where(index)}: {quote(cell)} {problem}")


def _advice(marks: Iterable[str], suits_all: Callable[[str], bool]) -> str:
    """Return how to have a column read with one of these decimal marks."""
    names = [name for name, mark in MARKS.items() if mark in marks and suits_all(mark)]
    if names:
        return f"give --decimal {' or '.join(names)}."
    return "write all columns with one decimal mark, and with no separators of thousands."


def _value(text: str, mark: str) -> float:
    return float(_SEPARATORS[mark].sub("", text).replace(",", "."))


def _with_results(cells: Cells, where: Callable[[int], str], is_lenient: bool) -> Cells:
    """Return the cells as numbers and text, with each formula replaced by its stored result.

    Programs that write workbooks leave the results out, or store 0 for all of them. Such a column
    is refused, unless its only formula stores a 0, which may be true.
    """
    formulas = [cell for cell in cells if isinstance(cell, Formula)]
    is_stale = bool(formulas) and not any(formula.stored for formula in formulas)
    if is_stale and not is_lenient and (len(formulas) > 1 or formulas[0].stored is None):
        raise InputError(
            f"{where(cells.index(formulas[0]))}: this formula has no stored value, or only a 0. "
            "Open the workbook in a spreadsheet program, and save it again."
        )
    stored = (cell.stored if isinstance(cell, Formula) else cell for cell in cells)
    return [_number_or_text(cell) for cell in stored]


def _number_or_text(cell: CellValue) -> CellValue:
    if type(cell) in (float, int, str):  # The usual types are much quicker to test for.
        return cell
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return cell
    return "" if cell is None else str(cell)


def are_sentinels(values: np.ndarray) -> np.ndarray:
    """Return whether each value is −999 or the like, with no others of its sign and size."""
    is_nines = np.isin(abs(values), _NINES)
    others = values[~is_nines & np.isfinite(values)]
    if not others.size:
        return np.zeros(len(values), bool)
    return is_nines & ((values < 5 * min(others.min(), 0)) | (values > max(20 * others.max(), 998)))
