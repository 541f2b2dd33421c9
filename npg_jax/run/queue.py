"""The interface between a sweep and the places where its jobs are played.

A sweep puts its jobs in a `JobQueue`, and gives the queue to a `Runner`. The runner takes each job,
has a `Worker` play it somewhere, and records in the queue how far the job has got. Only the queue
touches the results and the checkpoints, so a worker never needs the output folder.

`LocalRunner` plays in this process. `dask_runner` plays on a Dask cluster, and `hosts` plays on the
processes that the flag `--coordinator` joins.
"""

import threading
from collections import deque
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from npg_jax.config.study import Study
from npg_jax.engine.devices import Devices
from npg_jax.engine.rules import Rules
from npg_jax.run.builder import DatasetBuilder
from npg_jax.run.checkpoints import Checkpoints, CheckpointTimer, JobProgress
from npg_jax.run.jobs import Hardware, Job
from npg_jax.run.resources import check_memory
from npg_jax.run.statistics import RunningStatistics
from npg_jax.run.worker import Reporter, Worker


class JobQueue:
    """The jobs that are still to be played, and the place where their progress is recorded.

    Its methods may be called from any thread.

    Args:
        jobs: The jobs to play.
        builder: Receives each cell once all of its jobs are finished.
        checkpoints: Where progress is kept, so that a stopped run can resume.
        reporter: Shows progress to the user.
    """

    def __init__(
        self,
        jobs: Iterable[Job],
        builder: DatasetBuilder,
        checkpoints: Checkpoints,
        reporter: Reporter,
    ):
        self.checkpoints, self.reporter = checkpoints, reporter
        self._builder = builder
        self._lock = threading.Lock()
        self._given_up: set[tuple[str, ...]] = set()
        self._error: Exception | None = None
        self._waiting: dict[Rules, deque[Job]] = {}
        for job in jobs:
            self._waiting.setdefault(job.first.rules, deque()).append(job)
        # The finished jobs of cells whose other trials are still being played.
        self._parts: dict[tuple[str, ...], list[tuple[Job, RunningStatistics]]] = {}

    def next_of_each_kernel(self) -> list[Job]:
        """The next job of each kernel that has jobs waiting. They stay in the queue."""
        with self._lock:
            return [waiting[0] for waiting in self._waiting.values()]

    def take(self, kernel: Rules | None = None) -> Job | None:
        """Remove the next job, or the next of one kernel, and return it. None means no more."""
        with self._lock:
            if (kernel := kernel or next(iter(self._waiting), None)) is None:
                return None
            job = self._waiting[kernel].popleft()
            if not self._waiting[kernel]:
                del self._waiting[kernel]
            return job

    def start(self, job: Job) -> JobProgress | None:
        """Return the checkpoint that a job goes on from, or None if it begins afresh."""
        progress = self.checkpoints.load_progress(job)
        if not (progress and progress.is_finished(job)):  # `record` will report a finished one.
            self.reporter(job, progress.trial_rounds(job) if progress else 0)
        return progress

    def record(self, job: Job, progress: JobProgress) -> None:
        """Save how far a job has got. Its cells join the results once all their jobs have ended."""
        are_cells_saved = progress.is_finished(job) and self._finish(job, progress.statistics)
        if not are_cells_saved:
            self.checkpoints.save_progress(job, progress)
        self.reporter(job, progress.trial_rounds(job))
        self.raise_if_stopped()

    def give_up(self, job: Job, cause: str) -> None:
        """Mark a job's cells as failed, for a cause that a later run may not meet again."""
        with self._lock:
            self._builder.give_up(job, cause)
            self._given_up.add(tuple(job.cells))
        self.reporter(job, job.trial_rounds)

    def has_given_up(self, job: Job) -> bool:
        """Whether `give_up` has been called for this job, or for another of the same cells."""
        return tuple(job.cells) in self._given_up

    def stop(self, error: Exception) -> None:
        """Make every thread that plays these jobs raise an error, after its next checkpoint."""
        self._error = self._error or error

    def raise_if_stopped(self) -> None:
        """Raise the error that `stop` was given, if it has been called."""
        if self._error:
            raise self._error

    def _finish(self, job: Job, statistics: RunningStatistics) -> bool:
        """Keep a job's statistics. If it was its cells' last job, save them and return True."""
        with self._lock:
            finished = self._parts.setdefault(tuple(job.cells), [])
            # The earlier columns, which are large, were needed only for the shares.
            finished.append((job, statistics._replace(earlier=np.zeros(0))))
            if sum(len(part.trials) for part, _ in finished) < len(job.stage.trials):
                return False
            # A fixed order of addition gives the same digits, whichever job finished first.
            finished.sort(key=lambda pair: pair[0].trials.start)
            jobs, parts = zip(*self._parts.pop(tuple(job.cells)), strict=True)
            with np.errstate(invalid="ignore", over="ignore"):  # In cells that have failed.
                whole = RunningStatistics.joined(parts, [len(part.trials) for part in jobs])
                chunk = self._builder.after_stage(job, whole)
            self.checkpoints.save_chunk(jobs, chunk)
            self._builder.add(chunk)
            return True


class Runner(Protocol):
    """Plays the jobs of one study. Its `str` names the hardware, as in "2 CPU cores"."""

    @property
    def hardware(self) -> Hardware:
        """The hardware that the jobs should be made for."""

    def play(self, queue: JobQueue) -> None:
        """Play every job in the queue. A sweep with a `tolerance` calls this once for each look."""

    def close(self) -> None:
        """Free the other processes, because nothing is left to play."""


class LocalRunner:
    """The runner that plays every job in this process. Making one checks that the study fits."""

    def __init__(self, study: Study, devices: Devices):
        self.study, self.devices = study, devices
        self.hardware = Hardware(len(devices), devices.kind)
        check_memory(study, self.hardware)

    def __str__(self) -> str:
        return str(self.devices)

    def play(self, queue: JobQueue) -> None:
        """Play the queue's jobs, one after another."""
        self.play_from(queue.take(), queue)

    def play_from(self, job: Job | None, queue: JobQueue) -> None:
        """Play a job that was taken from the queue already, and then more until none is left."""
        timer = CheckpointTimer() if queue.checkpoints.are_kept else CheckpointTimer(np.inf)
        worker = Worker(self.study, self.devices, timer, queue.reporter)
        compiled: set[Rules] = set()
        while job:
            if job.first.rules not in compiled:
                compiled = worker.compile_together([job, *queue.next_of_each_kernel()])
            for progress in worker.play(job, queue.start(job)):
                queue.record(job, progress)
            job = queue.take()

    def close(self) -> None:
        """Do nothing, because there is no other process."""
