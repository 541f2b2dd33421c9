"""The runner behind `--coordinator`, which shares jobs among a fixed set of hosts over sockets.

Dask does this better, and new work belongs in `dask_runner`. But these flags need no extra package
and no certificate, and Dask without a certificate would run any code that a stranger sent to the
port. The messages here hold only JSON and arrays.

Process 0, the *coordinator*, has the queue and plays jobs too. After a fixed greeting, the messages
on its link to each other host are these:

| Sent by | Kind | Content |
|---|---|---|
| The other host | `greeting` | Its process id, the number of processes, and digests of its study |
| The coordinator | `job` | A job, and its checkpoint if it has one |
| The other host | `progress` | The job's progress, every few seconds until it is finished |
| The coordinator | `end` | Nothing |
| Either | `refusal` | The text of an `InputError`, at any time |
"""

import contextlib
import io
import json
import socket
import struct
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from npg_jax.config.study import Study
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError, RunError
from npg_jax.plugins.fingerprints import fingerprint, package_digest
from npg_jax.run.checkpoints import CheckpointTimer, JobProgress
from npg_jax.run.jobs import Job
from npg_jax.run.queue import JobQueue, LocalRunner
from npg_jax.run.worker import Worker

_STOPPED = "another process has stopped. Run the same commands to resume."
_UNREADABLE = "another process sent a message that cannot be read. Check who can reach the port."
_GREETING = b"npg-jax link 1\n"
_GREETING_SECONDS = 10
_LENGTH = struct.Struct("!Q")
# The system probes a silent peer, so that one without power is noticed within three minutes. It
# sends no probe while data awaits an answer, so Linux's limit on that wait is set too, in ms.
_TIME_LIMITS = {
    "TCP_KEEPIDLE": 60,
    "TCP_KEEPINTVL": 10,
    "TCP_KEEPCNT": 11,
    "TCP_USER_TIMEOUT": 170_000,
}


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
        for name, value in _TIME_LIMITS.items():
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
            kind, value = json.loads(str(arrays.pop("arr_0")))
        except OSError:
            raise RunError(_STOPPED) from None
        except Exception:  # NumPy refuses a pickle, and a damaged zip raises nearly anything.
            raise RunError(_UNREADABLE) from None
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


def _check_other_hosts(links: Sequence[Link], study: Study, devices: Devices) -> None:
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


class Coordinator(LocalRunner):
    """The runner of process 0. It plays jobs itself, while a thread for each link passes some on.

    Making one checks that the other hosts have the same study.
    """

    def __init__(self, study: Study, devices: Devices, links: Sequence[Link]):
        _check_other_hosts(links, study, devices)
        super().__init__(study, devices)
        self.hardware = self.hardware._replace(hosts=len(links) + 1)
        self._links = links

    def __str__(self) -> str:
        return f"{self.devices} and {len(self._links)} more host{'s' * (len(self._links) > 1)}"

    def play(self, queue: JobQueue) -> None:
        """Play the queue's jobs on every host. The loss of any host stops them all."""
        ended = threading.Semaphore(0)

        def serve(link: Link) -> None:
            try:
                while job := queue.take():
                    _delegate(link, job, queue)
            except Exception as error:
                queue.stop(error)
            ended.release()

        first = queue.take()  # Taken before any other host can, so that this one has work.
        for link in self._links:
            threading.Thread(target=serve, args=(link,), daemon=True).start()
        self.play_from(first, queue)
        for _ in self._links:
            ended.acquire()
            queue.raise_if_stopped()

    def close(self) -> None:
        """Tell the other hosts that nothing is left to play."""
        for link in self._links:
            with contextlib.suppress(RunError):  # A host that has stopped is no longer needed.
                link.send("end")


def _delegate(link: Link, job: Job, queue: JobQueue) -> None:
    """Have another host play a job, and record its progress until it is finished."""
    progress = queue.start(job)
    link.send("job", job.to_json(), progress.to_arrays() if progress else {})
    while True:
        progress = JobProgress.from_arrays(link.receive().arrays)
        queue.record(job, progress)
        if progress.is_finished(job):
            return


def play_assigned_jobs(link: Link, study: Study, devices: Devices, cluster: Cluster) -> None:
    """As a host other than the coordinator, play the jobs that it sends until it ends the sweep."""
    link.send("greeting", [cluster.process_id, cluster.size, _study_digests(study, devices)])
    worker = Worker(study, devices, CheckpointTimer())
    while (message := link.receive()).kind != "end":
        job = Job.from_json(message.value, study, len(devices))
        start = JobProgress.from_arrays(message.arrays) if message.arrays else None
        for progress in worker.play(job, start):
            link.send("progress", None, progress.to_arrays())
