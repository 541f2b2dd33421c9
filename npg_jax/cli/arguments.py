"""The arguments that several commands take, and the step from those to a planned study."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from npg_jax.store.without_dask import import_xarray

if TYPE_CHECKING:
    from npg_jax.config.game_study import GameStudy
    from npg_jax.config.schema import LoadedConfig
    from npg_jax.engine.devices import Devices

Config = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A YAML file, or a bundled preset such as `paper`.")
]
SweepDir = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a finished sweep.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key of the config, as in trials=1000 or scenarios.fig5.sigma=2. Repeatable.",
    ),
]
Device = Annotated[
    str,
    typer.Option(metavar="auto|cpu|gpu", help="Where to run. `auto` takes a GPU if JAX has one."),
]
NoCache = Annotated[
    bool, typer.Option("--no-cache", help="Neither read nor write the cache of compiled code.")
]
NoPlots = Annotated[bool, typer.Option("--no-plots", help="Skip the figures and report.html.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace stored results that this config changes.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="Play on a Dask cluster. Give its scheduler's address, such as tls://node1:8786, "
        "or its scheduler file.",
    ),
]
Cost = Annotated[float, typer.Option(help="What a unit costs the supplier to make.")]
Salvage = Annotated[float, typer.Option(help="What the retailer gets for a unit left over.")]
Carryover = Annotated[
    float | None,
    typer.Option(help="The share of the leftovers that can be sold in the next round."),
]
Holding = Annotated[
    float | None, typer.Option(help="What the retailer pays for each unit left over.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, at full precision.")]


def start(
    config: str, assignments: list[str] | None, device: str, no_cache: bool
) -> tuple["LoadedConfig", "Devices"]:
    """Load the config, and start JAX on the chosen devices.

    Most faults of a config show in the first step, before NumPy or JAX is imported.
    """
    from npg_jax.config.schema import load

    loaded = load(config, assignments or ())
    import_xarray()

    from npg_jax.cli.runner import start_jax

    return loaded, start_jax(device, use_cache=not no_cache)


def prepare(
    config: str, assignments: list[str] | None, device: str, no_cache: bool
) -> tuple["GameStudy", "Devices"]:
    """Do what `start` does, and plan the study."""
    loaded, devices = start(config, assignments, device, no_cache)

    from npg_jax.config.planning import plan

    return plan(loaded), devices
