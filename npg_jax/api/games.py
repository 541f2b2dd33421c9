"""Single games, for users' own loops and transformations."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from npg_jax.config.loading import load
from npg_jax.config.planning import plan
from npg_jax.config.study import Study
from npg_jax.engine.game import Game, Setting, traced_game
from npg_jax.errors import InputError
from npg_jax.market.curves import Demand
from npg_jax.market.scenario import KEYS

# What is checked in place of a traced number. A cost above 0 has costs compiled in.
_STAND_INS = {"price_max": 50.0, "cost": 1e9, "salvage": 0.0, "price_cap": 1.0}
_STAND_IN = 0.25


def make_game(
    policy: str | Mapping[str, Any] = "lnpg",
    *,
    seed: int = 0,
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
    traced = {key: value for key, value in scenario.items() if _is_traced(value)}
    options = (
        {k: x for k, x in policy.items() if _is_traced(x)} if isinstance(policy, Mapping) else {}
    )
    effects = {
        index: entry["effect"]
        for index, entry in enumerate(scenario.get("features") or ())
        if isinstance(entry, Mapping) and _is_traced(entry.get("effect"))
    }
    is_market_traced = bool(traced.keys() - {"kappa"} or effects)
    config = {"seed": seed, "trials": 2, "horizon": 1, "extra_metrics": extra_metrics or {}}
    config |= {"policies": [policy], "scenarios": [{"name": "game", **scenario}]}
    study = plan(load(_with_stand_ins(config)), checks_markets=not is_market_traced)
    if not (traced or options or effects):
        for warning in study.warnings:
            warnings.warn(warning, stacklevel=2)
    setting = _restored(study, traced, options, effects)
    if is_market_traced and isinstance(study.cells[0].rules.form.demand, Demand):
        raise InputError("A curve that is not a line is solved beforehand. Trace only kappa.")
    return traced_game(
        study.cells[0].rules, study.cells[0].setting, setting, int(seed), is_market_traced
    )


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _with_stand_ins(value: Any, key: str = "") -> Any:
    if isinstance(value, Mapping):
        return {name: _with_stand_ins(item, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_stand_ins(item) for item in value]
    if not _is_traced(value):
        return value
    if value.shape or key in ("grid_points", "mean", "sd", "share", "period"):
        raise InputError(f"{key}: must be one number, and only a feature's effect can be traced.")
    return _STAND_INS.get(key, _STAND_IN)


def _restored(
    study: Study, keys: dict[str, Any], options: dict[str, Any], effects: dict[int, Any]
) -> Setting:
    """The one cell's setting, with the traced numbers back in their places."""
    (contender,), scenario = study.contenders.values(), study.cells[0].setting.scenario
    features = tuple(
        replace(feature, effect=effects.get(index, feature.effect))
        for index, feature in enumerate(scenario.features)
    )
    numbers = {key: jnp.asarray(value, float) for key, value in keys.items() if key in KEYS}
    scenario = replace(scenario, **numbers, features=features)  # type: ignore[arg-type]
    return Setting(scenario, contender.options(vars(scenario), options))
