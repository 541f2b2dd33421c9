"""A sweep from its checked config to its folder."""

import contextlib
import shlex
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import xarray as xr

from npg_jax.cli import console
from npg_jax.cli.progress import Meter
from npg_jax.config.study import Study
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError
from npg_jax.report import filenames, tables
from npg_jax.report.publish import publish
from npg_jax.report.wording import count
from npg_jax.run.assembly import Assembly
from npg_jax.run.checkpoints import Checkpoints
from npg_jax.run.jobs import Run, jobs
from npg_jax.run.output import Store, open_store
from npg_jax.run.resources import check_memory, requirements
from npg_jax.run.schedule import recorded_rounds
from npg_jax.text import size


class Target(NamedTuple):
    path: Path
    is_explicit: bool
    overwrite: bool
    with_figures: bool


def show_requirements(study: Study, devices: Devices) -> None:
    config, needed = study.config, requirements(study, len(devices), devices.kind)
    product = ", ".join(f"{dim}: {len(values):,}" for dim, values in study.coordinates.items())
    repeats = f", of which {needed.cells:,} differ" if needed.cells < len(study.cells) else ""
    recorded = len(recorded_rounds(config.horizon))
    print(
        f"cells    {len(study.cells):,} ({product}){repeats}",
        f"rounds   {needed.trial_rounds:,} in all: each cell plays {count(config.trials, 'trial')} "
        f"of {count(config.horizon, 'round')}, and records {recorded}",
        f"kernels  {needed.kernels} to compile, for {devices}",
        f"memory   about {size(needed.memory)}",
        f"disk     about {size(needed.disk)} at the peak, and {size(needed.stored)} at the end, "
        "without figures",
        sep="\n",
    )


def lead(study: Study, devices: Devices, target: Target) -> None:
    """Run the sweep and write its folder, alone or as the first of several hosts."""
    with contextlib.ExitStack() as stack:
        try:
            check_memory(study)
            files, may_move = (
                filenames.files(study.resolved, target.with_figures),
                not target.is_explicit,
            )
            store = stack.enter_context(
                open_store(study, target.path, files, target.overwrite, may_move, console.warn)
            )
        except InputError as error:
            devices.agree(str(error))
            raise
        devices.agree(_identity(study))
        results = _results(study, devices, store)
        console.print_table(*tables.headline(results))
        if results["cell_key"].size <= 48 and (extra := tables.extra_metrics(results, 48)):
            print()
            console.print_table(*extra)
        publish(results, store.folder, target.with_figures)
    console.note(f"Wrote {store.folder.path / (filenames.PAGE if target.with_figures else '')}")


def assist(study: Study, devices: Devices) -> None:
    """Play a share of the trials, as any host but the first."""
    identity = _identity(study)
    first = devices.agree(identity)
    if isinstance(first, str):
        raise InputError(first)
    if first != identity:
        raise InputError("This process has another config than process 0. Give all the same one.")
    Run(study, devices, Checkpoints()).complete(Assembly(study))
    jax.distributed.shutdown()  # Now, while the first host is still there to be told.


def _identity(study: Study) -> tuple[object, ...]:
    return study.keys, study.contents, study.config.block_size


def _results(study: Study, devices: Devices, store: Store) -> xr.Dataset:
    config, finished, assembly = study.config, store.finished(), Assembly(study)
    store.fill(assembly)
    missing, started = assembly.missing, time.monotonic()
    if known := len(set(study.keys)) - len(missing):
        console.note(f"Reusing {count(known, 'finished cell')} from {store.folder.path}.")
    if missing:
        extent = f"{count(config.trials, 'trial')} and {count(config.horizon, 'round')}"
        console.note(f"Playing {count(len(missing), 'cell')} of {extent} on {devices}.")
    waiting = list(jobs(study, missing, len(devices), devices.kind))
    with Meter(waiting, config.trials * config.horizon, str(devices)) as meter:
        Run(study, devices, store.checkpoints, meter).complete(assembly)
    if missing:
        console.note(f"Played in {time.monotonic() - started:.1f} s.")
    if finished is not None:
        store.checkpoints.clear()
        return finished
    results = assembly.dataset(device=meter.device, command=_command())
    store.save(results)
    return results


def _command() -> str:
    """The command as `npg` spells it, whichever script was run."""
    words = sys.argv[2:] if sys.argv[1:2] == ["sweep"] else sys.argv[1:]
    return shlex.join(["npg", "sweep", *words]).encode(errors="replace").decode()
