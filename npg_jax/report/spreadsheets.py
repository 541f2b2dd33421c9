"""The CSV files."""

import pandas as pd
import xarray as xr

from npg_jax.names import STATISTICS
from npg_jax.report.ranking import rank
from npg_jax.store.results import metrics_of, swept


def summary(results: xr.Dataset) -> bytes:
    """Every metric in the last round. Swept parameters follow the fixed columns."""
    metrics, grid = metrics_of(results), swept(results)
    final = results[metrics].isel(round=-1, drop=True).to_dataarray("metric")
    order = ["scenario", "policy", *grid, "metric"]
    index = pd.MultiIndex.from_product([final[dim].values for dim in order], names=order)
    values = final.transpose(*order, "statistic").values.reshape(len(index), -1)
    table = pd.DataFrame(values, index, list(STATISTICS)).dropna().reset_index()
    return _csv(table[["scenario", "policy", "metric", *STATISTICS, *grid]])


def ranking(results: xr.Dataset) -> bytes:
    ranked = {regret: rank(results, regret) for regret in ("leader_regret", "follower_regret")}
    table, grid = pd.concat(ranked, names=["metric"]), swept(results)
    columns = ["scenario", "policy", "metric", *table.columns, *grid]
    precision = dict.fromkeys(table.columns[1:], results["leader_regret"].dtype)
    return _csv(table.astype(precision).reset_index()[columns])


def _csv(table: pd.DataFrame) -> bytes:
    """A name that a spreadsheet would run as a formula gets the apostrophe that marks text."""
    names = {
        column: table[column].astype(str).str.replace(r"^([=+\-@])", r"'\1", regex=True)
        for column in ("scenario", "policy", "metric")
    }
    return table.assign(**names).to_csv(index=False, lineterminator="\n").encode()
