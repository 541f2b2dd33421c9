"""Results go to standard output, and everything else to standard error."""

import sys
from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    note(f"Warning: {message}")


def print_table(
    title: str, note: str, header: Sequence[str], rows: Sequence[Sequence[str]], labels: int
) -> None:
    """The first `labels` columns hold names, which are never read as markup."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="left" if index < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    width = None if sys.stdout.isatty() else 400
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    for part in filter(None, [f"{title}\n", table, note and f"\n{note}"]):
        console.print(part)
