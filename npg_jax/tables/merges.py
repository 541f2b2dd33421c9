"""Cells that are merged down a column."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple


class Merge(NamedTuple):
    """Counted from 0, with both ends included."""

    top: int
    column: int
    bottom: int


def unmerged(rows: Iterable[Sequence[Any]], merges: Iterable[Merge]) -> Iterator[Sequence[Any]]:
    """A merged cell's value holds for every row of it."""
    starts, running = defaultdict(list), dict[int, tuple[int, Any]]()
    for top, column, bottom in merges:
        starts[top].append((column, bottom))
    for index, row in enumerate(rows):
        running = {column: held for column, held in running.items() if held[0] >= index}
        running |= {c: (bottom, row[c]) for c, bottom in starts.get(index, ()) if c < len(row)}
        if running and any(cell != "" for cell in row):
            row = [*row, *[""] * (max(running) + 1 - len(row))]
            for column, (_, value) in running.items():
                row[column] = value
        yield row
