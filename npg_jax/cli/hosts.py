"""Running as one of several hosts, through `jax.distributed`."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import jax

from npg_jax.cli import console
from npg_jax.errors import InputError, RunError

_JOIN_SECONDS = 300
_HEARTBEAT_SECONDS = 30


class Cluster(NamedTuple):
    coordinator: str
    size: int
    process_id: int


def cluster(coordinator: str | None, size: int | None, index: int | None) -> Cluster | None:
    """The cluster that the flags describe. Nothing is detected from the environment."""
    if (coordinator, size, index) == (None, None, None):
        return None
    if coordinator is None or size is None or index is None:
        raise InputError("Give all of --coordinator, --num-processes and --process-id, or none.")
    address = re.fullmatch(r"\S+:(\d{1,5})", coordinator)
    if not address or not 0 < int(address[1]) < 2**16:
        raise InputError(f"--coordinator must be HOST:PORT, as in node1:8476, not {coordinator!r}.")
    if not 0 <= index < size:
        raise InputError(f"--process-id must be at least 0 and below --num-processes, not {index}.")
    return Cluster(coordinator, size, index)


@contextlib.contextmanager
def joined(hosts: Cluster | None) -> Iterator[None]:
    if hosts is None:
        yield
        return
    console.note(f"Process {hosts.process_id} of {hosts.size} is joining at {hosts.coordinator}.")
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    # Without this, the loss of a process aborts the others before they can say why.
    jax.config.update("jax_enable_recoverability", True)
    # Under JAX 0.12, processes wait for ever unless their programs are the same byte for byte.
    # Source locations would differ between them, and so may what each finds in its cache.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        jax.distributed.initialize(
            hosts.coordinator,
            hosts.size,
            hosts.process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=hosts.coordinator,
            initialization_timeout=_JOIN_SECONDS,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )
    except RuntimeError as error:
        _leave(f"Error: cannot join at {hosts.coordinator}: {str(error).splitlines()[0]}", 1)
    try:
        yield
    except (InputError, RunError) as error:
        _leave(f"Error: {error}", 2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        _leave("Interrupted. Run the same commands to resume.", 130)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not re.search("(?i)gloo|nccl|connection|unavailable|deadline", str(error)):
            raise
        _leave("Error: another process has stopped. Run the same commands to resume.", 1)


def _leave(message: str, status: int) -> NoReturn:
    """Exit at once. An orderly exit would wait for hosts that will never answer."""
    console.note(message)
    sys.stdout.flush()
    os._exit(status)
