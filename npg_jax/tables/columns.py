"""Finding the table in a file: its header, and the rows under it that hold data.

`read` is the way into this package. It gets grids of cells from `files`, finds the header, sets
aside the rows that are not data, and lines the cells up with the header. `numbers` comes next.
"""

import itertools
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from npg_jax.errors import InputError
from npg_jax.tables import files
from npg_jax.tables.delimited import SPACES
from npg_jax.tables.grids import MAX_CELLS, Cells, Formula, Grid, label
from npg_jax.tables.numbers import are_numbers
from npg_jax.tables.table import Columns, Header
from npg_jax.tables.text import folded

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"
"""A table as a user gives it: the path of a file, or a DataFrame."""

_LAST_HEADER_ROW = 100
_LONGEST_GAP = 1000  # More blank rows than this lead to a stray cell, and are not reported.
_AGGREGATE = re.compile(r"(?i)=\s*(sum|subtotal|average)\((\d+,)?\$?([a-z]+)\$?\d+:\$?\3\$?\d+\)")
_LABEL_NAME = re.compile(
    r"(?i)(?:^|[\W_])(?:id|no|nr|n|t|row|obs|index|sku|product|item|store|shop|name|date|day|week|"
    r"wk|month|year|period|datum|woche|semaine|semana|fecha)(?:$|[\W_])|^#$"
)
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}.*|\d{4}-W?\d\d")
_FRACTION = re.compile(r"\D{0,4}\d*[.,]\d*[1-9]\d*\D{0,4}")


def read(
    table: TableSource, wanted: Sequence[str], sheet: str | None = None, encoding: str | None = None
) -> Columns:
    """Read the table that has the wanted columns.

    Args:
        table: A path or a DataFrame.
        wanted: The names of the columns that must be there. The first two must hold numbers.
        sheet: The sheet of a workbook, or None for the one that has the columns.
        encoding: The encoding of a text file, or None to detect it.

    Returns:
        All of the table's columns, with their cells not yet read as numbers.
    """
    if isinstance(table, str | os.PathLike):
        source = str(table)
        grids = files.read(Path(table), wanted, sheet, encoding)
    elif hasattr(table, "itertuples"):
        source = "The table"
        grids = [files.from_frame(table)]
    else:
        raise InputError(f"A table is a path or a DataFrame, not a {type(table).__name__}.")
    header = _find_header(source, grids, wanted)
    if header.grid.sheet:
        source += f", sheet {header.grid.sheet!r}"
    columns = Columns(source, header)
    positions = [columns.position(name) for name in wanted]
    if len(positions) > 1 and positions[0] == positions[1]:
        raise InputError("The price, the quantity and the rest must be different columns.")
    _add_rows(columns, _rows_under(header, source))
    if header.grid.delimiter:
        _align_with_header(columns, positions)
    return columns


def _find_header(source: str, grids: list[Grid], wanted: Sequence[str]) -> Header:
    """Return the first row that has all the names, or else the row that is most like a header."""
    headers = [header for grid in grids for header in _possible_headers(grid)]
    if not headers:
        raise InputError(f"{source} is empty. It needs a header, and a row for each observation.")
    names = {folded(name) for name in wanted}

    def found(header: Header) -> int:
        return len(names & set(map(folded, header.names)))

    complete = [header for header in headers if found(header) == len(names)]
    complete = [header for header in complete if not header.grid.is_hidden] or complete
    if len(sheets := sorted({h.grid.sheet for h in complete if h.grid.sheet})) > 1:
        raise InputError(f"{source} has these columns in {', '.join(sheets)}. Choose with --sheet.")
    return complete[0] if complete else max(headers, key=lambda h: (found(h), h.rows_as_wide))


def _possible_headers(grid: Grid) -> Iterator[Header]:
    top: list[Cells] = []
    try:
        top.extend(itertools.islice(grid.rows(), _LAST_HEADER_ROW))
    except InputError:
        if not grid.delimiter:  # In text, the wrong delimiter makes nonsense of the quotes.
            raise
    widths = Counter(map(len, top))
    for number, row in enumerate(top, 1):
        if filled := sum(cell != "" for cell in row):
            names = [label(cell)[:1000] for cell in row]
            yield Header(grid, number, names, widths[len(row)] if filled > 1 else 0)


def _rows_under(header: Header, source: str) -> list[Cells]:
    """Return the rows under the header, by the rule for quotes that gives most rows of one width.

    A stray quote, such as a ditto mark, can join two rows into one that looks whole.
    """
    versions, failures = [], []
    for rows in (header.grid.rows, *header.grid.other_quotings):
        try:
            versions.append(list(_limited(itertools.islice(rows(), header.number, None), source)))
        except InputError as error:
            failures.append(error)
    even = [rows for rows in versions if len({len(row) for row in rows if len(row) > 1}) == 1]
    if even:
        return max(even, key=lambda rows: (len(rows), max(map(len, rows)) == len(header.names)))
    if failures:
        raise failures[0]
    return versions[0]


def _limited(rows: Iterable[Cells], source: str) -> Iterator[Cells]:
    cells = 0
    for row in rows:
        if (cells := cells + len(row)) > MAX_CELLS:
            raise InputError(f"{source} has over {MAX_CELLS:,} cells. Save fewer columns or rows.")
        yield row


def _add_rows(table: Columns, rows: list[Cells]) -> None:
    """Add the rows that hold data to the table, and record why each other row is skipped."""
    names = [folded(name) for name in table.header.names]
    known = set(filter(None, names))
    skipped: dict[str, list[int]] = {"blank": []}
    gap: list[int] = []  # The blank rows since the last row that had a value.
    order = None  # Where the columns are, after a repeated header that has another order.
    for number, row in enumerate(rows, table.header.number + 1):
        filled = [c for c in row if c != "" and not (isinstance(c, str) and c.isspace())]
        if not filled:
            gap.append(number)
            continue
        if len(gap) <= _LONGEST_GAP:
            skipped["blank"] += gap
        gap = []
        reason = _reason_to_skip(filled, known, is_sheet=bool(table.header.grid.sheet))
        if reason == "the header again":
            again = [folded(label(cell)) for cell in row]
            positions = [again.index(name) if name in again else len(row) for name in names]
            order = None if again == names else positions
        if reason:
            skipped.setdefault(reason, []).append(number)
            continue
        if order is not None:
            row = [row[index] if index < len(row) else "" for index in order]
        table.rows.append(row)
        table.row_numbers.append(number)
    if len(gap) <= _LONGEST_GAP:
        skipped["blank"] += gap
    table.skipped = {reason: numbers for reason, numbers in skipped.items() if numbers}


def _reason_to_skip(filled: Cells, names: set[str], is_sheet: bool) -> str | None:
    """Return why a row with these values is not data, under a header with these folded names."""
    if is_sheet and _is_uncomputed_total(filled):
        return "a total"
    first = filled[0]
    if not isinstance(first, str):
        return None
    if first.startswith("# "):
        return "a comment"
    if folded(first[:1000]) in names and names <= {folded(label(cell)) for cell in filled}:
        return "the header again"
    return "a note" if len(filled) == 1 < len(names) and re.search(r"[^\W\d]{3}", first) else None


def _is_uncomputed_total(row: Cells) -> bool:
    """Return whether a row has no number, and a formula with no result that sums a column."""
    formulas = (cell for cell in row if isinstance(cell, Formula) and cell.stored in (None, 0))
    has_sum = any(_AGGREGATE.fullmatch(formula.text) for formula in formulas)
    return has_sum and not any(isinstance(cell, int | float) for cell in row)


def _align_with_header(table: Columns, wanted: Sequence[int]) -> None:
    """Remove R's row names from the rows of a text, and refuse rows that do not fit the header.

    R's `write.table` starts each row with a name for which the header has no cell. A delimiter at
    the end of each row also makes the rows one cell wider than the header, and is harmless.
    `wanted` has the positions of the columns that the user named.
    """
    width = len(table.header.names)
    grid = table.header.grid
    is_spaced = grid.delimiter == SPACES
    first_of_width: dict[int, int] = {}
    for number, row in zip(table.row_numbers, table.rows, strict=True):
        first_of_width.setdefault(len(row), number)
    is_even = len(first_of_width) == 1
    overflows = any(cell.strip() for row in table.rows for cell in row[width:])
    is_one_wider = max(first_of_width, default=0) == width + 1
    if is_one_wider and (is_even or (grid.quotes_row_numbers and not is_spaced)):
        has_names = _has_row_names(table, wanted, overflows)
        if has_names:
            table.rows = [row[1:] for row in table.rows]
            return
        if has_names is None:
            raise InputError(
                f"{table.source}, row {table.header.number}: the header has {width} names, and "
                f"each row has {width + 1} cells, the last of them empty. Either the rows start "
                "with R's row names, or they end with a spare delimiter. Add a name at the start "
                "of the header in the first case, and at its end in the second."
            )
        if is_even and not overflows:
            return
    odd = [other for other in first_of_width if other > width or (is_spaced and other < width)]
    if overflows or (odd and (not is_even or is_spaced)):
        hint = " If the rows start with R's row names, add a name for them at the start of the "
        raise InputError(
            f"{table.source}, row {first_of_width[max(odd)]}: there are {max(odd)} cells, and the "
            f"header has {width}. Put quotes around any value that holds a {grid.delimiter!r}."
            + (f"{hint}header." if is_one_wider else "")
        )


def _has_row_names(table: Columns, wanted: Sequence[int], overflows: bool) -> bool | None:
    """Return whether rows that are one cell too wide start with names, or None if it is unclear.

    If the extra cell is filled in some row, which `overflows` says, the rows are taken to have
    names unless the values suggest another cause. One is a remark after a trailing delimiter.
    Another is a decimal comma between commas, which leaves no decimal point in the table.
    """
    if len(set(table.cells(0))) < len(table.rows):
        return False  # R does not allow two rows to have one name.
    by_values = _values_show_row_names(table, wanted)
    if not overflows:
        return by_values
    has_gaps = not all(row[-1].strip() for row in table.rows)
    if has_gaps and by_values is not None:
        return by_values
    has_points = any("." in cell for row in table.rows for cell in row)
    return has_points or table.header.grid.delimiter != "," or table.header.grid.quotes_row_numbers


def _values_show_row_names(table: Columns, wanted: Sequence[int]) -> bool | None:
    """Tell row names from trailing delimiters by the signs that docs/data.md lists, in order."""
    width = len(table.header.names)
    cells = [list(filter(None, map(str.strip, table.cells(index)))) for index in range(width + 1)]
    # The columns that must hold numbers, as they are without row names and with them.
    plain = [cells[index] for index in wanted[:2]]
    shifted = [cells[index + 1] for index in wanted[:2]]
    if not _all_have_numbers(shifted):
        return None if cells[width] else False
    if not _all_have_numbers(plain):
        return True
    first, second = cells[:2]
    if _counts_rows(first) and _has_a_row_count(plain) and not _has_a_row_count(shifted):
        return True
    is_label = _LABEL_NAME.search(table.header.names[0])
    if table.header.grid.quotes_row_numbers:
        is_clear = not is_label or (_counts_rows(first) and not _mostly(_FRACTION, second))
        return True if is_clear else None
    if _mostly(_FRACTION, first) or (width - 1 in wanted and not cells[width]):
        return False
    is_dated = _mostly(_DATE, first) and not _mostly(_DATE, second)
    return False if is_label and (is_dated or _mostly(_FRACTION, second)) else None


def _mostly(pattern: re.Pattern[str], cells: Sequence[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(cell[:100])) for cell in cells) > len(cells)


def _all_have_numbers(columns: Sequence[Cells]) -> bool:
    return all(are_numbers(cells[:1000], allows_percent=False).any() for cells in columns)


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
