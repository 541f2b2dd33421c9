"""`python -m experiments.gpu`: what a sweep would ask of an A100, found without one."""

import json
from dataclasses import dataclass, field
from typing import Annotated, Any
from unittest import mock

import jax
import typer
import xarray as xr

from experiments import a100
from experiments.timing import SCENARIO, WIDER
from npg_jax import cli
from npg_jax.agents.policies import POLICIES
from npg_jax.api.sweeps import Sweep
from npg_jax.cli import arguments, console
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.engine import statistics
from npg_jax.engine.devices import Devices
from npg_jax.engine.game import GameStructure
from npg_jax.engine.kernel import STRIDE, kernel
from npg_jax.errors import InputError, size, suggest
from npg_jax.run import batch
from npg_jax.run.jobs import PACES, recorded_rounds, segments

TRIALS, HORIZON = 20_000, 1000


@dataclass(frozen=True)
class Watched(Devices):
    """Notes the size of all that is fetched from it."""

    fetches: list[int] = field(default_factory=list, compare=False)

    def fetch(self, tree: Any) -> Any:
        fetched = super().fetch(tree)
        self.fetches.append(sum(leaf.nbytes for leaf in jax.tree.leaves(fetched)))
        return fetched


def as_on_a_gpu(config: dict[str, Any], cores: int = 1) -> tuple[xr.Dataset, list[int]]:
    """A sweep by the GPU's code, on CPU cores. Also the bytes of each fetch."""
    devices = Watched(Devices.find("cpu").at_most(cores).mesh, "gpu")
    return Sweep(plan(load(config)), devices).in_memory(), devices.fetches


def measure(policy: str, market: dict[str, Any]) -> dict[str, float]:
    """Play a cell here, then compile for the card the very calls that it made."""
    card, calls = a100.mesh(), {}

    def noting(name: str, function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            calls[name] = arguments
            return function(*arguments)

        return call

    def noting_kernel(devices: Devices, structure: GameStructure) -> Any:
        engine = kernel(devices, structure)
        return engine._replace(advance=noting("advance", engine.advance))

    config = {"trials": TRIALS, "horizon": HORIZON, "scenarios": [SCENARIO | market]}
    with (
        mock.patch.object(batch, "kernel", noting_kernel),
        mock.patch.object(statistics, "summarise", noting("summarise", statistics.summarise)),
    ):
        _, fetches = as_on_a_gpu(config | {"policies": [policy]})
    engine = kernel(Devices(card, "gpu"), calls["advance"][0].structure)
    playing = a100.Program.compile(engine.advance, card, calls["advance"])
    *arrays, _, shape = calls["summarise"]
    reducing = a100.Program.compile(statistics.summarise, card, arrays, mesh=card, shape=shape)

    played, reduced = a100.Work(), a100.Work()
    for segment in segments(recorded_rounds(HORIZON), PACES["gpu"]):
        played = played.plus(playing.work(turns=(segment.end - segment.played) / STRIDE))
        reduced = reduced.plus(reducing.work())
    return {
        "launches_per_round": round(played.launches / segment.end, 3),
        "syncs_per_round": round((played.syncs + reduced.syncs + len(fetches)) / HORIZON, 4),
        "host_bytes_per_cell": sum(fetches),
        "statistics_launches_per_cell": round(reduced.launches),
    }


def gpu(
    policies: Annotated[
        list[str] | None, typer.Option("--policy", help="Repeatable.  [default: all]")
    ] = None,
    markets: Annotated[
        list[str] | None, typer.Option("--market", help=f"LNPG in one of {', '.join(WIDER)}.")
    ] = None,
    as_json: arguments.Json = False,
) -> None:
    """Compile the sweep's programs for an A100. Nothing runs on a card, and none is needed."""
    jax.config.update("jax_platforms", "cpu")
    found = {}
    for policy in policies or ([] if markets else POLICIES):
        console.note(f"Compiling {policy}.")
        found[policy] = measure(policy, {})
    for name in markets or ([] if policies else WIDER):
        if name not in WIDER:
            raise InputError(f"There is no market {name!r}. {suggest(name, WIDER)}")
        console.note(f"Compiling lnpg with {name}.")
        found[f"lnpg+{name}"] = measure("lnpg", WIDER[name])
    if as_json:
        print(json.dumps(found, indent=2))
        return
    rows = [
        [name, f"{launches:.2f}", f"1/{1 / syncs:.0f}", size(fetched), f"{reducing:,}"]
        for name, measured in found.items()
        for launches, syncs, fetched, reducing in [measured.values()]
    ]
    header = ["", "launches a round", "read-backs a round", "to the host", "launches of statistics"]
    title = f"A cell of {TRIALS:,} trials and {HORIZON:,} rounds, compiled for an A100"
    console.print_table(title, "Nothing ran on a card.", header, rows, labels=1)


if __name__ == "__main__":
    cli.run(gpu)
