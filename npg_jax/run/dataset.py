"""The results of a study as one xarray dataset: the step from statistics to the store.

Cells come from a worker, a checkpoint or an earlier run's results, in any order and with any number
of trials. What they hold decides which trials are played next, so that none is played needlessly.

The dataset also carries what a report needs without the user's code: the config, the equilibria of
the user's own markets, and warnings about what the sweep has found.
"""

import json
import platform
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from importlib import metadata

import numpy as np
import xarray as xr

from npg_jax import __version__
from npg_jax.config.study import Cell, Study
from npg_jax.errors import listing
from npg_jax.market.equilibrium import solve
from npg_jax.market.features import level_range
from npg_jax.run.jobs import Job, Stage, Stages, recorded_rounds
from npg_jax.run.statistics import RunningStatistics
from npg_jax.run.stopping import half_width, is_precise
from npg_jax.store.names import REGRETS, STATISTICS, TRIALS_PLAYED
from npg_jax.store.results import (
    FORMAT_VERSION,
    GROUPS,
    LOST_SHARE_LIMIT,
    ROUNDING_SHARE,
    Chunk,
    cell_names,
    evenly_sampled,
    failed,
    trials_played,
)

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "xarray")
_SHORTEST_JUDGED = 500  # Rounds. Before that a sound learner may still be exploring.
_MOST_ABOVE_CHOKE = 0.005  # A larger share of rounds above the choke price is warned of.


class DatasetBuilder:
    """Holds the trials that a study's cells have played so far, and makes the results from them.

    The methods name a cell by its entry in `Study.keys`. A chunk or a job has instead the key that
    goes with its own number of trials.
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
        return bool(self._is_precise([self._rows[key][0] for key in keys]).all())

    def next_stages(self, keys: Iterable[str], trials: int) -> Stages:
        """Plan the play that brings these cells up to a number of trials.

        Quartiles need all of their trials in play at once. So if this is the study's last look and
        they need the trials that a cell holds, the cell starts again from its first trial. A failed
        cell would fail again, and is counted as played.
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
        stage, metrics = job.stage, job.first.structure.metric_names
        rows = [self._rows[self._current_keys(stage.total)[key]][0] for key in job.cells]
        if stage.start:
            held = self._statistics(rows, metrics, stage)
            played = RunningStatistics.joined([held, played], [stage.start, len(stage.trials)])
        elif (self._trials[rows] == stage.total).all():  # Only the quartiles were missing.
            held = self._statistics(rows, metrics, stage)
            played = held._replace(quartiles=played.quartiles, failures=played.failures)
        contents = replace(self._study.contents, quantile_trials=stage.ranked)
        return Chunk(list(job.cells), played.variables(metrics, stage.total), contents)

    def add(self, chunk: Chunk) -> None:
        """Take each of the chunk's cells that has more trials than are held, or adds quartiles.

        The chunk is ignored if it lacks anything else that the study records.
        """
        contents = self._study.contents
        if not chunk.contents.covers_means(contents):
            return
        source_of: dict[int, int] = {}
        for source, (key, trials) in enumerate(zip(chunk.keys, chunk.trials, strict=True)):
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
        for name, array in self._arrays.items():
            array[rows] = np.nan
            if (given := chunk.variables.get(name)) is not None:
                # Either of the two may have quartiles, or room for trials, that the other lacks.
                common = [slice(size) for size in np.minimum(array.shape, given.shape)[1:]]
                array[:, *common][rows] = given[:, *common][sources]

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

    def _statistics(
        self, rows: list[int], metrics: Sequence[str], stage: Stage
    ) -> RunningStatistics:
        """What these cells hold before a stage, in the form that further trials can join."""
        trials = int(self._trials[rows[0]])
        variables = {"failure": self._failures[rows].astype(str)}
        for name, sizes in self._sizes(trials).items():
            variables[name] = self._arrays[name][:, *map(slice, sizes.values())][rows]
        held = RunningStatistics.from_variables(variables, metrics, trials, stage.total)
        return held if stage.ranked else held._replace(quartiles=held.quartiles[:0])

    def _is_precise(self, rows: list[int] | slice) -> np.ndarray:
        config = self._study.config
        mean, stderr = self._arrays["leader_regret"][rows, :2, -1].astype(float).T
        rounding = ROUNDING_SHARE * config.horizon * self._arrays["equilibrium_profit"][rows]
        return is_precise(mean, stderr, self._trials[rows], config.tolerance or 0, rounding)

    def _ceiling_warning(self, results: xr.Dataset) -> Iterator[str]:
        """Warn of the cells that are not within the tolerance, with the least precise first."""
        config = self._study.config
        if (
            not config.tolerance
            or not (rows := np.flatnonzero(~self._is_precise(slice(None)))).size
        ):
            return
        cells = np.array(cell_names(results))[rows]
        advice = "Raise trials"
        if config.trials > 1:
            mean, stderr = self._arrays["leader_regret"][rows, :2, -1].astype(float).T
            with np.errstate(divide="ignore"):
                shares = half_width(stderr, config.trials) / abs(mean)
            cells = np.array([f"{cells[i]} (±{100 * shares[i]:.3g}%)" for i in np.argsort(-shares)])
            needed = config.trials * (shares.max() / config.tolerance) ** 2
            advice += f" to about {float(f'{1.1 * needed:.2g}'):,.0f}" if needed < 1e9 else ""
        yield (
            f"The ceiling of {config.trials:,} trial{'s' * (config.trials > 1)} came before the "
            "mean leader_regret was "
            f"within ±{100 * config.tolerance:g}% in {listing(cells)}. {advice}, or the tolerance."
        )

    def dataset(self, **provenance: str) -> xr.Dataset:
        """The results, with `provenance` as further attributes."""
        study, coordinates = self._study, self._study.coordinates
        shape, most = tuple(map(len, coordinates.values())), int(self._trials.max())
        self._make_room(most)  # A failed cell has gained trials without any being added.
        variables = {
            name: ([*coordinates, *sizes], self._arrays[name].reshape(*shape, *sizes.values()))
            for name, sizes in self._sizes(most).items()
        }
        keys = [study.keys_at(trials)[row] for row, trials in enumerate(self._trials.tolist())]
        variables["cell_key"] = (list(coordinates), np.reshape(keys, shape))
        if study.config.tolerance:
            variables[TRIALS_PLAYED] = (list(coordinates), self._trials.reshape(shape))
        if self._failures.any():
            variables["failure"] = (list(coordinates), self._failures.astype(str).reshape(shape))
        rounds = recorded_rounds(study.config.horizon)
        versions = {"npg-jax": __version__} | {name: metadata.version(name) for name in _LIBRARIES}
        results = xr.Dataset(
            variables,
            coords={**coordinates, "statistic": _statistics(study), "round": rounds.copy()},
            attrs={
                "format_version": FORMAT_VERSION,
                "config": json.dumps(study.resolved, ensure_ascii=False),
                "contents": study.contents.to_text(),
                "own_equilibria": json.dumps(_own_equilibria(study), ensure_ascii=False),
                "versions": json.dumps({"python": platform.python_version(), **versions}),
                "quantile_trials": study.contents.ranked(most),
                **provenance,
            },
        )
        warnings = [
            *study.warnings,
            *self._ceiling_warning(results),
            *_warnings_about(study, results),
        ]
        return results.assign_attrs(warnings=json.dumps(warnings, ensure_ascii=False))


def variable_sizes(study: Study, trials: int) -> dict[str, dict[str, int]]:
    """For each numeric variable of the results, its sizes within one cell of `trials`."""
    config = study.config
    curve = {"statistic": len(_statistics(study)), "round": len(recorded_rounds(config.horizon))}
    structures = dict.fromkeys(cell.structure for cell in study.cells)
    sizes = {name: curve for structure in structures for name in structure.metric_names}
    regrets = [name for name in REGRETS if name in sizes]
    sizes["equilibrium_profit"] = {}
    shares = {"leader_regret": "lost_share", "follower_regret": "above_choke_share"}
    sizes |= {share: {} for regret, share in shares.items() if regret in regrets}
    sizes |= {f"grouped_{regret}": {"group": min(trials, GROUPS)} for regret in regrets}
    if config.save_trials:
        sizes |= {f"final_{regret}": {"trial": trials} for regret in regrets}
    return sizes


def _statistics(study: Study) -> list[str]:
    return list(STATISTICS if study.config.ranked_trials else STATISTICS[:2])


def _own_equilibria(study: Study) -> list[dict[str, object]]:
    """Solve the markets that need a user's code or tables, with any features at their means."""
    cells = {
        (cell.scenario, cell.values.scenario.demand, cell.values.scenario.market_key): cell
        for cell in study.cells
        if cell.demand_code or cell.values.scenario.features
    }
    equilibria: list[dict[str, object]] = []
    for cell in evenly_sampled(list(cells.values())):
        scenario = cell.values.scenario
        level = scenario.theta0 + level_range(scenario.features)[0]
        market = scenario.keys | {"theta0": level, "sigma_known": True, "observe": "demand"}
        solved = solve(*cell.structure.market.on_host([scenario]))
        equilibria.append({"name": cell.scenario, "market": market, "solved": solved})
    return equilibria


def _warnings_about(study: Study, results: xr.Dataset) -> Iterator[str]:
    """Warn of lost trials, of prices above the choke price, and of cells that failed."""
    names = np.array(cell_names(results))

    def worst(variable: str, limit: float) -> str:
        """A list of the cells in which a share is above the limit, worst first."""
        shares = results[variable].values.ravel() if variable in results else np.zeros(0)
        order = [index for index in np.argsort(-shares) if shares[index] > limit]
        return listing(f"{names[index]} ({100 * shares[index]:.3g}%)" for index in order)

    if study.config.horizon >= _SHORTEST_JUDGED and (
        cells := worst("lost_share", LOST_SHARE_LIMIT)
    ):
        yield (
            f"Trials were lost in {cells}: at the end they still cost the leader over a quarter "
            "of her profit, and they drive the means. In a noisy market try `opening: careful`, "
            "a `history`, or a lower price_max. A slow learner needs a longer horizon."
            + _censoring_advice(study.cells, results["lost_share"].values.ravel())
        )
    if cells := worst("above_choke_share", _MOST_ABOVE_CHOKE):
        yield (
            f"The retailer beat his benchmark by pricing above the choke price, where noise still "
            f"sells, in this share of rounds: {cells}. So follower_regret is too low there, and "
            "can be negative. Compare follower_reward, or try `opening: careful`."
        )
    if "lost_share" in results and (results["lost_share"].isnull() & ~failed(results)).any():
        yield "Cells from an earlier release have no lost_share. A new folder would give them one."
    if "failure" in results:
        first_cause = next(filter(None, results["failure"].values.flat))
        cells = listing(names[failed(results).values.ravel()])
        yield f"These cells failed, and have no numbers: {cells}. {first_cause}"


def _censoring_advice(cells: list[Cell], lost_shares: np.ndarray) -> str:
    """A further sentence if a lost cell ignores censoring, which no opening or horizon mends."""
    is_ignored = any(
        share > LOST_SHARE_LIMIT
        and cell.values.scenario.observe == "sales"
        and cell.structure.policy.choice("censoring", cell.values.options) == "ignore"
        for cell, share in zip(cells, lost_shares, strict=True)
    )
    advice = " None of these mends `censoring: ignore`, which sinks with time: use `tobit`."
    return advice if is_ignored else ""
