"""The true curve of one trial in one round, for a scenario that has a prior or a drift.

A trial draws its market once, before its first round. Before every round the drift takes a step,
which gives that round's factors. `variation.py` has the declarations, and `engine/round.py` calls
this module before anything else in the round. The players are shown none of it.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.market.demand import Curve, Family
from npg_jax.market.options import extended
from npg_jax.market.variation import (
    PRIOR_KEYS,
    WIDEST_WALK,
    ChangeStructure,
    Drift,
    Prior,
    VariationStructure,
    VariationValues,
)
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import PyTree, Real, computed_once
from npg_jax.numerics.draws import Draws, RoundId, Stream


class DriftView(NamedTuple):
    """What a `Drift` is shown before each round. It does not see what the players have done."""

    round: Array
    """The number of the round, from 1."""
    random: Draws
    """The drift's random numbers for this round. They are the same under every policy."""


@dataclass(frozen=True, kw_only=True)
class DriftParams:
    """The `params` of a drift. Each number of its entry is an attribute."""


class MarketState(NamedTuple):
    """All that a trial's market carries from one round to the next."""

    drawn: dict[str, Real]
    """The value that the trial has drawn from each prior, by key."""
    changes: tuple[PyTree, ...]
    """The state of each change."""
    factors: tuple[Real, Real] | None
    """The factors on θ0 and θ1 in the latest round, or None if there is no drift."""


# The built-in changes. A parameter that an entry does not name has no number, and costs nothing.


def _sizes(params: DriftParams) -> list[Array | None]:
    return [getattr(params, key, None) for key in ("theta0", "theta1")]


def _jump(params: Any, state: tuple[()], view: DriftView) -> tuple[tuple[()], Any]:
    has_jumped = view.round >= jnp.asarray(params.at).astype(jnp.int32)
    return state, [1.0 if x is None else jnp.where(has_jumped, x, 1.0) for x in _sizes(params)]


def _cycle(params: Any, state: tuple[()], view: DriftView) -> tuple[tuple[()], Any]:
    # float32 holds both parts of the round's number exactly, however large that is.
    rest = view.round % 4096
    phase = (view.round - rest).astype(float) % params.period + rest.astype(float)
    sine = jnp.sin(2 * math.pi * (phase % params.period) / params.period)
    return state, [1.0 if size is None else 1 + size * sine for size in _sizes(params)]


def _start_walk(params: DriftParams) -> list[Array | None]:
    return [None if size is None else jnp.zeros(()) for size in _sizes(params)]


def _walk(params: DriftParams, logs: list[Any], view: DriftView) -> tuple[list[Any], Any]:
    limit, logs = math.log(WIDEST_WALK), list(logs)
    for which, size in enumerate(_sizes(params)):
        if size is not None:
            # The draw is costly, and both the state and the factor use the result.
            step = size * normal.quantile(computed_once(view.random.uniform(which)))
            logs[which] = computed_once(jnp.clip(logs[which] + step, -limit, limit))
    return logs, [1.0 if log is None else jnp.exp(log) for log in logs]


_BUILT_IN = {
    "jump": Drift(lambda params: (), _jump),
    "cycle": Drift(lambda params: (), _cycle),
    "walk": Drift(_start_walk, _walk),
}


def prior_share(key: str, seed: tuple[Array, Array], trial: Array) -> Array:
    """Return the uniform number that places a trial in the prior of one of the `PRIOR_KEYS`."""
    index, which = divmod(PRIOR_KEYS.index(key), 2)
    return Draws(seed, trial, jnp.int32(index), Stream.PRIOR).uniform(which)


@dataclass(frozen=True)
class Variation:
    """A scenario's priors and drift, as pure functions of one trial."""

    structure: VariationStructure
    values: VariationValues

    def init(self, seed: tuple[Array, Array], trial: Array) -> MarketState:
        """Draw the trial's market. Until its first round, as in a `history`, nothing has moved."""
        pairs = zip(self.structure.priors, self.values.bounds, strict=True)
        priors = [Prior(*names, *bounds) for names, bounds in pairs]
        drawn = {prior.key: prior.quantile(prior_share(prior.key, seed, trial)) for prior in priors}
        states = tuple(drift.init(params) for drift, params in self._changes())
        return MarketState(drawn, states, (jnp.ones(()), jnp.ones(())) if states else None)

    def step(self, state: MarketState, now: RoundId) -> MarketState:
        """Let each change take its step before a round, and multiply their factors."""
        if not state.changes:
            return state
        states, factor0, factor1 = [], jnp.ones(()), jnp.ones(())
        for (drift, params), kept in zip(self._changes(), state.changes, strict=True):
            random = now.draws(Stream.DRIFT)
            kept, factors = drift.step(params, kept, DriftView(now.round, random))
            states.append(kept)
            factor0, factor1 = factor0 * factors[0], factor1 * factors[1]
            if drift not in (_BUILT_IN["jump"], _BUILT_IN["cycle"]):
                now = now.for_another(1)  # So adding a jump leaves each walk's path as it is.
        # The whole round uses the factors.
        return MarketState(state.drawn, tuple(states), computed_once((factor0, factor1)))

    def curve(self, state: MarketState, family: Family, usual: Curve) -> Curve:
        """Return the true curve at the features' centres, given the scenario's `usual` one."""
        factor0, factor1 = state.factors or (1.0, 1.0)
        theta0 = factor0 * state.drawn.get("theta0", self.values.theta0) + self.values.centre
        theta1 = factor1 * state.drawn.get("theta1", usual.theta1)
        sigma = state.drawn.get("sigma", usual.sigma)
        return family.curve(theta0, theta1, sigma)._replace(terms=usual.terms)

    def _changes(self) -> list[tuple[Drift, DriftParams]]:
        def bound(change: ChangeStructure, traced: dict[str, Real]) -> tuple[Drift, DriftParams]:
            drift = change.kind if isinstance(change.kind, Drift) else _BUILT_IN[change.kind]
            return drift, extended(DriftParams, traced | dict(change.static))

        return list(map(bound, self.structure.changes, self.values.changes))
