"""Tables and figures from results, and single trials, for notebooks."""

import warnings
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from npg_jax.config.sources import Source
from npg_jax.report import exports, growth, spreadsheets
from npg_jax.report.backend import load_matplotlib
from npg_jax.report.selections import checked_metric, whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def rank(results: xr.Dataset, metric: str = "leader_regret") -> pd.DataFrame:
    """The policies of each scenario by one of the regrets, with the columns of `ranking.csv`."""
    results = whole(results)
    return spreadsheets.ranked(results, [checked_metric(results, metric, is_regret=True)])


def table(results: xr.Dataset, metric: str = "leader_regret", format: str = "markdown") -> str:
    """The ranking as `latex`, `markdown` or `csv`, rounded by the standard error."""
    results = whole(results)
    return exports.ranking(results, checked_metric(results, metric, is_regret=True), format)


def exponents(results: xr.Dataset, metric: str = "leader_regret") -> pd.DataFrame:
    """The α of regret ≈ T^α for each cell, with a 95% interval from `ci_low` to `ci_high`.

    It is fitted to what the last nine tenths of the rounds add, so the opening does not bias it.
    A metric that does not grow steadily there, as the oracle's regret, gets NaN and a warning.
    """
    results = whole(results)
    found = growth.exponents(results, checked_metric(results, metric))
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
    """
    load_matplotlib()
    from npg_jax.report import plotting

    dataset = whole(results.to_dataset() if isinstance(results, xr.DataArray) else results)
    return plotting.draw(dataset, checked_metric(dataset, metric), log, ax)


def trace(
    config: Source | None = None,
    *,
    scenario: str | None = None,
    policy: str | None = None,
    trial: int = 0,
    device: str = "auto",
    **keys: Any,
) -> pd.DataFrame:
    """One trial of a sweep, round by round, with the columns of `npg trace`.

    A name can be left out where the config has only one. Keywords set keys of the config.
    """
    from npg_jax.config.loading import load
    from npg_jax.config.planning import plan
    from npg_jax.engine.devices import Devices
    from npg_jax.run import trace as traces

    loaded, devices = load({} if config is None else config, keys=keys), Devices.find(device)
    study = plan(loaded)
    for warning in study.warnings:
        warnings.warn(warning, stacklevel=2)
    stretches = traces.trace(study, traces.find_cell(study, scenario, policy), trial, devices)
    return pd.concat(map(pd.DataFrame, stretches), ignore_index=True)
