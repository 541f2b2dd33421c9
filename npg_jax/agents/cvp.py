"""Controlled-variance pricing (after den Boer and Zwart, 2014) for the two-player game.

LNPG stops learning because settled prices say nothing about the slope. Here the retailer keeps
them apart on purpose, and the opening climbs as fast as the evidence allows.
"""

import jax.numpy as jnp

from npg_jax.agents.estimator import Estimate
from npg_jax.agents.followers import MYOPIC, best_response, stock_for
from npg_jax.agents.openings import Ladder, Opening
from npg_jax.agents.parts import Follower, Outlook, Params, Response
from npg_jax.market.linear import LINEAR
from npg_jax.numerics.arrays import TINY, Array
from npg_jax.numerics.draws import Draws
from npg_jax.options import Option

_WIDEST_SWING = 0.12
_CAUTION = 0.7  # Standard errors of the slope.
_SLOWEST, _FASTEST = 1.4, 4.5


def _respond(params: Params, random: Draws, outlook: Outlook, wholesale_price: Array) -> Response:
    """The myopic price, moved up and down in turn by dither·(σ/θ0)^0.4·t^(−decay) of itself."""
    curve = outlook.curve
    price = best_response(params, params.follower, curve, wholesale_price).retail_price
    noise = jnp.minimum(curve.sigma / (curve.theta1 * curve.choke_price + TINY), 1.0)
    swing = params.dither * noise**0.4 * random.round.astype(float) ** -params.decay
    swing = jnp.minimum(swing, _WIDEST_SWING)
    centre = 1 - jnp.minimum(swing, _discount(params, noise))
    # Odd and even trials are in opposite phase, so that a round's mean over trials shows no swing.
    is_up = (random.round.astype(jnp.uint32) + random.trial) % 2 == 0
    price *= centre + jnp.where(is_up, swing, -swing)
    return stock_for(params, curve, wholesale_price, price)


def _discount(params: Params, noise: Array) -> Array:
    """How far below the myopic price the swing may be centred, as a share of that price.

    Under linear demand the best price is about 0.4·σ/θ0 below the riskless one, so exploring
    downward is nearly free. A noisy market cannot spare it: there high prices teach the most.
    """
    if params.demand is not LINEAR or params.follower != "riskless":
        return 0.0
    return 0.6 * noise * jnp.maximum(1 - 6.5 * noise, 0.0)


def _next_rung(
    params: Params, ladder: Ladder, t: Array, demand: Array, estimate: Estimate
) -> tuple[Array, Array]:
    """Aim just below a cautious estimate of the choke price, and stop on coming near it."""
    slope = jnp.maximum(estimate.theta1, 0.0) + _CAUTION * params.sigma / jnp.sqrt(estimate.spread)
    level = estimate.theta0 + (slope - estimate.theta1) * estimate.mean_price
    choke_price = params.demand.highest_choke(level, slope, 0.0)
    price = jnp.clip(0.9 * choke_price, _SLOWEST * ladder.price, _FASTEST * ladder.price)
    is_near = (estimate.theta1 > 0) & (ladder.price > 0.7 * choke_price)
    is_over = (t > 1) & (is_near | (ladder.price >= params.price_max / 2))
    # One point shows no slope, so the second rung is the lowest choke price allowed.
    price = jnp.where(t == 1, params.price_max / 100, price)
    return jnp.minimum(price, 0.7 * params.price_max), is_over


QUICK = Opening(1 / 256, _next_rung)
DITHERING = Follower(
    _respond,
    {
        **MYOPIC.options,
        "dither": Option(0.18, low=0, high=10),
        "decay": Option(0.125, low=0, high=1),
    },
)
