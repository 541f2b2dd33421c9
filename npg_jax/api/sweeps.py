"""Running a sweep: the whole flow from a config to its results, and on to a folder.

`simulate` and `dry_run` are what Python users call. `Sweep` does the work, for them and for the
command `npg sweep`.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from npg_jax.api.progress import ProgressReporter, open_display
from npg_jax.config.documents import Source
from npg_jax.config.game_study import GameStudy
from npg_jax.config.planning import plan
from npg_jax.config.schema import LoadedConfig, load
from npg_jax.config.study import Study
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError, listing
from npg_jax.report import filenames
from npg_jax.report.figure_process import FigureProcess, start_if_useful
from npg_jax.report.publish import report_files
from npg_jax.report.wording import count, span
from npg_jax.run.builder import DatasetBuilder
from npg_jax.run.checkpoints import Checkpoints
from npg_jax.run.jobs import Hardware, Stage, Stages, staged_jobs
from npg_jax.run.output import Destination, open_output, rounds_left
from npg_jax.run.queue import JobQueue, LocalRunner, Runner
from npg_jax.run.resources import Requirements, is_brief, requirements
from npg_jax.run.stopping import looks, stopping_together
from npg_jax.store.results import check_libraries, failed, warnings_of

if TYPE_CHECKING:
    from distributed import Client


def simulate(
    config: Source | None = None,
    *,
    device: str = "auto",
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
    plots: bool = True,
    cache: bool | None = None,
    client: "Client | None" = None,
    **keys: object,
) -> xr.Dataset:
    """Play every scenario of a config with every policy, and return statistics over the trials.

    Args:
        config: The path of a YAML file, the name of a preset such as `"paper"`, or a mapping.
        device: `"cpu"`, `"gpu"`, or `"auto"` for a GPU if JAX has one.
        out: A folder to store the results in and to resume from, as `npg sweep --out` does.
            A higher `trials` goes on from the trials stored there. Without it no file is written.
        progress: Whether to show progress. By default it shows in a terminal and in Jupyter.
        overwrite: Whether results in `out` that this config changes may be replaced.
        plots: Whether `out` also gets the figures and the report.
        cache: Whether to keep compiled code on disk for later processes, as `npg sweep` does. By
            default it is kept only if `out` is given.
        client: A `distributed.Client`, whose Dask workers then play the trials. `device` and
            `cache` apply to the workers, and only this process reads or writes `out`.
        **keys: Keys of the config, which replace those in `config`. They can be all of it.

    Returns:
        A dataset with one variable for each metric. Its dimensions are `scenario`, `policy`, one
        for each key of the grid, `statistic` and `round`. A cell that failed holds NaN, and is
        named in a warning.

    Raises:
        InputError: If the config is not valid, if `out` holds something that the sweep may not
            replace, if a Dask worker has another version of the package, or if every cell fails.

    Example:
        >>> import npg_jax
        >>> market = {"name": "calm", "theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}
        >>> results = npg_jax.simulate(scenarios=[market], policies=["lnpg"], trials=16, horizon=20)
        >>> results["leader_regret"].dims
        ('scenario', 'policy', 'statistic', 'round')
        >>> regret = results["leader_regret"].sel(scenario="calm", policy="lnpg", statistic="mean")
        >>> bool(regret.sel(round=20) > 0)
        True
    """
    uses_cache = out is not None if cache is None else cache
    own_device = device if client is None else "cpu"  # The cards are left to Dask's workers.
    destination = None if out is None else Destination(Path(out), overwrite, with_figures=plots)
    with planned_study(config, keys, own_device, uses_cache) as (study, devices):
        results = play_study(study, destination, devices, progress, client, device)
    if failed(results).all():
        raise InputError(str(results["failure"].values.flat[0]))
    for warning in new_warnings(study, results):
        warnings.warn(warning, stacklevel=2)
    return results


def play_study(
    study: Study,
    destination: Destination | None,
    devices: Devices,
    progress: bool | None,
    client: "Client | None" = None,
    device: str = "auto",
) -> xr.Dataset:
    """Sweep a planned study, into a folder if there is one. The arguments are `simulate`'s."""
    if client is None:
        runner: Runner = LocalRunner(study, devices)
    else:
        require_dask()
        from npg_jax.run.dask_runner import DaskRunner

        note = partial(_note_unless_silent, progress)
        runner = DaskRunner(study, client, device, devices.uses_cache, note, warnings.warn)
    sweep = Sweep(study, devices, runner, progress)
    if destination is None:
        return sweep.in_memory()
    with start_if_useful(destination.with_figures) as process:
        return sweep.stored(destination, warnings.warn, process)[0]


def new_warnings(study: Study, results: xr.Dataset) -> list[str]:
    """Return the warnings in the results that planning could not give before they were played."""
    return [warning for warning in warnings_of(results) if warning not in study.warnings]


def dry_run(
    config: Source | None = None,
    *,
    device: str = "auto",
    out: str | os.PathLike[str] | None = None,
    **keys: object,
) -> Requirements:
    """Check a config and estimate what `simulate` would need for it, without playing a round.

    These are the numbers that `npg sweep --dry-run` prints.

    Args:
        config: The path of a YAML file, the name of a preset such as `"paper"`, or a mapping.
        device: `"cpu"`, `"gpu"`, or `"auto"` for a GPU if JAX has one.
        out: The folder of `simulate`. The trials that it already holds are not counted, and the
            memory then allows for drawing the figures.
        **keys: Keys of the config, which replace those in `config`. They can be all of it.

    Returns:
        A named tuple. `cells` counts the distinct cells, `kernels` the programs to compile, and
        `trial_rounds` the rounds that are left to play. `memory` and `disk` are the bytes needed at
        the peak, and `stored` is the bytes of the finished results. With a `tolerance`, the figures
        are those of a sweep that reaches its ceiling.

    Raises:
        InputError: If the config is not valid.

    Example:
        >>> import npg_jax
        >>> needed = npg_jax.dry_run("paper", trials=100, horizon=50)
        >>> needed.cells, needed.kernels, needed.trial_rounds
        (8, 2, 40000)
    """
    with planned_study(config, keys, device) as (study, devices):
        needed = requirements(study, Hardware(len(devices), devices.kind), out is not None)
        destination = None if out is None else Destination(Path(out), False, with_figures=True)
        found = destination and rounds_left(study, devices, destination, warnings.warn)
    return needed._replace(trial_rounds=found[1]) if found else needed


def require_dask() -> None:
    """Raise an `InputError` unless Dask's `distributed` is installed."""
    if not find_spec("distributed"):
        raise InputError("This needs Dask. Install the dask extra, as in `pip install '.[dask]'`.")


def _note_unless_silent(shows_progress: bool | None, message: str) -> None:
    """Print a message that explains a delay, unless the user has switched progress off."""
    if shows_progress is not False:
        print(message, file=sys.stderr, flush=True)


@contextmanager
def loaded_config(
    config: Source | None, keys: Mapping[str, object], device: str, uses_cache: bool = False
) -> Iterator[tuple[LoadedConfig, Devices]]:
    """Load a config and find the devices, on which JAX then makes its arrays within the context."""
    loaded = load({} if config is None else config, keys=keys)
    # The devices come before planning, as a user's file may start JAX with one core.
    devices = Devices.find(device, uses_cache)
    with devices.as_default():
        yield loaded, devices


@contextmanager
def planned_study(
    config: Source | None, keys: Mapping[str, object], device: str, uses_cache: bool = False
) -> Iterator[tuple[GameStudy, Devices]]:
    """Do what `loaded_config` does, plan the study, and give the user its warnings."""
    with loaded_config(config, keys, device, uses_cache) as (loaded, devices):
        study = plan(loaded)
        for warning in study.warnings:
            warnings.warn(warning, stacklevel=4)  # Past `contextlib`, and the public function.
        yield study, devices


@dataclass(frozen=True)
class Sweep:
    """A study with the runner that will play its jobs."""

    study: Study
    devices: Devices
    """This process's devices, on which stored cells are checked."""
    runner: Runner
    shows_progress: bool | None = False
    """None shows progress only in a terminal or a notebook."""
    note: Callable[[str], None] = lambda message: None
    """Tells the user what is being reused and played."""

    def in_memory(self) -> xr.Dataset:
        """Play every cell and return the results. No file is read or written."""
        builder = DatasetBuilder(self.study)
        self._play(builder, Checkpoints())
        return builder.dataset(device=str(self.runner))

    def stored(
        self,
        destination: Destination,
        warn: Callable[[str], None],
        second_process: FigureProcess | None,
        **provenance: str,
    ) -> tuple[xr.Dataset, Path]:
        """Play the trials that the folder lacks, and write the results, tables and figures there.

        Args:
            destination: The folder that the user has asked for.
            warn: Shows a warning to the user.
            second_process: A process that can draw the figures, or None.
            **provenance: Further attributes of the results, such as the command.

        Returns:
            The results, and the folder that they were written to.
        """
        study, with_figures = self.study, destination.with_figures
        check_libraries()  # Before hours of play whose results could not be saved.
        builder = DatasetBuilder(study)
        files = filenames.files(study.resolved, study.metric_records, with_figures)
        publish = partial(report_files, with_figures=with_figures)
        if second_process and not is_brief(study):
            second_process.stop()
            second_process = None
        with open_output(study, self.devices, destination, files, publish, warn) as output:
            results = output.finished()
            output.reuse_cells(builder)
            if results is not None and not builder.has_trials_of(results):
                results = None  # A stopped run has left more trials, or a cell was given up.
            self._note_reuse(builder, results is not None, output.folder.path)
            self._play(builder, output.checkpoints)
            if results is None:
                results = builder.dataset(device=str(self.runner), **provenance)
                output.save(results)
            output.checkpoints.clear()
            for name, content in publish(results, second_process=second_process).items():
                output.folder.write(name, content)
        return results, output.folder.path

    def _note_reuse(self, builder: DatasetBuilder, is_finished: bool, folder: Path) -> None:
        """Say how many cells need no play, and how many others already hold trials."""
        keys, trials = set(self.study.keys), self.study.config.trials
        finished = {key for key in keys if is_finished or builder.is_finished(key, trials)}
        if finished:
            self.note(f"Reusing {count(len(finished), 'finished cell')} from {folder}.")
        if begun := [held for held in map(builder.trials, keys - finished) if held]:
            self.note(f"Found {count(len(begun), 'cell')} of {span(begun, 'trial')} in {folder}.")

    def _play(self, builder: DatasetBuilder, checkpoints: Checkpoints) -> None:
        """Play what the builder lacks, look by look, and then what its quartiles need."""
        config, playing = self.study.config, stopping_together(self.study)
        started, has_played = time.monotonic(), False
        for trials in looks(config.trials, config.tolerance):
            # Stored trials are never dropped, so a scenario that holds more waits for a later look.
            due = [x for x in playing if max(map(builder.trials, x.keys)) <= trials]
            stages = builder.next_stages([key for x in due for key in x.keys], trials)
            has_played |= self._play_stages(stages, builder, checkpoints)
            if config.tolerance and (precise := [x for x in due if builder.is_precise(x.keys)]):
                names = [name for x in precise for name in x.names]
                within = f"Within ±{100 * config.tolerance:g}% after {count(trials, 'trial')}"
                self.note(f"{within}: {listing(names)}.")
                stopped = set(precise)
                playing = [x for x in playing if x not in stopped]
        has_played |= self._play_stages(builder.quartile_stages(), builder, checkpoints)
        self.runner.close()
        if has_played:
            self.note(f"Played in {time.monotonic() - started:.1f} s.")

    def _play_stages(
        self, stages: Stages, builder: DatasetBuilder, checkpoints: Checkpoints
    ) -> bool:
        """Play the stages with the runner, for the builder. Return whether there were any."""
        if not stages:
            return False
        waiting = staged_jobs(self.study, stages, self.runner.hardware)
        for stage, keys in stages.items():
            self._note_stage(stage, builder.held_before(stage, keys))
        with closing(open_display(self.shows_progress)) as display:
            reporter = ProgressReporter(waiting, self.runner, display, self.note)
            self.runner.play(JobQueue(waiting, builder, checkpoints, reporter))
        return True

    def _note_stage(self, stage: Stage, held: list[int]) -> None:
        """Say which trials a stage plays, of cells that hold these numbers of trials."""
        if again := [min(trials, stage.stop) for trials in held if trials > stage.start]:
            replay = (
                f"Replaying {span(again, 'trial')} of {count(len(again), 'cell')}, because "
                f"quartiles need the first {stage.ranked:,} in play together. A lower "
                "quantile_trials avoids this."
            )
            _note_unless_silent(self.shows_progress, replay)
        if min(held) < stage.total:
            trials = count(len(stage.trials), "new trial" if stage.start else "trial")
            trials += ", the replayed ones among them," if again else ""
            extent = f"{trials} and {count(self.study.config.horizon, 'round')}"
            cells = count(len(held), "cell")
            self.note(f"Playing {cells} of {extent} on {self.runner}.")
