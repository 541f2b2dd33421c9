"""One test for every part of the game, built in or a user's."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from npg_jax.agents.parts import Part
from npg_jax.config import imports, values
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.config.study import Cell
from npg_jax.engine import kernel
from npg_jax.engine.game import stack_games
from npg_jax.engine.machine import refuse_fork
from npg_jax.engine.metrics import Metric
from npg_jax.errors import InputError
from npg_jax.market.curves import DEMANDS, Demand

_TRIALS, _ROUNDS = 16, 200
_MARKETS: dict[str, dict[str, Any]] = {
    "calm": {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1},
    "noisy": {"theta0": 30, "theta1": 1, "sigma": 8, "kappa": 0.2},
    "large": {"theta0": 5000, "theta1": 250, "sigma": 300, "kappa": 30},
}
_FOR_CURVES = {"theta0": 20, "theta1": 1, "sigma": 1, "kappa": 0.2}
_FOR_BUILT_IN_CURVES: dict[str, dict[str, float]] = {
    "logit": {"midpoint": 8},
    "exponential": {"theta0": 4, "sigma": 0.3},
}


def check(part: Any, **scenario: Any) -> None:
    """Raise an `InputError` that says what is wrong with a part, if anything is.

    `part` is a `Leader`, `Belief`, `Follower`, `Demand` or `Metric`, the `file.py:name` of one,
    the name of a built-in policy or demand, or an entry of `policies`. It must trace in both
    precisions, be pure, and keep every number finite. Keywords are the keys of a scenario to try
    it in, in place of the usual ones.
    """
    refuse_fork()
    config = {"trials": _TRIALS, "horizon": _ROUNDS, **_config(part, scenario)}
    study = plan(load(config))
    cells = study.cells
    for inspection in study.inspections.values():
        for warning in inspection.warnings:
            warnings.warn(warning, stacklevel=2)
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            _check_play(cells, "float64" if is_double else "float32")


def _config(part: Any, scenario: dict[str, Any]) -> dict[str, Any]:
    if isinstance(part, str) and values.is_code(part):
        try:
            part, _ = imports.find(part)
        except ValueError as error:
            raise InputError(str(error)) from None
    markets = {"given": _MARKETS["calm"] | scenario} if scenario else _MARKETS
    keys: dict[str, Any] = {"policies": ["lnpg"]}
    if isinstance(part, Part):
        keys["policies"] = [{"name": "checked", type(part).__name__.lower(): part}]
    elif isinstance(part, Metric):
        keys["extra_metrics"] = {"checked": part}
    elif isinstance(part, Demand) or (isinstance(part, str) and part in DEMANDS):
        usual = _FOR_CURVES | _FOR_BUILT_IN_CURVES.get(str(part), {})
        markets = {"checked": {**usual, **scenario, "demand": part}}
    elif isinstance(part, str | dict):
        keys["policies"] = [part]
    else:
        kinds = "Leader, Belief, Follower, Demand or Metric"
        raise InputError(f"check takes a npg_jax.{kinds}, not a {type(part).__name__}.")
    return keys | {"scenarios": [{"name": name, **market} for name, market in markets.items()]}


def _check_play(cells: list[Cell], precision: str) -> None:
    games = stack_games(cells[0].structure, [cell.values for cell in cells], seed=0)
    played = jax.device_get(kernel.every_round(games, jnp.arange(_TRIALS), _ROUNDS))
    is_finite = np.array([np.isfinite(values).all(axis=1) for values in played.values()])
    if not is_finite.all():
        t, market, _ = np.argwhere(~is_finite.T)[0]
        names = [
            name for name, fine in zip(played, is_finite[:, market, t], strict=True) if not fine
        ]
        raise InputError(
            f"In round {t + 1} of the market {cells[market].scenario!r}, in {precision}, these "
            f"are NaN or infinite: {', '.join(names)}. Look for a division by zero, or the log "
            "or root of a negative."
        )
