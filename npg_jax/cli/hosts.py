"""The flags for several hosts, and joining them."""

import contextlib
import re
from collections.abc import Iterator

from npg_jax.cli import console
from npg_jax.errors import InputError
from npg_jax.run import hosts as links
from npg_jax.run.hosts import Cluster, Link


def cluster(
    coordinator: str | None, size: int | None, index: int | None, bind: str | None, patience: float
) -> Cluster | None:
    """The cluster that the flags describe. Nothing is detected from the environment."""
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
    return Cluster(address[1], int(address[2]), size, index, bind, patience)


@contextlib.contextmanager
def joined(hosts: Cluster | None) -> Iterator[list[Link]]:
    """The first host has a link to each of the others, and they have one to it."""
    made = _join(hosts) if hosts else []
    failure = None
    try:
        yield made
    except InputError as error:
        failure = error
        raise
    finally:
        for link in made:
            link.close(failure)


def _join(hosts: Cluster) -> list[Link]:
    console.note(
        f"Process {hosts.process_id} of {hosts.size} is joining at {hosts.host}:{hosts.port}."
    )
    if hosts.process_id > 0:
        return [links.connect(hosts)]
    with links.listen(hosts) as server:
        if links.is_hidden(hosts, server):
            console.warn(
                f"{hosts.host} means {server.getsockname()[0]} here, which no other host can "
                "reach. Give this host's address on the cluster's network with --bind-address."
            )
        return links.accept(hosts, server)
