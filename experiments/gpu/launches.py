"""What a sweep asks of an A100: its launches, its transfers and its time to compile."""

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
from npg_jax.engine.devices import Devices
from npg_jax.engine.kernel import STRIDE
from npg_jax.run import jobs
from npg_jax.run.jobs import SEGMENT_LIMITS, segments
from npg_jax.run.queue import LocalRunner
from npg_jax.store.results import recorded_rounds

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
    study = plan(load(config))
    return Sweep(study, devices, LocalRunner(study, devices)).in_memory(), devices.fetches


def measure(policy: str, market: dict[str, Any]) -> dict[str, float]:
    """Compile a policy's programs for the card, as for a large sweep and as for the paper's job.

    Args:
        policy: The name of a built-in policy.
        market: Scenario keys that change the market of Fig. 8a.

    Returns:
        The figures of the report. Those that start with `paper_` are for a job of the paper's size,
        which is four cells. The others are for one cell of a large sweep.
    """
    keys = {"trials": TRIALS, "horizon": HORIZON, "scenarios": [SCENARIO | market]}
    keys |= {"policies": [policy]}
    with mock.patch.multiple(jobs, WORTH_FULL_EFFORT={"gpu": 0}, WORTH_OWN_SHAPE=0):
        large = a100.SweepCompiler(lists_launches=True).follow(keys)
    four_cells = [SCENARIO | market | {"name": str(n), "kappa": n} for n in (1, 2, 3, 4)]
    paper = a100.SweepCompiler(lists_launches=True).follow(keys | {"scenarios": four_cells})

    played, reduced = _launches(large)
    fetches = large.devices.fetches
    return {
        "launches_per_round": round(played.launches, 3),
        "syncs_per_round": round(played.syncs + (reduced.syncs + len(fetches)) / HORIZON, 4),
        "host_bytes_per_cell": sum(fetches),
        "statistics_launches_per_cell": round(reduced.launches),
        "compile_seconds": round(large.seconds, 2),
        "paper_compile_seconds": round(paper.seconds, 2),
        "paper_launches_per_round": round(_launches(paper)[0].launches, 3),
    }


def _launches(compiler: a100.SweepCompiler) -> tuple[a100.LaunchCounts, a100.LaunchCounts]:
    """Count the launches of playing a block, per round, and those of all its statistics."""
    programs = {name: program for name, _, program in compiler.compilations}
    played, reduced = a100.LaunchCounts(), a100.LaunchCounts()
    for segment in segments(recorded_rounds(HORIZON), SEGMENT_LIMITS["gpu"]):
        strides = (segment.end - segment.played) / STRIDE
        played = played.plus(programs["advance"].work(turns=strides))
        reduced = reduced.plus(programs["summarise"].work())
    return a100.LaunchCounts(played.launches / segment.end, played.syncs / HORIZON), reduced
