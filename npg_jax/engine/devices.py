"""The devices that play on this host.

How arrays are spread over a mesh of devices, and how its programs are compiled.
"""

import contextlib
import os
import shutil
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from npg_jax.engine.machine import compiler_flags, cores, refuse_fork
from npg_jax.errors import InputError

ROWS, RECORDED_ROWS = PartitionSpec("rows"), PartitionSpec(None, None, "rows")
EVERYWHERE = PartitionSpec()

CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Lets the carried state be updated in place.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# Each core is a device with its own rows, so splitting those again only adds hand-overs.
# The second pass would remove the barriers of `once` before fusion.
_UNWANTED_PASSES = ("cpu-parallel-task-assigner", "cse_barrier_expander")


def compiler_options(mesh: Mesh, *unwanted_passes: str) -> dict[str, Any] | None:
    if mesh.devices.flat[0].platform != "cpu":
        return None
    passes = ",".join(_UNWANTED_PASSES + unwanted_passes)
    return known_options(CPU_OPTIONS) | {"xla_disable_hlo_passes": passes}


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those that this XLA has. They only tune, and its releases are free to drop them."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


CUDA_MEND = "Install the cuda extra, as in `pip install '.[cuda]'`, and check the driver."


def use_every_core() -> None:
    """Make each core a device, unless the user has chosen a count or JAX has already started."""
    chosen = "host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] < 0 and not chosen:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores())


@cache
def _start(kind: str) -> list[Any]:
    with compiler_flags():
        found = jax.local_devices(backend=None if kind == "auto" else kind)
        jax.jit(lambda: ()).lower().compile()  # XLA reads its flags once, by now.
    return found


def has_nvidia_card() -> bool:
    return Path("/proc/driver/nvidia/version").exists() or shutil.which("nvidia-smi") is not None


@dataclass(frozen=True)
class Devices:
    mesh: Mesh
    kind: str
    """`cpu` or `gpu`: whose way of playing and of taking statistics is used."""

    @classmethod
    def find(cls, kind: str = "auto") -> "Devices":
        """Every device of this kind: `cpu`, `gpu`, or `auto` for the best that JAX has."""
        if kind not in ("auto", "cpu", "gpu"):
            raise InputError(f"Unknown device {kind!r}. Choose from auto, cpu, gpu.")
        refuse_fork()
        use_every_core()
        try:
            found = _start(kind)
        except RuntimeError as error:
            if kind != "gpu":
                raise InputError(f"JAX cannot start: {error}") from None
            mend = CUDA_MEND if has_nvidia_card() else "This machine shows no NVIDIA card."
            raise InputError(f"JAX finds no GPU. {mend} Or use --device cpu.") from None
        return cls(Mesh(np.array(found), ("rows",)), "cpu" if found[0].platform == "cpu" else "gpu")

    def at_most(self, count: int) -> "Devices":
        """Leave idle the devices that a small job has no rows for."""
        return replace(self, mesh=Mesh(self.mesh.devices[:count], ("rows",)))

    def __len__(self) -> int:
        return self.mesh.size

    def __str__(self) -> str:
        device = self.mesh.devices.flat[0]
        kind = "CPU core" if device.platform == "cpu" else device.device_kind
        return f"{len(self)} {kind}{'s' if len(self) > 1 else ''}"

    def deal(self, tree: Any) -> Any:
        """Shard host arrays by their first axis."""
        return jax.device_put(tree, NamedSharding(self.mesh, ROWS))

    def fetch(self, tree: Any) -> Any:
        """The same arrays on the host. Nothing leaves a GPU in any other way."""
        return jax.device_get(tree)
