"""How fast regret grows: the α of T^α."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from npg_jax.errors import InputError
from npg_jax.report.ranking import dust
from npg_jax.store.results import swept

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
    is_dust = added.sum(-1) <= dust(results).values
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
