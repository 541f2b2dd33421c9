"""Fair tuning: choose each policy's options on one set of trials, and report them on another.

The best of many candidates is partly the luckiest, so its own numbers flatter it. The winners are
therefore played again with a fresh seed. Every step is an ordinary sweep, which the caller supplies
as a function, so a tuning resumes and runs on Dask as a sweep does.
"""

import itertools
import json
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from npg_jax.api.sweeps import loaded_config, play_study
from npg_jax.config import documents, tuning
from npg_jax.config.documents import Source
from npg_jax.config.game_study import GameStudy
from npg_jax.config.planning import plan
from npg_jax.config.references import references
from npg_jax.config.schema import LoadedConfig
from npg_jax.config.tuning import Candidates, Choice
from npg_jax.engine.metrics import BUILT_IN
from npg_jax.errors import Caution, InputError, listing, suggest
from npg_jax.report import wording
from npg_jax.report.filenames import file_stem
from npg_jax.report.ranking import about_benchmarks
from npg_jax.run.output import Destination
from npg_jax.store.folder import write_files
from npg_jax.store.metrics import metrics_of
from npg_jax.store.names import FROM_PYTHON
from npg_jax.store.results import TUNED, failed, warnings_of

if TYPE_CHECKING:
    from distributed import Client

Player: TypeAlias = Callable[[GameStudy, Destination | None], xr.Dataset]
"""A function that sweeps a study, into a folder if there is one, and returns its results."""


def tune(
    config: Source | None = None,
    *,
    metric: str = "leader_regret",
    device: str = "auto",
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
    plots: bool = True,
    cache: bool | None = None,
    client: "Client | None" = None,
    **keys: object,
) -> xr.Dataset:
    """Choose the best candidate of each policy that has `tune`, and play the winners afresh.

    Args:
        config: The path of a YAML file, or a mapping.
        metric: The total or ratio by which candidates are judged. Over several scenarios or points
            of a grid, the best candidate is the one with the best mean rank.
        device: `"cpu"`, `"gpu"`, or `"auto"` for a GPU if JAX has one.
        out: A folder for the winners' results and their config, `tuned.yaml`. The candidates'
            results go into its subfolder `candidates`, and a stopped tuning resumes from there.
        progress: Whether to show progress, as in `simulate`.
        overwrite: Whether results in `out` that this config changes may be replaced.
        plots: Whether `out` also gets the figures and the report.
        cache: Whether to keep compiled code on disk, as in `simulate`.
        client: A `distributed.Client`, whose Dask workers then play the trials.
        **keys: Keys of the config, which replace those in `config`. They can be all of it.

    Returns:
        The results of all the policies, with the config's seed plus 1, as `simulate` returns them.
        The attribute `tuned` has the chosen options by policy, as JSON.

    Raises:
        InputError: If the config is not valid, if no policy has `tune`, if all the candidates of a
            policy fail, or if `out` holds something that may not be replaced.

    Example:
        >>> import npg_jax
        >>> market = {"name": "calm", "theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}
        >>> policy = {"name": "lnpg", "tune": {"kappa": [0, 3]}}
        >>> results = npg_jax.tune(scenarios=[market], policies=[policy], trials=16, horizon=200)
        >>> results.attrs["tuned"]
        '{"lnpg": {"kappa": 0.0}}'
    """
    uses_cache = out is not None if cache is None else cache
    destination = None if out is None else Destination(Path(out), overwrite, with_figures=plots)
    warn = partial(warnings.warn, category=Caution, stacklevel=4)
    with loaded_config(config, keys, device if client is None else "cpu", uses_cache) as found:
        loaded, devices = found
        play = partial(play_study, devices=devices, progress=progress, client=client, device=device)
        results = run_tuning(loaded, metric, destination, play, lambda message: None, warn)
    for warning in warnings_of(results):
        warnings.warn(warning, stacklevel=2)
    return results


def run_tuning(
    loaded: LoadedConfig,
    metric: str,
    destination: Destination | None,
    play: Player,
    note: Callable[[str], None],
    warn: Callable[[str], None],
) -> xr.Dataset:
    """Sweep each policy's candidates, and then the winners. Return the winners' results.

    Args:
        loaded: The config that has `tune`.
        metric: The metric by which candidates are judged.
        destination: The folder of the winners' results, or None to write nothing.
        play: The function that sweeps.
        note: Tells the user what is being played, and what was chosen.
        warn: Shows a warning about the choice. The results hold their own warnings.
    """
    every = tuning.all_candidates(loaded)
    # All that can be refused is planned before anything is played.
    firsts = {x.index: {key: points[0] for key, points in x.axes.items()} for x in every}
    metrics = _metrics_with(metric, plan(tuning.of_winners(loaded, firsts, None)))
    studies = [plan(tuning.of_candidates(loaded, x, metric)) for x in every]
    for warning in loaded.document.warnings:
        warn(warning)

    choices = {}
    for candidates, study in zip(every, studies, strict=True):
        note(f"Tuning {listing(candidates.axes)} of {candidates.label}.")
        name = f"{candidates.index + 1}-{file_stem(candidates.label)}"
        folder = destination and destination._replace(
            path=destination.path / "candidates" / name, with_figures=False
        )
        choice = choices[candidates.index] = _best(play(study, folder), candidates, metric, warn)
        note(f"Chose {_in_words(choice)} for {candidates.label}.")

    winners = tuning.of_winners(loaded, choices, metrics)
    study = plan(tuning.moved(winners, destination.path) if destination else winners)
    note(f"Playing the winners with the fresh seed {study.config.seed}.")
    results = play(study, destination)
    if destination:
        _write_config(study, metric, destination.path, warn)
    tuned = {x.label: choices[x.index] for x in every}
    return results.assign_attrs(tuned=json.dumps(tuned, ensure_ascii=False))


def _metrics_with(metric: str, study: GameStudy) -> list[str] | None:
    """Check the metric. If the study does not record it, return the study's metrics with it."""
    totals = [name for name, x in (BUILT_IN | dict(study.metrics)).items() if x.is_total]
    if metric not in totals:
        hint = suggest(str(metric), totals)
        raise InputError(f"Candidates are judged by a total or a ratio, not {metric!r}. {hint}")
    return None if metric in study.metrics else [*study.metrics, metric]


def _best(
    results: xr.Dataset, candidates: Candidates, metric: str, warn: Callable[[str], None]
) -> Choice:
    """Return the candidate with the best mean rank over the scenarios and the config's own grid.

    A tie goes to the better mean of the metric. A candidate that fails anywhere cannot win.
    """
    axes, label = candidates.axes, candidates.label
    sign = -1 if metrics_of(results)[metric].higher_is_better else 1
    means = results[metric].sel(statistic="mean").isel(round=-1).transpose(*axes, ...)
    points = list(itertools.product(*axes.values()))
    losses = pd.DataFrame(sign * means.values.reshape(len(points), -1).astype(float)).dropna()
    if failed(results).any():
        cause = next(filter(None, results["failure"].values.flat))
        if losses.empty:
            raise InputError(f"Every candidate of {label} failed. {cause}")
        left_out = wording.count(len(points) - len(losses), "candidate")
        warn(f"{left_out} of {label} failed, and cannot win. {cause}")
    if caution := about_benchmarks(results, metric, [*axes]):
        warn(f"The candidates of {label} cannot be compared fairly. {caution}")
    best = losses.index[np.lexsort((losses.mean(axis=1), losses.rank().mean(axis=1)))[0]]
    choice = dict(zip(axes, points[best], strict=True))
    if len(losses) > 1 and (losses == losses.loc[best]).all(axis=None):
        warn(f"All the candidates of {label} have the same {metric}, so the first was taken.")
    elif edges := candidates.at_edges(choice):
        warn(
            f"The winner of {label} lies at the edge of its range, with "
            f"{_in_words({key: choice[key] for key in edges})}. A value beyond may be better, so "
            "widen the range."
        )
    return choice


def _in_words(choice: Choice) -> str:
    return ", ".join(f"{key} = {wording.parameter_value(x)}" for key, x in choice.items())


def _write_config(study: GameStudy, metric: str, out: Path, warn: Callable[[str], None]) -> None:
    """Write the config of the winners beside their results."""
    comment = (
        f"# The options that `npg tune` chose by {metric}, with a seed that it did not tune on."
    )
    write_files(out, {TUNED: f"{comment}\n{documents.to_yaml(study.resolved)}".encode()}, warn)
    if any(reference.text == FROM_PYTHON for reference in references(study.resolved)):
        warn(f"{out / TUNED} cannot hold Python objects. Name them there as file.py:name.")
