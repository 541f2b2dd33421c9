"""A sweep from its config to its results, with or without a folder."""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import xarray as xr

from npg_jax.api.progress import ProgressMeter
from npg_jax.config.documents import Source
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.config.study import Study
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError
from npg_jax.report import figure_process, filenames
from npg_jax.report.publish import published
from npg_jax.report.wording import count
from npg_jax.run import hosts
from npg_jax.run.checkpoints import Checkpoints
from npg_jax.run.dataset import DatasetBuilder
from npg_jax.run.hosts import Link
from npg_jax.run.jobs import Capacity, jobs
from npg_jax.run.output import open_store
from npg_jax.run.resources import Requirements, can_spare_a_process, check_memory, requirements
from npg_jax.run.worker import JobQueue, Worker
from npg_jax.store.results import check_libraries, failed


def simulate(
    config: Source | None = None,
    *,
    device: str = "auto",
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
    plots: bool = True,
    **keys: Any,
) -> xr.Dataset:
    """Run a sweep and return its results.

    Args:
        config: A path, a preset's name or a mapping.
        device: `auto`, `cpu` or `gpu`.
        out: A folder to store in and resume from, as `npg sweep --out` does. Without it no file
            is written.
        progress: Whether to show a bar. By default one shows in a terminal and in Jupyter.
        overwrite: Whether stored results that this config changes may be replaced.
        plots: Whether the folder gets the figures and the report.
        **keys: Keys of the config. They can be all of it.
    """
    loaded = load({} if config is None else config, keys=keys)
    devices = Devices.find(device)  # Before a user's file can start JAX with one core.
    with jax.default_device(devices.mesh.devices.flat[0]):
        study = plan(loaded)
        for warning in study.warnings:
            warnings.warn(warning, stacklevel=2)
        sweep = Sweep(study, devices, progress)
        if out is None:
            results = sweep.in_memory()
        else:
            results, _ = sweep.stored(Target(Path(out), True, overwrite, plots), warnings.warn)
    if failed(results).all():
        raise InputError(str(results["failure"].values.flat[0]))
    for warning in sweep.findings(results):
        warnings.warn(warning, stacklevel=2)
    return results


def dry_run(config: Source | None = None, *, device: str = "auto", **keys: Any) -> Requirements:
    """What `simulate` would need for these arguments, as `npg sweep --dry-run` prints it.

    Returns the fields `cells`, `kernels` and `trial_rounds`, and in bytes `memory`, `disk` at the
    peak, and `stored` at the end.
    """
    loaded, devices = load({} if config is None else config, keys=keys), Devices.find(device)
    study = plan(loaded)
    for warning in study.warnings:
        warnings.warn(warning, stacklevel=2)
    return requirements(study, Capacity(len(devices), devices.kind))


class Target(NamedTuple):
    path: Path
    is_explicit: bool
    overwrite: bool
    with_figures: bool


@dataclass(frozen=True)
class Sweep:
    study: Study
    devices: Devices
    shows_progress: bool | None = False
    note: Callable[[str], None] = lambda message: None
    links: Sequence[Link] = ()
    """To any other hosts."""

    def __post_init__(self) -> None:
        hosts.check_other_hosts(self.links, self.study, self.devices)
        check_memory(self.study, self._capacity)

    @property
    def _capacity(self) -> Capacity:
        return Capacity(len(self.devices), self.devices.kind, hosts=len(self.links) + 1)

    @property
    def _place(self) -> str:
        others = f" and {count(len(self.links), 'more host')}" if self.links else ""
        return f"{self.devices}{others}"

    def in_memory(self) -> xr.Dataset:
        assembly = DatasetBuilder(self.study)
        self._play(assembly, Checkpoints())
        return assembly.dataset(device=self._place)

    def stored(
        self, target: Target, warn: Callable[[str], None], **provenance: str
    ) -> tuple[xr.Dataset, Path]:
        """The results, and the folder that they went to."""
        study, publish = self.study, partial(published, with_figures=target.with_figures)
        check_libraries()  # Before hours of play, whose results could not be saved.
        assembly, files = (
            DatasetBuilder(study),
            filenames.files(study.resolved, target.with_figures),
        )
        with (
            open_store(
                study,
                self.devices,
                target.path,
                files,
                publish,
                target.overwrite,
                not target.is_explicit,
                warn,
            ) as store,
            figure_process.start()
            if self._wants_figure_process(target)
            else nullcontext() as second_process,
        ):
            results = store.finished()
            store.fill(assembly)
            if known := len(set(study.keys)) - len(assembly.missing):
                self.note(f"Reusing {count(known, 'finished cell')} from {store.folder.path}.")
            self._play(assembly, store.checkpoints)
            if results is None:
                store.save(results := assembly.dataset(device=self._place, **provenance))
            store.checkpoints.clear()
            for name, content in publish(results, second_process=second_process).items():
                store.folder.write(name, content)
        return results, store.folder.path

    def _wants_figure_process(self, target: Target) -> bool:
        """Once Matplotlib is loaded here, a new process would cost more time than it saves."""
        is_fresh = "matplotlib" not in sys.modules
        return target.with_figures and is_fresh and can_spare_a_process(self.study)

    def findings(self, results: xr.Dataset) -> list[str]:
        """The warnings that could not be given beforehand."""
        return [w for w in json.loads(results.attrs["warnings"]) if w not in self.study.warnings]

    def _play(self, assembly: DatasetBuilder, checkpoints: Checkpoints) -> None:
        study, missing, started = self.study, assembly.missing, time.monotonic()
        config, waiting = study.config, list(jobs(study, missing, self._capacity))
        if missing:
            extent = f"{count(config.trials, 'trial')} and {count(config.horizon, 'round')}"
            self.note(f"Playing {count(len(missing), 'cell')} of {extent} on {self._place}.")
        ledger = JobQueue(study, waiting, assembly, checkpoints)
        with ProgressMeter(
            waiting, config.horizon, self._place, self.shows_progress, self.note
        ) as meter:
            worker = Worker(study, self.devices, checkpoints, meter)
            hosts.coordinate(self.links, ledger, worker, missing, self._capacity)
        if missing:
            self.note(f"Played in {time.monotonic() - started:.1f} s.")
