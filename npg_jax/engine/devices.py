"""The devices that play, on this host or on several."""

import contextlib
import os
import pickle
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

from npg_jax.engine.kernel import EVERYWHERE, ROWS
from npg_jax.errors import InputError
from npg_jax.threads import cores

T = TypeVar("T")
CUDA_MEND = "Install the cuda extra, as in `pip install '.[cuda]'`, and check the driver."


def use_every_core() -> None:
    """Make each core a device, unless the user has chosen a count or JAX has already started."""
    chosen = "host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] < 0 and not chosen:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores())


def has_nvidia_card() -> bool:
    return Path("/proc/driver/nvidia/version").exists() or shutil.which("nvidia-smi") is not None


@dataclass(frozen=True)
class Devices:
    mesh: Mesh

    @classmethod
    def find(cls, kind: str = "auto") -> "Devices":
        """Every device of this kind: `cpu`, `gpu`, or `auto` for the best that JAX has."""
        if kind not in ("auto", "cpu", "gpu"):
            raise InputError(f"Unknown device {kind!r}. Choose from auto, cpu, gpu.")
        use_every_core()
        try:
            found = jax.devices(None if kind == "auto" else kind)
        except RuntimeError as error:
            if kind != "gpu":
                raise InputError(f"JAX cannot start: {error}") from None
            mend = CUDA_MEND if has_nvidia_card() else "This machine shows no NVIDIA card."
            raise InputError(f"JAX finds no GPU. {mend} Or use --device cpu.") from None
        return cls(Mesh(np.array(found), ("rows",)))

    def at_most(self, count: int) -> "Devices":
        """Leave idle the devices that a small job has no rows for. Other hosts always take part."""
        if self.is_spread:
            return self
        return Devices(Mesh(self.mesh.devices[:count], ("rows",)))

    def __len__(self) -> int:
        return self.mesh.size

    def __str__(self) -> str:
        device = self.mesh.devices.flat[0]
        kind = "CPU core" if device.platform == "cpu" else device.device_kind
        hosts = f" on {jax.process_count()} hosts" if self.is_spread else ""
        return f"{len(self)} {kind}{'s' if len(self) > 1 else ''}{hosts}"

    @property
    def kind(self) -> str:
        return "cpu" if self.mesh.devices.flat[0].platform == "cpu" else "gpu"

    @cached_property
    def is_spread(self) -> bool:
        return jax.process_count() > 1

    def deal(self, tree: Any) -> Any:
        """Shard host arrays by their first axis."""
        sharding = NamedSharding(self.mesh, ROWS)
        if not self.is_spread:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), tree
        )

    def gathered(self, tree: Any) -> Any:
        """The same arrays, with all of each one readable from this host."""
        if not self.is_spread:
            return tree
        return jax.jit(_same, out_shardings=NamedSharding(self.mesh, EVERYWHERE))(tree)

    def agree(self, value: T) -> T:
        """The first host's `value`, on every host."""
        return broadcast(value) if self.is_spread else value


def _same(tree: T) -> T:
    return tree


def broadcast(value: T) -> T:
    """The first host's `value`, sent as bytes so that no float64 is narrowed on the way."""
    sent = np.frombuffer(pickle.dumps(value), np.uint8)
    length = int(multihost_utils.broadcast_one_to_all(np.int32(sent.size)))
    if jax.process_index() > 0:
        sent = np.zeros(length, np.uint8)
    return pickle.loads(np.asarray(multihost_utils.broadcast_one_to_all(sent), np.uint8).tobytes())
