"""From a table of sales to fitted markets, their equilibria and a config.

`npg_jax.fit` and `npg fit` both call `analyse`, which runs the steps in `npg_jax.estimation`.
"""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from npg_jax.config.markets import InvalidKeyError, solved_market
from npg_jax.errors import InputError, suggest
from npg_jax.estimation import regression, sales, starter
from npg_jax.estimation.diagnostics import warnings_about
from npg_jax.estimation.regression import DEMAND_FORMS, NOISES, DemandFit, Regressor
from npg_jax.estimation.sales import MOST_GROUPS, Sales, TableOptions
from npg_jax.market.curves import FAMILIES
from npg_jax.market.scenario import LoadedNoise
from npg_jax.report import load_matplotlib
from npg_jax.report.filenames import file_stem
from npg_jax.store.files import replacing
from npg_jax.store.folder import write_files
from npg_jax.tables.columns import TableSource
from npg_jax.tables.text import composed

Json: TypeAlias = dict[str, Any]
"""Nested numbers, text, lists and dictionaries, as `--json` prints them."""

_MOST_PLOTS = 24
_UNPLAYABLE = (
    "isoelastic demand is infinite at price zero and never ends, so the game cannot be played on "
    "it."
)


class FittedMarket(NamedTuple):
    """The rows of one market, the curve fitted to them, and its equilibria if it has any."""

    sales: Sales
    fit: DemandFit
    equilibria: Json | None
    obstacle: str | None
    """Why the market has no equilibria, or None if it has them."""
    warnings: list[str]

    @property
    def described(self) -> Json:
        """The estimates, counts and equilibria, as `npg_jax.fit` returns them."""
        fit, sales = self.fit, self.sales
        errors = {"elasticity": fit.stderr["theta1"]} if fit.demand == "isoelastic" else {}
        estimates = fit._asdict()
        del estimates["covariance"], estimates["level"], estimates["residuals"]
        return estimates | {
            "sigma": None if fit.dispersion else fit.sigma,
            "stderr": fit.stderr | errors,
            "effects": _by_column((term, effect) for term, effect, _ in fit.effects),
            "effects_stderr": _by_column((term, error) for term, _, error in fit.effects),
            "rows": len(sales.price),
            "sold_out_rows": int(sales.sold_out.sum()),
            "skipped_rows": sum(map(len, sales.skipped.values())),
            "choke_price": self.equilibria and self.equilibria["choke_price"],
            "markup": 1 / fit.theta1 if fit.demand == "exponential" and self.equilibria else None,
            "equilibrium": self.equilibria,
            "warnings": [*sales.warnings, *self.warnings],
        }


class SalesAnalysis(NamedTuple):
    """Everything that was fitted to one table, from which plots and a config can be made."""

    options: TableOptions
    sales: Sales
    markets: dict[str, FittedMarket]
    """The market of each group, or a single market under the table's name."""
    costs: dict[str, float]
    warnings: list[str]
    source: starter.Source

    @property
    def described(self) -> Json:
        """The fit of the one market, or of every group, as `npg_jax.fit` returns it."""
        groups = {name: market.described for name, market in self.markets.items()}
        if not self.options.by:
            return next(iter(groups.values()))
        return {"by": self.options.by, "groups": groups, "warnings": self.warnings}

    def draw(self, out: Path, warn: Callable[[str], None]) -> list[Path]:
        """Plot each market's data with its fit in the folder `out`, and return the files."""
        load_matplotlib()
        from npg_jax.report import sales_plot

        files: dict[str, bytes] = {}
        for index, (name, market) in enumerate(list(self.markets.items())[:_MOST_PLOTS], 1):
            price = market.equilibria["riskless"]["retail_price"] if market.equilibria else None
            stem = f"fit-{index}-{file_stem(name)}" if self.options.by else "fit"
            drawn = sales_plot.render(market.sales, market.fit, self.options, name, price)
            files |= {f"{stem}.{suffix}": content for suffix, content in drawn.items()}
        write_files(out, files, warn)
        return [out / name for name in files]

    def write_config(self, path: Path, overwrite: bool) -> None:
        """Write a config with a scenario for each market that has an equilibrium."""
        fits = {name: market.fit for name, market in self.markets.items() if market.equilibria}
        if not fits:
            obstacle = next(iter(self.markets.values())).obstacle
            if obstacle == _UNPLAYABLE and any(map(self._suits_exponential, self.markets.values())):
                obstacle += " Use --demand exponential."
            raise InputError(f"No config was written, because {obstacle}")
        if os.path.isdir(path) or not os.access(path.parent, os.W_OK):  # noqa: PTH112
            raise InputError(f"Cannot write {path}. Name a file in a folder that exists.")
        texts = starter.files(fits, path, self.source, self.costs)
        files = {at: text.encode() for at, text in texts.items()}
        for at, content in files.items():
            if at.exists() and not (overwrite or starter.are_alike(at.read_bytes(), content)):
                raise InputError(f"{at} exists. Choose another name, or add --overwrite.")
        for at, content in files.items():
            with replacing(at, at.with_name(f".npg-{os.getpid()}")) as file:
                file.write(content)

    def _suits_exponential(self, market: FittedMarket) -> bool:
        """Return whether an exponential curve through a market's sales has an equilibrium."""
        try:
            return bool(
                _fit_market(market.sales, "exponential", False, "normal", self.costs).equilibria
            )
        except InputError:
            return False


def fit(
    table: TableSource,
    *,
    price: str,
    quantity: str,
    stock: str | None = None,
    demand: str = "linear",
    noise: str = "normal",
    control: str | Sequence[str] = (),
    categories: str | Sequence[str] = (),
    instrument: str | Sequence[str] = (),
    where: Mapping[str, object] | None = None,
    by: str | None = None,
    robust: bool = False,
    log_price: bool = False,
    log_quantity: bool = False,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    cost: float = 0.0,
    salvage: float = 0.0,
    carryover: float = 0.0,
    holding: float = 0.0,
    write_config: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    out: str | os.PathLike[str] | None = None,
) -> Json:
    """Fit a demand curve to a table of prices and sales, as `npg fit` does.

    The method is least squares, in two stages if there are instruments, or maximum likelihood for
    counts or if some rows sold out. Each reason to doubt the fit is issued as a warning.

    Args:
        table: A DataFrame, or the path of a text file, a workbook, or a Parquet or Stata file.
        price: The column of retail prices.
        quantity: The column of quantities sold.
        stock: The column of stock on hand. A row that sold all of it counts as censored.
        demand: The form of the curve: "linear", "exponential" or "isoelastic".
        noise: A line's noise: "normal", its "residuals", "poisson" or "negative_binomial".
        control: One or more columns that shift demand. A column of numbers gets one slope, and
            so does a column of dates, as days since the earliest. A column of names, or of the
            pandas type `category`, gets an effect for each value.
        categories: One or more columns that get an effect for each value, even if the values are
            numbers. This is the flag `--category`.
        instrument: One or more columns that move the price but not demand. They cannot be used
            with `stock`.
        where: The value that each of these columns must have for a row to be kept.
        by: A column for each of whose values the rows are fitted on their own.
        robust: Whether the standard errors allow for unequal variance.
        log_price: Whether the price column holds natural logarithms.
        log_quantity: Whether the quantity and stock columns hold natural logarithms.
        decimal: "point" or "comma", if the file leaves its decimal mark in doubt.
        date_order: "dmy", "mdy" or "ymd", if dates such as 01/02/2024 leave their order in doubt.
        sheet: The sheet of a workbook, if several have the columns.
        encoding: The encoding of a text file, such as "cp1251", if it is not detected.
        cost: The supplier's cost of a unit, for the equilibria and the config.
        salvage: The value of an unsold unit, for the equilibria and the config.
        carryover: The share of the unsold units that keep, for the equilibria and the config.
        holding: What the retailer pays for each unsold unit, for the equilibria and the config.
        write_config: A path at which to write a config for `simulate` or `npg sweep`.
        overwrite: Whether to replace that config if it exists and differs.
        out: A folder in which to plot the data with the fit. Without it nothing is drawn.

    Returns:
        What `npg fit --json` prints. The estimates are `theta0`, `theta1`, `sigma`, `effects` and
        `elasticity`, with `stderr` and `effects_stderr`. The other keys are `demand`, `method`,
        `r_squared`, `first_stage_f`, `rows`, `sold_out_rows`, `skipped_rows`, `choke_price`,
        `markup`, `equilibrium` and `warnings`. Exponential demand has no choke price, so both
        `markup` and `choke_price` then hold the markup 1/θ1. Under other curves `markup` is None.
        `noise` is the argument. Counts have a `dispersion`, and their `sigma` is None.
        With `by`, `groups` has one such dictionary for each group.

    Raises:
        InputError: If the table cannot be read or fitted, or the config cannot be written.

    Example:
        >>> import npg_jax
        >>> import pandas as pd
        >>> table = pd.DataFrame({"price": [2, 3, 4, 5, 6], "sold": [181, 148, 120, 92, 59]})
        >>> fitted = npg_jax.fit(table, price="price", quantity="sold")
        >>> round(fitted["theta0"]), round(fitted["theta1"])
        (240, 30)
    """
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
        controls=_column_names("control", control),
        instruments=_column_names("instrument", instrument),
        categories=_column_names("categories", categories),
        where=where or {},
        by=by,
    )
    given = {"cost": cost, "salvage": salvage, "carryover": carryover, "holding": holding}
    costs = {key: _python_number(value) for key, value in given.items()}
    analysis = analyse(table, options, demand, bool(robust), costs, noise)
    for warning in analysis.warnings:
        warnings.warn(warning, stacklevel=2)
    if out is not None:
        analysis.draw(Path(out), warnings.warn)
    if write_config:
        analysis.write_config(Path(write_config), overwrite)
    return analysis.described


def analyse(
    table: TableSource,
    options: TableOptions,
    demand: str,
    robust: bool,
    costs: dict[str, float],
    noise: str = "normal",
) -> SalesAnalysis:
    """Read a table, and fit a market to each group of its rows.

    Args:
        table: A path or a DataFrame.
        options: Which columns and rows to use. With `by`, a group that cannot be fitted is left
            out with a warning.
        demand: The form of the demand curve.
        robust: Whether the standard errors allow for unequal variance.
        costs: The scenario keys `cost`, `salvage`, `carryover` and `holding`, for the equilibria.
        noise: The kind of noise.
    """
    if (demand := demand.casefold()) not in DEMAND_FORMS:
        raise InputError(f"--demand: {demand!r} is unknown. {suggest(demand, DEMAND_FORMS)}")
    if (noise := str(noise).casefold()) not in NOISES:
        raise InputError(f"--noise: {noise!r} is unknown. {suggest(noise, NOISES)}")
    if noise != "normal" and demand != "linear":
        raise InputError(f"--noise: {demand} demand has lognormal noise of its own. Leave one out.")
    if options.stock and options.instruments:
        raise InputError(
            "--instrument cannot be used with --stock: two-stage least squares does not allow for "
            "rows that sold out. Leave one out."
        )
    observed = sales.read(table, options, needs_positive=demand != "linear")
    markets = {}
    found = list(observed.warnings)
    for name, rows in _groups(table, options, observed).items():
        prefix = f"{name}: " if options.by else ""
        if options.by or options.where:
            rows = rows.without_constant_controls()
        try:
            markets[name] = _fit_market(
                rows, demand, robust, noise, costs, is_group=bool(options.by)
            )
            found += [prefix + warning for warning in markets[name].warnings]
        except InputError as error:
            if not options.by:
                raise
            found.append(f"{name} is left out. {error}")
    if not markets:
        cause = found[-1] if found else "The table has no row with every value."
        raise InputError(f"No group can be fitted. {cause}")
    source = starter.Source(table, options, demand, robust, noise)
    return SalesAnalysis(options, observed, markets, costs, found, source)


def _groups(table: TableSource, options: TableOptions, observed: Sales) -> dict[str, Sales]:
    if not options.by:
        stem = Path(table).stem if isinstance(table, str | os.PathLike) else "fitted"
        return {
            " ".join(composed(str(value)) for value in options.where.values()) or stem: observed
        }
    names = observed.labels[options.by]
    distinct = dict.fromkeys(names)
    if (count := len(distinct)) > MOST_GROUPS:
        raise InputError(f"--by: there are {count:,} groups, past the limit of {MOST_GROUPS}.")
    return {name: observed.only(names == name) for name in distinct}


def _fit_market(
    rows: Sales,
    demand: str,
    robust: bool,
    noise: str,
    costs: dict[str, float],
    is_group: bool = False,
) -> FittedMarket:
    fitted = regression.fit(rows, demand, robust, noise)
    try:
        loaded = None if noise == "normal" else LoadedNoise(noise, fitted.distribution)
    except ValueError as error:
        raise InputError(f"--noise residuals: the fit {error}") from None
    found = warnings_about(rows, fitted, is_group)
    if demand == "isoelastic":
        return FittedMarket(rows, fitted, None, _UNPLAYABLE, found)
    try:
        solved = solved_market(fitted.keys | costs, FAMILIES[demand], lambda _: loaded)
        return FittedMarket(rows, fitted, solved, None, found)
    except InvalidKeyError as error:
        if error.key in costs and fitted.theta1 > 0:
            raise InputError(f"--{error}") from None
        cause = "demand does not fall with price." if fitted.theta1 <= 0 else error
        obstacle = f"the fitted market has no equilibrium: {cause}"
        return FittedMarket(rows, fitted, None, obstacle, [*found, f"T{obstacle[1:]}"])


def _column_names(argument: str, given: object) -> list[str]:
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    names = [] if given is None else list(names)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"`{argument}` takes a column's name, or a list of names, as text.")
    return [str(name) for name in names]


def _python_number(number: Any) -> float:
    """Return a NumPy or JAX scalar as a Python number, which a config and JSON can hold."""
    if getattr(number, "shape", None) != ():
        return number
    return float(number) if number.dtype.kind == "f" else number.item()


def _by_column(numbers: Iterable[tuple[Regressor, float]]) -> Json:
    """Return a number for each column, or for each category of a column that has categories."""
    found: Json = {}
    for term, number in numbers:
        if term.category is None:
            found[term.column] = number
        else:
            found.setdefault(term.column, {})[term.category] = number
    return found
