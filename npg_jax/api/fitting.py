"""From a table of sales to fitted markets, their equilibria and a config."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from npg_jax.config.markets import Fault, equilibrium
from npg_jax.errors import InputError, suggest
from npg_jax.estimation import regression, sales, starter
from npg_jax.estimation.diagnostics import warnings_about
from npg_jax.estimation.regression import DEMAND_FORMS, Fit
from npg_jax.estimation.sales import MOST_GROUPS, Sales, TableOptions
from npg_jax.report.filenames import file_stem
from npg_jax.report.publish import load_matplotlib
from npg_jax.store.files import replacing
from npg_jax.store.folder import write_files

_MOST_DRAWN = 24
_UNPLAYABLE = (
    "isoelastic demand is infinite at price zero and never ends, so the game cannot be played on "
    "it. Use --demand exponential."
)


def fit(
    table: Any,
    *,
    price: str,
    quantity: str,
    stock: str | None = None,
    demand: str = "linear",
    control: str | Sequence[str] = (),
    categories: str | Sequence[str] = (),
    instrument: str | Sequence[str] = (),
    where: Mapping[str, Any] | None = None,
    by: str | None = None,
    robust: bool = False,
    log_price: bool = False,
    log_quantity: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    cost: float = 0.0,
    salvage: float = 0.0,
    write_config: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    out: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Fit a demand curve to a path or a DataFrame. Returns what `npg fit --json` prints.

    The arguments are that command's flags. `where` maps columns to values. The plot is drawn
    only if `out` names its folder. `categories` is `--category`: a column, or a list of columns,
    in which each value gets its own effect. A control or an instrument with the pandas type
    `category` is always treated in that way.
    """
    controls, instruments = _names("control", control), _names("instrument", instrument)
    about = (log_price, log_quantity, decimal, sheet, encoding, controls, instruments)
    options = TableOptions(price, quantity, stock, *about, where=where or {}, by=by)
    options = options._replace(categories=_names("categories", categories))
    analysis = analyse(table, options, demand, bool(robust), _plain(cost), _plain(salvage))
    for warning in analysis.warnings:
        warnings.warn(warning, stacklevel=2)
    if out is not None:
        analysis.draw(Path(out), warnings.warn)
    if write_config:
        analysis.write_config(Path(write_config), overwrite)
    return analysis.described


def _names(argument: str, given: Any) -> list[str]:
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    names = [] if given is None else list(names)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"`{argument}` takes a column's name, or a list of names, as text.")
    return [str(name) for name in names]


def _plain(number: Any) -> Any:
    """Return a NumPy or JAX scalar as a Python number, which a config and JSON can hold."""
    if getattr(number, "shape", None) != ():
        return number
    return float(number) if number.dtype.kind == "f" else number.item()


class Market(NamedTuple):
    sales: Sales
    fit: Fit
    equilibria: dict[str, Any] | None
    obstacle: str | None
    """Why there are none."""
    warnings: list[str]

    @property
    def described(self) -> dict[str, Any]:
        fit, sales, solved = self.fit, self.sales, self.equilibria
        effects: list[dict[str, Any]] = [{}, {}]
        for term, *numbers in fit.effects:
            for found, number in zip(effects, numbers, strict=True):
                if term.category is None:
                    found[term.column] = number
                else:
                    found.setdefault(term.column, {})[term.category] = number
        errors = {"elasticity": fit.stderr["theta1"]} if fit.demand == "isoelastic" else {}
        estimates = {key: value for key, value in fit._asdict().items() if key != "covariance"}
        return estimates | {
            "stderr": fit.stderr | errors,
            "effects": effects[0],
            "effects_stderr": effects[1],
            "rows": len(sales.price),
            "sold_out_rows": int(sales.sold_out.sum()),
            "skipped_rows": sum(map(len, sales.skipped.values())),
            "choke_price": solved and solved["choke_price"],
            "equilibrium": solved,
            "warnings": [*sales.warnings, *self.warnings],
        }


class Analysis(NamedTuple):
    options: TableOptions
    sales: Sales
    markets: dict[str, Market]
    """By group, or under the table's name."""
    costs: dict[str, Any]
    warnings: list[str]

    @property
    def described(self) -> dict[str, Any]:
        groups = {name: market.described for name, market in self.markets.items()}
        if not self.options.by:
            return next(iter(groups.values()))
        return {"by": self.options.by, "groups": groups, "warnings": self.warnings}

    def draw(self, out: Path, warn: Callable[[str], None]) -> list[Path]:
        """Plot each market's data with its fit. Returns the files."""
        load_matplotlib()
        from npg_jax.report import sales_plot

        files: dict[str, bytes] = {}
        for index, (name, market) in enumerate(list(self.markets.items())[:_MOST_DRAWN], 1):
            price = market.equilibria["riskless"]["retail_price"] if market.equilibria else None
            stem = f"fit-{index}-{file_stem(name)}" if self.options.by else "fit"
            drawn = sales_plot.render(market.sales, market.fit, self.options, name, price)
            files |= {f"{stem}.{suffix}": content for suffix, content in drawn.items()}
        write_files(out, files, warn)
        return [out / name for name in files]

    def write_config(self, path: Path, overwrite: bool) -> None:
        """With a scenario for each market that can be played."""
        fits = {name: market.fit for name, market in self.markets.items() if market.equilibria}
        if not fits:
            obstacle = next(iter(self.markets.values())).obstacle
            raise InputError(f"No config was written, because {obstacle}")
        if os.path.isdir(path) or not os.access(path.parent, os.W_OK):  # noqa: PTH112
            raise InputError(f"Cannot write {path}. Name a file in a folder that exists.")
        files = {at: text.encode() for at, text in starter.files(fits, path, **self.costs).items()}
        for at, content in files.items():
            if at.exists() and at.read_bytes() != content and not overwrite:
                raise InputError(f"{at} exists. Choose another name, or add --overwrite.")
        for at, content in files.items():
            with replacing(at, at.with_name(f".npg-{os.getpid()}")) as file:
                file.write(content)


def analyse(
    table: Any, options: TableOptions, demand: str, robust: bool, cost: float, salvage: float
) -> Analysis:
    if (demand := demand.casefold()) not in DEMAND_FORMS:
        raise InputError(f"--demand: {demand!r} is unknown. {suggest(demand, DEMAND_FORMS)}")
    if options.stock and options.instruments:
        raise InputError(
            "--instrument cannot be used with --stock: two-stage least squares does not allow for "
            "rows that sold out. Leave one out."
        )
    read = sales.read(table, options, needs_positive=demand != "linear")
    costs: dict[str, Any] = {"cost": cost, "salvage": salvage}
    markets, found = {}, list(read.warnings)
    for name, rows in _groups(table, options, read).items():
        prefix = f"{name}: " * bool(options.by)
        if options.by or options.where:
            rows = rows.without_lone_categories()
        try:
            markets[name] = _market(rows, demand, robust, costs)
            found += [prefix + warning for warning in markets[name].warnings]
        except InputError as error:
            if not options.by:
                raise
            found.append(f"{name} is left out. {error}")
    if not markets:
        raise InputError(
            f"No group can be fitted. {found[-1] if found else 'The table has no rows.'}"
        )
    return Analysis(options, read, markets, costs, found)


def _groups(table: Any, options: TableOptions, read: Sales) -> dict[str, Sales]:
    if not options.by:
        stem = Path(table).stem if isinstance(table, str | os.PathLike) else "fitted"
        return {" ".join(map(str, options.where.values())) or stem: read}
    names = read.labels[options.by]
    if len(distinct := list(dict.fromkeys(names))) > MOST_GROUPS:
        raise InputError(
            f"--by: there are {len(distinct):,} groups, past the limit of {MOST_GROUPS}."
        )
    return {name: read.only(names == name) for name in distinct}


def _market(rows: Sales, demand: str, robust: bool, costs: dict[str, Any]) -> Market:
    fitted = regression.fit(rows, demand, robust)
    found = warnings_about(rows, fitted)
    if demand == "isoelastic":
        return Market(rows, fitted, None, _UNPLAYABLE, found)
    try:
        return Market(rows, fitted, equilibrium(**fitted.market, **costs), None, found)
    except Fault as error:
        if error.key in costs and fitted.theta1 > 0:
            raise InputError(f"--{error}") from None
        cause = "demand does not fall with price." if fitted.theta1 <= 0 else error
        obstacle = f"the fitted market has no equilibrium: {cause}"
        return Market(rows, fitted, None, obstacle, [*found, f"T{obstacle[1:]}"])
