"""Reading a rate off a cumulative curve."""

import xarray as xr


def per_round(regret: xr.DataArray, start: int, end: int) -> xr.DataArray:
    """What is added a round between two recorded rounds."""
    return (regret.sel(round=end) - regret.sel(round=start)) / (end - start)
