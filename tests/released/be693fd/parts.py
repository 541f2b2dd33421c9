"""A user's program for the release at commit be693fd. It reads the fields that were new there."""

import jax.numpy as jnp

import npg_jax

WEIGHTS = {"slow": 0.25, "fast": 0.5}


def blend(values):
    return sum(jnp.arcsinh(value) / (5 + place) for place, value in enumerate(values))


class Leader:
    def __init__(self, speed):
        self.speed = speed

    def step(self, params, state, view):
        seen = [params.cost, params.salvage, view.features.sum(), view.belief.choke_price]
        return state, params.cost + WEIGHTS[self.speed] * 4 * blend(seen)


def follower_step(params, state, offer):
    last, belief, (price, order) = offer.last, offer.belief, offer.best_response
    seen = [
        *(offer.wholesale_price, belief.theta0, belief.theta1, belief.choke_price, params.sigma),
        *(offer.turn.astype(float), last.demand, offer.features.sum(), offer.random.uniform(0)),
    ]
    return state + 1, (price, order + params.bias * blend(seen))


def everything(round):
    trade, market, region = round.trade, round.market, round.confidence_set
    return blend(
        [
            *(round.number.astype(float), round.is_opening.astype(float), round.features.sum()),
            *(trade.wholesale_price, trade.retail_price, trade.order, trade.demand, trade.sales),
            *(trade.leader_reward, trade.follower_reward, round.equilibrium_profit),
            *(round.belief.theta0, round.belief.theta1, round.belief.choke_price),
            *(region.theta0, region.theta1, region.radius, region.holds(73.0, 7.0).astype(float)),
            *(market.theta0, market.theta1, market.sigma, market.choke_price),
            market.mean_demand(3.0),
        ]
    )


def bell(params, price):
    return params.theta0 * jnp.exp(-((price / params.theta1) ** params.power))


leader = npg_jax.Leader(lambda params: (), Leader("fast").step)
follower = npg_jax.Follower(lambda params: 0, follower_step, {"bias": 0.5})
curve = npg_jax.Demand(bell, {"power": 2.0})
metric = npg_jax.Metric(everything, cumulative=True)
