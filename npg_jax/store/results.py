"""The results of a sweep: reading and writing `results.nc`, and looking things up in them.

The results are one `xarray.Dataset`, which holds the statistics of every cell. A cell is one
policy in one scenario, at one point of the config's grid. The runner makes the dataset, this module
stores it, and every table and figure is made from it alone.
"""

import contextlib
import importlib
import io
import itertools
import json
import math
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from npg_jax.errors import InputError
from npg_jax.store.earlier_releases import FIRST_METRICS, is_reference
from npg_jax.store.files import refuse_unless_damaged, retried, try_shared_lock
from npg_jax.store.names import QUANTILE_TRIALS, TRIALS_PLAYED, StoredConfig

FORMAT_VERSION = 1
RESULTS = "results.nc"
TUNED = "tuned.yaml"
"""The config that `npg tune` writes beside its results, and that a later sweep there may run."""
GROUPS = 1000
"""Trial k belongs to group k mod `GROUPS`.

Each group's mean final regret is stored, so that policies can be compared on the same trials in a
file whose size does not grow with the number of trials.
"""
LOST_SHARE_LIMIT = 0.05
"""A cell gets a warning if more than this share of its trials had not learnt by the end."""
ROUNDING_SHARE = 1e-6
"""A regret under this share of the leader's equilibrium profit in all rounds is only rounding."""
CHUNK_TRIALS = "trials/played"
"""The variable of a `Chunk` with each cell's number of trials. No metric can have this name."""
_MOST_MARKETS = 24
# Twenty round numbers a decade, nearly even on a log axis.
_DECADE = (10, 11, 12, 14, 16, 18, 20, 22, 25, 28, 32, 36, 40, 45, 50, 56, 63, 70, 80, 90)

T = TypeVar("T")


@dataclass(frozen=True)
class Contents:
    """A record of what was stored about each cell.

    A cell's key says only how the cell was played. A stored cell can be reused if its key matches
    and its contents cover what is wanted. The defaults describe results that were stored before
    this record existed.
    """

    has_trials: bool
    """Whether each trial's final regrets were saved."""
    metrics: list[str] | None = None
    """The built-in metrics that were recorded, or None for those of the first release."""
    quantile_trials: int | None = None
    """The number of trials that the quartiles come from, or None for the default."""
    extra_metrics: dict[str, str] = field(default_factory=dict)
    """The digest of the code of each of the user's metrics, by name."""
    traces: dict[str, str] = field(default_factory=dict)
    """A digest of JAX's trace of each kernel that holds a user's code.

    The key is a digest of everything else that decides the trace. A trace reveals changes that the
    source code does not, such as one to a file that the code reads.
    """
    extra_rounds: list[int] = field(default_factory=list)
    """The rounds that were recorded beside the usual ones, because some cell asked for them."""

    def ranked(self, trials: int) -> int:
        """Return the number of trials that the quartiles come from, in a cell of `trials`."""
        most = QUANTILE_TRIALS if self.quantile_trials is None else self.quantile_trials
        return min(trials, most)

    def covers(self, other: "Contents", trials: int) -> bool:
        """Return whether cells of `trials` with these contents hold all that `other` describes."""
        has_quartiles = other.ranked(trials) in (0, self.ranked(trials))
        return has_quartiles and self.covers_means(other)

    def covers_means(self, other: "Contents") -> bool:
        """Return whether these contents hold all that `other` describes, apart from quartiles."""
        held, wanted = (FIRST_METRICS if x.metrics is None else x.metrics for x in (self, other))
        return (
            self.has_trials >= other.has_trials
            and set(held) >= set(wanted)
            and set(self.extra_rounds) >= set(other.extra_rounds)
            and self.extra_metrics.items() >= other.extra_metrics.items()
            and all(self.traces.get(name, x) == x for name, x in other.traces.items())
        )

    def to_text(self) -> str:
        """Return the record as JSON, which is how files store it."""
        fields = asdict(self)
        if not self.extra_rounds:  # Release 0.2.0 can then read the record too.
            del fields["extra_rounds"]
        return json.dumps(fields, ensure_ascii=False)

    @classmethod
    def from_text(cls, text: str | None, has_trials: bool) -> "Contents":
        """Read a record from JSON. Without any text, return the defaults with `has_trials`."""
        return cls(**json.loads(text)) if text else cls(has_trials)


class DamagedResults(InputError):
    """The file is damaged, or was not written by this package."""


class Chunk(NamedTuple):
    """Some finished cells. Each variable has one entry for each key, along its first axis."""

    keys: list[str]
    variables: dict[str, np.ndarray]
    contents: Contents

    @property
    def trials(self) -> list[int]:
        """The number of trials that each cell holds."""
        return self.variables[CHUNK_TRIALS].tolist()


def load_results(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read the stored results of a finished sweep.

    Args:
        path: The sweep's output folder, or the `results.nc` in it.

    Returns:
        The dataset that `simulate` returned. Each metric has the dimensions `scenario`, `policy`,
        one for each swept parameter, `statistic` and `round`.

    Raises:
        InputError: The file is missing, unreadable or damaged, or a newer npg-jax wrote it.

    Example:
        >>> import npg_jax
        >>> market = {"name": "shop", "theta0": 18, "theta1": 7, "sigma": 3.2, "kappa": 1}
        >>> config = {"scenarios": [market], "policies": ["lnpg"], "trials": 8, "horizon": 20}
        >>> _ = npg_jax.simulate(config, out="study", plots=False)
        >>> npg_jax.load_results("study")["leader_regret"].dims
        ('scenario', 'policy', 'statistic', 'round')
    """
    file = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(f"There is no {file}. Give the folder of a finished `npg sweep`.")
    _import_libraries()
    try:
        results = retried(lambda: _read(file))
        version = int(results.attrs["format_version"])
        if version <= FORMAT_VERSION:
            as_chunk(results)  # This reads the config too, and fails if a part is missing.
    except Exception as error:  # HDF5 raises nearly anything at a damaged file.
        check_libraries()
        refuse_unless_damaged(file, error)
        raise DamagedResults(
            f"{file} is damaged, or is not the result of a sweep. Run the sweep again."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{file} has format {version}, which is newer than this npg-jax. Upgrade it."
        )
    return results


def _read(file: Path) -> xr.Dataset:
    # HDF5 is handed the open file, since it would refuse a file system that has no locks.
    with file.open("rb") as stream:
        try_shared_lock(stream)
        return xr.load_dataset(stream, engine="h5netcdf")


def to_bytes(results: xr.Dataset) -> memoryview:
    """Return the content of `results.nc` for these results.

    The file is made in memory, because HDF5 does not survive a disk that fills while it writes.
    """
    _import_libraries()
    try:
        return _encode(results)
    except Exception:
        check_libraries()
        raise


def _encode(results: xr.Dataset) -> memoryview:
    numeric = (name for name, variable in results.data_vars.items() if variable.dtype.kind == "f")
    checksummed = {name: {"fletcher32": True} for name in numeric}
    # `to_netcdf` would import Dask if it is installed, and ask a user's cluster for a lock.
    content = io.BytesIO()
    with importlib.import_module("h5netcdf").File(content, "w") as file:
        results.dump_to_store(xr.backends.H5NetCDFStore(file, mode="w"), encoding=checksummed)
    return content.getbuffer()


def check_libraries() -> None:
    """Raise `InputError` unless h5py and h5netcdf can write a small dataset and read it back."""
    _import_libraries()
    sample = xr.Dataset(
        {"number": ("name", [0.5]), "text": ("name", ["a"])}, {"name": ["é"]}, {"note": "é"}
    )
    with _as_library_error("h5py or h5netcdf"):
        if not xr.load_dataset(io.BytesIO(_encode(sample)), engine="h5netcdf").identical(sample):
            raise ValueError("a small dataset was not read back as it was written")


def _import_libraries() -> None:
    for library in ("h5py", "h5netcdf"):
        with _as_library_error(library):
            importlib.import_module(library)


@contextlib.contextmanager
def _as_library_error(library: str) -> Iterator[None]:
    """Report any error inside as a fault of the library, and not of a file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # A build for another NumPy raises `ValueError`, among others.
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        raise InputError(
            f"{RESULTS} cannot be read or written, because {library} is missing or broken "
            f"({cause}). Stored results are left as they are. Run `python -m pip install "
            "--force-reinstall h5py h5netcdf`, then run the same command again."
        ) from None


def config_of(results: xr.Dataset) -> StoredConfig:
    """Return the config that made the results, with its defaults spelt out."""
    return json.loads(results.attrs["config"])


def contents_of(results: xr.Dataset) -> Contents:
    """Return the record of what the results hold about each cell."""
    has_trials = config_of(results).get("save_trials", False)
    return Contents.from_text(results.attrs.get("contents"), has_trials)


def warnings_of(results: xr.Dataset) -> list[str]:
    """Return the warnings that the sweep gave when it was run."""
    return json.loads(results.attrs["warnings"])


def references_of(results: xr.Dataset) -> list[str]:
    """Return the labels of the policies that serve as references, and are not ranked as rivals."""
    if "reference_policies" in results.attrs:
        return json.loads(results.attrs["reference_policies"])
    return [policy["label"] for policy in config_of(results)["policies"] if is_reference(policy)]


def swept(results: xr.Dataset) -> list[str]:
    """Return the names of the dimensions that come from the config's grid."""
    return [str(dim) for dim in results["cell_key"].dims if dim not in ("scenario", "policy")]


def failed(results: xr.Dataset) -> xr.DataArray:
    """Return an array that is true for each cell that failed."""
    return results["failure"] != "" if "failure" in results else results["cell_key"] == ""


def of_opening(results: xr.Dataset, name: str) -> xr.DataArray | None:
    """Return one of the variables `OF_OPENING`, or None if the results do not have it."""
    return (
        results[name] if name in results.data_vars and "round" not in results[name].dims else None
    )


def trials_played(results: xr.Dataset) -> xr.DataArray:
    """Return each cell's number of trials. Only a `tolerance` makes them differ."""
    config = config_of(results)
    if "tolerance" not in config:
        return xr.full_like(results["cell_key"], config["trials"], np.int64)
    if TRIALS_PLAYED not in results:
        raise InputError(f"The number of trials is needed. Keep {TRIALS_PLAYED} in the selection.")
    return results[TRIALS_PLAYED]


def cell_names(results: xr.Dataset) -> list[str]:
    """Return each cell's name for messages, such as `a/lnpg/kappa=1`, in `cell_key`'s order."""
    names = [results[dim].values.tolist() for dim in ("scenario", "policy")]
    points = [[f"{dim}={x}" for x in results[dim].values.tolist()] for dim in swept(results)]
    return ["/".join(parts) for parts in itertools.product(*names, *points)]


def as_chunk(results: xr.Dataset) -> Chunk:
    """Flatten the results into a `Chunk`, which has one row for each cell."""
    keys = results["cell_key"]
    flat = {
        str(name): variable.values.reshape(keys.size, *variable.shape[keys.ndim :])
        for name, variable in results.data_vars.items()
    }
    flat[CHUNK_TRIALS] = trials_played(results).values.ravel()
    return Chunk(flat.pop("cell_key").tolist(), flat, contents_of(results))


@lru_cache(maxsize=8)
def recorded_rounds(horizon: int, *extra: int) -> np.ndarray:
    """The rounds whose metrics are kept, in order.

    They are the first 30, 20 in each decade, 100 to 250 evenly spaced ones, and the last. So a
    curve looks smooth on both a linear and a logarithmic axis. Any `extra` rounds are added.
    """
    powers = [10**power for power in range(int(math.log10(horizon)) + 1)]
    step = next(m * power for power in powers for m in (1, 2, 5) if horizon <= 250 * m * power)
    logarithmic = (number * power for power in powers for number in _DECADE)
    rounds = {*range(1, 31), *logarithmic, *range(step, horizon, step), horizon, *extra}
    return np.array(sorted(t for t in rounds if t <= horizon))


def group_sizes(trials: int) -> np.ndarray:
    """Return the number of trials in each group (see `GROUPS`)."""
    groups = min(trials, GROUPS)
    return trials // groups + (np.arange(groups) < trials % groups)


def evenly_sampled(markets: list[T]) -> list[T]:
    """Choose evenly spaced markets, few enough for the report's table of equilibria."""
    return markets[:: math.ceil(len(markets) / _MOST_MARKETS) or 1]
