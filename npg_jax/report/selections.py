"""Taking any `.sel` of some results for results."""

import json

import numpy as np
import xarray as xr

from npg_jax.errors import InputError, suggest
from npg_jax.store.names import REGRETS
from npg_jax.store.results import NOT_METRICS, config_of

_WITHIN_CELLS = ("statistic", "round", "trial", "group")


def _is_metric(variable: xr.DataArray) -> bool:
    """Whether it is recorded round by round.

    Selecting one round removes that dimension and gives every variable the coordinate, so then
    the list of the other stored variables decides.
    """
    is_other = variable.name in NOT_METRICS or {"trial", "group"} & {*variable.dims}
    return "round" in variable.dims or not is_other


def whole(results: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """As a dataset, with each dimension that was selected away put back in its place."""
    is_labelled = isinstance(results, xr.Dataset | xr.DataArray)
    if not is_labelled or not {"scenario", "policy", "round"} <= {*results.coords}:
        raise InputError(
            "Give the results of a sweep or one metric of them, "
            "or a `.sel` of either without `drop=True`."
        )
    if isinstance(results, xr.DataArray):
        if not _is_metric(results):
            raise InputError(f"{results.name or 'This'} has no rounds. Give a metric instead.")
        results = results.to_dataset(name=results.name or "value")
    if empty := [dim for dim, size in results.sizes.items() if not size]:
        raise InputError(f"The selection has no {empty[0]}. Select at least one.")
    grid = json.loads(results.attrs.get("config", "{}")).get("grid", {})
    known = dict.fromkeys(["scenario", "policy", *grid, *map(str, results.coords)])
    cell = [dim for dim in known if dim in results.coords and dim not in _WITHIN_CELLS]
    restored = {}
    for name, variable in results.data_vars.items():
        within = ("statistic", "round") if _is_metric(variable) else ()
        dims = [*cell, *(dim for dim in within if dim in variable.coords)]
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
        known = [name for name in known if name in REGRETS]
        if "config" not in results.attrs or (
            metric in known and f"grouped_{metric}" not in results
        ):
            raise InputError("A ranking needs the whole dataset. Do not select its variables.")
        if not {"mean", "stderr"} <= {*np.ravel(results.coords.get("statistic", []))}:
            raise InputError("A ranking needs the mean and stderr. Do not select a statistic.")
        if not known:
            raise InputError("A ranking needs a regret. Add one to `metrics` in the config.")
    if metric is None and known:
        return known[0]
    if metric is None or metric not in known:
        kind = "regret" if is_regret else "metric"
        raise InputError(f"The results have no {kind} {metric!r}. {suggest(str(metric), known)}")
    return metric
