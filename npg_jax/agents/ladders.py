"""Rising prices that need no knowledge of θ, with which play can open."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.estimator import Estimate
from npg_jax.agents.params import Params
from npg_jax.numerics.arrays import Real

FIRST_RUNG = 1 / 256
"""As a share of `price_max`."""

_CAUTION = 0.7  # Standard errors of the slope.
_SLOWEST, _FASTEST = 1.4, 4.5


class Rung(NamedTuple):
    """A round on the ladder, once its demand is known."""

    round: Array
    price: Array
    demand: Real
    total_demand: Array
    estimate: Estimate


Ladder = Callable[[Params, Rung], tuple[Array, Array]]
"""Gives the next price, and whether to stop."""


def steady(params: Params, rung: Rung) -> tuple[Array, Array]:
    """Rise by 40% a round, until demand is well below its mean so far."""
    share, t = params.hypothesis.fallen_share(params.sigma), rung.round
    fallen = (t >= 4) & (rung.demand < share * rung.total_demand / t.astype(float))
    return 1.4 * rung.price, fallen | (rung.price >= params.price_max)


def quick(params: Params, rung: Rung) -> tuple[Array, Array]:
    """Aim just below a cautious estimate of the choke price, and stop on coming near it."""
    estimate, t = rung.estimate, rung.round
    slope = jnp.maximum(estimate.theta1, 0.0) + _CAUTION * params.sigma / jnp.sqrt(estimate.spread)
    level = estimate.theta0 + (slope - estimate.theta1) * estimate.mean_price
    choke_price = params.hypothesis.highest_choke(level, slope, 0.0)
    price = jnp.clip(0.9 * choke_price, _SLOWEST * rung.price, _FASTEST * rung.price)
    is_near = (estimate.theta1 > 0) & (rung.price > 0.7 * choke_price)
    is_over = (t > 1) & (is_near | (rung.price >= params.price_max / 2))
    # One point shows no slope, so the second rung is the lowest choke price allowed.
    price = jnp.where(t == 1, params.price_max / 100, price)
    return jnp.minimum(price, 0.7 * params.price_max), is_over


LADDERS: dict[str, Ladder | None] = {"ladder": steady, "quick": quick, "none": None}
"""By the name that a policy's `opening` gives."""
