"""Playing a job on one process's devices: the loops that lead from cells to their statistics.

A `Worker` plays one job at a time, batch by batch and segment by segment, as `jobs` describes.
Every runner in `queue` plays its jobs in this way. A cell that meets a NaN or an infinity is marked
as failed, with a likely cause, and the other cells go on.
"""

import itertools
import shlex
import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np

from npg_jax.config.study import Cell, Study
from npg_jax.engine.compiling import Effort
from npg_jax.engine.devices import Devices
from npg_jax.engine.kernel import MOST_KERNELS
from npg_jax.engine.machine import in_parallel
from npg_jax.engine.rules import SUMMED_PROFIT, Rules, Snapshot
from npg_jax.errors import LOOK_FOR_NAN, listing
from npg_jax.run.batch import Batch
from npg_jax.run.checkpoints import CheckpointTimer, JobProgress
from npg_jax.run.jobs import Job, Segment, segments
from npg_jax.run.statistics import RunningStatistics, rankable_among
from npg_jax.store.results import recorded_rounds

_TIMED_ROUNDS = 64


class Reporter:
    """Is told how the jobs are getting on, from any thread. This base class does nothing."""

    def __call__(self, job: Job, done: int) -> None:
        """Take note that `done` trial-rounds of the job are finished."""

    def compiling(self, job: Job) -> None:
        """Take note that the job's kernel is about to be compiled."""

    def expect(self, job: Job, seconds: float) -> None:
        """Take a guess at the seconds of a trial-round, for a kernel that has not played yet."""


@dataclass(frozen=True)
class Worker:
    """Plays a study's jobs on this process's devices."""

    study: Study
    devices: Devices
    timer: CheckpointTimer
    reporter: Reporter = field(default_factory=Reporter)

    def play(self, job: Job, start: JobProgress | None) -> Generator[JobProgress, None, None]:
        """Play a job, and yield its progress whenever a checkpoint is due, and at its end.

        Args:
            job: The job to play.
            start: An earlier progress to go on from, whose arrays are updated in place, or None.

        Yields:
            The progress, which holds only until the next one is asked for.
        """
        steps = self._play(job, start)
        while True:
            with self._precision():  # The setting must not reach the caller between two steps.
                progress = next(steps, None)
            if progress is None:
                return
            yield progress

    def _play(self, job: Job, start: JobProgress | None) -> Iterator[JobProgress]:
        rules, values = job.first.rules, [cell.values for cell in job.cells.values()]
        games = rules.games(values, self.study.config.seed)
        if start is None:
            empty = RunningStatistics.empty(self.study, job, rules.equilibrium_profit(games))
            start = JobProgress(job.batches.start, played=0, statistics=empty, states=[])
        totals = start.statistics
        for index in range(start.batch, job.batches.stop):
            if totals.has_failed.all():
                break
            batch = Batch(self.devices, games, job, index, job.stage.trials)
            batch.compile(partial(self.reporter.compiling, job))
            played = 0
            if index == start.batch:
                played = start.played
                self.timer.restart()  # Compiling does not count towards the first checkpoint.
                if start.states:
                    batch.restore(start.states)
                    start.states.clear()
            for now in self._play_batch(job, batch, JobProgress(index, played, totals, [])):
                self.reporter(job, now.trial_rounds(job))
                if self.timer.is_due() and not batch.is_ahead:
                    with self.timer.saving():
                        yield now._replace(states=batch.snapshot() if now.played else [])
        yield JobProgress(job.batches.stop, played=0, statistics=totals, states=[])

    def compile_together(self, jobs: Iterable[Job]) -> set[Rules]:
        """Compile the kernels of the next jobs on several threads, and return their rules.

        Compiling a kernel takes only one core. Then the kernels of a study that is not small each
        play a few rounds, because the time left cannot be told from one policy's speed alone.
        """
        by_rules = {job.first.rules: job for job in jobs}
        chosen = dict(itertools.islice(by_rules.items(), MOST_KERNELS // 2))
        if len(chosen) == 1:
            return set(chosen)

        def first_block(job: Job) -> Batch:
            with self._precision():  # JAX keeps the precision for each thread apart.
                batch = Batch(self.devices, games[job.first.rules], job, 0, range(1))
                batch.compile(partial(self.reporter.compiling, job))
                return batch

        with self._precision():
            games = {rules: rules.games([job.first.values], 0) for rules, job in chosen.items()}
            in_parallel(lambda job: bool(first_block(job)), chosen.values())  # No batch is kept.
            for job in (job for job in chosen.values() if job.effort is Effort.FULL):
                stops = np.full(job.limits.stops, _TIMED_ROUNDS, np.int32)
                batch, started = first_block(job), time.monotonic()
                batch.advance(Segment(0, _TIMED_ROUNDS, stops, records=slice(0, 0)))
                seconds = time.monotonic() - started
                self.reporter.expect(job, seconds / (_TIMED_ROUNDS * batch.padded_size))
        return set(chosen)

    def _precision(self) -> AbstractContextManager[None]:
        return jax.enable_x64(self.study.config.precision == "float64")

    def _play_batch(self, job: Job, batch: Batch, start: JobProgress) -> Iterator[JobProgress]:
        """Play a batch, and yield the job's progress after each segment but the job's last."""
        totals = start.statistics
        remaining = [*segments(self.study.rounds, job.limits, start.played), None]
        for segment, following in itertools.pairwise(remaining):
            assert segment is not None
            batch.advance(segment, None if self.timer.is_due() else following)
            if segment.records.stop > segment.records.start:
                with np.errstate(invalid="ignore", over="ignore"):  # In cells that have failed.
                    self._record(job, batch, segment, totals)
            if totals.has_failed.all():
                if following and batch.is_ahead:  # Nothing may be left playing.
                    batch.advance(following)
                return
            if segment.end < job.horizon:
                yield start._replace(played=segment.end)
            elif start.batch + 1 < job.batches.stop:
                yield start._replace(batch=start.batch + 1, played=0)

    def _record(self, job: Job, batch: Batch, segment: Segment, totals: RunningStatistics) -> None:
        """Add the records of the segment that the batch has just played to the job's totals."""
        config, rules = self.study.config, job.first.rules
        stops = segment.records.stop - segment.records.start
        earlier_trials = batch.first_trial - job.trials.start
        ranked = job.stage.ranked if batch.first_trial == 0 else 0
        added = batch.summarise(stops, ranked)
        self._note_failures(job, batch, segment, added.moments, totals)
        totals.add_moments(segment.records, earlier_trials, added.counts, added.moments)
        if added.neighbours is not None:
            totals.add_quartiles(segment.records, ranked, added.neighbours)
        if segment.end >= config.horizon:
            last = stops - 1
            for index, name in enumerate(rankable_among(rules)):
                finals = batch.values(name, last)
                totals.add_finals(index, batch.first_trial, earlier_trials, finals)
            if SUMMED_PROFIT in rules.counters:
                counted = config.horizon - config.warmup
                profit = batch.values(SUMMED_PROFIT, last).mean(1, dtype=float) / counted
                share = batch.size / (earlier_trials + batch.size)
                change = np.nan_to_num(profit - totals.equilibrium_profit)  # In a failed cell.
                totals.equilibrium_profit[:] += share * change
        if rules.share_names:
            self._add_shares(job, batch, segment.records, totals)

    def _note_failures(
        self,
        job: Job,
        batch: Batch,
        segment: Segment,
        moments: np.ndarray,
        totals: RunningStatistics,
    ) -> None:
        """Give a cause of failure to each cell whose moments have just stopped being finite."""
        cells = list(job.cells.values())
        is_bad = ~np.isfinite(moments).all(axis=-1)  # Axes (mean or squares, metric, stop, cell).
        for index in np.flatnonzero(is_bad.any(axis=(0, 1, 2)) & ~totals.has_failed):
            stop = is_bad[..., index].any(axis=(0, 1)).argmax()
            bad_means, bad_squares = is_bad[:, :, stop, index]
            overflowed = not bad_means.any()
            names = np.array([*job.first.rules.metrics])
            bad_names = names[bad_squares if overflowed else bad_means].tolist()
            # NumPy takes the first NaN, if there is one, for the largest value.
            trial = batch.first_trial + abs(batch.values(bad_names[0], stop)[index]).argmax()
            when = f"by round {segment.stops[stop]} of trial {trial}"
            cause = cause_of_failure(self.study, cells[index], bad_names, when, overflowed)
            flags = ["--scenario", cells[index].scenario, "--policy", cells[index].policy]
            totals.failures[index] = (
                f"{cause} To see that trial, give `npg trace` this sweep's config and any --set, "
                f"with `{shlex.join(flags)} --trial {trial}`."
            )

    def _add_shares(
        self, job: Job, batch: Batch, records: slice, totals: RunningStatistics
    ) -> None:
        """Note the watched columns before the last tenth, and add the rules' shares at the end."""
        rules, rounds = job.first.rules, self.study.rounds[records].tolist()
        usual = recorded_rounds(job.horizon)  # Another cell's extra rounds must change nothing.
        early = int(usual[usual <= 0.9 * job.horizon].max(initial=0))
        earlier = dict(zip(rules.watched, totals.earlier[..., : batch.size], strict=True))
        if early in rounds:
            for name, column in earlier.items():
                column[:] = batch.values(name, rounds.index(early))
        if rounds[-1] == job.horizon:
            last = {name: batch.values(name, len(rounds) - 1) for name in rules.watched}
            snapshots = Snapshot(early, earlier), Snapshot(job.horizon, last)
            shares = rules.shares(*snapshots, totals.equilibrium_profit)
            for sums, share in zip(totals.share_sums, shares, strict=True):
                sums += share.sum(axis=1, dtype=float)


def cause_of_failure(
    study: Study, cell: Cell, metrics: Sequence[str], when: str, overflowed: bool
) -> str:
    """A message that says why a cell's numbers are not finite, and where to look.

    Args:
        study: The study that the cell belongs to.
        cell: The cell that failed.
        metrics: The names of the first metrics that were not finite.
        when: A phrase such as "by round 30 of trial 7".
        overflowed: Whether the metrics themselves were finite, and only their squares were not.
    """
    precision, is_own_metric = study.config.precision, set(metrics) <= study.metric_digests.keys()
    culprit = f"Metric {metrics[0]!r}" if is_own_metric else f"Policy {cell.policy!r}"
    where = f"{when} of {cell.scenario!r}"
    if overflowed:
        advice = "Use `precision: float64`, or units" if precision == "float32" else "Use units"
        return (
            f"{culprit} made {metrics[0]} too large to square in {precision} {where}. "
            f"{advice} that bring prices and demand nearer to 1."
        )
    if is_own_metric:
        advice = f"Look in its function {LOOK_FOR_NAN} The first round's order can be 0."
    else:
        advice = study.advice_on_failure(cell) or f"It began in {listing(metrics)}."
    return f"{culprit} gave NaN or infinity {where}. {advice}"
