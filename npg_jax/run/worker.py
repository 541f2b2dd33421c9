"""Playing jobs on this host's devices.

Which jobs are still to be played, and what becomes of those that are done.

Naming the cause of a NaN.
"""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TypeAlias

import jax
import numpy as np

from npg_jax.config.study import Cell, Study
from npg_jax.engine.devices import Devices
from npg_jax.engine.game import Game, GameStructure, stack_games
from npg_jax.engine.kernel import MOST_KERNELS
from npg_jax.engine.machine import in_parallel
from npg_jax.engine.metrics import ABOVE_CHOKE
from npg_jax.errors import listing
from npg_jax.run.batch import WORTH_COMPILING, Batch
from npg_jax.run.checkpoints import Checkpoints, Position
from npg_jax.run.dataset import DatasetBuilder
from npg_jax.run.jobs import PACES, Job, Segment, recorded_rounds, segments
from npg_jax.run.statistics import RunningStatistics, regrets_among
from npg_jax.store.names import ROLES
from npg_jax.store.results import GROUPS, Chunk

OnProgress: TypeAlias = Callable[[Job, int], None]
"""Told how many trial-rounds of the job are done, first of all when it starts or resumes."""


@dataclass(frozen=True)
class Worker:
    study: Study
    devices: Devices
    checkpoints: Checkpoints
    on_progress: OnProgress

    def compile_together(self, jobs: Iterable[Job]) -> set[GameStructure]:
        """Compiling takes one core, so compile the next kernels at once by playing no rounds.

        Returns the rules that are then ready.
        """
        every = {job.first.structure: job for job in jobs}
        firsts = dict(itertools.islice(every.items(), MOST_KERNELS // 2))
        if len(firsts) < 2:
            return set(firsts)

        def compile_kernel(job: Job) -> None:
            with self._precision():  # Each thread has its own setting.
                batch = Batch(self.devices, games[job.first.structure], job.layout, 0, trials=1)
                batch.advance(
                    Segment(0, 0, np.zeros(PACES[self.devices.kind].stops, np.int32), slice(0, 0))
                )

        with self._precision():
            games = {r: stack_games(r, [job.first.values], 0) for r, job in firsts.items()}
        in_parallel(compile_kernel, firsts.values())
        return set(firsts)

    def _precision(self) -> AbstractContextManager[None]:
        return jax.enable_x64(self.study.config.precision == "float64")

    def play(self, job: Job) -> RunningStatistics:
        with self._precision():
            settings = [cell.values for cell in job.cells.values()]
            games = stack_games(job.first.structure, settings, self.study.config.seed)
            start = self.checkpoints.load_position(job)
            start = start or Position(job.batches.start, 0, self._empty_tally(job, games), [])
            for index in range(start.batch, job.batches.stop):
                if (start.tally.failures != "").all():
                    break
                batch = Batch(self.devices, games, job.layout, index, self.study.config.trials)
                if start.states:
                    batch.restore(start.states)
                    start.states.clear()
                self._play_batch(job, batch, start._replace(batch=index))
                start = start._replace(played=0)
        self.on_progress(job, job.size * self.study.config.horizon)
        return start.tally

    def _empty_tally(self, job: Job, games: Game) -> RunningStatistics:
        config, names = self.study.config, job.first.structure.metric_names
        shape = (len(names), len(recorded_rounds(config.horizon)), len(job.cells))
        per_cell = (len(regrets_among(names)), len(job.cells))
        return RunningStatistics(
            mean=np.zeros(shape),
            squares=np.zeros(shape),
            quartiles=np.zeros((3 if config.ranked_trials else 0, *shape), config.precision),
            group_sums=np.zeros((*per_cell, min(config.trials, GROUPS))),
            finals=np.zeros((*per_cell, len(job.trials) * config.save_trials), config.precision),
            equilibrium_profit=np.asarray(games.truth.equilibrium_profit),
            marks=np.zeros(
                (len(job.cells), job.layout.batch_rows * job.layout.width), config.precision
            ),
            lost=np.zeros(len(job.cells)),
            above_choke=np.zeros(len(job.cells)),
            failures=np.full(len(job.cells), "", f"U{LONGEST_CAUSE}"),
        )

    def _play_batch(self, job: Job, batch: Batch, start: Position) -> None:
        horizon, earlier = self.study.config.horizon, batch.first_trial - job.trials.start
        for segment in segments(recorded_rounds(horizon), PACES[self.devices.kind], start.played):
            self.on_progress(
                job, len(job.cells) * (earlier * horizon + batch.size * segment.played)
            )
            if (start.tally.failures != "").all():
                return
            if self.checkpoints.is_due():
                position = start._replace(played=segment.played, states=batch.snapshot())
                self.checkpoints.save_position(job, position)
            batch.advance(segment)
            if segment.records.stop > segment.records.start:
                with np.errstate(invalid="ignore", over="ignore"):  # In cells that have failed.
                    self._record(job, batch, segment, start.tally)

    def _record(self, job: Job, batch: Batch, segment: Segment, tally: RunningStatistics) -> None:
        config, names = self.study.config, job.first.structure.metric_names
        stops, earlier = (
            segment.records.stop - segment.records.start,
            batch.first_trial - job.trials.start,
        )
        ranked = 0 if batch.first_trial else config.ranked_trials
        values = ranked * len(self.study.cells) * tally.mean[..., 0].size
        summary = batch.summarise(stops, ranked, may_compile=values > WORTH_COMPILING)
        self._note_failures(job, segment, summary.moments, tally)
        tally.add_moments(segment.records, earlier, summary.counts, summary.moments)
        if summary.neighbours is not None:
            tally.add_quartiles(segment.records, ranked, summary.neighbours)
        if segment.end >= config.horizon:
            for index, name in enumerate(regrets_among(names)):
                tally.add_finals(index, batch.first_trial, earlier, batch.values(name, stops - 1))
            if job.first.structure.counters:
                tally.above_choke[:] += batch.values(ABOVE_CHOKE, stops - 1).sum(1) / config.horizon
        if "leader_regret" in names:
            self._count_lost(batch, segment, tally)

    def _note_failures(
        self, job: Job, segment: Segment, moments: np.ndarray, tally: RunningStatistics
    ) -> None:
        is_bad, cells = ~np.isfinite(moments).all(axis=-1), list(job.cells.values())
        for index in np.flatnonzero(is_bad.any(axis=(0, 1, 2)) & (tally.failures == "")):
            stop = is_bad[..., index].any(axis=(0, 1)).argmax()
            means, squares = is_bad[:, :, stop, index]
            names = np.array(job.first.structure.metric_names)[means if means.any() else squares]
            when, overflowed = f"by round {segment.stops[stop]}", not means.any()
            tally.failures[index] = cause_of_failure(
                self.study, cells[index], names.tolist(), when, overflowed
            )

    def _count_lost(self, batch: Batch, segment: Segment, tally: RunningStatistics) -> None:
        """A trial is lost if its last tenth costs the leader over a quarter of G* a round."""
        rounds = recorded_rounds(self.study.config.horizon)
        mark = np.searchsorted(rounds, 0.9 * rounds[-1], "right") - 1
        marks = tally.marks[:, : batch.size]
        if segment.records.start <= mark < segment.records.stop:
            marks[:] = batch.values("leader_regret", int(mark - segment.records.start))
        if segment.records.stop == len(rounds):
            added = batch.values("leader_regret", len(rounds) - 1 - segment.records.start) - marks
            late_rounds = rounds[-1] - (rounds[mark] if mark >= 0 else 0)
            tally.lost[:] += (added > late_rounds * tally.equilibrium_profit[:, None] / 4).sum(
                axis=1
            )


class JobQueue:
    """Any thread may take a job, and hand in its tally."""

    def __init__(
        self, study: Study, jobs: Iterable[Job], assembly: DatasetBuilder, checkpoints: Checkpoints
    ):
        self._study, self._assembly, self._checkpoints = study, assembly, checkpoints
        self._waiting, self._lock = deque(jobs), threading.Lock()
        self._parts: dict[tuple[str, ...], list[tuple[Job, RunningStatistics]]] = {}

    def take(self) -> Job | None:
        with self._lock:
            return self._waiting.popleft() if self._waiting else None

    def hand_in(self, job: Job, tally: RunningStatistics) -> None:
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
                whole = RunningStatistics.joined(tallies, [len(part.trials) for part in parts])
                variables = whole.variables(job.first.structure.metric_names, trials)
            chunk = Chunk(list(keys), variables, self._study.contents)
            self._checkpoints.save_chunk(parts, chunk)
            self._assembly.add(chunk)

    def work_through(self, worker: Worker, first: Job | None = None) -> None:
        """Play jobs here until none is left to take."""
        job, ready = first or self.take(), set[GameStructure]()
        while job:
            if job.first.structure not in ready:
                ready = worker.compile_together([job, *self._waiting.copy()])
            self.hand_in(job, worker.play(job))
            job = self.take()


LONGEST_CAUSE = 500
_LOOK_FOR = "for a division by zero, or the log or root of a negative."


def cause_of_failure(
    study: Study, cell: Cell, metrics: Sequence[str], when: str, overflowed: bool
) -> str:
    """`metrics` were the first not to be finite, or if they `overflowed`, their spread."""
    policy, precision = cell.structure.policy, study.config.precision
    own = [role for role in ROLES if getattr(policy, role).is_own]
    is_metric, place = set(metrics) <= study.extra_metrics.keys(), f"{when} of {cell.scenario!r}"
    culprit = f"Metric {metrics[0]!r}" if is_metric else f"Policy {cell.policy!r}"
    if overflowed:
        mend = "Use `precision: float64`, or units" if precision == "float32" else "Use units"
        return (
            f"{culprit} made {metrics[0]} too large to square in {precision} {place}. "
            f"{mend} that bring prices and demand nearer to 1."
        )
    if is_metric:
        mend = f"Look in its function {_LOOK_FOR} The first round's order can be 0."
    elif own:
        mend = f"Look in the step of its {' and '.join(own)} {_LOOK_FOR}"
    elif cell.demand_code:
        mend = f"Look in the demand's mean {_LOOK_FOR} It must hold in {precision}."
    else:
        mend = f"It began in {listing(metrics)}. `npg trace` shows a trial round by round."
    return f"{culprit} gave NaN or infinity {place}. {mend}"
