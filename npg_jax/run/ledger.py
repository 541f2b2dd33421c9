"""Which jobs are still to be played, and what becomes of those that are done."""

import threading
from collections import deque
from collections.abc import Iterable

import numpy as np

from npg_jax.config.study import Study
from npg_jax.engine.game import Rules
from npg_jax.run.assembly import Assembly
from npg_jax.run.checkpoints import Checkpoints, Position
from npg_jax.run.jobs import Job
from npg_jax.run.tally import Tally
from npg_jax.run.worker import Worker
from npg_jax.store.results import Chunk


class Ledger:
    """Any thread may take a job, and hand in its tally."""

    def __init__(
        self, study: Study, jobs: Iterable[Job], assembly: Assembly, checkpoints: Checkpoints
    ):
        self._study, self._assembly, self._checkpoints = study, assembly, checkpoints
        self._waiting, self._lock = deque(jobs), threading.Lock()
        self._parts: dict[tuple[str, ...], list[tuple[Job, Tally]]] = {}

    def take(self) -> Job | None:
        with self._lock:
            return self._waiting.popleft() if self._waiting else None

    def hand_in(self, job: Job, tally: Tally) -> None:
        """Cells are finished once every range of their trials is in."""
        with self._lock:
            keys, trials = tuple(job.cells), self._study.config.trials
            self._parts.setdefault(keys, []).append((job, tally))
            if sum(len(part.trials) for part, _ in self._parts[keys]) < trials:
                self._checkpoints.save_position(job, Position(job.batches.stop, 0, tally, []))
                return
            in_order = sorted(self._parts.pop(keys), key=lambda pair: pair[0].trials.start)
            parts, tallies = zip(*in_order, strict=True)
            with np.errstate(invalid="ignore", over="ignore"):  # In cells that have failed.
                whole = Tally.joined(tallies, [len(part.trials) for part in parts])
                variables = whole.variables(job.first.rules.metric_names, trials)
            chunk = Chunk(list(keys), variables, self._study.contents)
            self._checkpoints.save_chunk(parts, chunk)
            self._assembly.add(chunk)

    def work_through(self, worker: Worker, first: Job | None = None) -> None:
        """Play jobs here until none is left to take."""
        job, ready = first or self.take(), set[Rules]()
        while job:
            if job.first.rules not in ready:
                ready = worker.compile_together([job, *self._waiting.copy()])
            self.hand_in(job, worker.play(job))
            job = self.take()
