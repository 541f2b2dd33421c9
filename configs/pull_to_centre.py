"""A retailer who orders too near his mean forecast, as people do in experiments.

Schweitzer and Cachon (2000) called this the pull to centre.
"""

import jax.numpy as jnp

import npg_jax


def step(params, state, offer):
    price, order = offer.best_response
    forecast = jnp.maximum(offer.belief.theta0 - offer.belief.theta1 * price, 0.0)
    return state, (price, order + params.pull * (forecast - order))


follower = npg_jax.Follower(lambda params: (), step, options={"pull": 0.5})
excess_order = npg_jax.Metric(
    lambda round: round.trade.order - round.market.mean_demand(round.trade.retail_price)
)
