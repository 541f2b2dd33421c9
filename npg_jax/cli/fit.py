"""`npg fit`: its flags. What it prints is in `estimates`."""

import json
import shlex
from pathlib import Path
from typing import Annotated

import typer

from npg_jax.cli import arguments, console
from npg_jax.errors import InputError


def fit(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A table of sales: text, a workbook, Parquet or Stata."
        ),
    ],
    price: Annotated[str, typer.Option(metavar="COLUMN", help="The retail price.")],
    quantity: Annotated[str, typer.Option(metavar="COLUMN", help="The quantity sold.")],
    stock: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The stock on hand. Sold-out rows count as censored."),
    ] = None,
    demand: Annotated[
        str, typer.Option(metavar="linear|exponential|isoelastic", help="The demand curve.")
    ] = "linear",
    control: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Amounts or names that shift demand. Repeatable."),
    ] = None,
    category: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN", help="Labels, such as store numbers, with an effect each. Repeatable."
        ),
    ] = None,
    instrument: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="What moves the price but not demand. Repeatable."),
    ] = None,
    robust: Annotated[
        bool, typer.Option("--robust", help="Standard errors that allow for unequal variance.")
    ] = False,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=VALUE", help="Keep only these rows. Repeatable."),
    ] = None,
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Fit each group of rows on its own.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The text's encoding, such as cp1251.")
    ] = None,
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
    from npg_jax.api.fitting import analyse
    from npg_jax.cli import estimates
    from npg_jax.estimation.sales import TableOptions
    from npg_jax.report.filenames import file_stem

    conditions = [text.partition("=") for text in where or ()]
    filters = {name.strip(): value for name, equals, value in conditions if equals}
    if len(filters) < len(conditions):
        raise InputError("--where takes COLUMN=VALUE, and each column once.")
    about = (log_price, log_quantity, decimal, sheet, encoding, control or (), instrument or ())
    options = TableOptions(
        price, quantity, stock, *about, where=filters, by=by, categories=category or ()
    )
    analysis = analyse(file, options, demand, robust, {"cost": cost, "salvage": salvage})
    estimates.show_notes(analysis)
    if as_json:
        print(json.dumps(analysis.described, indent=2))
    else:
        estimates.show(analysis)
    if not no_plots:
        folder = out or Path("results") / f"{file_stem(file.stem)}-fit"
        first, *others = analysis.draw(folder, console.warn)
        console.note(f"Wrote {first}" + " and others" * (len(others) > 1))
    if write_config:
        analysis.write_config(write_config, overwrite)
        console.note(f"Wrote {write_config}. Next: npg sweep {shlex.quote(str(write_config))}")
