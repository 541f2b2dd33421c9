"""What the commands print. Results go to standard output, and all else to standard error."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from npg_jax.errors import Caution


def note(message: str) -> None:
    """Print a message on standard error at once."""
    print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    """Print a warning on standard error."""
    note(f"Warning: {message}")


@contextlib.contextmanager
def showing_warnings() -> Iterator[None]:
    """Within the context, print each distinct `Caution` once, as a plain warning of the command."""
    show = warnings.showwarning
    warn_once = functools.cache(warn)

    def show_plainly(
        message: Warning | str, category: type[Warning], *details: Any, **more: Any
    ) -> None:
        if issubclass(category, Caution):
            warn_once(str(message))
        else:
            show(message, category, *details, **more)

    with warnings.catch_warnings(action="always", category=Caution):
        warnings.showwarning = show_plainly
        yield


@contextlib.contextmanager
def resumable() -> Iterator[None]:
    """Within the context, end the command at Ctrl-C with a note that it can be resumed."""
    try:
        yield
    except KeyboardInterrupt:
        note("Interrupted. Run the same command to resume.")
        raise typer.Exit(130) from None


def print_table(
    title: str, note: str, header: Sequence[str], rows: Sequence[Sequence[str]], labels: int
) -> None:
    """Print a table on standard output. No text in it is read as markup.

    Args:
        title: The line above the table.
        note: Text for below the table, or an empty string.
        header: The columns' names.
        rows: The text of each row's cells.
        labels: How many of the first columns hold names. They are aligned left, and the rest right.
    """
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="left" if index < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    width = None if sys.stdout.isatty() else 400
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    for part in filter(None, [f"{title}\n", table, note and f"\n{note}"]):
        console.print(part)
