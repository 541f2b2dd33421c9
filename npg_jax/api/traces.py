"""Following one trial of a sweep round by round, and drawing the paper's figures from it."""

import json
import os
import shlex
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from npg_jax.api import trace_columns
from npg_jax.api.sweeps import planned_study
from npg_jax.config import values
from npg_jax.config.documents import Source
from npg_jax.config.game_study import GameCell, GameStudy
from npg_jax.errors import InputError, suggest
from npg_jax.report import load_matplotlib, wording
from npg_jax.store.folder import write_files

_LONGEST_DRAWN = 1_000_000  # Rounds.


def trace(
    config: Source | None = None,
    *,
    scenario: str | None = None,
    policy: str | None = None,
    trial: int = 0,
    out: str | os.PathLike[str] | None = None,
    device: str = "auto",
    **keys: object,
) -> pd.DataFrame:
    """Play one trial of a sweep, and return all that happened in each of its rounds.

    The numbers are exactly those that the trial has in `simulate` with the same config.

    Args:
        config: The path of a YAML file, the name of a preset such as `"paper"`, or a mapping.
        scenario: The scenario's name. It is needed if the config has several.
        policy: The policy's label. It is needed if the config has several.
        trial: The trial's index, from 0.
        out: A folder in which to draw the trial over time, and the paper's Fig. 2, 3, 4 and 7.
        device: `"cpu"`, `"gpu"`, or `"auto"` for a GPU if JAX has one.
        **keys: Keys of the config, which replace those in `config`. They can be all of it.

    Returns:
        A table with one row for each round, and the columns that `npg trace` prints: the round, the
        prices, the order and the demand, the players' beliefs, and every metric.

    Raises:
        InputError: If the config is not valid, if the arguments do not pick out one cell and one of
            its trials, or if the trial meets a NaN or an infinity.

    Example:
        >>> import npg_jax
        >>> rounds = npg_jax.trace("paper", scenario="fig8a", policy="lnpg", trial=3, horizon=5)
        >>> rounds["round"].tolist()
        [1, 2, 3, 4, 5]
        >>> rounds.columns[:5].tolist()
        ['round', 'wholesale_price', 'retail_price', 'order', 'demand']
    """
    with planned_study(config, keys, device) as (study, devices):
        cell = find_cell(study, scenario, policy)
        if out is not None:
            check_drawable(study)
        parts = trace_columns.trace(study, cell, trial, devices)
        rounds = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
        if out is not None:  # JAX evaluates a user's demand curve for the figures too.
            illustrate(rounds.set_index("round"), cell, trial, Path(out), warnings.warn)
    return rounds


def find_cell(study: GameStudy, scenario: str | None, policy: str | None) -> GameCell:
    """The cell with this scenario and policy. Either may be None if the study has only one."""
    for name, points in study.axes.items():
        if len(points) > 1:
            first = json.dumps(points[:1]) if isinstance(points[0], dict) else points[0]
            example = shlex.quote(f"grid.{name}={first}")
            raise InputError(f"{name} is swept. Choose a value, as in --set {example}.")
    chosen = []
    for role, given in (("scenario", scenario), ("policy", policy)):
        names = study.coordinates[role]
        if given is None and len(names) > 1:
            raise InputError(f"Give --{role}. {suggest('', names)}")
        wanted = values.name(given) if given else names[0]
        alike = [name for name in names if name.casefold() == wanted.casefold()]
        if wanted not in names and len(alike) != 1:
            raise InputError(f"--{role}: the config has no {wanted!r}. {suggest(wanted, names)}")
        chosen.append(wanted if wanted in names else alike[0])
    return next(cell for cell in study.cells if [cell.scenario, cell.policy] == chosen)


def check_drawable(study: GameStudy) -> None:
    """Raise an `InputError` if the study's trials are too long for `illustrate` to draw."""
    if study.config.horizon > _LONGEST_DRAWN:
        raise InputError(f"A trial is drawn up to {_LONGEST_DRAWN:,} rounds. Set horizon=1e6.")


def illustrate(
    rounds: pd.DataFrame, cell: GameCell, trial: int, out: Path, warn: Callable[[str], None]
) -> list[str]:
    """Draw a trial's figures into `out`, from a trace that is indexed by round.

    Returns:
        The names of the figures that were drawn, since not every one suits every market.
    """
    load_matplotlib()
    from npg_jax.report import illustrations

    scenario = cell.values.scenario
    keys = {
        "name": cell.scenario,
        **scenario.keys,
        **scenario.spelt_menus,
        "features": scenario.features,
    }
    keys |= {key: {kind: ends} for key, kind, *ends in scenario.priors}
    if scenario.drift:
        keys["drift"] = [{"kind": str(change.kind)} for change in scenario.drift]
    title = f"{wording.market(keys, {})}; {wording.short(cell.policy, 20)}, trial {trial}"
    market = cell.structure.market
    rule = None if cell.structure.searches_benchmark else cell.structure.follower_rule
    assumed = cell.structure.policy.choice("assumed_noise", cell.values.options)
    is_cautious = cell.structure.policy.is_cautious(cell.values.options)
    drawn = illustrations.render_all(rounds, market, scenario, rule, assumed, title, is_cautious)
    files = {
        f"{stem}.{suffix}": content
        for stem, rendered in drawn.items()
        for suffix, content in rendered.items()
    }
    write_files(out, files, warn)
    return list(drawn)
