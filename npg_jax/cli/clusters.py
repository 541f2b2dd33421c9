"""From the flags of `npg sweep` to the runner that plays its jobs: here, on Dask or on other hosts.

The command imports this module only once its config has loaded, because it imports JAX.
"""

import contextlib
import ipaddress
import json
import logging
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from npg_jax.api.sweeps import require_dask
from npg_jax.cli import console
from npg_jax.config.study import Study
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError
from npg_jax.run import hosts
from npg_jax.run.queue import LocalRunner, Runner

if TYPE_CHECKING:
    from distributed import Client

_SCHEDULER_FORMS = "Give an address such as tcp://node1:8786, or the file of `--scheduler-file`."


@contextlib.contextmanager
def open_runner(
    study: Study,
    devices: Devices,
    cluster: hosts.Cluster | None,
    scheduler: str | None,
    device: str,
) -> Iterator[Runner]:
    """Yield the runner that the flags ask for, and keep its connections open meanwhile.

    Args:
        study: The study to play.
        devices: This process's devices.
        cluster: What `read_cluster` returned, in process 0.
        scheduler: The value of `--scheduler`.
        device: The value of `--device`.
    """
    if scheduler is not None:
        with _connect(scheduler) as client:
            from npg_jax.run.dask_runner import DaskRunner

            yield DaskRunner(study, client, device, devices.uses_cache, console.note, console.warn)
    elif cluster and cluster.size > 1:
        with joined(cluster) as links:
            yield hosts.Coordinator(study, devices, links)
    else:
        yield LocalRunner(study, devices)


# Connecting to Dask.


def _connect(scheduler: str) -> "Client":
    """Connect to a scheduler, with the time limit and the TLS settings of Dask's own config."""
    require_dask()
    import dask
    from distributed import Client

    # Dask logs a traceback for a lost connection, which the command reports in its own words.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    seconds = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    is_address = re.fullmatch(r"\w+://.+|[^/\\]+:\d+", scheduler)
    address = scheduler if is_address else _address_in(Path(scheduler).expanduser(), seconds)
    console.note(f"Connecting to the Dask scheduler at {address}.")
    try:
        return Client(address, set_as_default=False)
    except Exception as error:  # Dask has many errors for an address or a certificate.
        cause = str(error.__cause__ or error).partition("\n")[0].rstrip(".")
        advice = "If it uses TLS, start its address with tls://."
        if address.startswith("tls://"):
            advice = "Check the certificates in Dask's settings distributed.comm.tls."
            if not dask.config.get("distributed.comm.tls.client.cert", None):
                cause = "Dask's settings name no certificate for a client"
        raise InputError(
            f"Cannot connect to the Dask scheduler at {address}: {cause}. Check that it is running "
            f"there. {advice}"
        ) from None


def _address_in(path: Path, seconds: float) -> str:
    """Read a scheduler file. A scheduler that is just starting gets some seconds to write it."""
    if not path.exists():
        console.note(f"Waiting up to {seconds:g} s for the scheduler file {path}.")
    deadline = time.monotonic() + seconds
    while not (path.exists() and path.stat().st_size):
        if time.monotonic() > deadline:
            raise InputError(f"No scheduler has written the file {path}. {_SCHEDULER_FORMS}")
        time.sleep(0.1)
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        if isinstance(address := json.loads(path.read_bytes())["address"], str) and address:
            return address
    raise InputError(f"{path} is not a Dask scheduler file. {_SCHEDULER_FORMS}")


# Joining the hosts of `--coordinator`.


def read_cluster(
    coordinator: str | None, size: int | None, index: int | None, bind: str | None, timeout: float
) -> hosts.Cluster | None:
    """The cluster that the flags describe, or None for one host. The environment is never read.

    Args:
        coordinator: The value of `--coordinator`.
        size: The value of `--num-processes`.
        index: The value of `--process-id`.
        bind: The value of `--bind-address`.
        timeout: The value of `--join-timeout`.
    """
    if (coordinator, size, index, bind) == (None, None, None, None):
        return None
    if coordinator is None or size is None or index is None:
        raise InputError("Give all of --coordinator, --num-processes and --process-id, or none.")
    address = re.fullmatch(r"\[?(\S+?)\]?:(\d{1,5})", coordinator)
    if not address or not 0 < int(address[2]) < 2**16:
        raise InputError(f"--coordinator must be HOST:PORT, as in node1:8476, not {coordinator!r}.")
    if not 0 <= index < size:
        raise InputError(f"--process-id must be at least 0 and below --num-processes, not {index}.")
    bind = bind and bind.removesuffix(f":{address[2]}").strip("[]")
    return hosts.Cluster(address[1], int(address[2]), size, index, bind, timeout)


@contextlib.contextmanager
def joined(cluster: hosts.Cluster) -> Iterator[list[hosts.Link]]:
    """Open this process's links: the coordinator's to every other host, or another host's to it.

    If an `InputError` ends the context, the processes at the other ends are told its message.
    """
    links = _join(cluster)
    failure = None
    try:
        yield links
    except InputError as error:
        failure = error
        raise
    finally:
        for link in links:
            link.close(failure)


def _join(cluster: hosts.Cluster) -> list[hosts.Link]:
    address = f"{cluster.host}:{cluster.port}"
    console.note(f"Process {cluster.process_id} of {cluster.size} is joining at {address}.")
    if cluster.process_id > 0:
        return [hosts.connect(cluster)]
    with hosts.listen(cluster) as server:
        bound = server.getsockname()[0]
        if not ipaddress.ip_address(bound).is_loopback:
            console.warn(
                f"Port {cluster.port} of {bound} has no authentication, so anyone who can reach it "
                "can stop the sweep or falsify its results. Use --scheduler with Dask and TLS."
            )
        elif not cluster.bind_address and cluster.host not in ("localhost", bound):
            console.warn(
                f"{cluster.host} means {bound} here, which no other host can reach. Give this "
                "host's address on the cluster's network with --bind-address."
            )
        return hosts.accept(cluster, server)
