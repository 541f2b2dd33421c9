"""The tables that people read, as rows of text for the terminal and the page."""

from typing import NamedTuple

import xarray as xr

from npg_jax.report.ranking import rank
from npg_jax.report.wording import count, number, setting, with_error
from npg_jax.store.results import config_of, contents_of, swept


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


def ranking(results: xr.Dataset, most: int | None = None) -> Table:
    """A row for each cell, up to `most` of them."""
    leader, grid = rank(results).iloc[:most], swept(results)
    final = results.isel(round=-1).sel(statistic=["mean", "stderr"])
    others = [
        final[name].to_series().unstack("statistic").reorder_levels(leader.index.names)
        for name in ("leader_regret_realized", "follower_regret")
    ]
    columns = [frame.loc[leader.index, ["mean", "stderr"]].values for frame in (leader, *others)]
    rows = []
    for (*place, policy), row, *regrets in zip(
        leader.index, leader.itertuples(), *columns, strict=True
    ):
        own, realized, follower = (with_error(*map(float, pair)) for pair in regrets)
        gap = with_error(row.behind_best, row.ci_high - row.behind_best) if row.rank > 1 else "best"
        rows.append([*map(setting, place), policy, str(row.rank), own, gap, realized, follower])
    numbers = ["rank", "leader regret", "behind best", "realized", "follower regret"]
    return Table(
        f"Regret {_extent(results)}",
        "Regrets: mean ± standard error. Behind best: paired difference ± 95% interval.",
        ["scenario", *grid, "policy", *numbers],
        rows,
        labels=2 + len(grid),
    )


def extra_metrics(results: xr.Dataset, most: int) -> Table | None:
    """A row for each cell, up to `most` of them, if the config has metrics of its own."""
    names, dims = list(contents_of(results).extra_metrics), ["scenario", *swept(results), "policy"]
    if not names:
        return None
    final = results[names].isel(round=-1).sel(statistic=["mean", "stderr"]).to_dataarray("metric")
    cells = final.stack(cell=dims).transpose("cell", "metric", "statistic")[:most]
    rows = [
        [*map(setting, place), *(with_error(*pair) for pair in pairs)]
        for place, pairs in zip(cells["cell"].values, cells.values.tolist(), strict=True)
    ]
    title, note = f"Your metrics {_extent(results)}", "In the last round: mean ± standard error."
    return Table(title, note, [*dims, *names], rows, labels=len(dims))


def overview(results: xr.Dataset) -> Table:
    """A row for each policy, over all the cells that it played."""
    leader = rank(results)
    is_by_scenario = bool(swept(results)) and results.sizes["scenario"] <= 12
    by = ["scenario", "policy"] if is_by_scenario else ["policy"]
    rows = []
    for names, cells in leader.groupby(by, sort=False):
        spread = map(number, cells["mean"].quantile([0, 0.5, 1]))
        rows.append([*names, f"{(cells['rank'] == 1).sum():,} of {len(cells):,}", *spread])
    return Table(
        f"Mean leader regret {_extent(results)}, across {count(len(leader), 'cell')}",
        "ranking.csv has every cell, with its paired difference to the best.",
        [*by, "best in", "lowest", "median", "highest"],
        rows,
        labels=len(by),
    )


def headline(results: xr.Dataset) -> Table:
    """The ranking if it is short enough to read, and the overview if not."""
    longest = 48 if swept(results) else 200
    return ranking(results) if results["cell_key"].size <= longest else overview(results)
