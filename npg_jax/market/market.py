"""The market: it knows the truth, and shows the players only an observation."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.market.demand import Curve, DemandModel
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.draws import Draws


class Answer(NamedTuple):
    """What the retailer does about a wholesale price."""

    retail_price: Real
    order: Real


class Trade(NamedTuple):
    """What both players see of a round."""

    wholesale_price: Real
    retail_price: Real
    order: Real
    demand: Real

    @property
    def sales(self) -> Array:
        return jnp.minimum(jnp.maximum(self.demand, 0.0), self.order)

    @property
    def leader_reward(self) -> Real:
        return self.wholesale_price * self.order

    @property
    def follower_reward(self) -> Real:
        return self.retail_price * self.sales - self.leader_reward


class Observation(NamedTuple):
    trade: Trade
    reading: Real
    """What is regressed on price: the demand d, or ln d + σ²/2 if its noise is lognormal."""


@dataclass(frozen=True)
class Market:
    model: DemandModel
    curve: Curve

    @property
    def theta0(self) -> Real:
        return self.curve.theta0

    @property
    def theta1(self) -> Real:
        return self.curve.theta1

    @property
    def sigma(self) -> Real:
        return self.curve.sigma

    @property
    def choke_price(self) -> Real:
        return self.curve.choke_price

    def mean_demand(self, price: Real) -> Real:
        return self.model.mean(self.curve, price)

    def clear(self, wholesale_price: Real, answer: Answer, random: Draws) -> Observation:
        """Draw this round's demand."""
        return self._observe(wholesale_price, answer, random.normal())

    def earlier_sale(self, random: Draws) -> Observation:
        """A round of a retailer who knew the market, at a random price below the choke price."""
        wholesale_price = random.uniform(0) * self.choke_price
        price = self.model.riskless_price(self.curve, wholesale_price)
        return self._observe(wholesale_price, Answer(price, jnp.inf), random.normal(1))

    def _observe(self, wholesale_price: Real, answer: Answer, noise: Real) -> Observation:
        demand = self.model.at_noise(self.curve, answer.retail_price, noise)
        reading = self.model.reading(self.curve, answer.retail_price, noise)
        return Observation(Trade(wholesale_price, *answer, demand), reading)
