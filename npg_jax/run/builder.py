"""What a study's cells have played so far, and which trials they must play next.

Cells come from a worker, a checkpoint or an earlier run's results, in any order and with any number
of trials. What they hold decides the next `Stage` of trials, so that none is played needlessly.
At the end `dataset` turns them into the results.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import xarray as xr

from npg_jax.config.study import Study
from npg_jax.engine.rules import Rules
from npg_jax.run.dataset import make_dataset, variable_sizes
from npg_jax.run.jobs import Job, Stage, Stages
from npg_jax.run.statistics import RunningStatistics
from npg_jax.run.stopping import is_precise
from npg_jax.store.metrics import with_role
from npg_jax.store.results import (
    ROUNDING_SHARE,
    Chunk,
    recorded_rounds,
    trials_played,
)

_TRY_AGAIN = " The same command tries these cells again."
"""Ends the failure of a cell that was given up. Any other failure would only be repeated."""


def was_given_up(failure: str) -> bool:
    """Whether a cell with this cause of failure should be played again by a later run."""
    return failure.endswith(_TRY_AGAIN)


class DatasetBuilder:
    """Holds the trials that a study's cells have played so far, and makes the results from them.

    A cell's key depends on its number of trials. The methods here name a cell by the key that it
    has once it holds all of the config's `trials`, which is its entry in `Study.keys`. A chunk or a
    job names it by the key for its own number, and `_current_keys` translates such keys.

    A cell's *ranked* trials are the first ones, from which its quartiles are taken.
    """

    def __init__(self, study: Study):
        self._study = study
        self._rows: dict[str, list[int]] = {}  # Cells that play alike share a key.
        for index, key in enumerate(study.keys):
            self._rows.setdefault(key, []).append(index)
        self._current_keys = lru_cache(lambda trials: study.current_keys([trials]))
        self._trials = np.zeros(len(study.cells), np.int64)
        self._ranked = np.zeros(len(study.cells), np.int64)  # It is 0 until there are quartiles.
        self._failures = np.full(len(study.cells), "", object)
        self._sizes = lru_cache(partial(variable_sizes, study))
        self._arrays = {
            name: np.full((len(study.cells), *sizes.values()), np.nan, study.config.precision)
            for name, sizes in self._sizes(1).items()
        }

    def trials(self, key: str) -> int:
        """The number of trials that a cell holds."""
        return int(self._trials[self._rows[key][0]])

    def held_before(self, stage: Stage, keys: Iterable[str]) -> list[int]:
        """The number of trials that each of a stage's cells holds before it is played."""
        return [self.trials(self._current_keys(stage.total)[key]) for key in keys]

    def has_trials_of(self, results: xr.Dataset) -> bool:
        """Whether every cell holds as many trials as it does in these results of the study."""
        return np.array_equal(self._trials, trials_played(results).values.ravel())

    def is_finished(self, key: str, trials: int) -> bool:
        """Whether a cell holds this many trials, with their quartiles, and needs no more play."""
        row = self._rows[key][0]
        return self._trials[row] == trials and not self._lacks_quartiles(row)

    def is_precise(self, keys: Iterable[str]) -> bool:
        """Whether the final mean regret of each of these cells is within the study's tolerance."""
        config, rows = self._study.config, [self._rows[key][0] for key in keys]
        (regret,) = with_role(self._study.metric_records, "main regret")
        mean, stderr = self._arrays[regret][rows, :2, -1].astype(float).T
        rounding = ROUNDING_SHARE * config.horizon * self._arrays["equilibrium_profit"][rows]
        found = is_precise(mean, stderr, self._trials[rows], config.tolerance or 0, rounding)
        return bool(found.all())

    def next_stages(self, keys: Iterable[str], trials: int) -> Stages:
        """Plan the play that brings these cells up to a number of trials.

        Quartiles need all of their trials in play at once. So if this is the study's last look and
        they need the trials that a cell holds, the cell starts again from its first trial. A failed
        cell would fail again, so this method sets its count of trials and plans nothing for it.
        """
        study, stages = self._study, defaultdict(list)
        ranked = study.contents.ranked(trials)
        for row in sorted(self._rows[key][0] for key in keys):
            held = int(self._trials[row])
            if self._failures[row]:
                self._trials[self._rows[study.keys[row]]] = trials
            elif held < trials:
                if not held or (trials == study.config.trials and held < ranked):
                    stage = Stage(0, trials, trials, ranked)
                else:
                    stage = Stage(
                        held, trials, trials, ranked if self._ranked[row] == ranked else 0
                    )
                stages[stage].append(study.keys_at(trials)[row])
        return stages

    def quartile_stages(self) -> Stages:
        """Plan the replay of the trials that missing quartiles need."""
        stages = defaultdict(list)
        for row, *_ in self._rows.values():
            if self._lacks_quartiles(row):
                trials = int(self._trials[row])
                ranked = self._study.contents.ranked(trials)
                stages[Stage(0, ranked, trials, ranked)].append(self._study.keys_at(trials)[row])
        return stages

    def after_stage(self, job: Job, played: RunningStatistics) -> Chunk:
        """A job's cells, once the statistics of their whole stage have joined what they held."""
        stage, rules = job.stage, job.first.rules
        rows = [self._rows[self._current_keys(stage.total)[key]][0] for key in job.cells]
        if stage.start:
            held = self._statistics(rows, rules, stage)
            played = RunningStatistics.joined([held, played], [stage.start, len(stage.trials)])
        elif (self._trials[rows] == stage.total).all():  # Only the quartiles were missing.
            held = self._statistics(rows, rules, stage)
            played = held._replace(quartiles=played.quartiles, failures=played.failures)
        contents = replace(self._study.contents, quantile_trials=stage.ranked)
        return Chunk(list(job.cells), played.variables(rules, stage.total), contents)

    def add(self, chunk: Chunk) -> None:
        """Take each of the chunk's cells that has more trials than are held, or adds quartiles.

        The chunk is ignored if it lacks anything else that the study records.
        """
        contents = self._study.contents
        if not chunk.contents.covers_means(contents):
            return
        source_of: dict[int, int] = {}
        for source, (key, trials) in enumerate(zip(chunk.keys, chunk.trials, strict=True)):
            if "failure" in chunk.variables and was_given_up(chunk.variables["failure"][source]):
                continue
            ranked = contents.ranked(trials) if chunk.contents.covers(contents, trials) else 0
            for row in self._rows.get(self._current_keys(trials).get(key, ""), []):
                if (trials, ranked) > (self._trials[row], self._ranked[row]):
                    self._trials[row], self._ranked[row], source_of[row] = trials, ranked, source
        if not source_of:
            return
        rows, sources = list(source_of), list(source_of.values())
        if "failure" in chunk.variables:
            self._failures[rows] = chunk.variables["failure"][sources]
        self._make_room(int(self._trials[rows].max()))
        held_rounds = recorded_rounds(self._study.config.horizon, *chunk.contents.extra_rounds)
        for name, array in self._arrays.items():
            array[rows] = np.nan
            if (given := chunk.variables.get(name)) is not None:
                if name in self._study.metrics and len(held_rounds) > len(self._study.rounds):
                    given = given[..., np.isin(held_rounds, self._study.rounds)]
                # Either of the two may have quartiles, or room for trials, that the other lacks.
                common = [slice(size) for size in np.minimum(array.shape, given.shape)[1:]]
                array[:, *common][rows] = given[:, *common][sources]

    def give_up(self, job: Job, cause: str) -> None:
        """Mark a job's cells as failed in these results, though a later run will try them again."""
        current = self._current_keys(job.stage.total)
        rows = [row for key in job.cells for row in self._rows[current[key]]]
        self._trials[rows], self._failures[rows] = job.stage.total, cause + _TRY_AGAIN
        for array in self._arrays.values():
            array[rows] = np.nan

    def _make_room(self, trials: int) -> None:
        """Lengthen the dimensions `group` and `trial` so that they hold this many trials."""
        for name, sizes in self._sizes(trials).items():
            array = self._arrays[name]
            if array.shape[1:] < tuple(sizes.values()):
                (length,) = sizes.values()
                added = [(0, 0), (0, length - array.shape[1])]
                self._arrays[name] = np.pad(array, added, constant_values=np.nan)

    def _lacks_quartiles(self, row: int) -> bool:
        wanted = self._study.contents.ranked(self._trials[row])
        return not self._failures[row] and self._ranked[row] != wanted

    def _statistics(self, rows: list[int], rules: Rules, stage: Stage) -> RunningStatistics:
        """What these cells hold before a stage, in the form that further trials can join."""
        trials = int(self._trials[rows[0]])
        variables = {"failure": self._failures[rows].astype(str)}
        for name, sizes in self._sizes(trials).items():
            variables[name] = self._arrays[name][:, *map(slice, sizes.values())][rows]
        held = RunningStatistics.from_variables(variables, rules, trials, stage.total)
        return held if stage.ranked else held._replace(quartiles=held.quartiles[:0])

    def dataset(self, **provenance: str) -> xr.Dataset:
        """The results, with `provenance` as further attributes."""
        self._make_room(int(self._trials.max()))  # A failed cell gains trials with none added.
        return make_dataset(self._study, self._arrays, self._trials, self._failures, provenance)
