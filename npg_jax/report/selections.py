"""Taking any `.sel` of some results for results."""

import json

import numpy as np
import xarray as xr

from npg_jax.errors import InputError, suggest
from npg_jax.names import REGRETS
from npg_jax.store.results import config_of

_WITHIN_CELLS = ("statistic", "round", "trial", "group")


def whole(results: xr.Dataset) -> xr.Dataset:
    """With each dimension that was selected away put back, in its place."""
    if not isinstance(results, xr.Dataset) or not {"scenario", "policy", "round"} <= {
        *results.coords
    }:
        raise InputError("Give the results of a sweep, or a `.sel` of them without `drop=True`.")
    grid = json.loads(results.attrs.get("config", "{}")).get("grid", {})
    known = dict.fromkeys(["scenario", "policy", *grid, *map(str, results.coords)])
    cell = [dim for dim in known if dim in results.coords and dim not in _WITHIN_CELLS]
    restored = {}
    for name, variable in results.data_vars.items():
        is_curve = not str(name).startswith(("final_", "grouped_", "cell_key", "failure"))
        is_curve &= name not in ("equilibrium_profit", "lost_share", "above_choke_share")
        dims = [
            *cell,
            *(dim for dim in ("statistic", "round") if is_curve and dim in variable.coords),
        ]
        variable = variable.expand_dims([dim for dim in dims if dim not in variable.dims])
        restored[name] = variable.transpose(*dims, ...).reset_coords(drop=True)
    dataset = xr.Dataset(restored, attrs=results.attrs)
    if "cell_key" not in dataset:
        dataset["cell_key"] = (cell, np.full([dataset.sizes[dim] for dim in cell], "?"))
    return dataset


def is_entire(results: xr.Dataset) -> bool:
    """Whether no cell, round or statistic has been selected away."""
    if not isinstance(results, xr.Dataset) or not {"cell_key", "round"} <= {*results.variables}:
        return False
    config = config_of(results)
    sizes = {"scenario": len(config["scenarios"]), "policy": len(config["policies"])}
    sizes |= {dim: len(points) for dim, points in config.get("grid", {}).items()}
    return (
        results["cell_key"].sizes == sizes
        and {"round", "statistic"} <= {*results.dims}
        and {1, config["horizon"]} <= {*results["round"].values}
        and len(results["statistic"]) == (5 if results.attrs["quantile_trials"] else 2)
    )


def checked_metric(results: xr.Dataset, metric: str | None, is_regret: bool = False) -> str:
    """The name, if the results have it. None stands for the first that they do."""
    known = [str(name) for name, values in results.data_vars.items() if "round" in values.dims]
    if is_regret:
        known = [name for name in known if name in REGRETS and f"grouped_{name}" in results]
        if not {"mean", "stderr"} <= {*results["statistic"].values}:
            raise InputError("A ranking needs the mean and stderr. Do not select a statistic.")
    if metric is None and known:
        return known[0]
    if metric is None or metric not in known:
        kind = "regret" if is_regret else "metric"
        raise InputError(f"The results have no {kind} {metric!r}. {suggest(str(metric), known)}")
    return metric
