"""Playing jobs on this host's devices."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TypeAlias

import jax
import numpy as np

from npg_jax.config.study import Study
from npg_jax.engine.devices import Devices
from npg_jax.engine.game import Game, stack_games
from npg_jax.run.batch import Batch
from npg_jax.run.checkpoints import Checkpoints, Position
from npg_jax.run.failures import not_finite
from npg_jax.run.jobs import Job
from npg_jax.run.quartiles import WORTH_COMPILING
from npg_jax.run.schedule import PACES, Leg, legs, recorded_rounds
from npg_jax.run.tally import Tally, regrets_among
from npg_jax.store.results import GROUPS
from npg_jax.threads import in_parallel

OnProgress: TypeAlias = Callable[[Job, int], None]
"""Told how many trial-rounds of the job are done, first of all when it starts or resumes."""


@dataclass(frozen=True)
class Worker:
    study: Study
    devices: Devices
    checkpoints: Checkpoints
    on_progress: OnProgress

    def compile_together(self, jobs: Iterable[Job]) -> None:
        """Compiling takes one core, so compile all the kernels at once by playing no rounds."""
        firsts = {job.first.rules: job for job in jobs}
        if len(firsts) < 2:
            return

        def compile_kernel(job: Job) -> None:
            with self._precision():  # Each thread has its own setting.
                batch = Batch(self.devices, games[job.first.rules], job.layout, 0, trials=1)
                batch.advance(PACES[self.devices.kind].no_rounds)

        with self._precision():
            games = {r: stack_games(r, [job.first.setting], 0) for r, job in firsts.items()}
        in_parallel(compile_kernel, firsts.values())

    def _precision(self) -> AbstractContextManager[None]:
        return jax.enable_x64(self.study.config.precision == "float64")

    def play(self, job: Job) -> Tally:
        with self._precision():
            settings = [cell.setting for cell in job.cells.values()]
            games = stack_games(job.first.rules, settings, self.study.config.seed)
            start = self.checkpoints.load_position(job)
            start = start or Position(job.batches.start, 0, self._empty_tally(job, games), [])
            for index in range(start.batch, job.batches.stop):
                batch = Batch(self.devices, games, job.layout, index, self.study.config.trials)
                if start.states:
                    batch.restore(start.states)
                    start.states.clear()
                self._play_batch(job, batch, start._replace(batch=index))
                start = start._replace(played=0)
        self.on_progress(job, job.size * self.study.config.horizon)
        return start.tally

    def _empty_tally(self, job: Job, games: Game) -> Tally:
        config, names = self.study.config, job.first.rules.metric_names
        shape = (len(names), len(recorded_rounds(config.horizon)), len(job.cells))
        per_cell = (len(regrets_among(names)), len(job.cells))
        return Tally(
            mean=np.zeros(shape),
            squares=np.zeros(shape),
            quartiles=np.zeros((3 if config.ranked_trials else 0, *shape), config.precision),
            group_sums=np.zeros((*per_cell, min(config.trials, GROUPS))),
            finals=np.zeros((*per_cell, len(job.trials) * config.save_trials), config.precision),
            equilibrium_profit=np.asarray(games.truth.equilibrium_profit),
        )

    def _play_batch(self, job: Job, batch: Batch, start: Position) -> None:
        horizon, earlier = self.study.config.horizon, batch.before - job.trials.start
        for leg in legs(recorded_rounds(horizon), PACES[self.devices.kind], start.played):
            self.on_progress(job, len(job.cells) * (earlier * horizon + batch.size * leg.played))
            if self.checkpoints.is_due():
                position = start._replace(played=leg.played, states=batch.snapshot())
                self.checkpoints.save_position(job, position)
            batch.advance(leg)
            if leg.records.stop > leg.records.start:
                self._record(job, batch, leg, start.tally)

    def _record(self, job: Job, batch: Batch, leg: Leg, tally: Tally) -> None:
        config, names = self.study.config, job.first.rules.metric_names
        stops, earlier = leg.records.stop - leg.records.start, batch.before - job.trials.start
        ranked = 0 if batch.before else config.ranked_trials
        values = ranked * len(self.study.cells) * tally.mean[..., 0].size
        summary = batch.summary(stops, ranked, is_large=values > WORTH_COMPILING)
        if (is_bad := ~np.isfinite(summary.moments).all(axis=(0, 4))).any():
            stop, cell = np.argwhere(is_bad.any(axis=0))[0]
            bad = np.array(names)[is_bad[:, stop, cell]].tolist()
            when = f"by round {leg.stops[stop]}"
            raise not_finite(self.study, list(job.cells.values())[cell], bad, when)
        tally.add_moments(leg.records, earlier, summary.counts, summary.moments)
        if summary.neighbours is not None:
            tally.add_quartiles(leg.records, ranked, summary.neighbours)
        if leg.end >= config.horizon:
            for index, name in enumerate(regrets_among(names)):
                tally.add_finals(index, batch.before, earlier, batch.values(name, stops - 1))
