"""A table that has been found in a file: its header, and its rows of data.

`columns.read` makes one, and the later steps read its cells.
"""

import difflib
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from npg_jax.errors import InputError
from npg_jax.tables.grids import Cells, Grid
from npg_jax.tables.text import composed, folded


class Header(NamedTuple):
    """The row of a grid that names the columns."""

    grid: Grid
    number: int
    """The row's number, counted from 1."""
    names: list[str]
    rows_as_wide: int
    """How many of the grid's first rows have as many cells, or 0 if the row has a single name."""


@dataclass
class Columns:
    """A table's header and its rows of data, with a record of the rows that were skipped."""

    source: str
    """The file and its sheet, as a message names them."""
    header: Header
    rows: list[Cells] = field(default_factory=list)
    row_numbers: list[int] = field(default_factory=list)
    """The number that each of `rows` has in the file."""
    skipped: dict[str, list[int]] = field(default_factory=dict)
    """The numbers of the skipped rows, by the reason that they hold no data."""
    warnings: list[str] = field(default_factory=list)

    def position(self, name: str) -> int:
        """Return the index of a column. Case, spaces and underscores count only to break a tie."""
        names, name = self.header.names, composed(name)
        exact = [index for index, cell in enumerate(names) if cell == name]
        matches = exact or [i for i, cell in enumerate(names) if folded(cell) == folded(name)]
        if len(matches) == 1:
            return matches[0]
        where = f"{self.source}, row {self.header.number}"
        if matches:
            problem = f"{len(matches)} columns are called {name!r}"
            raise InputError(f"{where}: {problem}. Rename the others.")
        shown = [cell[:40] for cell in names[:100] if cell]
        near = difflib.get_close_matches(name, shown, n=1)
        guess = f" Did you mean {near[0]!r}?" if near else ""
        listed = f"The columns are: {', '.join(shown)}."
        may_be_garbled = self.header.grid.delimiter and not (name + listed).isascii()
        advice = " If they are garbled, give --encoding." if may_be_garbled else ""
        raise InputError(f"{where}: there is no column {name!r}.{guess} {listed}{advice}")

    def cells(self, column: str | int) -> Cells:
        """Return the cells of a column, which is given by its name or its index."""
        index = column if isinstance(column, int) else self.position(column)
        return [row[index] if index < len(row) else "" for row in self.rows]

    def where(self, name: str, index: int) -> str:
        """Return the file, row and column of a cell, for a message."""
        return f"{self.source}, row {self.row_numbers[index]}, column {name!r}"

    def drop(self, reason: str, flags: Iterable[bool]) -> None:
        """Remove the rows whose flags are true, and record them as skipped for this reason."""
        flags = list(flags)
        if dropped := list(itertools.compress(self.row_numbers, flags)):
            self.skipped[reason] = sorted([*self.skipped.get(reason, []), *dropped])
            kept = [not flag for flag in flags]
            self.row_numbers = list(itertools.compress(self.row_numbers, kept))
            self.rows = list(itertools.compress(self.rows, kept))
