"""`npg fit`: its flags. The work is in `analysis`."""

from pathlib import Path
from typing import Annotated

import typer

from npg_jax.cli import arguments


def fit(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A CSV, TSV or xlsx table of sales.")
    ],
    price: Annotated[str, typer.Option(metavar="COLUMN", help="The retail price.")],
    quantity: Annotated[str, typer.Option(metavar="COLUMN", help="The quantity sold.")],
    stock: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The stock on hand. Sold-out rows count as censored."),
    ] = None,
    demand: arguments.Demand = "linear",
    log_price: Annotated[
        bool, typer.Option("--log-price", help="The price column holds natural logarithms.")
    ] = False,
    log_quantity: Annotated[
        bool, typer.Option("--log-quantity", help="The quantity and stock hold natural logarithms.")
    ] = False,
    decimal: Annotated[
        str | None,
        typer.Option(
            metavar="point|comma", help="The decimal mark, if the file leaves it in doubt."
        ),
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The sheet, if several have the columns.")
    ] = None,
    cost: arguments.Cost = 0.0,
    salvage: arguments.Salvage = 0.0,
    write_config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a config for `npg sweep` here.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace that config if it exists and differs.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The plot's folder.  [default: results/FILE-fit]"),
    ] = None,
    no_plots: Annotated[bool, typer.Option("--no-plots", help="Skip the plot.")] = False,
    as_json: arguments.Json = False,
) -> None:
    """Fit a demand curve to a table of prices and sales.

    Prints the estimates and the equilibria, and plots the data with the fit.
    """
    from npg_jax.cli import analysis
    from npg_jax.estimation.sales import Layout

    layout = Layout(price, quantity, stock, log_price, log_quantity, decimal, sheet)
    fitted = analysis.analyse(file, layout, demand.casefold(), {"cost": cost, "salvage": salvage})
    analysis.show(fitted, as_json)
    if not no_plots:
        analysis.plot(fitted, layout, out)
    if write_config:
        analysis.write_config(fitted, write_config, overwrite)
