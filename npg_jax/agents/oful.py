"""OFUL (Abbasi-Yadkori, Pál and Szepesvári, 2011) in the pricing game: the paper's Algorithm 2."""

from typing import Any

import jax.numpy as jnp

from npg_jax.agents import beliefs
from npg_jax.agents.followers import stock_for
from npg_jax.agents.parts import Belief, Evidence, Follower, Outlook, Params, Response, stateless
from npg_jax.agents.regions import Ellipse
from npg_jax.market.demand import Curve
from npg_jax.numerics.arrays import Array, once
from npg_jax.numerics.draws import Draws
from npg_jax.options import Option

_ASCENTS = 6


def _ellipsoid(params: Params, state: Any, evidence: Evidence) -> tuple[Any, Outlook]:
    """The self-normalised set, in the determinant form of their Theorem 2."""
    estimate, ridge = evidence.estimate, params.ridge
    log_volume = jnp.log(estimate.weight / ridge) + jnp.log(estimate.spread / ridge)
    bound = jnp.maximum(params.theta_bound, 2 * jnp.hypot(estimate.theta0, estimate.theta1))
    radius = params.sigma * jnp.sqrt(log_volume - 2 * jnp.log(params.delta))
    plain = beliefs.capped(params, estimate, estimate.theta0, estimate.theta1, 0.0)
    return state, Outlook(plain, beliefs.ellipse(estimate, radius + jnp.sqrt(ridge) * bound))


def _rosiest(params: Params, region: Ellipse, price: Array) -> Curve:
    """The curve of the set that has the most demand at this price."""
    per_weight, per_spread = once(1 / region.weight), once(1 / region.spread)
    distance = price - region.mean_price
    step = jnp.sqrt(region.radius**2 / (per_weight + distance**2 * per_spread))
    theta0, theta1 = region.moved(lift=step * per_weight, tilt=-step * distance * per_spread)
    falling = params.demand.curve(theta0, theta1, params.sigma).choke_price
    beyond_reach = 2 * params.price_max
    choke_price = jnp.where(theta1 > 0, jnp.minimum(falling, beyond_reach), beyond_reach)
    return Curve(theta0, theta1, params.sigma, choke_price)


def _respond(params: Params, random: Draws, outlook: Outlook, wholesale_price: Array) -> Response:
    """Maximise the riskless profit (2.18) over the price and θ together.

    Taking the best θ for the price and the best price for θ in turn raises the profit at every
    step. It can have two peaks, one each side of the prices tried, so climb from both ends.
    """
    demand, (plain, region) = params.demand, outlook
    assert isinstance(region, Ellipse)
    # Above the estimated choke price nothing enters the estimate, so the set would never shrink.
    # The cap limits only optimism. A hard one would be a price that the leader could hold him to.
    cap = params.price_cap * demand.price_limit(plain, wholesale_price)
    ceiling = jnp.maximum(cap, demand.riskless_price(plain, wholesale_price))
    ceiling = once(jnp.minimum(ceiling, params.price_max))

    def ascend(price: Array) -> Array:
        for _ in range(_ASCENTS):
            best = demand.riskless_price(_rosiest(params, region, price), wholesale_price)
            price = once(jnp.minimum(best, ceiling))
        return price

    def profit(price: Array) -> Array:
        return (price - wholesale_price) * demand.mean(_rosiest(params, region, price), price)

    low, high = ascend(jnp.minimum(wholesale_price, ceiling)), ascend(ceiling)
    price = jnp.where(profit(high) > profit(low), high, low)
    return stock_for(params, _rosiest(params, region, price), wholesale_price, price)


ELLIPSOID = Belief(
    stateless,
    _ellipsoid,
    {
        "delta": Option(0.05, low=1e-12, high=1),
        "theta_bound": Option(0.0, low=0, high=1e12),
        "ridge": Option(1e-4, low=1e-12, high=1e12),
    },
)
JOINT_OPTIMIST = Follower(_respond, {"price_cap": Option(0.8, low=0.5, high=1)})
