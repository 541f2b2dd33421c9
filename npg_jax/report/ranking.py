"""Policies ranked within each scenario, with paired differences to the best.

How fast regret grows: the α of T^α.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from npg_jax.errors import InputError
from npg_jax.market.demand import RULES
from npg_jax.store.names import ROLES
from npg_jax.store.results import config_of, group_sizes, swept

COLUMNS = ("rank", "mean", "stderr", "behind_best", "ci_low", "ci_high")


def rounding_floor(results: xr.Dataset) -> xr.DataArray:
    """By cell, the total regret below which there is only rounding."""
    profit = results.get("equilibrium_profit", xr.zeros_like(results["cell_key"], float))
    return 1e-6 * profit * int(results["round"][-1])


def _is_reference(entry: dict[str, Any]) -> bool:
    """Whether a stored config's policy is the oracle, with no part of the user's own.

    The key `follower` names either a built-in rule or the user's follower.
    """
    has_own_part = any(role in entry and entry[role] not in RULES for role in ROLES)
    return entry["name"] == "oracle" and not has_own_part


def learners(results: xr.Dataset) -> xr.Dataset:
    """Without the oracle, which is a reference and not a rival, unless there is nobody else."""
    oracles = [entry["label"] for entry in config_of(results)["policies"] if _is_reference(entry)]
    is_oracle = results["policy"].isin(oracles)
    return results if is_oracle.all() else results.sel(policy=~is_oracle)


def rank(results: xr.Dataset, regret: str = "leader_regret") -> pd.DataFrame:
    """One row per cell, best first and failed last within each scenario and point of the grid.

    Policies meet the same noise, so the interval (95%) is of the difference trial by trial. Unless
    trials were saved, its variance comes from the means of groups of trials.
    """
    if int(results["round"][-1]) != config_of(results)["horizon"]:
        raise InputError("Policies are ranked in the last round, so keep that in the selection.")
    order = ["scenario", *swept(results), "policy"]
    final = results[regret].isel(round=-1).transpose(*order, ...).astype(float)
    mean, trials = final.sel(statistic="mean").values, config_of(results)["trials"]
    is_saved = f"final_{regret}" in results
    parts = results[f"{'final' if is_saved else 'grouped'}_{regret}"].transpose(*order, ...).values
    sizes = np.ones(trials) if is_saved else group_sizes(trials)
    if parts.shape != (*mean.shape, len(sizes)):
        raise InputError("Policies are ranked over all trials. Do not select trials or groups.")

    has_failed, mean = np.isnan(mean), np.nan_to_num(mean, nan=np.inf)
    half_width, freedom = np.zeros_like(mean), max(len(sizes) - 1, 1)
    for place in np.ndindex(mean.shape[:-1]):
        paired = parts[place].astype(float) - parts[place][mean[place].argmin()]
        deviations = paired - (paired @ sizes / trials)[:, None]
        half_width[place] = np.sqrt(deviations**2 @ sizes / (freedom * trials))
    half_width *= stdtrit(freedom, 0.975)

    behind = np.where(has_failed, np.nan, mean) - mean.min(-1, keepdims=True)
    ranks = 1 + (mean[..., :, None] > mean[..., None, :]).sum(-1)
    stderr = final.sel(statistic="stderr").values
    columns = (
        ranks,
        np.where(has_failed, np.nan, mean),
        stderr,
        behind,
        behind - half_width,
        behind + half_width,
    )
    index = pd.MultiIndex.from_product([results[dim].values for dim in order], names=order)
    table = pd.DataFrame(dict(zip(COLUMNS, map(np.ravel, columns), strict=True)), index)
    order_within = np.lexsort((table["rank"], np.arange(len(table)) // mean.shape[-1]))
    if has_failed.any():
        table["rank"] = table["rank"].astype("Int64").mask(has_failed.ravel())
    return table.iloc[order_within]


SHORTEST = 100
_STRETCHES = 10


def exponents(results: xr.Dataset, metric: str) -> pd.DataFrame:
    """One more than the slope, on log axes, of what a round adds in each of ten late stretches.

    The interval joins the scatter about that line with the sampling error of the stretches.
    """
    rounds = results["round"].values
    ends = np.searchsorted(
        rounds, np.geomspace(rounds[-1] / 10, rounds[-1], _STRETCHES + 1) * 0.999
    )
    ends = np.unique(ends)
    has_means = "mean" in results.indexes.get("statistic", [])
    if rounds[-1] < SHORTEST or len(ends) < 4 or not has_means:
        raise InputError(f"An exponent needs the means of at least {SHORTEST} rounds.")
    curves = results[metric].isel(round=ends).astype(float)
    added, t = np.diff(curves.sel(statistic="mean").values), rounds[ends].astype(float)
    added = added * np.sign(added[..., -1:])
    is_dust = added.sum(-1) <= rounding_floor(results).values
    added[is_dust | ~(added > 0).all(-1)] = np.nan

    x = np.log(t[1:] * t[:-1]) / 2
    x, y = x - x.mean(), np.log(added / np.diff(t))
    slope = y @ x / (x @ x)
    scatter = ((y - y.mean(-1, keepdims=True) - slope[..., None] * x) ** 2).sum(-1) / (len(x) - 2)
    errors = curves.reindex(statistic=["stderr"], fill_value=0).values[..., 0, :]
    sampling = abs(np.diff(errors**2)) / added**2 @ x**2 / (x @ x) ** 2
    reach = stdtrit(len(x) - 2, 0.975) * np.sqrt(scatter / (x @ x) + sampling)
    dims = ["scenario", "policy", *swept(results)]
    index = pd.MultiIndex.from_product([results[dim].values for dim in dims], names=dims)
    found = {"exponent": 1 + slope, "ci_low": 1 + slope - reach, "ci_high": 1 + slope + reach}
    table = pd.DataFrame({name: values.ravel() for name, values in found.items()}, index)
    return table.reset_index()[["scenario", "policy", *found, *dims[2:]]]
