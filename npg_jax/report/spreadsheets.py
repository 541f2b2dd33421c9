"""The CSV files."""

import pandas as pd
import xarray as xr

from npg_jax.report.ranking import COLUMNS, rank
from npg_jax.store.results import metrics_of, regrets_of, swept


def summary(results: xr.Dataset) -> bytes:
    """Every metric in the last round. Swept parameters follow the fixed columns."""
    metrics, grid = metrics_of(results), swept(results)
    final = results[metrics].isel(round=-1, drop=True).to_dataarray("metric")
    statistics = results["statistic"].values.tolist()
    order = ["scenario", "policy", *grid, "metric"]
    index = pd.MultiIndex.from_product([final[dim].values for dim in order], names=order)
    values = final.transpose(*order, "statistic").values.reshape(len(index), -1)
    table = _with_failures(pd.DataFrame(values, index, statistics).reset_index(), results)
    table = table[table["mean"].notna() | (table.get("failure", "") != "")]
    columns = ["scenario", "policy", "metric", *statistics, *grid]
    return to_csv(table[columns + ["failure"] * ("failure" in table)])


def _with_failures(table: pd.DataFrame, results: xr.Dataset) -> pd.DataFrame:
    """If any cell failed, a last column holds the cause."""
    if "failure" not in results:
        return table
    causes = results["failure"].to_series()
    return table.join(causes, on=list(causes.index.names))


def ranking(results: xr.Dataset) -> bytes:
    """By each player's regret, or by the realized one if only that was recorded."""
    regrets = regrets_of(results)
    regrets = [name for name in regrets if name != "leader_regret_realized"] or regrets
    return to_csv(ranked(results, regrets))


def ranked(results: xr.Dataset, regrets: list[str]) -> pd.DataFrame:
    columns = ["scenario", "policy", "metric", *COLUMNS, *swept(results)]
    if not regrets:
        return pd.DataFrame(columns=columns)
    table = pd.concat({regret: rank(results, regret) for regret in regrets}, names=["metric"])
    precision = dict.fromkeys(COLUMNS[1:], results[regrets[0]].dtype)
    return _with_failures(table.astype(precision).reset_index()[columns], results)


def to_csv(table: pd.DataFrame) -> bytes:
    """A name that a spreadsheet would run as a formula gets the apostrophe that marks text."""
    names = {
        column: table[column].astype(str).str.replace(r"^([=+\-@])", r"'\1", regex=True)
        for column in ("scenario", "policy", "metric")
        if column in table
    }
    return table.assign(**names).to_csv(index=False, lineterminator="\n").encode()
