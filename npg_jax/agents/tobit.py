"""Learning from a round whose demand is known only to lie beyond a bound.

The round enters as the plain observation that would move the estimate's mean and variance as the
bound does (assumed-density filtering). That keeps memory constant.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, Real, computed_once

_FARTHEST = 6.0
_STEADYING = 20.0  # Rounds.


class StandIn(NamedTuple):
    surprise: Real
    """The reading less its prediction."""
    weight: Real | None
    square: Real
    """What it adds to the residual sum."""
    discount: Real = 0.0
    """How much less than one residual that counts as."""


def seen(surprise: Real, leverage: Array) -> StandIn:
    return StandIn(surprise, None, surprise * surprise / (1 + leverage))


def censored(surprise: Real, leverage: Array, sigma: Real, bound: Array, rows: Array) -> StandIn:
    """`bound` is that of the `Observation`, and `rows` counts those before it.

    The likelihood's equation for σ has the same root however much a censored round counts. In full
    it steadies the first rounds, and later it would slow σ̂ severalfold, so its count fades.
    """
    count = _STEADYING / (_STEADYING + rows.astype(float))
    scale = computed_once(sigma * jnp.sqrt(1 + leverage))
    z = computed_once(jnp.clip(bound * surprise / jnp.maximum(scale, TINY), -_FARTHEST, _FARTHEST))
    hazard = computed_once(normal.density(z) / normal.cdf(-z))
    shrinkage, is_seen = hazard * (hazard - z), bound == 0
    return StandIn(
        surprise=jnp.where(is_seen, surprise, bound * scale / (hazard - z)),
        weight=computed_once(jnp.where(is_seen, 1.0, shrinkage / (1 + leverage * (1 - shrinkage)))),
        square=jnp.where(is_seen, seen(surprise, leverage).square, sigma**2 * (count + z * hazard)),
        discount=jnp.where(is_seen, 0.0, 1 - count),
    )
