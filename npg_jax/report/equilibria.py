"""The table of a sweep's markets under perfect information."""

import itertools
import json
from collections.abc import Iterator
from typing import Any

import xarray as xr

from npg_jax.config.markets import curve_keys, equilibrium
from npg_jax.market.demand import RULES
from npg_jax.market.models import DEMANDS
from npg_jax.report.tables import Table
from npg_jax.report.wording import SYMBOLS, further_keys, number, setting
from npg_jax.store.results import config_of, evenly_sampled

_PARAMETERS = ("theta0", "theta1", "sigma")


def table(results: xr.Dataset) -> Table:
    markets = list(_built_in_markets(config_of(results)))
    shown = [(name, market, equilibrium(**market)) for name, market in evenly_sampled(markets)]
    sample = f" These are {len(shown)} of {len(markets):,} markets." * (len(shown) < len(markets))
    stored = json.loads(results.attrs.get("own_equilibria", "[]"))
    if any("features" in scenario for scenario in config_of(results)["scenarios"]):
        sample += " Features are at their means."
    rows = []
    for name, market, solved in [*shown, *(entry.values() for entry in stored)]:
        described = ", ".join([*(setting(market[k]) for k in _PARAMETERS), *further_keys(market)])
        for rule in RULES:
            figures = [*solved[rule].values(), solved["channel_efficiency"][rule]]
            rows.append([name, described, rule, *map(number, figures)])
    figures = ["wholesale price", "retail price", "order", "leader profit", "follower profit"]
    return Table(
        "With perfect information",
        "The riskless follower prices as if demand were certain, and the exact one optimally. "
        f"Efficiency is their joint profit over a single firm's.{sample}",
        [
            "scenario",
            ", ".join(map(SYMBOLS.__getitem__, _PARAMETERS)),
            "follower",
            *figures,
            "efficiency",
        ],
        rows,
        labels=3,
    )


def _built_in_markets(config: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each scenario's name and keys, at every point of the grid that changes its market."""
    taken = {key for policy in config["policies"] for key in policy} & {"cost", "salvage"}
    grid = {key: points for key, points in config.get("grid", {}).items() if key not in taken}
    for scenario in (entry for entry in config["scenarios"] if "features" not in entry):
        given = {"price_max": config["price_max"], "cost": 0, "salvage": 0, **scenario}
        for demand in filter(DEMANDS.__contains__, grid.get("demand", [given["demand"]])):
            further = list(curve_keys(DEMANDS[demand]))
            keys = [*_PARAMETERS, "cost", "salvage", *further, *(["price_max"] if further else [])]
            for point in itertools.product(*(grid.get(key, [given.get(key)]) for key in keys)):
                yield scenario["name"], {"demand": demand, **dict(zip(keys, point, strict=True))}
