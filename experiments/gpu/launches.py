"""Playing a cell with the GPU's code on a CPU, and counting what a card would launch for it."""

from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import jax
import xarray as xr

from experiments.common.scenarios import SCENARIO
from experiments.gpu import a100
from npg_jax.api.sweeps import Sweep
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.engine import statistics
from npg_jax.engine.compiling import Effort
from npg_jax.engine.devices import Devices
from npg_jax.engine.game import GameStructure
from npg_jax.engine.kernel import STRIDE, kernel
from npg_jax.run import batch
from npg_jax.run.jobs import SEGMENT_LIMITS, recorded_rounds, segments

TRIALS, HORIZON = 20_000, 1000


@dataclass(frozen=True)
class RecordingDevices(Devices):
    """Devices that record the size of everything that is fetched from them."""

    fetches: list[int] = field(default_factory=list, compare=False)

    def fetch(self, tree: Any) -> Any:
        """Fetch arrays to the host, and record their total size in bytes."""
        fetched = super().fetch(tree)
        self.fetches.append(sum(leaf.nbytes for leaf in jax.tree.leaves(fetched)))
        return fetched


def as_on_a_gpu(config: dict[str, Any], cores: int = 1) -> tuple[xr.Dataset, list[int]]:
    """Run a sweep with the GPU's code on CPU cores. Return its results and each fetch's bytes."""
    devices = RecordingDevices(Devices.find("cpu").at_most(cores).mesh, "gpu")
    return Sweep(plan(load(config)), devices).in_memory(), devices.fetches


def measure(policy: str, market: dict[str, Any]) -> dict[str, float]:
    """Play a cell here, then compile for the card the very calls that it made."""
    card, calls = a100.mesh(), {}

    def noting(name: str, function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            calls[name] = arguments
            return function(*arguments)

        return call

    def noting_kernel(devices: Devices, structure: GameStructure, effort: Effort) -> Any:
        engine = kernel(devices, structure, effort)
        return engine._replace(advance=noting("advance", engine.advance))

    config = {"trials": TRIALS, "horizon": HORIZON, "scenarios": [SCENARIO | market]}
    with (
        mock.patch.object(batch, "kernel", noting_kernel),
        mock.patch.object(statistics, "summarise", noting("summarise", statistics.summarise)),
    ):
        _, fetches = as_on_a_gpu(config | {"policies": [policy]})
    engine = kernel(Devices(card, "gpu"), calls["advance"][0].structure)
    playing = a100.CompiledProgram.compile(engine.advance, card, calls["advance"])
    *arrays, _, shape = calls["summarise"]
    reducing = a100.CompiledProgram.compile(
        statistics.summarise, card, arrays, mesh=card, shape=shape
    )

    played, reduced = a100.LaunchCounts(), a100.LaunchCounts()
    for segment in segments(recorded_rounds(HORIZON), SEGMENT_LIMITS["gpu"]):
        played = played.plus(playing.work(turns=(segment.end - segment.played) / STRIDE))
        reduced = reduced.plus(reducing.work())
    return {
        "launches_per_round": round(played.launches / segment.end, 3),
        "syncs_per_round": round((played.syncs + reduced.syncs + len(fetches)) / HORIZON, 4),
        "host_bytes_per_cell": sum(fetches),
        "statistics_launches_per_cell": round(reduced.launches),
    }
