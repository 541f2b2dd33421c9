"""Sharing a study's jobs among several hosts, over plain sockets.

Process 0, the *coordinator*, plays jobs too, and is the only one that reads or writes the output
folder. Each other host takes the next job when it is free, and sends back only statistics and
checkpoints. After a fixed greeting, the messages on a link are these, in order:

| Sent by | Kind | Content |
|---|---|---|
| The other host | `greeting` | Its process id, the number of processes, and digests of its study |
| The coordinator | `plan` | Stages, their cells and the hardware. Both derive the jobs from it. |
| The coordinator | `job` | A job's name, and its checkpoint if it has one |
| The other host | `progress` | The number of trial-rounds that it has played of the job |
| The other host | `position` | A checkpoint to save |
| The other host | `tally` | The job's statistics. Then comes a `job`, a `plan`, or `end`. |
| Either | `refusal` | The text of an `InputError`, at any time |

Messages hold only JSON and arrays, never code. Once a link is made nothing waits against a clock,
so a host may lag for as long as it likes.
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
from npg_jax.run.checkpoints import JobProgress, TimedCheckpoints
from npg_jax.run.jobs import Hardware, Job, Stage, Stages, staged_jobs
from npg_jax.run.statistics import RunningStatistics
from npg_jax.run.worker import JobQueue, Worker

_STOPPED = "another process has stopped. Run the same commands to resume."
_GREETING = b"npg-jax link 1\n"
_GREETING_SECONDS = 10
_LENGTH = struct.Struct("!Q")
# The system probes a silent peer, so that one without power is noticed within three minutes.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 12}


class Cluster(NamedTuple):
    """The processes of one sweep, whose coordinator is reached at `host` and `port`."""

    host: str
    port: int
    size: int
    """The number of processes."""
    process_id: int
    bind_address: str | None
    """The address that the coordinator listens on, if that is not `host`."""
    join_timeout: float
    """The seconds to wait for the other processes to join."""


class Message(NamedTuple):
    """One message between two hosts. The module's docstring lists the kinds."""

    kind: str
    value: Any
    """Parsed JSON, whose form depends on the kind."""
    arrays: dict[str, np.ndarray]


class Link:
    """The connection between the coordinator and one other host, as either of them sees it."""

    def __init__(self, connection: socket.socket):
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEP_ALIVE.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        self._connection = connection

    def send(self, kind: str, value: object = None, arrays: Mapping[str, np.ndarray] = {}) -> None:
        """Send a message as its length and a zip of arrays, the first of which is the JSON."""
        content = io.BytesIO()
        np.savez(content, np.array(json.dumps([kind, value])), allow_pickle=False, **arrays)
        try:
            self._connection.sendall(_LENGTH.pack(content.tell()))
            self._connection.sendall(content.getbuffer())
        except OSError:
            raise RunError(_STOPPED) from None

    def receive(self) -> Message:
        """Wait for the next message.

        Raises:
            InputError: If the other side has sent a refusal.
            RunError: If the other side has stopped.
        """
        try:
            (length,) = _LENGTH.unpack(_read_exactly(self._connection, _LENGTH.size))
            with np.load(io.BytesIO(_read_exactly(self._connection, length))) as content:
                arrays = dict(content)
        except OSError:
            raise RunError(_STOPPED) from None
        kind, value = json.loads(str(arrays.pop("arr_0")))
        if kind == "refusal":
            raise InputError(value)
        return Message(kind, value, arrays)

    def close(self, error: BaseException | None = None) -> None:
        """Close the link, and first send `error` as a refusal if it is an `InputError`."""
        with contextlib.suppress(OSError, RunError):
            if isinstance(error, InputError):
                self.send("refusal", str(error))
            self._connection.shutdown(socket.SHUT_RDWR)
        self._connection.close()


def _read_exactly(connection: socket.socket, length: int) -> bytearray:
    content = bytearray(length)
    rest = memoryview(content)
    while rest:
        if not (count := connection.recv_into(rest)):
            raise ConnectionError
        rest = rest[count:]
    return content


# Joining.


def listen(cluster: Cluster) -> socket.socket:
    """Open the coordinator's socket, only on its own address unless the user names another."""
    host = cluster.bind_address or cluster.host
    try:
        family, *_, address = socket.getaddrinfo(host, cluster.port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family, backlog=cluster.size)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}:{cluster.port}: {error.strerror}. Choose a free port, and "
            "give an address of this host as the coordinator's or with --bind-address."
        ) from None


def is_unreachable(cluster: Cluster, server: socket.socket) -> bool:
    """Whether the coordinator's name has turned out to mean a loopback address, by accident."""
    address = server.getsockname()[0]
    is_meant = cluster.bind_address or cluster.host in ("localhost", address)
    return ipaddress.ip_address(address).is_loopback and not is_meant


def accept(cluster: Cluster, server: socket.socket) -> list[Link]:
    """As the coordinator, wait for the other hosts. A caller without the greeting is dropped."""
    links: list[Link] = []
    deadline = time.monotonic() + cluster.join_timeout
    while len(links) < cluster.size - 1:
        server.settimeout(max(deadline - time.monotonic(), 1e-3))
        try:
            connection, _ = server.accept()
        except TimeoutError:
            for link in links:
                link.close()
            raise RunError(
                f"only {len(links) + 1} of {cluster.size} processes joined at "
                f"{server.getsockname()[0]}:{cluster.port} in {cluster.join_timeout:g} s. Start "
                "them all, and check that they can reach that address. See --bind-address."
            ) from None
        connection.settimeout(_GREETING_SECONDS)
        with contextlib.suppress(OSError):
            if _read_exactly(connection, len(_GREETING)) == _GREETING:
                links.append(Link(connection))
                continue
        connection.close()
    return links


def connect(cluster: Cluster) -> Link:
    """Connect to the coordinator, and keep trying until it listens or the time is up."""
    deadline = time.monotonic() + cluster.join_timeout
    while True:
        try:
            connection = socket.create_connection((cluster.host, cluster.port), _GREETING_SECONDS)
            connection.sendall(_GREETING)
            return Link(connection)
        except OSError as error:
            if time.monotonic() > deadline:
                raise RunError(
                    f"cannot join at {cluster.host}:{cluster.port} in {cluster.join_timeout:g} s: "
                    f"{error.strerror or error}. Start process 0, and check that it listens on "
                    "an address that this host can reach. See --bind-address."
                ) from None
            time.sleep(0.2)


# Sharing the jobs.


def _study_digests(study: Study, devices: Devices) -> dict[str, str]:
    """What every host must agree on, under the names that a refusal uses."""
    config, contents = study.config, replace(study.contents, traces={}).to_text()
    return {
        "version of npg-jax": package_digest(),
        "kind of device": devices.kind,
        "config": fingerprint(study.keys, contents, config.block_size, config.tolerance),
    }


def check_other_hosts(links: Sequence[Link], study: Study, devices: Devices) -> None:
    """As the coordinator, raise an `InputError` unless every host would play the same study."""
    seen = {0}
    own = _study_digests(study, devices)
    for link in links:
        process_id, size, digests = link.receive().value
        if process_id in seen or size != len(links) + 1:
            raise InputError("Give each process its own --process-id, and one --num-processes.")
        seen.add(process_id)
        for what in own:
            if digests[what] != own[what]:
                raise InputError(
                    f"Process {process_id} has another {what} than process 0. Give all the same."
                )


def coordinate(
    links: Sequence[Link], queue: JobQueue, worker: Worker, stages: Stages, hardware: Hardware
) -> None:
    """Play the queue's jobs here, while one thread for each link passes jobs to another host.

    Args:
        links: The links to the other hosts. A sweep on one host has none.
        queue: The jobs to play.
        worker: This host's worker, which also saves and reports the other hosts' progress.
        stages: What the jobs were made from.
        hardware: The hardware that the jobs were made for.
    """
    failures: list[Exception] = []
    reporting = threading.Lock()
    ended = threading.Semaphore(0)

    def report(job: Job, done: int) -> None:
        if failures:
            raise failures[0]
        with reporting:
            worker.on_progress(job, done)

    def serve(link: Link) -> None:
        try:
            link.send("plan", [list(stages.items()), hardware])
            while job := queue.take():
                _delegate(link, job, queue, shared)
        except Exception as error:
            failures.append(error)
        ended.release()

    shared = replace(worker, on_progress=report)
    first = queue.take()  # Taken before any other host can, so that this one has work.
    for link in links:
        threading.Thread(target=serve, args=(link,), daemon=True).start()
    queue.play_remaining(shared, first)
    for _ in links:
        ended.acquire()
        if failures:
            raise failures[0]


def dismiss(links: Sequence[Link]) -> None:
    """As the coordinator, tell the other hosts that nothing is left to play."""
    for link in links:
        with contextlib.suppress(RunError):  # A host that has stopped is no longer needed.
            link.send("end")


def _delegate(link: Link, job: Job, queue: JobQueue, worker: Worker) -> None:
    """Have another host play a job, and save its checkpoints until the statistics arrive."""
    progress = worker.checkpoints.load_progress(job)
    link.send("job", job.name, progress.to_arrays() if progress else {})
    while (message := link.receive()).kind != "tally":
        if message.kind == "position":
            worker.checkpoints.save_progress(job, JobProgress.from_arrays(message.arrays))
        else:
            worker.on_progress(job, message.value)
    queue.finish(job, RunningStatistics.from_arrays(message.arrays))


class _SentCheckpoints(TimedCheckpoints):
    """The checkpoints of a host without the folder, which go to and from the coordinator."""

    def __init__(self, link: Link):
        super().__init__()
        self._link = link
        self.received: JobProgress | None = None

    def load_progress(self, job: Job) -> JobProgress | None:
        return self.received

    def save_progress(self, job: Job, progress: JobProgress) -> None:
        with self._saving():
            self._link.send("position", None, progress.to_arrays())


def play_assigned_jobs(link: Link, study: Study, devices: Devices, cluster: Cluster) -> None:
    """As a host other than the coordinator, play the jobs that it sends until it ends the sweep."""
    link.send("greeting", [cluster.process_id, cluster.size, _study_digests(study, devices)])
    checkpoints = _SentCheckpoints(link)
    worker = Worker(study, devices, checkpoints, lambda _, done: link.send("progress", done))
    by_name: dict[str, Job] = {}
    while (message := link.receive()).kind != "end":
        if message.kind == "plan":
            pairs, hardware = message.value
            stages = {Stage(*stage): keys for stage, keys in pairs}
            by_name = {job.name: job for job in staged_jobs(study, stages, Hardware(*hardware))}
            continue
        checkpoints.received = JobProgress.from_arrays(message.arrays) if message.arrays else None
        link.send("tally", None, worker.play(by_name[message.value]).to_arrays())
