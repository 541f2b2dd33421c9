"""Telling R's row names from trailing delimiters.

R's `write.table` starts each row with a name for which the header has no cell. A delimiter at the
end of each row also makes the rows one cell wider than the header. The two look alike when the
last cell is empty, so the values have to decide.
"""

import re
from collections.abc import Sequence

import numpy as np

from npg_jax.tables.headers import Header
from npg_jax.tables.numbers import are_numbers

_LABEL_NAME = re.compile(
    r"(?i)(?:^|[\W_])(?:id|no|nr|n|t|row|obs|index|sku|product|item|store|shop|name|date|day|week|"
    r"wk|month|year|period|datum|woche|semaine|semana|fecha)(?:$|[\W_])|^#$"
)
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}.*|\d{4}-W?\d\d")
_FRACTION = re.compile(r"\D{0,4}\d*[.,]\d*[1-9]\d*\D{0,4}")
_SAMPLE = 1000


def are_present(
    header: Header, rows: Sequence[Sequence[str]], numeric: Sequence[int], wanted: Sequence[int]
) -> bool | None:
    """Return whether each row starts with a row name, or None if the values do not show it.

    `wanted` has the positions in the header of the columns that the user named, and `numeric`
    has those of the ones that must hold numbers.
    """
    width = len(header.names)
    if len({row[0] for row in rows}) < len(rows):
        return False  # R does not allow two rows to have one name.
    cells = [
        [text for row in rows if index < len(row) and (text := row[index].strip())]
        for index in range(width + 1)
    ]
    plain, shifted = ([cells[index + shift] for index in numeric] for shift in (0, 1))
    if not all(map(_has_numbers, shifted)):
        return None if cells[width] else False
    if not all(map(_has_numbers, plain)) or (
        _counts_rows(cells[0]) and _has_a_row_count(plain) and not _has_a_row_count(shifted)
    ):
        return True

    first, second = cells[:2]
    is_label, is_quoted = _LABEL_NAME.search(header.names[0]), header.grid.quotes_row_numbers
    if is_quoted:
        is_price_second = is_label and _mostly(_FRACTION, second)
        return True if not is_label or (_counts_rows(first) and not is_price_second) else None
    if _mostly(_FRACTION, first) or (width - 1 in wanted and not cells[width]):
        return False
    is_dated = _mostly(_DATE, first) and not _mostly(_DATE, second)
    return False if is_label and (is_dated or _mostly(_FRACTION, second)) else None


def _mostly(pattern: re.Pattern[str], cells: Sequence[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(cell[:100])) for cell in cells) > len(cells)


def _has_numbers(cells: Sequence[str]) -> bool:
    """Return whether any of the first cells is a number."""
    return bool(are_numbers(cells[:_SAMPLE]).any())


def _counts_rows(cells: Sequence[str]) -> bool:
    """Return whether the cells are whole numbers that start at 0 or 1 and rise by 1."""
    numbers = [str(number) for number in range(len(cells) + 1)]
    return len(cells) >= 5 and list(cells) in (numbers[:-1], numbers[1:])


def _has_a_row_count(columns: Sequence[Sequence[str]]) -> bool:
    """Return whether one column counts the rows, and none falls as if those counts were prices."""

    def falls(cells: Sequence[str]) -> bool:
        try:
            values = np.array([cell.replace(",", ".") for cell in cells], float)
        except ValueError:
            return False
        with np.errstate(all="ignore"):
            return len(values) > 2 and np.corrcoef(values, np.arange(len(values)))[0, 1] < -0.7

    return len(columns) > 1 and any(map(_counts_rows, columns)) and not any(map(falls, columns))
