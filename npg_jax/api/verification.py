"""Replication: play a folder's stored config again, and compare every mean with the stored one.

The same seed gives the same noise on any machine. But another CPU or JAX rounds differently, which
can tip a trial's price to the next point of the grid, and that trial then goes its own way. So each
mean may differ by rounding, and by what such trials can explain:

- If every group of trials ends with its stored totals, no trial was tipped and nothing is added.
- Otherwise a final total may differ by some standard errors of the *paired* difference, which the
  groups give. That is a small part of the mean's own standard error if few trials were tipped.
- Any other mean, and every mean of a check with another number of trials, may differ by as many
  standard errors of an unpaired difference.

The number of standard errors allows for the number of means, by Bonferroni's rule.
"""

import contextlib
import io
import json
import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from npg_jax.api.sweeps import play_study
from npg_jax.config import documents
from npg_jax.config.documents import Document
from npg_jax.config.planning import plan
from npg_jax.config.references import Reference, references
from npg_jax.config.schema import LoadedConfig, checked
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError
from npg_jax.report.filenames import SUMMARY
from npg_jax.report.publish import summary_csv
from npg_jax.store.metrics import metrics_of, regrets_of
from npg_jax.store.names import FROM_PYTHON
from npg_jax.store.results import (
    ROUNDING_SHARE,
    cell_names,
    config_of,
    failed,
    load_results,
    trials_played,
)

_ROUNDING_OF_MEAN, _ROUNDING_OF_CURVE = 1e-3, 1e-5
"""Rounding may move a mean by these shares of itself, and of its curve's largest value."""
_FEWEST_TRIALS = 30  # With fewer, a statistical check would pass nearly anything.
_MISSING = " (not found)"
_FALSE_ALARMS = 1e-4
"""The chance that sound results fail somewhere, if the differences are normally distributed."""


class Difference(NamedTuple):
    """One mean, as it was stored and as it was found again."""

    metric: str
    cell: str
    round: int
    stored: float
    found: float
    tolerance: float


class Verification(NamedTuple):
    """What `verify` found. It is true if the results agree."""

    agrees: bool
    compared: int
    """The number of means that were compared."""
    disagreeing: int
    """The number of those that differ by more than their tolerance."""
    largest: Difference
    """The mean whose difference is the largest share of its tolerance."""
    summary_agrees: bool
    """Whether the folder's `summary.csv`, if it has one, holds the stored numbers."""
    stored_environment: dict[str, str]
    environment: dict[str, str]
    """The devices and the software's versions here, with the same keys as the stored ones."""
    files: list[str]
    """The user's own files and modules that were used."""

    def __bool__(self) -> bool:
        return self.agrees


def verify(
    path: str | os.PathLike[str],
    *,
    trials: int | None = None,
    run_code: bool = False,
    device: str = "auto",
    progress: bool | None = None,
    cache: bool = False,
) -> Verification:
    """Play the config of stored results again, and check that the means agree.

    Nothing in the folder is changed. The tolerance allows for another CPU and another JAX.

    Args:
        path: The folder of a finished sweep.
        trials: A smaller number of trials, for a quick check that is only statistical.
        run_code: Whether the Python files that the config names may be run. They are looked for in
            the folder, in the current one, and where the config was when it was swept.
        device: `"cpu"`, `"gpu"`, or `"auto"` for a GPU if JAX has one.
        progress: Whether to show progress, as in `simulate`.
        cache: Whether to keep compiled code on disk for later processes.

    Returns:
        A named tuple, which is true if the results agree. `largest` describes the difference that
        comes nearest to its tolerance or goes furthest past it, and `stored_environment` and
        `environment` give the devices and versions.

    Raises:
        InputError: If the folder has no results, if a file that they need is missing, or if they
            need code and `run_code` is false.

    Example:
        >>> import npg_jax
        >>> market = {"name": "shop", "theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}
        >>> config = {"scenarios": [market], "policies": ["lnpg"], "trials": 8, "horizon": 200}
        >>> _ = npg_jax.simulate(config, out="shipped", plots=False)
        >>> npg_jax.verify("shipped").agrees
        True
    """
    stored = load_results(path)
    folder = Path(path) if Path(path).is_dir() else Path(path).parent
    loaded, files = _stored_config(stored, folder, trials, run_code)
    devices = Devices.find(device, cache)
    with devices.as_default():
        found = play_study(plan(loaded), None, devices, progress)
    compared, disagreeing, largest = compare(stored, found)
    has_summary = _summary_agrees(stored, folder / SUMMARY)
    before, now = map(_environment, (stored, found))
    agrees = has_summary and not disagreeing
    return Verification(agrees, compared, disagreeing, largest, has_summary, before, now, files)


def _environment(results: xr.Dataset) -> dict[str, str]:
    return {"device": results.attrs["device"], **json.loads(results.attrs["versions"])}


# Finding what the stored config needs.


def _stored_config(
    stored: xr.Dataset, folder: Path, trials: int | None, run_code: bool
) -> tuple[LoadedConfig, list[str]]:
    """Return the config to play again, and the user's files and modules that it needs."""
    document = Document(config_of(stored) | {"quantile_trials": 0}, f"The config in {folder}")
    if trials is not None:
        if not isinstance(trials, int | np.integer) or trials < _FEWEST_TRIALS:
            raise InputError(f"A statistical check needs at least {_FEWEST_TRIALS} trials.")
        document.data.pop("tolerance", None)
        documents.set_key(document, "trials", trials, "--trials")
    needed = list(references(document.data))
    if any(reference.text == FROM_PYTHON for reference in needed):
        raise InputError(
            f"The results in {folder} used objects given from Python, which were not stored. Name "
            "them as file.py:name, and sweep into a new folder."
        )
    home = max(_homes(stored, folder), key=lambda at: sum(x.file_in(at).is_file() for x in needed))
    files = list(dict.fromkeys(_described(reference, home) for reference in needed))
    if any(text.endswith(_MISSING) for text in files):
        raise InputError(f"These results need {', '.join(files)}. Put the files in {folder}.")
    if not run_code and any(reference.is_code for reference in needed):
        raise InputError(
            f"These results need {', '.join(files)}. Nothing was run or checked. Read the code "
            "and what it imports, and add --run-code if you trust it."
        )
    return checked(document, home), files


def _homes(stored: xr.Dataset, folder: Path) -> Iterator[Path]:
    """Yield the folders at which the config's paths may start, the likeliest first."""
    yield from (folder, Path())
    with contextlib.suppress(ValueError):  # The command is not valid for a shell.
        for word in shlex.split(stored.attrs.get("command", ""))[2:]:
            yield documents.presets().get(word, Path(word)).parent
    yield from list(folder.resolve().parents)[:2]


def _described(reference: Reference, home: Path) -> str:
    """Name the file or the installed module that a reference leads to."""
    if (file := reference.file_in(home)).is_file():
        return str(file)
    is_module = reference.is_code and not reference.origin.endswith(".py")
    return f"the module {reference.origin}" if is_module else reference.origin + _MISSING


def _summary_agrees(stored: xr.Dataset, file: Path) -> bool:
    """Tell whether a folder has no `summary.csv`, or one with the numbers that are stored."""
    if not file.is_file():
        return True
    try:
        given, made = (pd.read_csv(io.BytesIO(x)) for x in (file.read_bytes(), summary_csv(stored)))
        pd.testing.assert_frame_equal(given, made, check_dtype=False, rtol=1e-6, atol=0)
    except (AssertionError, ValueError):
        return False
    return True


# Comparing.


def compare(stored: xr.Dataset, found: xr.Dataset) -> tuple[int, int, Difference]:
    """Return the number of means compared, the number that disagree, and the largest difference."""
    metrics = [name for name in metrics_of(stored) if name in found]
    is_judged = ~failed(stored).values.ravel()
    if not is_judged.any():
        raise InputError("Every stored cell has failed, so there are no numbers to verify.")
    found = found.sel(round=stored["round"])
    compared = sum(int(stored[name].sel(statistic="mean").count()) for name in metrics)
    disagreeing, largest = 0, []
    for name, tolerance in _tolerances(stored, found, metrics, compared):
        before, now = (_by_cell(x, name, "mean") for x in (stored, found))
        shares = abs(now - before) / np.maximum(tolerance, np.finfo(np.float32).tiny)
        # A metric that does not apply to a cell is NaN in both. One NaN alone is a disagreement.
        shares[np.isnan(shares)] = np.inf
        shares[(np.isnan(before) & np.isnan(now)) | ~is_judged[:, None]] = -1
        disagreeing += int((shares > 1).sum())
        # Of equal shares, the one in the latest round is shown.
        stop, cell = divmod(shares.size - 1 - int(shares.T.ravel()[::-1].argmax()), len(shares))
        numbers = (float(x[cell, stop]) for x in (before, now, tolerance))
        where = cell_names(stored)[cell], int(stored["round"][stop])
        largest.append((shares[cell, stop], Difference(name, *where, *numbers)))
    return compared, disagreeing, max(largest, key=lambda pair: pair[0])[1]


def _tolerances(
    stored: xr.Dataset, found: xr.Dataset, metrics: list[str], compared: int
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each metric with the tolerance of its means, by cell and round."""
    trials = np.array([trials_played(x).values.ravel() for x in (stored, found)])[..., None]
    is_paired = (trials[0] == trials[1]).ravel()
    totals = [x for x in metrics if f"grouped_{x}" in stored and f"grouped_{x}" in found]
    paired = {name: _paired_error(stored, found, name) for name in totals}
    was_tipped = ~is_paired | np.any([error != 0 for error in paired.values()] or True, axis=0)
    errors_allowed = stdtrit(np.clip(trials.min(0) - 1, 1, 999), 1 - _FALSE_ALARMS / compared / 2)
    stake = stored["equilibrium_profit"].values.reshape(-1, 1) * stored["round"].values

    for name in metrics:
        means = abs(_by_cell(stored, name, "mean"))
        rounding = _ROUNDING_OF_MEAN * means + _ROUNDING_OF_CURVE * means.max(1, keepdims=True)
        if name in regrets_of(stored):  # The oracle's regret is nothing but rounding.
            rounding += ROUNDING_SHARE * stake
        elif metrics_of(stored)[name].is_ratio:
            rounding += ROUNDING_SHARE
        # A rare lost trial may be in only one of the two, so the larger spread is taken for both.
        errors = np.array([_by_cell(x, name, "stderr") for x in (stored, found)])
        spread = np.fmax(*(errors * np.sqrt(trials)))
        error = was_tipped[:, None] * spread * np.sqrt((1 / trials).sum(0))
        if name in paired:
            error[:, -1] = np.where(is_paired & ~np.isnan(paired[name]), paired[name], error[:, -1])
        yield name, rounding + errors_allowed * error


def _paired_error(stored: xr.Dataset, found: xr.Dataset, metric: str) -> np.ndarray:
    """Return the standard error of the difference in a final total, from the groups, by cell."""
    before, now = xr.align(*(_numbered(x[f"grouped_{metric}"]) for x in (stored, found)))
    gaps = pd.DataFrame((now - before).values.reshape(stored["cell_key"].size, -1))
    return gaps.sem(axis=1).to_numpy()


def _numbered(groups: xr.DataArray) -> xr.DataArray:
    return groups.astype(float).assign_coords(group=range(groups.sizes["group"]))


def _by_cell(results: xr.Dataset, metric: str, statistic: str) -> np.ndarray:
    """Return one statistic of a metric, with the axes (cell, round)."""
    values = results[metric].sel(statistic=statistic).values
    return values.reshape(-1, values.shape[-1]).astype(float)
