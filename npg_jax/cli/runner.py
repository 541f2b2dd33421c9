"""The steps of the commands that play: starting JAX, and running a sweep.

The commands import this module only once their config has loaded, because it imports JAX.
"""

import shlex
import sys
from pathlib import Path

import jax
import xarray as xr

from npg_jax.api.sweeps import Sweep, new_warnings
from npg_jax.cli import console
from npg_jax.config.study import Study
from npg_jax.engine import machine
from npg_jax.engine.devices import Devices, keep_to_cpu, why_no_card
from npg_jax.engine.machine import UNUSABLE_CARD, has_nvidia_card
from npg_jax.errors import InputError, size
from npg_jax.numerics.jax_internals import BACKEND_LOGGER
from npg_jax.report import filenames, tables
from npg_jax.report.figure_process import FigureProcess
from npg_jax.report.ranking import cautions
from npg_jax.report.wording import count
from npg_jax.run.jobs import Hardware
from npg_jax.run.output import Destination, rounds_left
from npg_jax.run.queue import Runner
from npg_jax.run.resources import requirements
from npg_jax.store.metrics import regrets_of
from npg_jax.store.results import failed

# Starting JAX. These settings hold for the whole process, so the library leaves them to its user.


def start_jax(kind: str, use_cache: bool) -> Devices:
    """Set JAX up, and find the devices of this kind. Call it before a user's file can start JAX."""
    kind = kind.casefold()
    if kind == "cpu":
        keep_to_cpu()
    # JAX logs its own hint about an unusable card, which the note below replaces.
    BACKEND_LOGGER.addFilter(lambda record: "NVIDIA GPU" not in str(record.msg))
    jax.config.update("jax_enable_compilation_cache", False)  # `engine/cache.py` takes its place.
    devices = Devices.find(kind, use_cache)
    if kind == "auto" and devices.kind == "cpu" and has_nvidia_card():
        console.note(f"{UNUSABLE_CARD} {why_no_card()}")
    return devices


# Running a sweep.


def show_requirements(study: Study, devices: Devices, out: Destination) -> None:
    """Print what the sweep would need, for `--dry-run`."""
    config = study.config
    needed = requirements(study, Hardware(len(devices), devices.kind), out.with_figures)
    product = ", ".join(f"{dim}: {len(values):,}" for dim, values in study.coordinates.items())
    repeats = f", of which {needed.cells:,} differ" if needed.cells < len(study.cells) else ""
    recorded = len(study.rounds)
    up_to = "up to " if config.tolerance else ""
    print(
        f"cells    {len(study.cells):,} ({product}){repeats}",
        f"rounds   {up_to}{needed.trial_rounds:,} in all: each cell plays {up_to}"
        f"{count(config.trials, 'trial')} of {count(config.horizon, 'round')}, "
        f"and records {recorded}",
        f"kernels  {needed.kernels} to compile, for {devices}",
        f"memory   about {size(needed.memory)}, of the {size(machine.memory())} that it may use",
        f"disk     about {size(needed.disk)} at the peak, and {size(needed.stored)} at the end, "
        "without figures",
        sep="\n",
    )
    if found := rounds_left(study, devices, out, console.warn):
        folder, left = found
        held = (needed.trial_rounds - left) // config.horizon
        print(
            f"stored   {folder} saves playing {count(held, 'trial')} in all, which leaves "
            f"{up_to if left else ''}{count(left, 'round')}"
        )


def run_sweep(
    study: Study, devices: Devices, runner: Runner, out: Destination, process: FigureProcess | None
) -> None:
    """Run the sweep, then print its ranking and its warnings."""
    results, folder = store_sweep(study, devices, runner, out, process)
    show_results(results, out._replace(path=folder), new_warnings(study, results))


def store_sweep(
    study: Study, devices: Devices, runner: Runner, out: Destination, process: FigureProcess | None
) -> tuple[xr.Dataset, Path]:
    """Run the sweep with notes of its progress. Return its results and the folder that has them."""
    sweep = Sweep(study, devices, runner, shows_progress=True, note=console.note)
    return sweep.stored(out, console.warn, process, command=_command())


def show_results(
    results: xr.Dataset, out: Destination, warnings: list[str], metric: str | None = None
) -> None:
    """Print the ranking of stored results, by a metric if one is given, and then the warnings."""
    for table in (
        [tables.ranking(results, first=metric)] if metric else tables.for_terminal(results)
    ):
        console.print_table(table.title, table.note, table.header, table.rows, table.labels)
    console.note(f"Wrote {out.path / (filenames.PAGE if out.with_figures else '')}")
    ranked_by = [metric] if metric else regrets_of(results)[:1]
    for warning in [*warnings, *(x for name in ranked_by for x in cautions(results, name))]:
        console.warn(warning)
    if failures := int(failed(results).sum()):
        raise InputError(f"{count(failures, 'cell')} failed. Any others are stored.")


def _command() -> str:
    """The command as `npg` spells it, whichever script was run."""
    words = sys.argv[1:] if sys.argv[1:2] in (["sweep"], ["tune"]) else ["sweep", *sys.argv[1:]]
    return shlex.join(["npg", *words]).encode(errors="replace").decode()
