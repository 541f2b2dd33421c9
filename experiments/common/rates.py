"""Turning a cumulative regret into a loss per round."""

import xarray as xr


def per_round(regret: xr.DataArray, start: int, end: int) -> xr.DataArray:
    """Return the mean regret added in each round between two recorded rounds."""
    return (regret.sel(round=end) - regret.sel(round=start)) / (end - start)
