"""`npg table`."""

from pathlib import Path
from typing import Annotated

import typer

from npg_jax.cli import console


def table(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder of a finished sweep.")
    ],
    format: Annotated[str, typer.Option(metavar="latex|markdown|csv")] = "latex",
    metric: Annotated[str, typer.Option(help="The regret to rank by.")] = "leader_regret",
) -> None:
    """Print a sweep's ranking as a table for a paper, rounded by the standard error."""
    from npg_jax.api import analysis
    from npg_jax.store.results import load_results, warnings_of

    results = load_results(directory)
    print(analysis.table(results, metric, format), end="")
    if format.casefold() == "csv":  # The other formats say this in their headers.
        console.note("`behind best ±` is half of a 95% interval. Any other ± is a standard error.")
    for warning in warnings_of(results):
        console.warn(warning)
