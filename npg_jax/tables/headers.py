"""Finding a table's header, wherever it is and however the table is delimited."""

import contextlib
import difflib
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from npg_jax.errors import InputError
from npg_jax.tables.grids import Grid, label
from npg_jax.tables.text import folded

_HEADER_WITHIN = 100


class Header(NamedTuple):
    grid: Grid
    number: int
    names: list[str]
    support: int
    """How many of the first rows are as wide."""

    def column(self, name: str, place: str) -> int:
        exact = [index for index, cell in enumerate(self.names) if cell == name]
        matches = exact or [i for i, cell in enumerate(self.names) if folded(cell) == folded(name)]
        where = f"{place}, row {self.number}"
        if len(matches) > 1:
            raise InputError(
                f"{where}: {len(matches)} columns are called {name!r}. Rename the others."
            )
        if not matches:
            names = [cell[:40] for cell in self.names[:100] if cell]
            near = difflib.get_close_matches(name, names, n=1)
            guess = f" Did you mean {near[0]!r}?" if near else ""
            listed = f"The columns are: {', '.join(names)}."
            garbled = " If they are garbled, give --encoding." * (not (name + listed).isascii())
            raise InputError(f"{where}: there is no column {name!r}.{guess} {listed}{garbled}")
        return matches[0]


def find(source: str, candidates: list[Grid], wanted: Sequence[str]) -> Header:
    """The row that has most of the names and, among those, looks most like a table's top."""
    names, headers = {folded(name) for name in wanted}, []
    for reading in candidates:
        top: list[Sequence[Any]] = []
        # The wrong delimiter makes nonsense of quotes.
        with contextlib.suppress(*[InputError] * bool(reading.delimiter)):
            top.extend(itertools.islice(reading.rows(), _HEADER_WITHIN))
        widths = Counter(len(row) for row in top)
        for index, row in enumerate(top):
            if filled := sum(cell != "" for cell in row):
                support = widths[len(row)] * (filled > 1)
                headers.append(Header(reading, index + 1, [label(x)[:1000] for x in row], support))
    if not headers:
        raise InputError(f"{source} is empty. It needs a header, and a row for each observation.")

    def found(header: Header) -> int:
        return len(names & set(map(folded, header.names)))

    complete = [header for header in headers if found(header) == len(names)]
    complete = [header for header in complete if not header.grid.is_hidden] or complete
    if len(sheets := sorted({h.grid.sheet for h in complete if h.grid.sheet})) > 1:
        raise InputError(f"{source} has these columns in {', '.join(sheets)}. Choose with --sheet.")
    return complete[0] if complete else max(headers, key=lambda h: (found(h), h.support))
