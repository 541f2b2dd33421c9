"""Controlled-variance pricing (after den Boer and Zwart, 2014) for the two-player game.

LNPG stops learning because settled prices say nothing about the slope. Here the retailer keeps
them apart on purpose.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.followers import MyopicParams, stock_for
from npg_jax.agents.parts import Follower, NoState, Offer, stateless
from npg_jax.market.market import Answer
from npg_jax.market.options import option
from npg_jax.numerics.arrays import TINY, Real

_WIDEST_SWING = 0.12


@dataclass(frozen=True, kw_only=True)
class DitherParams(MyopicParams):
    dither: Array = option(0.18, low=0, high=10)
    decay: Array = option(0.125, low=0, high=1)


def _step(params: DitherParams, state: NoState, offer: Offer) -> tuple[NoState, Answer]:
    """The myopic price, moved up and down in turn by dither·(σ/θ0)^0.4·t^(−decay) of itself.

    With a cost, it is the excess of the price over the cost that swings.
    """
    curve, random = offer.belief, offer.random
    headroom = jnp.maximum(params.demand.headroom(curve.choke_price, params.cost), 0.0)
    noise = jnp.minimum(curve.sigma / (curve.theta1 * headroom + TINY), 1.0)
    swing = params.dither * noise**0.4 * random.round.astype(float) ** -params.decay
    swing = jnp.minimum(swing, _WIDEST_SWING)
    centre = 1 - jnp.minimum(swing, _discount(params, noise))
    # Odd and even trials are in opposite phase, so that a round's mean over trials shows no swing.
    is_up = (random.round.astype(jnp.uint32) + random.trial) % 2 == 0
    price = params.between(
        offer.best_response.retail_price, centre + jnp.where(is_up, swing, -swing)
    )
    return state, stock_for(params, curve, offer.wholesale_price, price)


def _discount(params: DitherParams, noise: Array) -> Real:
    """How far below the myopic price the swing may be centred, as a share of that price.

    Under linear demand the best price is about 0.4·σ/θ0 below the riskless one, so exploring
    downward is nearly free. A noisy market cannot spare it: there high prices teach the most.
    """
    if not params.hypothesis.riskless_price_is_high or params.follower != "riskless":
        return 0.0
    return 0.6 * noise * jnp.maximum(1 - 6.5 * noise, 0.0)


DITHERING = Follower(stateless, _step, DitherParams)
