"""`npg plot`."""

from pathlib import Path
from typing import Annotated

import typer

from npg_jax.cli import console


def plot(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder of a finished sweep.")
    ],
) -> None:
    """Redraw a sweep's figures and report, without simulating."""
    from npg_jax.report.filenames import PAGE
    from npg_jax.report.publish import published
    from npg_jax.store.folder import write_files
    from npg_jax.store.results import load_results

    folder = directory if directory.is_dir() else directory.parent
    write_files(folder, published(load_results(directory), with_figures=True), console.warn)
    console.note(f"Wrote the figures and {folder / PAGE}")
