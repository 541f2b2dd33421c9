"""The command `npg fit`: its flags, and the tables that it prints. `api.fitting` does the work."""

import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from npg_jax.cli import arguments, console
from npg_jax.cli.equilibrium import show as show_equilibria
from npg_jax.errors import InputError
from npg_jax.report.wording import count, number

if TYPE_CHECKING:
    from npg_jax.api.fitting import FittedMarket


def _option(metavar: str, description: str) -> object:
    return typer.Option(metavar=metavar, help=description)


def fit(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A table of sales: text, a workbook, Parquet or Stata."
        ),
    ],
    price: Annotated[str, _option("COLUMN", "The retail price.")],
    quantity: Annotated[str, _option("COLUMN", "The quantity sold.")],
    stock: Annotated[
        str | None, _option("COLUMN", "The stock on hand. Sold-out rows count as censored.")
    ] = None,
    demand: Annotated[
        str, _option("linear|exponential|isoelastic", "The demand curve.")
    ] = "linear",
    noise: Annotated[
        str, _option("NAME", "A line's noise: normal, residuals, poisson or negative_binomial.")
    ] = "normal",
    control: Annotated[
        list[str] | None,
        _option("COLUMN", "Amounts, dates or names that shift demand. Repeatable."),
    ] = None,
    category: Annotated[
        list[str] | None,
        _option("COLUMN", "Labels, such as store numbers, with an effect each. Repeatable."),
    ] = None,
    instrument: Annotated[
        list[str] | None, _option("COLUMN", "What moves the price but not demand. Repeatable.")
    ] = None,
    robust: Annotated[
        bool, typer.Option("--robust", help="Standard errors that allow for unequal variance.")
    ] = False,
    where: Annotated[
        list[str] | None, _option("COLUMN=VALUE", "Keep only these rows. Repeatable.")
    ] = None,
    by: Annotated[str | None, _option("COLUMN", "Fit each group of rows on its own.")] = None,
    encoding: Annotated[str | None, _option("NAME", "The text's encoding, such as cp1251.")] = None,
    log_price: Annotated[
        bool, typer.Option("--log-price", help="The price column holds natural logarithms.")
    ] = False,
    log_quantity: Annotated[
        bool, typer.Option("--log-quantity", help="The quantity and stock hold natural logarithms.")
    ] = False,
    decimal: Annotated[
        str | None, _option("point|comma", "The decimal mark, if the file leaves it in doubt.")
    ] = None,
    date_order: Annotated[
        str | None, _option("dmy|mdy|ymd", "The order in dates, if the file leaves it in doubt.")
    ] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet, if several have the columns.")] = None,
    cost: arguments.Cost = 0.0,
    salvage: arguments.Salvage = 0.0,
    carryover: arguments.Carryover = None,
    holding: arguments.Holding = None,
    write_config: Annotated[
        Path | None, _option("FILE", "Write a config for `npg sweep` here.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace that config if it exists and differs.")
    ] = False,
    out: Annotated[
        Path | None, _option("DIR", "The plot's folder.  [default: results/FILE-fit]")
    ] = None,
    no_plots: Annotated[bool, typer.Option("--no-plots", help="Skip the plot.")] = False,
    as_json: arguments.Json = False,
) -> None:
    """Fit a demand curve to a table of prices and sales.

    Prints the estimates and the equilibria, and plots the data with the fit.
    """
    from npg_jax.api.fitting import analyse
    from npg_jax.estimation.sales import TableOptions
    from npg_jax.report.filenames import file_stem

    conditions = [text.partition("=") for text in where or ()]
    filters = {name.strip(): value for name, equals, value in conditions if equals}
    if len(filters) < len(conditions):
        raise InputError("--where takes COLUMN=VALUE, and each column once.")
    options = TableOptions(
        price=price,
        quantity=quantity,
        stock=stock,
        log_price=log_price,
        log_quantity=log_quantity,
        decimal=decimal,
        date_order=date_order,
        sheet=sheet,
        encoding=encoding,
        controls=control or (),
        instruments=instrument or (),
        categories=category or (),
        where=filters,
        by=by,
    )
    costs = {"cost": cost, "salvage": salvage}
    costs |= {"carryover": carryover or 0.0, "holding": holding or 0.0}
    analysis = analyse(file, options, demand, robust, costs, noise)
    for reason, rows in analysis.sales.skipped.items():
        listed = ", ".join(map(str, rows[:5])) + (", ..." if len(rows) > 5 else "")
        console.note(f"Skipped {count(len(rows), 'row')} ({reason}): {listed}")
    for warning in analysis.warnings:
        console.warn(warning)
    if as_json:
        print(json.dumps(analysis.described, indent=2))
    else:
        for index, (name, market) in enumerate(analysis.markets.items()):
            gap = "\n" if index else ""
            _print_market(f"{gap}{name}: " if by else "", market)
    if not no_plots:
        folder = out or Path("results") / f"{file_stem(file.stem)}-fit"
        first, *others = analysis.draw(folder, console.warn)
        console.note(f"Wrote {first} and others" if len(others) > 1 else f"Wrote {first}")
    if write_config:
        analysis.write_config(write_config, overwrite)
        console.note(f"Wrote {write_config}. Next: npg sweep {shlex.quote(str(write_config))}")


def _print_market(prefix: str, market: "FittedMarket") -> None:
    """Print a market's estimates under a title that starts with `prefix`, then its equilibria."""
    fit, counts = market.fit, market.described
    rows = [(key, getattr(fit, key), error) for key, error in fit.stderr.items()]
    rows += [(term.name, effect, error) for term, effect, error in fit.effects]
    notes = [
        f"R² = {fit.r_squared:.3f} over {count(counts['rows'], 'row')}; "
        f"{counts['sold_out_rows']:,} sold out, {counts['skipped_rows']:,} skipped",
        f"Elasticity at the mean price: {number(fit.elasticity, 7)}",
    ]
    if fit.first_stage_f is not None:
        notes.append(f"The first stage's F: {number(fit.first_stage_f)}")
    notes += [
        f"The effect of {name} is that of a day, and theta0 is for {first}."
        for name, first in market.sales.first_dates.items()
        if name in market.sales.controls
    ]
    notes += [
        f"The effect of {name} is that of going from 0% to 100%."
        for name in market.sales.percentages
        if name in market.sales.controls
    ]
    if fit.effects and market.equilibria:
        notes.append("The equilibria have the controls and categories at their means.")
    console.print_table(
        f"{prefix}{fit.demand.capitalize()} demand, by {fit.method}",
        "\n".join(notes),
        ["", "estimate", "standard error"],
        [[name, number(value, 8), number(error, 7)] for name, value, error in rows],
        labels=1,
    )
    if market.equilibria:
        print()
        show_equilibria(market.equilibria, fit.demand)
