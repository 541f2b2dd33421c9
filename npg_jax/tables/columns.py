"""The rows under a table's header, as columns of cells."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from npg_jax.errors import InputError
from npg_jax.tables import files, headers, row_names
from npg_jax.tables.delimited import SPACES
from npg_jax.tables.grids import MAX_CELLS, Formula, label
from npg_jax.tables.headers import Header
from npg_jax.tables.text import folded

_LONGEST_GAP = 1000  # More blank rows are the way to a stray cell, and no part of the table.
_AGGREGATE = re.compile(r"(?i)=\s*(sum|subtotal|average)\((\d+,)?\$?([a-z]+)\$?\d+:\$?\3\$?\d+\)")


@dataclass
class Columns:
    place: str
    """The file, and its sheet, as a message names them."""
    header: Header
    row_numbers: list[int] = field(default_factory=list)
    rows: list[Sequence[Any]] = field(default_factory=list)
    skipped: dict[str, list[int]] = field(default_factory=dict)
    """Row numbers, by the reason that they hold no data."""
    warnings: list[str] = field(default_factory=list)

    def where(self, name: str, index: int) -> str:
        return f"{self.place}, row {self.row_numbers[index]}, column {name!r}"

    def cells(self, column: str | int) -> list[Any]:
        index = column if isinstance(column, int) else self.header.column(column, self.place)
        return [row[index] if index < len(row) else "" for row in self.rows]

    def drop(self, reason: str, flags: Iterable[Any]) -> None:
        flags = list(map(bool, flags))
        if dropped := list(itertools.compress(self.row_numbers, flags)):
            self.skipped[reason] = sorted([*self.skipped.get(reason, []), *dropped])
            kept = [not flag for flag in flags]
            self.row_numbers = list(itertools.compress(self.row_numbers, kept))
            self.rows = list(itertools.compress(self.rows, kept))


def read(
    source: Any, wanted: Sequence[str], sheet: str | None = None, encoding: str | None = None
) -> Columns:
    """Read a path or a DataFrame. The first two wanted columns must hold numbers."""
    if isinstance(source, str | os.PathLike):
        name, candidates = str(source), files.read(Path(source), wanted, sheet, encoding)
    elif hasattr(source, "itertuples"):
        name, candidates = "The table", [files.from_frame(source)]
    else:
        raise InputError(f"A table is a path or a DataFrame, not a {type(source).__name__}.")
    header = headers.find(name, candidates, wanted)
    place = f"{name}, sheet {header.grid.sheet!r}" if header.grid.sheet else name
    indices = [header.column(column, place) for column in wanted]
    if len(set(indices[:2])) < len(indices[:2]):
        raise InputError("The price, the quantity and the rest must be different columns.")

    table = Columns(place, header)
    for number, row in _with_data(table, _best_rows(header, place)):
        table.row_numbers.append(number)
        table.rows.append(row)
    if header.grid.delimiter:
        _align(table, indices[:2], indices)
    return table


def _best_rows(header: Header, place: str) -> list[Sequence[Any]]:
    """Under the rule for quotes that gives the most rows, all as wide as each other.

    A stray quote, such as a ditto mark, can join two rows into one that looks whole.
    """
    found, failure = [], None
    for rows in (header.grid.rows, *header.grid.other_quotings):
        try:
            found.append(list(_limited(itertools.islice(rows(), header.number, None), place)))
        except InputError as error:
            failure = failure or error
    even = [rows for rows in found if len({len(row) for row in rows if len(row) > 1}) == 1]
    if failure and not even:
        raise failure

    def merit(rows: list[Sequence[Any]]) -> tuple[int, bool]:
        return len(rows), max(map(len, rows)) == len(header.names)

    return max(even, key=merit) if even else found[0]


def _limited(rows: Iterable[Sequence[Any]], place: str) -> Iterator[Sequence[Any]]:
    cells = 0
    for row in rows:
        if (cells := cells + len(row)) > MAX_CELLS:
            raise InputError(f"{place} has over {MAX_CELLS:,} cells. Save fewer columns or rows.")
        yield row


def _with_data(table: Columns, rows: list[Sequence[Any]]) -> Iterator[tuple[int, Sequence[Any]]]:
    """A header that comes again may have its columns in another order, which its rows follow."""
    names, order, blanks = [folded(name) for name in table.header.names], None, list[int]()
    known = set(filter(None, names))
    for number, row in enumerate(rows, table.header.number + 1):
        filled = [
            cell for cell in row if cell != "" and not (isinstance(cell, str) and cell.isspace())
        ]
        if not filled:
            blanks.append(number)
            continue
        if len(blanks) <= _LONGEST_GAP:
            table.skipped.setdefault("blank", []).extend(blanks)
        blanks, first, reason = [], filled[0], None
        if isinstance(first, str):
            if first.startswith("# "):
                reason = "a comment"
            elif folded(first[:1000]) in known and known <= {folded(label(x)) for x in filled}:
                reason, again = "the header again", [folded(label(cell)) for cell in row]
                places = [again.index(name) if name in again else len(row) for name in names]
                order = None if again == names else places
            elif len(filled) == 1 < len(known) and re.search(r"[^\W\d]{3}", first):
                reason = "a note"
        if table.header.grid.sheet and _is_uncomputed_total(row):
            reason = "a total"
        if reason:
            table.skipped.setdefault(reason, []).append(number)
        else:
            yield number, row if order is None else [row[i] if i < len(row) else "" for i in order]
    table.skipped.setdefault("blank", []).extend(blanks * (len(blanks) <= _LONGEST_GAP))
    if not table.skipped["blank"]:
        del table.skipped["blank"]


def _is_uncomputed_total(row: Sequence[Any]) -> bool:
    """Whether it has a sum down a column with no result, and no number of its own."""
    formulas = (cell for cell in row if isinstance(cell, Formula) and cell.stored in (None, 0))
    has_sum = any(_AGGREGATE.fullmatch(formula.text) for formula in formulas)
    return has_sum and not any(isinstance(cell, int | float) for cell in row)


def _align(table: Columns, numeric: Sequence[int], wanted: Sequence[int]) -> None:
    """Rows may be wider than the header by R's row names, or by empty cells that all have."""
    header, first_of_width = table.header, dict[int, int]()
    width, delimiter = len(header.names), header.grid.delimiter
    for number, row in zip(table.row_numbers, table.rows, strict=True):
        first_of_width.setdefault(len(row), number)
    is_even, is_quoted = len(first_of_width) == 1, header.grid.quotes_row_numbers
    overflows = any(cell.strip() for row in table.rows for cell in row[width:])
    is_one_wider = max(first_of_width, default=0) == width + 1
    if is_one_wider and (is_even or (is_quoted and delimiter != SPACES)):
        has_names = row_names.are_present(header, table.rows, numeric, wanted)
        if overflows:
            has_names = _has_row_names(table, has_names)
        if has_names:
            table.rows = [row[1:] for row in table.rows]
            return
        if has_names is None:
            raise InputError(
                f"{table.place}, row {header.number}: the header has {width} names, and each row "
                f"has {width + 1} cells, the last of them empty. Either the rows start with R's "
                "row names, or they end with a spare delimiter. Add a name at the start of the "
                "header in the first case, and at its end in the second."
            )
        if is_even and not overflows:
            return
    odd = [
        other
        for other in first_of_width
        if other > width or (delimiter == SPACES and other < width)
    ]
    if overflows or (odd and (len(first_of_width) > 1 or delimiter == SPACES)):
        raise InputError(
            f"{table.place}, row {first_of_width[max(odd)]}: there are {max(odd)} cells, and the "
            f"header has {width}. Put quotes around any value that holds a {delimiter!r}."
            + " If the rows start with R's row names, add a name for them at the start of the "
            "header." * is_one_wider
        )


def _has_row_names(table: Columns, by_values: bool | None) -> bool:
    """Decide for rows that are one cell wider than the header, where some have that cell filled.

    They are taken to have row names, as R does, unless the values suggest another cause. One is a
    remark after a trailing delimiter. Another is a decimal comma between commas, which leaves no
    decimal point in the table.
    """
    reading, has_gaps = table.header.grid, not all(row[-1].strip() for row in table.rows)
    if len(set(table.cells(0))) < len(table.rows) or (has_gaps and by_values is False):
        return False
    has_points = any("." in cell for row in table.rows for cell in row)
    is_shown = reading.quotes_row_numbers or (has_gaps and bool(by_values))
    return has_points or reading.delimiter != "," or is_shown
