"""The devices of this host: finding them, and dividing arrays among them.

Each CPU core is made a device of its own, so that cores and GPUs are used in the same way.

JAX starts all of its back ends at once, and cannot add one later. So work on the CPU must either
start the cards too, or deny them to the rest of the process. A command owns its process, and denies
them with `keep_to_cpu`. In a user's program they are started, but without the three quarters of
their memory that JAX would reserve. `Devices.find` sees to that, so call it before JAX is used.
"""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from npg_jax.engine.machine import (
    card_advice,
    check_kind,
    compiler_flags,
    cores,
    has_nvidia_card,
    refuse_fork,
)
from npg_jax.errors import Caution, InputError
from npg_jax.numerics.arrays import PyTree
from npg_jax.numerics.jax_internals import BACKEND_LOGGER

ROWS = PartitionSpec("rows")
"""An array that is divided among the devices by its first axis."""
RECORDED_ROWS = PartitionSpec(None, None, "rows")
"""An array of records, which is divided among the devices by its third axis."""
EVERYWHERE = PartitionSpec()
"""An array of which every device has a copy."""

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_faults: list[str] = []
"""JAX's own words for each back end that failed to start. JAX gives them only once."""


def use_every_core() -> None:
    """Make each core a device, unless the user has chosen a count or JAX has already started."""
    chosen = "host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] < 0 and not chosen:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores())


def keep_to_cpu() -> None:
    """Let JAX start no card in this process. Call it only where no user's program will go on."""
    jax.config.update("jax_platforms", "cpu")


def quoted_faults() -> str:
    """Quote what JAX said of each back end that failed to start, with a space after each."""
    return "".join(f'JAX said: "{fault}" ' for fault in _faults)


def why_no_card() -> str:
    """Say why JAX has no card, in its own words if it gave any, and what to change."""
    advice = card_advice() if has_nvidia_card() else "This machine shows no NVIDIA card."
    return quoted_faults() + advice


@contextlib.contextmanager
def _reserving_no_memory() -> Iterator[None]:
    """Make a card that starts in this context take memory as needed, unless the user has chosen."""
    if _PREALLOCATE in os.environ:
        yield
        return
    os.environ[_PREALLOCATE] = "false"
    try:
        yield
    finally:
        os.environ.pop(_PREALLOCATE, None)


def _note_fault(fault: object) -> None:
    _faults.append(" ".join(str(fault).split()))


def _note_logged_fault(record: logging.LogRecord) -> bool:
    """Keep the error of a plugin that could not be loaded, which JAX logs and does not raise."""
    if record.exc_info:
        _note_fault(record.exc_info[1])
    return True


BACKEND_LOGGER.addFilter(_note_logged_fault)


@cache
def _start(kind: str) -> list[jax.Device]:
    with compiler_flags(), _reserving_no_memory():
        try:
            jax.local_devices()
        except RuntimeError as error:
            _note_fault(error)
            if kind != "cpu":
                raise
            keep_to_cpu()  # The card is lost already, and the CPU does not need it.
            warnings.warn(f"JAX can use only the CPU. {why_no_card()}", Caution, stacklevel=1)
        found = jax.local_devices(backend=None if kind == "auto" else kind)
        with jax.default_device(found[0]):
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
            if kind == "cpu":
                raise InputError(f"JAX cannot start: {error}") from None
            problem = "JAX finds no GPU." if kind == "gpu" else "JAX cannot start."
            raise InputError(
                f"{problem} {why_no_card()} To go on without a card, use --device cpu."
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

    def as_default(self) -> contextlib.AbstractContextManager[object]:
        """Return a context in which JAX works on the first device, unless it is told otherwise."""
        return jax.default_device(self.mesh.devices.flat[0])

    def distribute(self, tree: PyTree) -> PyTree:
        """Copy arrays from the host to the devices, divided by their first axis."""
        return jax.device_put(tree, NamedSharding(self.mesh, ROWS))

    def fetch(self, tree: PyTree) -> PyTree:
        """Copy arrays to the host. Nothing leaves a GPU in any other way."""
        return jax.device_get(tree)
