"""Results go to standard output, and everything else to standard error."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from npg_jax.errors import Caution


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    note(f"Warning: {message}")


@contextlib.contextmanager
def showing_warnings() -> Iterator[None]:
    """Those that are meant for users come as this package's own, and each only once."""
    show, once = warnings.showwarning, functools.cache(warn)

    def show_plainly(message: Any, category: type[Warning], *details: Any, **more: Any) -> None:
        if issubclass(category, Caution):
            once(str(message))
        else:
            show(message, category, *details, **more)

    with warnings.catch_warnings(action="always", category=Caution):
        warnings.showwarning = show_plainly
        yield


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
