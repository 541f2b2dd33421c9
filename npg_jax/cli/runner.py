"""What `npg sweep` prints.

The flags for several hosts, and joining them.
"""

import contextlib
import re
import shlex
import sys
from collections.abc import Iterator

from npg_jax.api.sweeps import Sweep, Target
from npg_jax.cli import console
from npg_jax.config.study import Study
from npg_jax.engine import machine
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError, size
from npg_jax.report import filenames, tables
from npg_jax.report.wording import count
from npg_jax.run import hosts as links
from npg_jax.run.hosts import Cluster, Link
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


def cluster(
    coordinator: str | None, size: int | None, index: int | None, bind: str | None, patience: float
) -> Cluster | None:
    """The cluster that the flags describe. Nothing is detected from the environment."""
    if (coordinator, size, index, bind) == (None, None, None, None):
        return None
    if coordinator is None or size is None or index is None:
        raise InputError("Give all of --coordinator, --num-processes and --process-id, or none.")
    address = re.fullmatch(r"\[?(\S+?)\]?:(\d{1,5})", coordinator)
    if not address or not 0 < int(address[2]) < 2**16:
        raise InputError(f"--coordinator must be HOST:PORT, as in node1:8476, not {coordinator!r}.")
    if not 0 <= index < size:
        raise InputError(f"--process-id must be at least 0 and below --num-processes, not {index}.")
    bind = bind and bind.removesuffix(f":{address[2]}").strip("[]")
    return Cluster(address[1], int(address[2]), size, index, bind, patience)


@contextlib.contextmanager
def joined(hosts: Cluster | None) -> Iterator[list[Link]]:
    """The first host has a link to each of the others, and they have one to it."""
    made = _join(hosts) if hosts else []
    failure = None
    try:
        yield made
    except InputError as error:
        failure = error
        raise
    finally:
        for link in made:
            link.close(failure)


def _join(hosts: Cluster) -> list[Link]:
    console.note(
        f"Process {hosts.process_id} of {hosts.size} is joining at {hosts.host}:{hosts.port}."
    )
    if hosts.process_id > 0:
        return [links.connect(hosts)]
    with links.listen(hosts) as server:
        if links.is_unreachable(hosts, server):
            console.warn(
                f"{hosts.host} means {server.getsockname()[0]} here, which no other host can "
                "reach. Give this host's address on the cluster's network with --bind-address."
            )
        return links.accept(hosts, server)
