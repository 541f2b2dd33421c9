"""`check`: one test for every part of the game, whether it is built in or a user's.

It wraps the part in a small config, plans that as a sweep would, and plays a few trials. No
statistics are taken, and nothing is stored.
"""

import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from npg_jax.agents.parts import Estimator, Part
from npg_jax.config import values
from npg_jax.config.game_study import GameCell
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.engine.devices import Devices
from npg_jax.engine.game import stack_games
from npg_jax.engine.measuring import Metric
from npg_jax.engine.trials import every_round
from npg_jax.errors import InputError
from npg_jax.market.curves import DEMANDS, Demand
from npg_jax.market.variation import Drift
from npg_jax.plugins import imports
from npg_jax.rl.agent import Agent

_TRIALS = 16
_ROUNDS = 200
_MARKETS: dict[str, dict[str, object]] = {
    "calm": {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1},
    "noisy": {"theta0": 30, "theta1": 1, "sigma": 8, "kappa": 0.2},
    "large": {"theta0": 5000, "theta1": 250, "sigma": 300, "kappa": 30},
}
# A demand curve is tried in one market, whose numbers must suit it.
_FOR_CURVES = {"theta0": 20, "theta1": 1, "sigma": 1, "kappa": 0.2}
_FOR_BUILT_IN_CURVES: dict[str, dict[str, float]] = {
    "logit": {"midpoint": 8},
    "exponential": {"theta0": 4, "sigma": 0.3},
}


def check(
    part: Part | Estimator | Demand | Drift | Metric | str | dict[str, object], **scenario: object
) -> None:
    """Test a part of the game, and raise an error that says what is wrong with it, if anything is.

    JAX must be able to trace the part in both precisions. The part must be pure, and must keep
    every number finite over 16 trials of 200 rounds, in a calm market, a noisy one and a large one.
    A demand curve or a drift is tried in one market. If the part passes, nothing is returned.

    Args:
        part: A `Leader`, `Belief`, `Follower`, `Estimator`, `Demand`, `Drift` or `Metric`, or its
            `"file.py:name"`. It can also be the name of a built-in policy or demand, or an entry of
            `policies`.
        **scenario: Keys of a scenario. If any are given, the part is tried in just one market,
            which has the usual values for its other keys.

    Raises:
        InputError: If the part fails. The message names the cause.

    Example:
        A leader who always posts the price 4 passes, and one whose state changes type does not.

        >>> import npg_jax
        >>> fixed = npg_jax.Leader(lambda params: (), lambda params, state, view: (state, 4.0))
        >>> npg_jax.check(fixed)
        >>> faulty = npg_jax.Leader(lambda params: 0, lambda params, state, view: (0.5, 4.0))
        >>> try:
        ...     npg_jax.check(faulty)
        ... except npg_jax.InputError as error:
        ...     print("changed the state" in str(error))
        True
    """
    Devices.find()  # JAX then reserves none of a card's memory, and later sweeps have every core.
    config = {"trials": _TRIALS, "horizon": _ROUNDS, **_config_around(part, scenario)}
    study = plan(load(config))
    for inspection in study.inspections.values():
        for warning in inspection.warnings:
            warnings.warn(warning, stacklevel=2)
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            _check_finite(study.cells, precision)


def _config_around(part: object, scenario: dict[str, object]) -> dict[str, object]:
    """The keys of a config in which the part is used."""
    if isinstance(part, str) and values.is_code(part):
        try:
            part, _ = imports.find(part)
        except ValueError as error:
            raise InputError(str(error)) from None
    markets = {"given": _MARKETS["calm"] | scenario} if scenario else _MARKETS
    keys: dict[str, object] = {"policies": ["lnpg"]}
    if isinstance(part, Part):
        keys["policies"] = [{"name": "checked", type(part).__name__.lower(): part}]
    elif isinstance(part, Estimator):
        forgetting = {"forgetting": 0.99} if part.forget else {}
        keys["policies"] = [{"name": "checked", "estimator": part, **forgetting}]
    elif isinstance(part, Metric):
        keys["extra_metrics"] = {"checked": part}
    elif isinstance(part, Drift):
        markets = {"checked": {**_MARKETS["calm"], **scenario, "drift": [part]}}
    elif isinstance(part, Demand) or (isinstance(part, str) and part in DEMANDS):
        usual = _FOR_CURVES | _FOR_BUILT_IN_CURVES.get(str(part), {})
        markets = {"checked": {**usual, **scenario, "demand": part}}
    elif isinstance(part, Agent):
        raise InputError('Give an agent its seat, as in check({"name": "lnpg", "leader": agent}).')
    elif isinstance(part, str | dict):
        keys["policies"] = [part]
    else:
        kinds = "Leader, Belief, Follower, Estimator, Demand or Metric"
        raise InputError(f"check takes a npg_jax.{kinds}, not a {type(part).__name__}.")
    return keys | {"scenarios": [{"name": name, **market} for name, market in markets.items()]}


def _check_finite(cells: Sequence[GameCell], precision: str) -> None:
    """Play the cells, and raise an `InputError` at the first round with a NaN or an infinity."""
    games = stack_games(cells[0].structure, [cell.values for cell in cells], seed=0)
    played = jax.device_get(every_round(games, jnp.arange(_TRIALS), _ROUNDS))
    is_finite = np.array([np.isfinite(values).all(axis=1) for values in played.values()])
    if not is_finite.all():
        t, market, _ = np.argwhere(~is_finite.T)[0]
        names = np.array(list(played))[~is_finite[:, market, t]]
        is_own = cells[0].structure.policy.estimator.is_own
        hint = " An estimate's weight and spread must be above 0, even before any data." * is_own
        raise InputError(
            f"In round {t + 1} of the market {cells[market].scenario!r}, in {precision}, these "
            f"are NaN or infinite: {', '.join(names)}. Look for a division by zero, or the log "
            f"or root of a negative.{hint}"
        )
