"""Rising prices that need no knowledge of θ, with which play can open."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.estimator import Estimate
from npg_jax.agents.params import Params
from npg_jax.numerics.arrays import Real

FIRST_RUNG = 1 / 256
"""As a share of the way from the cost to `price_max`."""

_CAUTION = 0.7  # Standard errors of the slope.
_SLOWEST, _FASTEST = 1.4, 4.5


class Rung(NamedTuple):
    """A price of the ladder, once it has been played."""

    number: Array
    price: Array
    demand: Real
    """Its mean on this rung."""
    total_demand: Array
    rounds: Array
    """These two are of the whole ladder so far."""
    estimate: Estimate


def steady(params: Params, rung: Rung) -> tuple[Real, Array]:
    """Rise by 40% a rung, until demand is well below its mean so far."""
    share = params.hypothesis.fallen_share(params.sigma)
    has_fallen = rung.demand < share * rung.total_demand / rung.rounds.astype(float)
    is_over = ((rung.number >= 4) & has_fallen) | (rung.price >= params.price_max)
    return params.between(rung.price, _SLOWEST), is_over


def quick(params: Params, rung: Rung) -> tuple[Real, Array]:
    """Aim just below a cautious estimate of the choke price, and stop on coming near it."""
    estimate, hypothesis, cost = rung.estimate, params.hypothesis, params.cost
    slope = jnp.maximum(estimate.theta1, 0.0) + _CAUTION * params.sigma / jnp.sqrt(estimate.spread)
    level = estimate.theta0 + (slope - estimate.theta1) * estimate.mean_price
    headroom = hypothesis.family.headroom(hypothesis.highest_choke(level, slope, 0.0), cost)
    margin, widest = rung.price - cost, params.price_max - cost
    is_near = (estimate.theta1 > 0) & (margin > 0.7 * headroom)
    is_over = (rung.number > 1) & (is_near | (margin >= widest / 2))
    margin = jnp.clip(0.9 * headroom, _SLOWEST * margin, _FASTEST * margin)
    # One point shows no slope, so the second rung is the lowest choke price allowed.
    margin = jnp.where(rung.number == 1, widest / 100, margin)
    return cost + jnp.minimum(margin, 0.7 * widest), is_over


class Ladder(NamedTuple):
    climb: Callable[[Params, Rung], tuple[Real, Array]]
    """Gives the next price, and whether to stop."""
    waits: bool = False
    """Whether each rung is held until its demand shows through the noise."""
    sigma_rows: int = 0
    """How often it plays the first rung if σ is unknown, because it steers by σ."""


LADDERS: dict[str, Ladder | None] = {
    "ladder": Ladder(steady),
    "quick": Ladder(quick, sigma_rows=3),
    "careful": Ladder(steady, waits=True, sigma_rows=8),
    "none": None,
}
"""By the name that a policy's `opening` gives."""
