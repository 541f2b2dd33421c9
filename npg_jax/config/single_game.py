"""A single game, for users' own loops and gradients, and for the environments of `rl/`.

These functions take the first step of a sweep, from a config to a cell, and then hand the cell's
game to the user in place of the compiled scan. A traced number cannot be checked, so the config is
planned with a stand-in for it, and the number is put back afterwards.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from npg_jax.config.game_study import GameStudy
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.config.values import NOT_TRACEABLE, Traced
from npg_jax.config.variation import as_entries
from npg_jax.engine.game import Game, GameValues, is_traced, traced_game
from npg_jax.engine.machine import refuse_fork
from npg_jax.errors import InputError
from npg_jax.market.counts import Counts
from npg_jax.market.curves import Demand
from npg_jax.market.scenario import KEYS, Scenario
from npg_jax.market.variation import PRIOR_KEYS, Prior
from npg_jax.plugins.inspection import inspect_game
from npg_jax.store.names import ROLES

# The numbers that are checked in place of traced ones, where the usual stand-in would not do.
# The cost is above 0 so that the game is compiled with costs.
_STAND_INS = {"price_max": 50.0, "cost": 1e9, "salvage": 0.0}


def make_game(
    policy: str | Mapping[str, object] = "lnpg",
    *,
    seed: int | jax.Array = 0,
    extra_metrics: Mapping[str, object] | None = None,
    **scenario: object,
) -> Game:
    """Build one game for `init_state` and `play_round`, in JAX's current precision.

    The game is a pytree. Its numbers may be traced, as under `jax.grad`, `jax.jit` or `jax.vmap`.
    Traced numbers are not checked.

    Args:
        policy: An entry of a config's `policies`: a name, or a mapping with a name and options.
        seed: The random seed. Trial `k` meets the noise of trial `k` in a sweep with this seed.
        extra_metrics: Further metrics by name, as in a config.
        **scenario: The keys of a scenario, such as `theta0`, `theta1`, `sigma` and `kappa`.

    Returns:
        The game, which holds the market and both players but no state.

    Raises:
        InputError: If a key or its value is not valid, or if a value that decides the form of the
            compiled code is traced.

    Example:
        >>> import npg_jax
        >>> from functools import partial
        >>> import jax
        >>> game = npg_jax.make_game("lnpg", theta0=73, theta1=7, sigma=3.2, kappa=1)
        >>> state = npg_jax.init_state(game, 0)
        >>> rounds = jax.numpy.arange(1, 11)
        >>> state, metrics = jax.lax.scan(partial(npg_jax.play_round, game), state, rounds)
        >>> metrics["wholesale_price"].shape
        (10,)
    """
    refuse_fork()
    traced = _traced_among(scenario)
    options = _traced_among(policy) if isinstance(policy, Mapping) else {}
    features = scenario.get("features")
    effects = {
        index: entry["effect"]
        for index, entry in enumerate(features if isinstance(features, list | tuple) else ())
        if isinstance(entry, Mapping) and is_traced(entry.get("effect"))
    }
    varying = [scenario.get(key) for key in (*PRIOR_KEYS, "drift")]
    is_market_traced = bool(traced.keys() - {"kappa"} or effects)
    is_market_traced |= any(map(is_traced, jax.tree.leaves(varying)))
    keys = {"seed": seed, "extra_metrics": extra_metrics, **scenario}
    study = planned_game(policy, keys, checks_markets=not is_market_traced)
    (cell,) = study.cells
    if is_market_traced and isinstance(cell.structure.market.demand, Demand):
        raise InputError("A curve that is not a line is solved beforehand. Trace only kappa.")
    if is_market_traced and isinstance(cell.structure.market.noise, Counts):
        raise InputError("A market with counts is solved beforehand. Trace only kappa.")
    actual = _with_traced_numbers(study, traced, options, effects)
    actual = actual._replace(scenario=_with_traced_variation(actual.scenario, scenario))
    seed = seed if is_traced(seed) else study.config.seed
    game = traced_game(cell.structure, cell.values, actual, seed, is_market_traced)
    found = study.warnings
    if traced or options or is_market_traced:  # The study's warnings would be about the stand-ins.
        found = inspect_game(game, study.owners(cell)).warnings if study.owners(cell) else []
    for warning in found:
        warnings.warn(warning, stacklevel=2)
    return game


def planned_game(
    policy: str | Mapping[str, object], keys: Mapping[str, object], checks_markets: bool = True
) -> GameStudy:
    """Plan the study of one cell that describes a single game.

    Args:
        policy: An entry of a config's `policies`.
        keys: The keyword arguments of `make_game`. Traced numbers are replaced by stand-ins.
        checks_markets: Whether to check the market's numbers and warn about them.
    """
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


def _traced_among(keys: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in keys.items() if is_traced(value)}


def _with_stand_ins(value: Any, key: str = "", parent: str = "") -> Any:
    """Copy a value of the config, found at `parent.key`, with a stand-in for each traced number."""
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
    # A user's part may have an option that is called `estimator`.
    if (key in ROLES and key != "estimator") or (parent == "drift" and key == "at"):
        raise InputError(f"{key}: {NOT_TRACEABLE}")
    return Traced(_STAND_INS[key]) if key in _STAND_INS else Traced()


def _with_traced_numbers(
    study: GameStudy, keys: dict[str, object], options: dict[str, object], effects: dict[int, Any]
) -> GameValues:
    """The values of the study's one cell, with the traced numbers in place of their stand-ins."""
    (policy,) = study.policies.values()
    scenario = study.cells[0].values.scenario
    features = tuple(
        replace(feature, effect=effects.get(index, feature.effect))
        for index, feature in enumerate(scenario.features)
    )
    if policy.kappa is not None:  # It overrides the scenario's, whichever of them is traced.
        keys = keys | {"kappa": options.get("kappa", policy.kappa)}
    numbers = {key: jnp.asarray(value, float) for key, value in keys.items() if key in KEYS}
    scenario = replace(scenario, **numbers, features=features)  # type: ignore[arg-type]
    return GameValues(scenario, policy.options(vars(scenario), options))


def _with_traced_variation(planned: Scenario, given: Mapping[str, Any]) -> Scenario:
    """Put the traced ends of priors, and the traced numbers of changes, into a scenario."""

    def actual(stand_in: object, value: object) -> Any:
        return jnp.asarray(value, float) if is_traced(value) else stand_in

    priors = [
        Prior(key, kind, *map(actual, ends, *given[key].values()))
        for key, kind, *ends in planned.priors
    ]
    drift = [
        change._replace(numbers=tuple((k, actual(x, entry.get(k))) for k, x in change.numbers))
        for change, entry in zip(planned.drift, as_entries(given.get("drift")), strict=False)
    ]
    return replace(planned, priors=tuple(priors), drift=tuple(drift))
