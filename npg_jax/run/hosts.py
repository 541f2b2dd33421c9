"""Sharing a study among hosts. Each takes the next job when it is free, and sends back its tally.

No record of a trial leaves its host, and only the first host reads or writes the folder.

Connections between the first host and each of the others.

They carry only jobs' names, tallies and checkpoints, as JSON and arrays. Nothing waits against a
clock once they are made, so a host may lag for as long as it likes.
"""

import contextlib
import io
import ipaddress
import json
import socket
import struct
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from npg_jax.config.fingerprints import fingerprint, package_digest
from npg_jax.config.study import Study
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError, RunError
from npg_jax.run.checkpoints import Position, TimedCheckpoints
from npg_jax.run.jobs import Capacity, Job, jobs
from npg_jax.run.statistics import RunningStatistics
from npg_jax.run.worker import JobQueue, Worker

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


def _identity(study: Study, devices: Devices) -> dict[str, str]:
    contents = replace(study.contents, traces={}).to_text()
    return {
        "version of npg-jax": package_digest(),
        "kind of device": devices.kind,
        "config": fingerprint(study.keys, contents, study.config.block_size),
    }


def greet(links: Sequence[Link], study: Study, devices: Devices) -> None:
    """As the first host, refuse the others unless they would play as it does."""
    seen, own = {0}, _identity(study, devices)
    for link in links:
        process_id, size, identity = link.receive().value
        if process_id in seen or size != len(links) + 1:
            raise InputError("Give each process its own --process-id, and one --num-processes.")
        seen.add(process_id)
        for what in own:
            if identity[what] != own[what]:
                raise InputError(
                    f"Process {process_id} has another {what} than process 0. Give all the same."
                )


def lead(
    links: Sequence[Link], ledger: JobQueue, worker: Worker, missing: list[str], capacity: Capacity
) -> None:
    """Play here, while a thread serves each of the other hosts."""
    failures: list[Exception] = []
    reporting, ended = threading.Lock(), threading.Semaphore(0)

    def report(job: Job, done: int) -> None:
        if failures:
            raise failures[0]
        with reporting:
            worker.on_progress(job, done)

    def serve(link: Link) -> None:
        try:
            link.send("plan", [missing, capacity])
            while job := ledger.take():
                _supervise(link, job, ledger, shared)
            link.send("end")
        except Exception as error:
            failures.append(error)
        ended.release()

    shared, first = replace(worker, on_progress=report), ledger.take()
    for link in links:
        threading.Thread(target=serve, args=(link,), daemon=True).start()
    ledger.work_through(shared, first)
    for _ in links:
        ended.acquire()
        if failures:
            raise failures[0]


def _supervise(link: Link, job: Job, ledger: JobQueue, worker: Worker) -> None:
    position = worker.checkpoints.load_position(job)
    link.send("job", job.name, position.to_arrays() if position else {})
    while (message := link.receive()).kind != "tally":
        if message.kind == "position":
            worker.checkpoints.save_position(job, Position.from_arrays(message.arrays))
        else:
            worker.on_progress(job, message.value)
    ledger.hand_in(job, RunningStatistics(**message.arrays))


class _SentCheckpoints(TimedCheckpoints):
    def __init__(self, link: Link):
        super().__init__()
        self._link = link
        self.received: Position | None = None

    def load_position(self, job: Job) -> Position | None:
        return self.received

    def save_position(self, job: Job, position: Position) -> None:
        with self._saving():
            self._link.send("position", None, position.to_arrays())


def assist(link: Link, study: Study, devices: Devices, process_id: int, size: int) -> None:
    """Play the jobs that the first host hands out."""
    link.send("greeting", [process_id, size, _identity(study, devices)])
    missing, capacity = link.receive().value
    checkpoints = _SentCheckpoints(link)
    worker = Worker(study, devices, checkpoints, lambda _, done: link.send("progress", done))
    by_name = {job.name: job for job in jobs(study, missing, Capacity(*capacity))}
    while (message := link.receive()).kind == "job":
        checkpoints.received = Position.from_arrays(message.arrays) if message.arrays else None
        link.send("tally", None, worker.play(by_name[message.value])._asdict())
