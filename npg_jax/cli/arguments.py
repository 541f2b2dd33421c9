"""The arguments that several commands take, and the step from those to a planned study."""

from typing import TYPE_CHECKING, Annotated

import typer

from npg_jax.store.without_dask import import_xarray

if TYPE_CHECKING:
    from npg_jax.config.game_study import GameStudy
    from npg_jax.engine.devices import Devices

Config = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A YAML file, or a bundled preset such as `paper`.")
]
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
Cost = Annotated[float, typer.Option(help="What a unit costs the supplier to make.")]
Salvage = Annotated[float, typer.Option(help="What the retailer gets for a unit left over.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, at full precision.")]


def prepare(
    config: str, assignments: list[str] | None, device: str, no_cache: bool
) -> tuple["GameStudy", "Devices"]:
    """Load the config, start JAX on the chosen devices, and plan the study.

    Most faults of a config show in the first step, before NumPy or JAX is imported.
    """
    from npg_jax.config.schema import load

    loaded = load(config, assignments or ())
    import_xarray()

    from npg_jax.cli.runner import start_jax
    from npg_jax.config.planning import plan

    devices = start_jax(device, use_cache=not no_cache)
    return plan(loaded), devices
