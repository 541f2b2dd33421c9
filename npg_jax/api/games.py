"""Single games, for users' own loops and transformations.

A seat at the game for a reinforcement-learning agent.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from npg_jax.config import values
from npg_jax.config.inspection import inspect_game
from npg_jax.config.planning import plan
from npg_jax.config.schema import HORIZON, load
from npg_jax.config.study import Study
from npg_jax.config.values import NOT_TRACEABLE, Traced
from npg_jax.engine.environment import Environment
from npg_jax.engine.game import Game, GameValues, is_traced, traced_game
from npg_jax.engine.machine import refuse_fork
from npg_jax.errors import InputError
from npg_jax.market.curves import Demand
from npg_jax.market.scenario import KEYS
from npg_jax.store.names import ROLES

# What is checked in place of a traced number. A cost above 0 has costs compiled in.
_STAND_INS = {"price_max": 50.0, "cost": 1e9, "salvage": 0.0}


def make_game(
    policy: str | Mapping[str, Any] = "lnpg",
    *,
    seed: int | jax.Array = 0,
    extra_metrics: Mapping[str, Any] | None = None,
    **scenario: Any,
) -> Game:
    """A game for `init_state` and `play_round`, in JAX's current precision.

    Numbers may be traced, as under `jax.grad`, `jit` or `vmap`. Those are not checked.

    Args:
        policy: An entry of a config's `policies`.
        seed: Trial `k` meets the noise of trial `k` in a sweep with this seed.
        extra_metrics: As in a config.
        **scenario: A scenario's keys.
    """
    refuse_fork()
    traced = {key: value for key, value in scenario.items() if is_traced(value)}
    options = (
        {k: x for k, x in policy.items() if is_traced(x)} if isinstance(policy, Mapping) else {}
    )
    features = scenario.get("features")
    effects = {
        index: entry["effect"]
        for index, entry in enumerate(features if isinstance(features, list | tuple) else ())
        if isinstance(entry, Mapping) and is_traced(entry.get("effect"))
    }
    is_market_traced = bool(traced.keys() - {"kappa"} or effects)
    keys = {"seed": seed, "extra_metrics": extra_metrics, **scenario}
    study = planned_game(policy, keys, checks_markets=not is_market_traced)
    (cell,) = study.cells
    if is_market_traced and isinstance(cell.structure.market.demand, Demand):
        raise InputError("A curve that is not a line is solved beforehand. Trace only kappa.")
    setting = _restored(study, traced, options, effects)
    seed = seed if is_traced(seed) else study.config.seed
    game = traced_game(cell.structure, cell.values, setting, seed, is_market_traced)
    found = [] if traced or options or effects else study.warnings
    if study.own_kernels and (traced or options or effects):
        found = inspect_game(game, study.owners(cell)).warnings
    for warning in found:
        warnings.warn(warning, stacklevel=2)
    return game


def planned_game(
    policy: str | Mapping[str, Any], keys: Mapping[str, Any], checks_markets: bool = True
) -> Study:
    """The study of one cell that `make_game` plays, given its policy and its keywords."""
    scenario = dict(keys)
    config = {
        "seed": scenario.pop("seed", 0),
        "trials": 2,
        "horizon": 1,
        "precision": jax.dtypes.canonicalize_dtype(float).name,
        "extra_metrics": scenario.pop("extra_metrics", None) or {},
        "policies": [policy],
        "scenarios": [{"name": "game", **scenario}],
    }
    return plan(load(_with_stand_ins(config)), checks_markets)


def _with_stand_ins(value: Any, key: str = "", parent: str = "") -> Any:
    if isinstance(value, Mapping):
        return {name: _with_stand_ins(item, name, key) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_stand_ins(item, key) for item in value]
    if not is_traced(value):
        return value
    if value.shape or (key == "seed" and not jnp.issubdtype(value.dtype, jnp.integer)):
        kind = "whole number" if key == "seed" else "number"
        raise InputError(f"{key}: must be one {kind}, not a traced {value.aval.str_short()}.")
    if parent == "features" and key != "effect":
        raise InputError(f"{key}: of a feature's keys, only its effect can be traced.")
    if key in ROLES:
        raise InputError(f"{key}: {NOT_TRACEABLE}")
    return Traced(_STAND_INS[key]) if key in _STAND_INS else Traced()


def _restored(
    study: Study, keys: dict[str, Any], options: dict[str, Any], effects: dict[int, Any]
) -> GameValues:
    """The one cell's setting, with the traced numbers back in their places."""
    (contender,), scenario = study.policies.values(), study.cells[0].values.scenario
    features = tuple(
        replace(feature, effect=effects.get(index, feature.effect))
        for index, feature in enumerate(scenario.features)
    )
    numbers = {key: jnp.asarray(value, float) for key, value in keys.items() if key in KEYS}
    scenario = replace(scenario, **numbers, features=features)  # type: ignore[arg-type]
    return GameValues(scenario, contender.options(vars(scenario), options))


def make_env(
    seat: str, policy: str | Mapping[str, Any] = "lnpg", *, horizon: int = 1000, **scenario: Any
) -> Environment:
    """Pure `reset` and `step` functions in gymnax's manner, as attributes or by unpacking.

    Args:
        seat: `leader` or `follower`, which the agent takes.
        policy: Who has the other seat, and what the opening is.
        horizon: The rounds in an episode.
        **scenario: What `make_game` takes.
    """
    rounds = checked_horizon(seat, horizon)
    return Environment(seat, make_game(policy, **scenario), rounds)


def checked_horizon(seat: str, horizon: object) -> int:
    """The horizon as an int, once the seat and the horizon are found to be allowed."""
    if seat not in ("leader", "follower"):
        raise InputError(f"The seat must be leader or follower, not {seat!r}.")
    try:
        return values.check(HORIZON, horizon)
    except ValueError as error:
        raise InputError(f"horizon: {error}") from None
