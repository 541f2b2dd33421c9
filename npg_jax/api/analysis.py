"""Tables, figures and reports from results."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from npg_jax.errors import InputError
from npg_jax.report import exports, ranking
from npg_jax.report.filenames import PAGE
from npg_jax.report.publish import load_matplotlib, published
from npg_jax.report.selections import checked_metric, is_entire, whole
from npg_jax.store.folder import write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def rank(results: xr.Dataset, metric: str = "leader_regret") -> pd.DataFrame:
    """The policies of each scenario by one of the regrets, with the columns of `ranking.csv`."""
    results = whole(results)
    return exports.ranked(results, [checked_metric(results, metric, is_regret=True)])


def table(results: xr.Dataset, metric: str = "leader_regret", format: str = "markdown") -> str:
    """The ranking as `latex`, `markdown` or `csv`, rounded by the standard error."""
    results = whole(results)
    return exports.ranking_for_paper(
        results, checked_metric(results, metric, is_regret=True), format
    )


def exponents(results: xr.Dataset | xr.DataArray, metric: str = "leader_regret") -> pd.DataFrame:
    """The α of regret ≈ T^α for each cell, with a 95% interval from `ci_low` to `ci_high`.

    It is fitted to what the last nine tenths of the rounds add, so the opening does not bias it.
    A metric that does not grow steadily there, as the oracle's regret, gets NaN and a warning.
    A single variable, such as `results["follower_regret"]`, is its own metric.
    """
    dataset, is_single = whole(results), isinstance(results, xr.DataArray)
    metric = checked_metric(dataset, None if is_single and metric == "leader_regret" else metric)
    found = ranking.exponents(dataset, metric)
    if (flat := found["exponent"].isna()).any():
        names = ", ".join(found.loc[flat, "policy"].unique())
        warnings.warn(
            f"{metric} does not grow steadily for {names}, so has no exponent.", stacklevel=2
        )
    return found


def plot(
    results: xr.Dataset | xr.DataArray, metric: str | None = None, log: bool = False, ax: Any = None
) -> "Figure":
    """Draw a metric of the results, or of any `.sel` of them.

    Args:
        results: With one round left, the metric is drawn against a swept parameter or the policy.
        metric: `leader_regret` by default.
        log: Whether both axes are logarithmic.
        ax: Axes to draw on: one for everything, or one for each scenario. Without them the figure
            is a new one that pyplot does not know of, which shows as a cell's value in Jupyter.
            Its `savefig` embeds no Type 3 fonts. With your own axes, your Matplotlib settings
            decide the fonts: set `pdf.fonttype` and `ps.fonttype` to 42 for a journal.
    """
    load_matplotlib()
    from npg_jax.report import plotting

    dataset = whole(results)
    return plotting.draw(dataset, checked_metric(dataset, metric), log, ax)


def write_report(results: xr.Dataset, out: str | os.PathLike[str]) -> Path:
    """Write a sweep's tables, figures and page into a folder, as `npg plot` does.

    Returns the path of `report.html`.
    """
    if not is_entire(results):
        raise InputError("A report is of a whole sweep. Give its results with no selection.")
    write_files(Path(out), published(results, with_figures=True), warnings.warn)
    return Path(out) / PAGE
