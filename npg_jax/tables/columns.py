"""Finding named columns in a table, wherever its header is and however it is delimited."""

import contextlib
import difflib
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from npg_jax.errors import InputError
from npg_jax.tables.sources import Reading, readings

_HEADER_WITHIN = 100
_TOTAL = re.compile(r"(?i)\s*(grand |sub-?)?(totals?|sum|summe|gesamt|average|mean)\s*:?\s*")


class Columns(NamedTuple):
    place: str
    """The file, and its sheet, as a message names them."""
    delimiter: str | None
    row_numbers: list[int]
    cells: list[list[Any]]
    """A list for each column asked for."""
    skipped: dict[str, list[int]]
    """Row numbers, by the reason that they hold no data."""

    def where(self, name: str, index: int) -> str:
        return f"{self.place}, row {self.row_numbers[index]}, column {name!r}"


class _Header(NamedTuple):
    reading: Reading
    number: int
    names: list[str]
    support: int
    """How many of the next rows are as wide."""


def _folded(name: Any) -> str:
    text = str(int(name)) if isinstance(name, float) and name.is_integer() else str(name)
    return re.sub(r"[\s_\u200b]+", "", unicodedata.normalize("NFKC", text).casefold())


def read(path: Path, wanted: Sequence[str], sheet: str | None = None) -> Columns:
    header = _find_header(path, readings(path, sheet), wanted)
    reading, width = header.reading, len(header.names)
    place = f"{path}, sheet {reading.sheet!r}" if reading.sheet else str(path)
    indices = [_index(header, name, place) for name in wanted]
    if len(set(indices)) < len(indices):
        raise InputError("The price, quantity and stock must be different columns.")

    columns = Columns(place, reading.delimiter, [], [[] for _ in wanted], {})
    first_of_width: dict[int, int] = {}
    for number, row in itertools.islice(enumerate(reading.rows(), 1), header.number, None):
        if reason := _holds_no_data(row, header.names):
            columns.skipped.setdefault(reason, []).append(number)
            continue
        first_of_width.setdefault(len(row), number)
        # Empty cells past the header are a habit if every row has them, and a shift if not.
        is_shifted = len(first_of_width) > 1 and max(first_of_width) > width
        if is_shifted or any(str(cell).strip() for cell in row[width:]):
            widest = max(first_of_width)
            raise InputError(
                f"{place}, row {first_of_width[widest]}: there are {widest} cells, and the header "
                f"has {width}. Put quotes around any value that holds a {reading.delimiter!r}."
            )
        columns.row_numbers.append(number)
        for cells, index in zip(columns.cells, indices, strict=True):
            cells.append(row[index] if index < len(row) else "")
    return columns


def _holds_no_data(row: Sequence[Any], header: list[str]) -> str | None:
    first = next((cell for cell in row if cell != "" and not str(cell).isspace()), None)
    if first is None:
        return "blank"
    if isinstance(first, str) and first.startswith("# "):
        return "a comment"
    if isinstance(first, str) and _TOTAL.fullmatch(first):
        return "a total"
    return "the header again" if row == header else None


def _find_header(path: Path, candidates: list[Reading], wanted: Sequence[str]) -> _Header:
    """The row that has most of the names and, among those, looks most like a table's top."""
    folded, headers = {_folded(name) for name in wanted}, []
    for reading in candidates:
        top: list[Sequence[Any]] = []
        with contextlib.suppress(InputError):  # The wrong delimiter makes nonsense of quotes.
            top.extend(itertools.islice(reading.rows(), _HEADER_WITHIN))
        filled = [sum(cell != "" for cell in row) for row in top]
        widths = Counter(len(row) for row in top)
        headers += [
            _Header(reading, index + 1, list(row), widths[len(row)] * (filled[index] > 1))
            for index, row in enumerate(top)
            if filled[index]
        ]
    if not headers:
        raise InputError(f"{path} is empty. It needs a header, and a row for each observation.")

    def found(header: _Header) -> int:
        return len(folded & set(map(_folded, header.names)))

    complete = [header for header in headers if found(header) == len(folded)]
    if len(sheets := sorted({h.reading.sheet for h in complete if h.reading.sheet})) > 1:
        raise InputError(f"{path} has these columns in {', '.join(sheets)}. Choose with --sheet.")
    return complete[0] if complete else max(headers, key=lambda h: (found(h), h.support))


def _index(header: _Header, name: str, place: str) -> int:
    names = [str(cell).strip() for cell in header.names]
    exact = [index for index, cell in enumerate(names) if cell == name]
    matches = exact or [i for i, cell in enumerate(header.names) if _folded(cell) == _folded(name)]
    where = f"{place}, row {header.number}"
    if len(matches) > 1:
        raise InputError(f"{where}: {len(matches)} columns are called {name!r}. Rename the others.")
    if not matches:
        near = difflib.get_close_matches(name, names, n=1)
        listed = ", ".join(cell[:40] for cell in names[:100] if cell)
        guess = f" Did you mean {near[0]!r}?" if near else ""
        raise InputError(f"{where}: there is no column {name!r}.{guess} The columns are: {listed}.")
    return matches[0]
