"""Playing the cells of a study that are not yet known."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from npg_jax.config.fingerprints import package_digest
from npg_jax.config.study import Cell, Study
from npg_jax.engine.devices import Devices
from npg_jax.engine.game import Rules, stack_games
from npg_jax.names import REGRETS
from npg_jax.run.assembly import Assembly
from npg_jax.run.batch import Batch
from npg_jax.run.checkpoints import Checkpoints, Position
from npg_jax.run.failures import not_finite
from npg_jax.run.layout import BLOCK_SIZES, QUANTILE_TRIALS, Layout, lay_out
from npg_jax.run.schedule import NO_ROUNDS, Leg, legs, recorded_rounds
from npg_jax.run.tally import Tally
from npg_jax.store.results import Chunk
from npg_jax.threads import in_parallel


class Job(NamedTuple):
    """Cells that are played together."""

    cells: dict[str, Cell]
    layout: Layout

    @property
    def first(self) -> Cell:
        return next(iter(self.cells.values()))


def jobs(study: Study, missing: Iterable[str], devices: int, kind: str) -> Iterator[Job]:
    """The jobs that play the cells with these keys.

    Layouts follow the whole study and not what is missing, so a resumed run rounds alike.
    """
    by_rules: dict[Rules, dict[str, Cell]] = {}
    for key, cell in zip(study.keys, study.cells, strict=True):
        by_rules.setdefault(cell.rules, {}).setdefault(key, cell)
    waiting, block_size = set(missing), study.config.block_size or BLOCK_SIZES[kind]
    for cells in by_rules.values():
        layout = lay_out(study.config.trials, len(cells), devices, block_size)
        keys = [key for key in cells if key in waiting]
        waiting.difference_update(keys)
        for start in range(0, len(keys), layout.cells):
            yield Job({key: cells[key] for key in keys[start : start + layout.cells]}, layout)


@dataclass
class Run:
    study: Study
    devices: Devices
    checkpoints: Checkpoints
    on_progress: Callable[[Job, int], None] = lambda job, trial_rounds: None
    """Told how many trial-rounds of the job are done, first of all when it starts or resumes."""

    def complete(self, assembly: Assembly) -> None:
        """Play every cell that `assembly` lacks, and add it."""
        missing = self.devices.agree(assembly.missing)
        waiting = list(jobs(self.study, missing, len(self.devices), self.devices.kind))
        with jax.enable_x64(self.study.config.precision == "float64"):
            self._compile_together(waiting)
            for job in waiting:
                chunk = self._play(job)
                self.checkpoints.save_chunk(self._name(job), chunk)
                assembly.add(chunk)

    def _compile_together(self, waiting: list[Job]) -> None:
        """Compiling takes one core, so compile all the kernels at once by playing no rounds."""
        config, firsts = self.study.config, {job.first.rules: job for job in waiting}
        if len(firsts) < 2 or self.devices.is_spread:
            return

        def compile_kernel(job: Job) -> None:
            with jax.enable_x64(config.precision == "float64"):  # Each thread has its own setting.
                batch = Batch(self.devices, games[job.first.rules], job.layout, 0, trials=1)
                batch.advance(NO_ROUNDS)

        games = {rules: stack_games(rules, [job.first.setting], 0) for rules, job in firsts.items()}
        in_parallel(compile_kernel, firsts.values())

    def _name(self, job: Job) -> str:
        """Another release may lay its states out otherwise, so it starts the job afresh."""
        layout, contents = job.layout, self.study.contents
        described = repr([*job.cells, layout.width, layout.batch_rows, contents, package_digest()])
        return hashlib.sha256(described.encode()).hexdigest()[:24]

    def _play(self, job: Job) -> Chunk:
        config, keys, layout, name = self.study.config, list(job.cells), job.layout, self._name(job)
        games = stack_games(job.first.rules, [c.setting for c in job.cells.values()], config.seed)
        names, rounds = games.rules.metric_names, recorded_rounds(config.horizon)
        shape, saved = (len(names), len(rounds), len(keys)), config.trials * config.save_trials
        start = self.devices.agree(self.checkpoints.load_position(name))
        if start is None:
            start = Position(0, 0, Tally.empty(shape, config.trials, saved, config.precision), [])
        tally = start.tally

        for index in range(start.batch, layout.batches):
            batch = Batch(self.devices, games, layout, index, config.trials)
            played = start.played if index == start.batch else 0
            if played:
                batch.restore(start.states)
                start.states.clear()
            for leg in legs(rounds, played):
                done = batch.before * config.horizon + batch.size * leg.played
                self.on_progress(job, len(keys) * done)
                if self.devices.agree(self.checkpoints.is_due()):
                    position = Position(index, leg.played, tally, batch.snapshot())
                    self.checkpoints.save_position(name, keys, position)
                batch.advance(leg)
                self._record(job, batch, leg, tally)
        self.on_progress(job, len(keys) * config.trials * config.horizon)
        variables = tally.variables(names, config.trials)
        variables["equilibrium_profit"] = np.asarray(games.truth.benchmark.leader_profit)
        return Chunk(keys, variables, self.study.contents)

    def _record(self, job: Job, batch: Batch, leg: Leg, tally: Tally) -> None:
        stops = leg.records.stop - leg.records.start
        if not stops:
            return
        moments = batch.moments(stops)
        if not np.isfinite(moments).all():
            is_bad = ~np.isfinite(moments).all(axis=(0, 4))
            stop, cell = np.argwhere(is_bad.any(axis=0))[0]
            names = np.array(job.first.rules.metric_names)[is_bad[:, stop, cell]].tolist()
            when = f"by round {leg.stops[stop]}"
            raise not_finite(self.study, list(job.cells.values())[cell], names, when)
        tally.add_moments(leg.records, batch.before, batch.counts, moments)
        if batch.before == 0:
            values = batch.values(job.first.rules.metric_names, slice(0, stops))
            tally.add_quartiles(leg.records, values[..., :QUANTILE_TRIALS])
        if leg.end == self.study.config.horizon:
            tally.add_finals(batch.before, batch.values(REGRETS, slice(stops - 1, stops))[:, 0])
