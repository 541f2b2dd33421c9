"""Sharing a study among hosts. Each takes the next job when it is free, and sends back its tally.

No record of a trial leaves its host, and only the first host reads or writes the folder.
"""

import threading
from collections.abc import Sequence
from dataclasses import replace

from npg_jax.config.fingerprints import fingerprint, package_digest
from npg_jax.config.study import Study
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError
from npg_jax.run.checkpoints import Position, TimedCheckpoints
from npg_jax.run.jobs import Job, jobs
from npg_jax.run.layout import Capacity
from npg_jax.run.ledger import Ledger
from npg_jax.run.links import Link
from npg_jax.run.tally import Tally
from npg_jax.run.worker import Worker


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
    links: Sequence[Link], ledger: Ledger, worker: Worker, missing: list[str], capacity: Capacity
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


def _supervise(link: Link, job: Job, ledger: Ledger, worker: Worker) -> None:
    position = worker.checkpoints.load_position(job)
    link.send("job", job.name, position.to_arrays() if position else {})
    while (message := link.receive()).kind != "tally":
        if message.kind == "position":
            worker.checkpoints.save_position(job, Position.from_arrays(message.arrays))
        else:
            worker.on_progress(job, message.value)
    ledger.hand_in(job, Tally(**message.arrays))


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
