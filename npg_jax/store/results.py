"""The stored form of results: `results.nc`. Imports no JAX.

What is recorded of each cell. A cell's key stands only for how it was played.
"""

import contextlib
import importlib
import io
import itertools
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from npg_jax.errors import InputError
from npg_jax.store.files import refuse_unless_damaged, retried, try_shared_lock
from npg_jax.store.names import INTERVAL, METRICS, PER_CELL, REGRETS

_ALL = METRICS + INTERVAL


@dataclass(frozen=True)
class Contents:
    """The defaults are those of results stored without this record."""

    has_trials: bool
    metrics: list[str] | None = None
    """The built-in ones, or None for all."""
    quantile_trials: int | None = None
    """None for as many as there are by default."""
    extra_metrics: dict[str, str] = field(default_factory=dict)
    """The digest of each one's code."""
    traces: dict[str, str] = field(default_factory=dict)
    """What each kernel with a user's code traced to, by a digest of all else that decides that.

    It shows a change that no source does, such as one to a file that a step reads.
    """

    def covers(self, other: "Contents") -> bool:
        """Whether cells with these contents hold all that they would with the other's."""
        return (
            self.has_trials >= other.has_trials
            and (
                self.metrics is None
                or set(self.metrics) >= set(_ALL if other.metrics is None else other.metrics)
            )
            and other.quantile_trials in (0, self.quantile_trials)
            and self.extra_metrics.items() >= other.extra_metrics.items()
            and all(self.traces.get(name, x) == x for name, x in other.traces.items())
        )

    def to_text(self) -> str:
        return json.dumps(asdict(self), ensure_ascii=False)

    @classmethod
    def from_text(cls, text: str | None, has_trials: bool) -> "Contents":
        return cls(**json.loads(text)) if text else cls(has_trials)


FORMAT_VERSION = 1
RESULTS = "results.nc"
GROUPS = 1000
"""Trial k is in group k mod this. Groups' final regrets give paired comparisons in fixed space."""
LOST = 0.05
"""The share of lost trials above which a cell is warned of."""
NOT_METRICS = frozenset(
    [*PER_CELL, *(f"{kind}_{regret}" for kind in ("final", "grouped") for regret in REGRETS)]
)
"""The stored variables that have no rounds. A user's metric cannot take one of these names."""
_MOST_MARKETS = 24

T = TypeVar("T")


class DamagedResults(InputError):
    """The file is damaged, or was not written by this package."""


class Chunk(NamedTuple):
    """Finished cells. Every variable has one entry per key along its first axis."""

    keys: list[str]
    variables: dict[str, np.ndarray]
    contents: Contents


def group_sizes(trials: int) -> np.ndarray:
    groups = min(trials, GROUPS)
    return trials // groups + (np.arange(groups) < trials % groups)


def config_of(results: xr.Dataset) -> dict[str, Any]:
    return json.loads(results.attrs["config"])


def contents_of(results: xr.Dataset) -> Contents:
    return Contents.from_text(results.attrs.get("contents"), config_of(results)["save_trials"])


def metrics_of(results: xr.Dataset) -> list[str]:
    """The built-in ones in their usual order, then the user's."""
    names = [*METRICS, *INTERVAL, *contents_of(results).extra_metrics]
    return [name for name in names if name in results]


def preferred(results: xr.Dataset, *names: str) -> list[str]:
    """Those of `names` that were recorded, or else as many of the metrics that were."""
    return [name for name in names if name in results] or metrics_of(results)[: len(names)]


def regrets_of(results: xr.Dataset) -> list[str]:
    return [name for name in REGRETS if name in results]


def failed(results: xr.Dataset) -> xr.DataArray:
    """Whether each cell failed."""
    return results["failure"] != "" if "failure" in results else results["cell_key"] == ""


def cell_names(results: xr.Dataset) -> list[str]:
    """As messages name them, in the order of `cell_key`."""
    grid = swept(results)
    return [
        "/".join([scenario, policy, *(f"{dim}={x}" for dim, x in zip(grid, point, strict=True))])
        for scenario, policy, *point in itertools.product(
            *(results[dim].values.tolist() for dim in results["cell_key"].dims)
        )
    ]


def warnings_of(results: xr.Dataset) -> list[str]:
    return json.loads(results.attrs["warnings"])


def evenly_sampled(markets: list[T]) -> list[T]:
    """The markets whose equilibria a report shows."""
    return markets[:: -(-len(markets) // _MOST_MARKETS) or 1]


def swept(results: xr.Dataset) -> list[str]:
    """The dimensions that come from the config's grid."""
    return [str(dim) for dim in results["cell_key"].dims if dim not in ("scenario", "policy")]


def as_chunk(results: xr.Dataset) -> Chunk:
    keys = results["cell_key"]
    flat = {
        str(name): variable.values.reshape(keys.size, *variable.shape[keys.ndim :])
        for name, variable in results.data_vars.items()
    }
    return Chunk(flat.pop("cell_key").tolist(), flat, contents_of(results))


@contextlib.contextmanager
def _blaming(library: str) -> Iterator[None]:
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


def _import_libraries() -> None:
    for library in ("h5py", "h5netcdf"):
        with _blaming(library):
            importlib.import_module(library)


def check_libraries() -> None:
    """Raise `InputError` unless h5py and h5netcdf can write a small dataset and read it back."""
    _import_libraries()
    sample = xr.Dataset(
        {"number": ("name", [0.5]), "text": ("name", ["a"])}, {"name": ["é"]}, {"note": "é"}
    )
    with _blaming("h5py or h5netcdf"):
        if not _decode(io.BytesIO(_encode(sample))).identical(sample):
            raise ValueError("a small dataset was not read back as it was written")


def _encode(results: xr.Dataset) -> memoryview:
    numeric = (name for name, variable in results.data_vars.items() if variable.dtype.kind == "f")
    checksummed = {name: {"fletcher32": True} for name in numeric}
    return results.to_netcdf(engine="h5netcdf", encoding=checksummed)


def _decode(stream: IO[bytes]) -> xr.Dataset:
    return xr.load_dataset(stream, engine="h5netcdf")


def to_bytes(results: xr.Dataset) -> memoryview:
    """The netCDF file, made in memory because HDF5 does not survive a disk that fills under it."""
    _import_libraries()
    try:
        return _encode(results)
    except Exception:
        check_libraries()
        raise


def _read(file: Path) -> xr.Dataset:
    # HDF5 is handed the open file, since it would refuse a file system that has no locks.
    with file.open("rb") as stream:
        try_shared_lock(stream)
        return _decode(stream)


def load_results(path: str | os.PathLike[str]) -> xr.Dataset:
    """The results of a sweep, from its folder or its `results.nc`."""
    file = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(f"There is no {file}. Give the folder of a finished `npg sweep`.")
    _import_libraries()
    try:
        results = retried(lambda: _read(file))
        version = int(results.attrs["format_version"])
        if version <= FORMAT_VERSION:
            config_of(results)
            as_chunk(results)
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
