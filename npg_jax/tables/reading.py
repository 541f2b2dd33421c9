"""What every kind of file is turned into."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

Rows: TypeAlias = Callable[[], Iterator[Sequence[Any]]]

MAX_BYTES = 200_000_000
"""Of a file, and of a text once it is unpacked."""
MAX_UNPACKED_BYTES = 1_000_000_000
"""Of a workbook or a Parquet file."""
MAX_CELLS = 50_000_000
WIDEST = 1024
"""Cells of a sheet that are further right are strays."""


class Reading(NamedTuple):
    """One way to see a file as rows: by a delimiter, or as one of its sheets."""

    rows: Rows
    delimiter: str | None = None
    sheet: str | None = None
    is_hidden: bool = False
    others: tuple[Rows, ...] = ()
    """The same text under other rules for quotes."""
    quotes_row_numbers: bool = False
    """Whether rows start with a whole number in quotes while other numbers have none, as in R."""
    categories: Mapping[int, list[Any]] = MappingProxyType({})
    """The categories of each column that the table declares as categorical, by its position."""


class Formula(NamedTuple):
    text: str
    stored: Any
    """Its last result, or None."""
