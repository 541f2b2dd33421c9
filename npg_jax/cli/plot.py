"""`npg plot`."""

from pathlib import Path
from typing import Annotated

import typer

from npg_jax.cli import console
from npg_jax.errors import InputError


def plot(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder of a finished sweep.")
    ],
) -> None:
    """Redraw a sweep's figures and report, without simulating."""
    from npg_jax.report import filenames
    from npg_jax.report.publish import publish
    from npg_jax.store.folder import Folder
    from npg_jax.store.results import config_of, load_results

    results = load_results(directory)
    with Folder(directory if directory.is_dir() else directory.parent) as folder:
        files = filenames.files(config_of(results), with_figures=True)
        folder.adopt(files)
        if foreign := folder.in_the_way(files[1:]):
            raise InputError(f"{folder.path / foreign[0]} was not written by npg. Move it.")
        publish(results, folder, with_figures=True)
    console.note(f"Wrote the figures and {folder.path / filenames.PAGE}")
