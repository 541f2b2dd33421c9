"""`report.html`: one page that holds everything, and needs no network."""

import base64
import io
import itertools
import json
from typing import Any

import jinja2
import xarray as xr
from ruamel.yaml import YAML

from npg_jax.market.market import equilibrium
from npg_jax.report import tables
from npg_jax.report.filenames import Plot
from npg_jax.report.tables import Table
from npg_jax.report.wording import SYMBOLS, count, number, setting
from npg_jax.store.results import config_of

_MOST_ROWS = 2000
_MOST_MARKETS = 24
_MARKET = ("theta0", "theta1", "sigma", "demand")


def render(results: xr.Dataset, images: list[tuple[Plot, bytes]]) -> bytes:
    config, cells = config_of(results), results["cell_key"].size
    headline = tables.headline(results)
    drawn = {name for plot, _ in images for name in plot.scenarios}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("npg_jax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return (
        environment.get_template("page.html")
        .render(
            extent=[count(cells, "cell"), *(count(config[k], n) for k, n in _EXTENT.items())],
            warnings=json.loads(results.attrs["warnings"]),
            headline=headline,
            every_cell=None if "rank" in headline.header else tables.ranking(results, _MOST_ROWS),
            cells=cells,
            figures=[(plot, base64.b64encode(png).decode()) for plot, png in images],
            undrawn=len(config["scenarios"]) - len(drawn),
            equilibria=_equilibria(config),
            config=_yaml(config),
            own_code=any({"leader", "belief"} & entry.keys() for entry in config["policies"]),
            command=results.attrs.get("command"),
            device=results.attrs["device"],
            versions=json.loads(results.attrs["versions"]),
        )
        .encode()
    )


_EXTENT = {"trials": "trial", "horizon": "round"}


def _yaml(config: dict[str, Any]) -> str:
    writer, text = YAML(typ="safe", pure=True), io.StringIO()
    writer.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    writer.width = 100
    writer.dump(config, text)
    return text.getvalue()


def _equilibria(config: dict[str, Any]) -> Table:
    grid = config.get("grid", {})
    markets = [
        (scenario["name"], market)
        for scenario in config["scenarios"]
        for market in itertools.product(*(grid.get(key, [scenario.get(key)]) for key in _MARKET))
    ]
    shown = markets[:: -(-len(markets) // _MOST_MARKETS)]
    rows = []
    for name, market in shown:
        solved = equilibrium(*market)
        described = ", ".join(map(setting, market if market[-1] != "linear" else market[:-1]))
        for rule in ("riskless", "exact"):
            figures = [*solved[rule].values(), solved["channel_efficiency"][rule]]
            rows.append([name, described, rule, *map(number, figures)])
    sample = f" These are {len(shown)} of {len(markets):,} markets." if shown != markets else ""
    figures = ["wholesale price", "retail price", "order", "leader profit", "follower profit"]
    return Table(
        "With perfect information",
        "The riskless follower prices as if demand were certain, and the exact one optimally. "
        f"Efficiency is their joint profit over a single firm's.{sample}",
        [
            "scenario",
            ", ".join(SYMBOLS[key] for key in _MARKET[:3]),
            "follower",
            *figures,
            "efficiency",
        ],
        rows,
        labels=3,
    )
