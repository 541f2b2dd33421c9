"""What `npg sweep` prints."""

import shlex
import sys

from npg_jax.api.sweeps import Sweep, Target
from npg_jax.cli import console
from npg_jax.config.study import Study
from npg_jax.engine import machine
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError, size
from npg_jax.report import filenames, tables
from npg_jax.report.wording import count
from npg_jax.run.hosts import Link
from npg_jax.run.jobs import Capacity, recorded_rounds
from npg_jax.run.resources import requirements
from npg_jax.store.results import failed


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
    sweep = Sweep(study, devices, shows_progress=True, note=console.note, links=links)
    results, folder = sweep.stored(target, console.warn, command=_command())
    for table in tables.for_terminal(results):
        console.print_table(*table)
    console.note(f"Wrote {folder / (filenames.PAGE if target.with_figures else '')}")
    for warning in sweep.findings(results):
        console.warn(warning)
    if failures := int(failed(results).sum()):
        raise InputError(f"{count(failures, 'cell')} failed. Any others are stored.")


def _command() -> str:
    """The command as `npg` spells it, whichever script was run."""
    words = sys.argv[2:] if sys.argv[1:2] == ["sweep"] else sys.argv[1:]
    return shlex.join(["npg", "sweep", *words]).encode(errors="replace").decode()
