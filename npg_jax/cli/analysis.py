"""A fit from its table to what is printed, drawn and saved."""

import json
import os
import shlex
from pathlib import Path
from typing import Any, NamedTuple

from npg_jax.cli import console
from npg_jax.cli.equilibrium import show as show_equilibria
from npg_jax.config.markets import Fault, equilibrium
from npg_jax.errors import InputError, suggest
from npg_jax.estimation import sales as tables
from npg_jax.estimation.diagnostics import warnings_about
from npg_jax.estimation.regression import Fit, fit
from npg_jax.estimation.sales import Layout, Sales
from npg_jax.estimation.starter import config_text
from npg_jax.market.models import FAMILIES
from npg_jax.report.backend import load_matplotlib
from npg_jax.report.wording import count, number
from npg_jax.store.files import replacing


class Fitted(NamedTuple):
    name: str
    sales: Sales
    fit: Fit
    equilibria: dict[str, Any] | None
    warnings: list[str]
    costs: dict[str, float]


def analyse(file: Path, layout: Layout, demand: str, costs: dict[str, Any]) -> Fitted:
    if demand not in FAMILIES:
        raise InputError(f"--demand: {demand!r} is unknown. {suggest(demand, FAMILIES)}")
    sales = tables.read(file, layout, needs_positive=demand == "exponential")
    for reason, rows in sales.skipped.items():
        listed = ", ".join(map(str, rows[:5])) + (", ..." if len(rows) > 5 else "")
        console.note(f"Skipped {count(len(rows), 'row')} ({reason}): {listed}")
    found = fit(sales, demand)
    warnings, solved = warnings_about(sales, found), None
    try:
        solved = equilibrium(**found.market | costs)
    except Fault as error:
        if error.key in costs and found.theta1 > 0:
            raise InputError(f"--{error}") from None
        cause = "demand does not fall with price." if found.theta1 <= 0 else error
        warnings.append(f"The fitted market has no equilibrium: {cause}")
    for warning in warnings:
        console.warn(warning)
    return Fitted(file.stem, sales, found, solved, warnings, costs)


def show(fitted: Fitted, as_json: bool) -> None:
    _, sales, found, solved, warnings, _ = fitted
    rows, sold_out = len(sales.price), int(sales.sold_out.sum())
    skipped = sum(map(len, sales.skipped.values()))
    if as_json:
        counts = {"rows": rows, "sold_out_rows": sold_out, "skipped_rows": skipped}
        economics = {"choke_price": solved and solved["choke_price"], "equilibrium": solved}
        print(json.dumps(found._asdict() | counts | economics | {"warnings": warnings}, indent=2))
        return
    console.print_table(
        f"{found.demand.capitalize()} demand, by {found.method}",
        f"R² = {found.r_squared:.3f} over {count(rows, 'row')}; {sold_out:,} sold out, "
        f"{skipped:,} skipped",
        ["", "estimate", "standard error"],
        [[key, number(getattr(found, key), 8), number(se)] for key, se in found.stderr.items()],
        labels=1,
    )
    if solved:
        print()
        show_equilibria(solved)


def plot(fitted: Fitted, layout: Layout, out: Path | None) -> None:
    load_matplotlib()
    from npg_jax.report import sales_plot as figure
    from npg_jax.report.filenames import file_stem
    from npg_jax.store.folder import write_files

    price = fitted.equilibria["riskless"]["retail_price"] if fitted.equilibria else None
    files = figure.render(fitted.sales, fitted.fit, layout, fitted.name, price)
    out = out or Path("results") / f"{file_stem(fitted.name)}-fit"
    write_files(out, {f"fit.{suffix}": content for suffix, content in files.items()}, console.warn)
    console.note(f"Wrote {out / 'fit.png'}")


def write_config(fitted: Fitted, path: Path, overwrite: bool) -> None:
    if fitted.equilibria is None:
        raise InputError("No config was written, because the fitted market has no equilibrium.")
    content = config_text(fitted.fit, fitted.name, **fitted.costs).encode()
    if os.path.isdir(path) or not os.access(path.parent, os.W_OK):  # noqa: PTH112
        raise InputError(f"Cannot write {path}. Name a file in a folder that exists.")
    if path.exists() and path.read_bytes() != content and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or add --overwrite.")
    with replacing(path, path.with_name(f".npg-{os.getpid()}")) as file:
        file.write(content)
    console.note(f"Wrote {path}. Next: npg sweep {shlex.quote(str(path))}")
