"""The tables that people read, as rows of text for the terminal and the page.

The table of a sweep's markets under perfect information.
"""

import itertools
import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from npg_jax.config.markets import curve_keys, equilibrium
from npg_jax.market.curves import DEMANDS
from npg_jax.market.demand import RULES
from npg_jax.report.ranking import learners, rank, rounding_floor
from npg_jax.report.wording import (
    SYMBOLS,
    count,
    further_keys,
    number,
    percent,
    setting,
    with_error,
)
from npg_jax.store.names import REGRETS
from npg_jax.store.results import (
    config_of,
    contents_of,
    evenly_sampled,
    failed,
    metrics_of,
    regrets_of,
    swept,
)


class Table(NamedTuple):
    title: str
    note: str
    header: list[str]
    rows: list[list[str]]
    labels: int
    """How many leading columns hold names. The rest hold numbers."""


def _extent(results: xr.Dataset) -> str:
    config = config_of(results)
    return f"after {count(config['horizon'], 'round')}, over {count(config['trials'], 'trial')}"


BEHIND = "behind best"
"""The one column of the ranking whose ± is a 95% interval. Any other is a standard error."""
_REGRET_NAMES = {
    "leader_regret": "leader regret",
    "leader_regret_realized": "realized",
    "follower_regret": "follower regret",
}


def _finals(results: xr.Dataset, metric: str, index: pd.MultiIndex) -> list[str]:
    final = results[metric].isel(round=-1).sel(statistic=["mean", "stderr"])
    if metric in REGRETS:
        final = final.where(~(abs(final).max("statistic") < rounding_floor(results)), 0)
    pairs = final.to_series().unstack("statistic").reorder_levels(index.names)
    pairs = pairs.loc[index, ["mean", "stderr"]]
    return ["" if math.isnan(mean) else with_error(mean, e) for mean, e in pairs.values.tolist()]


def _with_references(results: xr.Dataset, regret: str) -> pd.DataFrame:
    """The learners ranked among themselves, after any oracles, whose rank is 0."""
    rivals = rank(learners(results), regret)
    every = rank(results, regret) if len(rivals) < results["cell_key"].size else rivals
    is_oracle = ~every.index.isin(rivals.index)
    both = pd.concat([every[is_oracle].assign(rank=0), rivals]).loc[every.index]
    return both.iloc[np.lexsort((~is_oracle, np.arange(len(both)) // results.sizes["policy"]))]


def ranking(results: xr.Dataset, most: int | None = None, first: str | None = None) -> Table:
    """A row for each cell, up to `most` of them, ranked by the `first` regret."""
    first, *others = dict.fromkeys([*filter(None, [first]), *regrets_of(results)])
    ranked = _with_references(results, first).iloc[:most]
    columns = [_finals(results, name, ranked.index) for name in (first, *others)]
    if has_lost := "lost_share" in results:
        shares = results["lost_share"].to_series().reorder_levels(ranked.index.names)[ranked.index]
        columns.append([percent(share) for share in shares])
    rows = []
    for place, row, own, *rest in zip(ranked.index, ranked.itertuples(), *columns, strict=True):
        if math.isnan(row.mean):
            position, own, gap = "", "failed", ""
        elif row.rank <= 1:
            position, gap = ("1", "best") if row.rank else ("", "reference")
        else:
            position = str(row.rank)
            gap = with_error(row.behind_best, row.ci_high - row.behind_best)
        rows.append([*map(setting, place), position, own, gap, *rest])
    numbers = ["rank", _REGRET_NAMES[first], BEHIND, *(_REGRET_NAMES[n] for n in others)]
    return Table(
        f"Regret {_extent(results)}",
        "Regrets: mean ± standard error. Behind the best learner: paired difference ± 95% interval."
        + " Lost: trials that had not learnt by the end." * has_lost,
        [*ranked.index.names, *numbers, *["lost"] * has_lost],
        rows,
        labels=ranked.index.nlevels,
    )


def metrics(results: xr.Dataset, names: list[str], most: int) -> Table:
    """A row for each cell, up to `most` of them."""
    dims = ["scenario", *swept(results), "policy"]
    index = pd.MultiIndex.from_product([results[dim].values for dim in dims], names=dims)[:most]
    columns = [_finals(results, name, index) for name in names]
    has_failed = failed(results).to_series().reorder_levels(dims)[index]
    columns[0] = [
        "failed" if bad else text for bad, text in zip(has_failed, columns[0], strict=True)
    ]
    rows = [[*map(setting, place), *row] for place, *row in zip(index, *columns, strict=True)]
    rest = " summary.csv has the other cells." * (len(rows) < results["cell_key"].size)
    note = f"In the last round: mean ± standard error.{rest}"
    return Table(f"Metrics {_extent(results)}", note, [*dims, *names], rows, labels=len(dims))


def extra_metrics(results: xr.Dataset, most: int) -> Table | None:
    """The user's own, unless the headline has them."""
    names = list(contents_of(results).extra_metrics)
    return metrics(results, names, most) if names and regrets_of(results) else None


def overview(results: xr.Dataset) -> Table:
    """A row for each policy, over all the cells that it played."""
    regret = regrets_of(results)[0]
    ranked = _with_references(results, regret)
    floor = rounding_floor(results).to_series().reorder_levels(ranked.index.names)[ranked.index]
    ranked["mean"] = ranked["mean"].mask(abs(ranked["mean"]) < floor, 0)
    has_failed = bool(failed(results).any())
    if has_lost := "lost_share" in results:
        ranked["lost"] = results["lost_share"].to_series().reorder_levels(ranked.index.names)
    is_by_scenario = bool(swept(results)) and results.sizes["scenario"] <= 12
    by = ["scenario", "policy"] if is_by_scenario else ["policy"]
    rows = []
    for names, cells in ranked.groupby(by, sort=False):
        spread = ("" if math.isnan(x) else number(x) for x in cells["mean"].quantile([0, 0.5, 1]))
        lost = [percent(cells["lost"].max())] if has_lost else []
        failures = [f"{cells['mean'].isna().sum():,}"] * has_failed
        best = f"{(cells['rank'] == 1).sum():,} of {len(cells):,}"
        rows.append(
            [*names, "reference" if (cells["rank"] == 0).all() else best, *spread, *lost, *failures]
        )
    return Table(
        f"Mean {_REGRET_NAMES[regret]} {_extent(results)}, across {count(len(ranked), 'cell')}",
        "ranking.csv has every cell, with its paired difference to the best.",
        [
            *by,
            "best in",
            "lowest",
            "median",
            "highest",
            *["most lost"] * has_lost,
            *["failed"] * has_failed,
        ],
        rows,
        labels=len(by),
    )


def headline(results: xr.Dataset) -> Table:
    """The ranking if it is short enough to read, and the overview if not."""
    longest = 48 if swept(results) else 200
    if not regrets_of(results):
        return metrics(results, metrics_of(results), longest)
    return ranking(results) if results["cell_key"].size <= longest else overview(results)


def for_terminal(results: xr.Dataset) -> list[Table]:
    extra = extra_metrics(results, most=48)
    return [headline(results), *([extra._replace(title=f"\n{extra.title}")] if extra else [])]


_PARAMETERS = ("theta0", "theta1", "sigma")


def equilibria(results: xr.Dataset) -> Table:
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
