"""Controlled-variance pricing (after den Boer and Zwart, 2014) for the two-player game.

LNPG stops learning because settled prices say nothing about the slope. Here the retailer keeps
his prices apart on purpose. The policy `cvp` joins this retailer to the greedy belief, LNPG's
supplier and the quick opening.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.lnpg import FollowerParams, answer_at_price
from npg_jax.agents.parts import Follower, NoState, Offer, Traits, stateless
from npg_jax.market.market import Answer
from npg_jax.market.options import option
from npg_jax.numerics.arrays import TINY, Real

_WIDEST_SWING = 0.12


@dataclass(frozen=True, kw_only=True)
class DitherParams(FollowerParams):
    """The options of a retailer who moves his price up and down."""

    dither: Array = option(0.18, low=0, high=10, meaning="The size of the retail price's swing.")
    decay: Array = option(
        0.125, low=0, high=1, meaning="The swing in round t shrinks as t^(−decay)."
    )


def dithered_answer(params: DitherParams, state: NoState, offer: Offer) -> tuple[NoState, Answer]:
    """Move the best response's price up and down in turn, by dither·(σ/θ0)^0.4·t^(−decay) of it.

    With a cost, it is the excess of the price over the cost that swings.
    """
    curve, random = offer.belief, offer.random
    price_span = jnp.maximum(params.demand.price_span(curve.choke_price, params.cost), 0.0)
    noise = jnp.minimum(curve.sigma / (curve.theta1 * price_span + TINY), 1.0)
    swing = params.dither * noise**0.4 * random.round.astype(float) ** -params.decay
    swing = jnp.minimum(swing, _WIDEST_SWING)
    centre = 1 - jnp.minimum(swing, _discount(params, noise))
    # Odd and even trials are in opposite phase, so that a round's mean over trials shows no swing.
    is_up = (random.round.astype(jnp.uint32) + random.trial) % 2 == 0
    price = params.between(
        offer.best_response.retail_price, centre + jnp.where(is_up, swing, -swing)
    )
    return state, answer_at_price(params, curve, offer, price)


def _discount(params: DitherParams, noise: Array) -> Real:
    """Return the share of the best response's price by which the swing's centre may be lower.

    Under linear demand the best price is about 0.4·σ/θ0 below the riskless one, so exploring
    downward is nearly free. A noisy market gets no discount, because there high prices teach the
    most.
    """
    if params.is_exponential or params.follower != "riskless":
        return 0.0
    return 0.6 * noise * jnp.maximum(1 - 6.5 * noise, 0.0)


DITHERING = Follower(
    stateless, dithered_answer, DitherParams, traits=Traits(plays_best_response=True)
)
