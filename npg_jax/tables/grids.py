"""The grid of cells that every kind of file is turned into, and the limits on its size.

The readers in `files`, `delimited` and `workbooks` make grids, and `columns` finds a table in them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

from npg_jax.tables.text import composed

CellValue: TypeAlias = Any
"""What a cell holds: text, a number, a date, a `Formula`, or any object from a DataFrame.

An empty cell is `""`.
"""
Cells: TypeAlias = Sequence[CellValue]
"""The cells of one row or of one column."""
RowReader: TypeAlias = Callable[[], Iterator[Cells]]
"""A function that starts again from the first row each time it is called."""

MAX_BYTES = 200_000_000
"""The largest file, and the largest table inside a compressed file."""
MAX_UNPACKED_BYTES = 1_000_000_000
"""The largest size of the contents of a workbook or a Parquet file."""
MAX_CELLS = 50_000_000


class Grid(NamedTuple):
    """One way to see a file as rows of cells: split at one delimiter, or as one of its sheets."""

    rows: RowReader
    delimiter: str | None = None
    sheet: str | None = None
    is_hidden: bool = False
    other_quotings: tuple[RowReader, ...] = ()
    """The rows of the same text under other rules for quotation marks."""
    quotes_row_numbers: bool = False
    """Whether rows start with a whole number in quotes while other numbers have none, as in R."""
    categories: Mapping[int, Cells] = MappingProxyType({})
    """The categories of each column that the table declares as categorical, by its position."""


class Formula(NamedTuple):
    """A spreadsheet's formula, with the result that the file stores for it, or None."""

    text: str
    stored: CellValue


def label(cell: CellValue) -> str:
    """Return a cell as composed text, with a formula as its result and a whole number as one."""
    if isinstance(cell, Formula):
        return label("" if cell.stored is None else cell.stored)
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    return composed(text.strip("\0").strip())  # Exports of fixed width pad with NUL.
