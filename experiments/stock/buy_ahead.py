"""A retailer who buys for later rounds whenever the wholesale price is below its usual level."""

import jax.numpy as jnp
from jax import Array

import npg_jax


def step(
    params: npg_jax.Params, usual_price: Array, offer: npg_jax.Offer
) -> tuple[Array, tuple[Array, Array]]:
    """Buy for each later round in which a unit that he keeps is cheaper than the usual price.

    His state is the usual price, which is a moving average of the wholesale prices.
    """
    posted = jnp.asarray(offer.wholesale_price)
    price, order = offer.best_response
    usual_price = jnp.where(offer.turn == 1, posted, usual_price)
    cost_of_waiting = params.holding + (1 - params.carryover) * posted  # For a unit and a round.
    rounds_ahead = jnp.minimum((usual_price - posted) // cost_of_waiting, params.most_rounds)
    mean_demand = jnp.maximum(offer.belief.theta0 - offer.belief.theta1 * price, 0.0)
    shortfall = jnp.where(rounds_ahead > 0, (1 + rounds_ahead) * mean_demand - offer.stock, 0.0)
    usual_price += params.smoothing * (posted - usual_price)
    return usual_price, (jnp.asarray(price), jnp.maximum(order, shortfall))


follower = npg_jax.Follower(lambda params: 0.0, step, {"most_rounds": 10.0, "smoothing": 0.02})
