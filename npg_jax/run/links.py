"""Connections between the first host and each of the others.

They carry only jobs' names, tallies and checkpoints, as JSON and arrays. Nothing waits against a
clock once they are made, so a host may lag for as long as it likes.
"""

import contextlib
import io
import ipaddress
import json
import socket
import struct
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from npg_jax.errors import InputError, RunError

STOPPED = "another process has stopped. Run the same commands to resume."
_GREETING = b"npg-jax link 1\n"
_GREETING_SECONDS = 10
_LENGTH = struct.Struct("!Q")
# The system probes a silent peer, so that one without power is noticed within three minutes.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 12}


class Cluster(NamedTuple):
    host: str
    port: int
    size: int
    process_id: int
    bind_address: str | None
    patience: float
    """Seconds to wait for the others to join."""


class Message(NamedTuple):
    kind: str
    value: Any
    arrays: dict[str, np.ndarray]


class Link:
    def __init__(self, connection: socket.socket):
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name in filter(lambda name: hasattr(socket, name), _KEEP_ALIVE):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), _KEEP_ALIVE[name])
        self._connection = connection

    def send(self, kind: str, value: Any = None, arrays: Mapping[str, np.ndarray] = {}) -> None:
        content = io.BytesIO()
        np.savez(content, np.array(json.dumps([kind, value])), allow_pickle=False, **arrays)
        try:
            self._connection.sendall(_LENGTH.pack(content.tell()))
            self._connection.sendall(content.getbuffer())
        except OSError:
            raise RunError(STOPPED) from None

    def receive(self) -> Message:
        """An error that the other side reports is raised here."""
        try:
            (length,) = _LENGTH.unpack(_read(self._connection, _LENGTH.size))
            with np.load(io.BytesIO(_read(self._connection, length))) as content:
                arrays = dict(content)
        except OSError:
            raise RunError(STOPPED) from None
        kind, value = json.loads(str(arrays.pop("arr_0")))
        if kind == "refusal":
            raise InputError(value)
        return Message(kind, value, arrays)

    def close(self, error: BaseException | None = None) -> None:
        """The other side is told of bad input. Any other cause it takes for a stop."""
        with contextlib.suppress(OSError, RunError):
            if isinstance(error, InputError):
                self.send("refusal", str(error))
            self._connection.shutdown(socket.SHUT_RDWR)
        self._connection.close()


def _read(connection: socket.socket, length: int) -> bytearray:
    content = bytearray(length)
    rest = memoryview(content)
    while rest:
        if not (count := connection.recv_into(rest)):
            raise ConnectionError
        rest = rest[count:]
    return content


def listen(cluster: Cluster) -> socket.socket:
    """On the coordinator's own address, and on no other unless the user names one."""
    host = cluster.bind_address or cluster.host
    try:
        family, *_, address = socket.getaddrinfo(host, cluster.port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family, backlog=cluster.size)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}:{cluster.port}: {error.strerror}. Choose a free port, and "
            "give an address of this host as the coordinator's or with --bind-address."
        ) from None


def is_hidden(cluster: Cluster, server: socket.socket) -> bool:
    """Whether the coordinator's name has led to an address that no other host can reach."""
    address = server.getsockname()[0]
    is_meant = cluster.bind_address or cluster.host in ("localhost", address)
    return ipaddress.ip_address(address).is_loopback and not is_meant


def accept(cluster: Cluster, server: socket.socket) -> list[Link]:
    """Wait for all the other hosts. A caller that does not greet as they do is dropped."""
    links: list[Link] = []
    deadline = time.monotonic() + cluster.patience
    while len(links) < cluster.size - 1:
        server.settimeout(max(deadline - time.monotonic(), 1e-3))
        try:
            connection, _ = server.accept()
        except TimeoutError:
            for link in links:
                link.close()
            raise RunError(
                f"only {len(links) + 1} of {cluster.size} processes joined at "
                f"{server.getsockname()[0]}:{cluster.port} in {cluster.patience:g} s. Start them "
                "all, and check that they can reach that address. See --bind-address."
            ) from None
        connection.settimeout(_GREETING_SECONDS)
        with contextlib.suppress(OSError):
            if _read(connection, len(_GREETING)) == _GREETING:
                links.append(Link(connection))
                continue
        connection.close()
    return links


def connect(cluster: Cluster) -> Link:
    """Try until the first host listens."""
    deadline = time.monotonic() + cluster.patience
    while True:
        try:
            connection = socket.create_connection((cluster.host, cluster.port), _GREETING_SECONDS)
            connection.sendall(_GREETING)
            return Link(connection)
        except OSError as error:
            if time.monotonic() > deadline:
                raise RunError(
                    f"cannot join at {cluster.host}:{cluster.port} in {cluster.patience:g} s: "
                    f"{error.strerror or error}. Start process 0, and check that it listens on "
                    "an address that this host can reach. See --bind-address."
                ) from None
            time.sleep(0.2)
