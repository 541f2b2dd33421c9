"""Columns whose values are labels, such as store numbers, and not amounts."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import pandas as pd

from npg_jax.tables import numbers
from npg_jax.tables.columns import Columns
from npg_jax.tables.grids import label

_NUMBER = re.compile(r"(-?\d+)(?:[.,](\d*))?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?:[.,]\d{3})+")


def spelt_alike(cells: Iterable[Any]) -> list[str]:
    """Return the cells as text, with one spelling for each number.

    So 1, 1.0 and "1" all become "1". Leading zeros are kept, because they are part of a code.
    Text such as "1.000" is also kept, because its point may separate thousands.
    """
    texts, spellings = [label(cell) for cell in cells], dict[str, str]()
    shortest: dict[tuple[str, str], str] = {}
    for text in sorted(dict.fromkeys(texts), key=len):
        if (parts := _NUMBER.fullmatch(text)) and not _THOUSANDS.fullmatch(text):
            whole, fraction = parts[1], (parts[2] or "").rstrip("0")
            spellings[text] = shortest.setdefault((whole, fraction), text) if fraction else whole
    return [spellings.get(text, text) for text in texts]


def declared(table: Columns, name: str) -> list[Any] | None:
    """Return the column's categories in order, if the table itself says that it has some."""
    return table.header.grid.categories.get(table.position(name))


def parse(table: Columns, name: str) -> pd.Categorical:
    """Return the column as categories, with NaN for missing values.

    The categories keep the order that the table declares. Otherwise numbers are in rising order,
    and names follow them in alphabetical order.
    """
    cells, given = table.cells(name), declared(table, name) or []
    if not given:
        cells = numbers.as_text(table, name)
    texts = spelt_alike([*given, *cells])
    order = dict.fromkeys(texts[: len(given)] or _sorted(set(texts), table))
    order.pop("", None)
    return pd.Categorical([text or None for text in texts[len(given) :]], categories=list(order))


def _sorted(texts: set[str], table: Columns) -> list[str]:
    """Return the labels with numbers first, in rising order, and then names."""
    is_grouped = all(_THOUSANDS.fullmatch(text) for text in texts if re.search("[.,]", text))
    # A point is a decimal mark where commas separate the cells, and in tables that are not text.
    marks = "[,]" if table.header.grid.delimiter in (",", None) else "[.,]"

    def key(text: str) -> tuple[bool, Decimal, str]:
        plain = (re.sub(marks, "", text) if is_grouped else text).replace(",", ".")
        is_number = bool(_NUMBER.fullmatch(plain))
        return not is_number, Decimal(plain if is_number else 0), text

    return sorted(texts, key=key)
