"""The devices of this host: finding them, and dividing arrays among them.

Each CPU core is made a device of its own, so that cores and GPUs are used in the same way.
"""

import contextlib
import os
from dataclasses import dataclass, field, replace
from functools import cache

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from npg_jax.engine.machine import (
    CUDA_MEND,
    check_kind,
    compiler_flags,
    cores,
    has_nvidia_card,
    refuse_fork,
)
from npg_jax.errors import InputError
from npg_jax.numerics.arrays import PyTree

ROWS = PartitionSpec("rows")
"""An array that is divided among the devices by its first axis."""
RECORDED_ROWS = PartitionSpec(None, None, "rows")
"""An array of records, which is divided among the devices by its third axis."""
EVERYWHERE = PartitionSpec()
"""An array of which every device has a copy."""


def use_every_core() -> None:
    """Make each core a device, unless the user has chosen a count or JAX has already started."""
    chosen = "host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] < 0 and not chosen:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores())


@cache
def _start(kind: str) -> list[jax.Device]:
    with compiler_flags():
        found = jax.local_devices(backend=None if kind == "auto" else kind)
        jax.jit(lambda: ()).lower().compile()  # XLA reads its flags once, by now.
    return found


@dataclass(frozen=True)
class Devices:
    """The devices that play a job."""

    mesh: Mesh
    kind: str
    """Either `cpu` or `gpu`. It chooses the loop over time and the way of taking statistics."""
    uses_cache: bool = field(default=False, compare=False, kw_only=True)
    """Whether programs for these devices are read from the cache on disk, and saved there."""

    @classmethod
    def find(cls, kind: str = "auto", uses_cache: bool = False) -> "Devices":
        """Return every device of a kind: `cpu`, `gpu`, or `auto` for the best that JAX has."""
        check_kind(kind)
        refuse_fork()
        use_every_core()
        try:
            found = _start(kind)
        except RuntimeError as error:
            if kind != "gpu":
                raise InputError(f"JAX cannot start: {error}") from None
            mend = CUDA_MEND if has_nvidia_card() else "This machine shows no NVIDIA card."
            raise InputError(
                f"JAX finds no GPU. {mend} To go on without, use --device cpu."
            ) from None
        kind = "cpu" if found[0].platform == "cpu" else "gpu"
        return cls(Mesh(np.array(found), ("rows",)), kind, uses_cache=uses_cache)

    def at_most(self, count: int) -> "Devices":
        """Return the first `count` devices, for a job that has too few rows for all of them."""
        return replace(self, mesh=Mesh(self.mesh.devices[:count], ("rows",)))

    def __len__(self) -> int:
        return self.mesh.size

    def __str__(self) -> str:
        device = self.mesh.devices.flat[0]
        kind = "CPU core" if device.platform == "cpu" else device.device_kind
        return f"{len(self)} {kind}{'s' if len(self) > 1 else ''}"

    def distribute(self, tree: PyTree) -> PyTree:
        """Copy arrays from the host to the devices, divided by their first axis."""
        return jax.device_put(tree, NamedSharding(self.mesh, ROWS))

    def fetch(self, tree: PyTree) -> PyTree:
        """Copy arrays to the host. Nothing leaves a GPU in any other way."""
        return jax.device_get(tree)
