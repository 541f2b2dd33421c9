"""A sweep from its checked config to its folder."""

import shlex
import sys
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from npg_jax import machine
from npg_jax.cli import console
from npg_jax.cli.progress import Meter
from npg_jax.config.study import Study
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError
from npg_jax.report import filenames, tables
from npg_jax.report.publish import published
from npg_jax.report.wording import count
from npg_jax.run import hosts
from npg_jax.run.assembly import Assembly
from npg_jax.run.jobs import jobs
from npg_jax.run.layout import Capacity
from npg_jax.run.ledger import Ledger
from npg_jax.run.links import Link
from npg_jax.run.output import Store, open_store
from npg_jax.run.resources import check_memory, requirements
from npg_jax.run.schedule import recorded_rounds
from npg_jax.run.worker import Worker
from npg_jax.store.results import failed, warnings_of
from npg_jax.text import size


class Target(NamedTuple):
    path: Path
    is_explicit: bool
    overwrite: bool
    with_figures: bool


def show_requirements(study: Study, devices: Devices) -> None:
    config, needed = study.config, requirements(study, Capacity(len(devices), devices.kind))
    product = ", ".join(f"{dim}: {len(values):,}" for dim, values in study.coordinates.items())
    repeats = f", of which {needed.cells:,} differ" if needed.cells < len(study.cells) else ""
    recorded = len(recorded_rounds(config.horizon))
    print(
        f"cells    {len(study.cells):,} ({product}){repeats}",
        f"rounds   {needed.trial_rounds:,} in all: each cell plays {count(config.trials, 'trial')} "
        f"of {count(config.horizon, 'round')}, and records {recorded}",
        f"kernels  {needed.kernels} to compile, for {devices}",
        f"memory   about {size(needed.memory)}, of the {size(machine.memory())} that it may use",
        f"disk     about {size(needed.disk)} at the peak, and {size(needed.stored)} at the end, "
        "without figures",
        sep="\n",
    )


def lead(study: Study, devices: Devices, links: list[Link], target: Target) -> None:
    """Run the sweep and write its folder, alone or as the first of several hosts."""
    hosts.greet(links, study, devices)
    capacity = Capacity(len(devices), devices.kind, hosts=len(links) + 1)
    check_memory(study, capacity)
    files = filenames.files(study.resolved, target.with_figures)
    publish, may_move = partial(published, with_figures=target.with_figures), not target.is_explicit
    with open_store(
        study, target.path, files, publish, target.overwrite, may_move, console.warn
    ) as store:
        results = _results(study, devices, links, capacity, store)
        for table in tables.for_terminal(results):
            console.print_table(*table)
        for name, content in publish(results).items():
            store.folder.write(name, content)
    console.note(f"Wrote {store.folder.path / (filenames.PAGE if target.with_figures else '')}")
    for warning in warnings_of(results):
        if warning not in study.warnings:
            console.warn(warning)
    if count_failed := int(failed(results).sum()):
        raise InputError(f"{count(count_failed, 'cell')} failed. Any others are stored.")


def _results(
    study: Study, devices: Devices, links: list[Link], capacity: Capacity, store: Store
) -> xr.Dataset:
    config, finished, assembly = study.config, store.finished(), Assembly(study)
    store.fill(assembly)
    missing, started = assembly.missing, time.monotonic()
    where = f"{devices} and {count(len(links), 'more host')}" if links else str(devices)
    if known := len(set(study.keys)) - len(missing):
        console.note(f"Reusing {count(known, 'finished cell')} from {store.folder.path}.")
    if missing:
        extent = f"{count(config.trials, 'trial')} and {count(config.horizon, 'round')}"
        console.note(f"Playing {count(len(missing), 'cell')} of {extent} on {where}.")
    waiting = list(jobs(study, missing, capacity))
    ledger = Ledger(study, waiting, assembly, store.checkpoints)
    with Meter(waiting, config.horizon, where) as meter:
        worker = Worker(study, devices, store.checkpoints, meter)
        hosts.lead(links, ledger, worker, missing, capacity)
    if missing:
        console.note(f"Played in {time.monotonic() - started:.1f} s.")
    if finished is not None:
        store.checkpoints.clear()
        return finished
    results = assembly.dataset(device=where, command=_command())
    store.save(results)
    return results


def _command() -> str:
    """The command as `npg` spells it, whichever script was run."""
    words = sys.argv[2:] if sys.argv[1:2] == ["sweep"] else sys.argv[1:]
    return shlex.join(["npg", "sweep", *words]).encode(errors="replace").decode()
