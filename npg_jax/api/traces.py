"""Single trials, round by round."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from npg_jax.config.documents import Source
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.config.study import Cell, Study
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError
from npg_jax.report import wording
from npg_jax.report.publish import load_matplotlib
from npg_jax.run import trace as traces
from npg_jax.store.folder import write_files

_LONGEST_DRAWN = 1_000_000


def trace(
    config: Source | None = None,
    *,
    scenario: str | None = None,
    policy: str | None = None,
    trial: int = 0,
    out: str | os.PathLike[str] | None = None,
    device: str = "auto",
    **keys: Any,
) -> pd.DataFrame:
    """One trial of a sweep, round by round, with the columns of `npg trace`.

    Args:
        config: A path, a preset's name or a mapping.
        scenario: Its name, if the config has several.
        policy: Its label, if the config has several.
        trial: The trial's index, from 0.
        out: A folder for the paper's Fig. 2, 3, 4 and 7, drawn from this trial.
        device: `auto`, `cpu` or `gpu`.
        **keys: Keys of the config.
    """
    loaded, devices = load({} if config is None else config, keys=keys), Devices.find(device)
    study = plan(loaded)
    for warning in study.warnings:
        warnings.warn(warning, stacklevel=2)
    cell = traces.find_cell(study, scenario, policy)
    if out is not None:
        check_drawable(study)
    stretches = traces.trace(study, cell, trial, devices)
    rounds = pd.concat(map(pd.DataFrame, stretches), ignore_index=True)
    if out is not None:
        illustrate(rounds.set_index("round"), cell, trial, Path(out), warnings.warn)
    return rounds


def check_drawable(study: Study) -> None:
    if study.config.horizon > _LONGEST_DRAWN:
        raise InputError(f"A trial is drawn up to {_LONGEST_DRAWN:,} rounds. Set horizon=1e6.")


def illustrate(
    rounds: pd.DataFrame, cell: Cell, trial: int, out: Path, warn: Callable[[str], None]
) -> None:
    load_matplotlib()
    from npg_jax.report import illustrations

    scenario = cell.values.scenario
    keys = {"name": cell.scenario, **scenario.keys, "features": scenario.features}
    title = f"{wording.market(keys, {})}; {wording.short(cell.policy, 20)}, trial {trial}"
    drawn = illustrations.render_all(rounds, cell.structure.market, scenario, title)
    files = {
        f"{stem}.{suffix}": content
        for stem, rendered in drawn.items()
        for suffix, content in rendered.items()
    }
    write_files(out, files, warn)
