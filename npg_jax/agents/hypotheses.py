"""The form that the players take demand to have. Under each, they regress a reading on price."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from npg_jax.market.demand import Curve, Family
from npg_jax.market.exponential import EXPONENTIAL
from npg_jax.market.linear import LINEAR
from npg_jax.numerics.arrays import TINY, Real
from npg_jax.numerics.compiling import once


class Hypothesis(Protocol):
    family: Family
    riskless_price_is_high: bool
    """Whether noise puts the retailer's best price below the riskless one."""

    def fallen_share(self, sigma: Real) -> Real:
        """The share of its earlier mean below which demand ends the ladder."""

    def highest_choke(self, theta0: Real, theta1: Real, radius: Real) -> Array:
        """The highest choke price in the ball around θ. Infinite if there is no bound."""

    def nearest(self, theta0: Real, theta1: Real, sigma: Real, choke_price: Real) -> Curve:
        """The curve with this choke price whose parameters are nearest to θ."""

    def is_informative(
        self, theta0: Real, theta1: Real, believed: Curve, wholesale_price: Real, price: Real
    ) -> Array:
        """Whether, judging by the estimate θ, demand at this price follows the regression."""


class Line:
    """Demand is θ0 − θ1·p, up to the choke price."""

    family: Family = LINEAR
    riskless_price_is_high = True

    def fallen_share(self, sigma: Real) -> Real:
        return 0.5

    def highest_choke(self, theta0: Real, theta1: Real, radius: Real) -> Array:
        # The larger root of (B.29): the steeper of the two rays that touch the ball.
        room = (theta1 - radius) * (theta1 + radius)
        reach = jnp.sqrt(jnp.maximum(theta0 * theta0 + room, 0.0))
        root = (theta0 * theta1 + radius * reach) / jnp.maximum(room, TINY)
        return jnp.where((theta0 > 0) & (theta1 > radius), root, jnp.inf)

    def nearest(self, theta0: Real, theta1: Real, sigma: Real, choke_price: Real) -> Curve:
        slope = jnp.maximum((choke_price * theta0 + theta1) / (choke_price * choke_price + 1), 0.0)
        # Stored, or XLA would round it one way in a sweep and another in a trace, which prints it.
        return Curve(once(choke_price * slope), slope, sigma, choke_price)

    def is_informative(
        self, theta0: Real, theta1: Real, believed: Curve, wholesale_price: Real, price: Real
    ) -> Array:
        return jnp.logical_and(wholesale_price < believed.choke_price, theta0 - theta1 * price > 0)


class LogLine:
    """The logarithm of mean demand is θ0 − θ1·p (Appendix C.6)."""

    family: Family = EXPONENTIAL
    riskless_price_is_high = False

    def fallen_share(self, sigma: Real) -> Real:
        # Lognormal noise alone often halves demand, and there is no choke price to overshoot.
        return 0.5 * jnp.exp(-2 * sigma)

    def highest_choke(self, theta0: Real, theta1: Real, radius: Real) -> Array:
        # Optimism about price is the smallest θ1. Appendix C.6 has θ0, which moves no price.
        return 1 / jnp.maximum(theta1 - radius, TINY)

    def nearest(self, theta0: Real, theta1: Real, sigma: Real, choke_price: Real) -> Curve:
        return Curve(theta0, 1 / jnp.maximum(choke_price, TINY), sigma, choke_price)

    def is_informative(
        self, theta0: Real, theta1: Real, believed: Curve, wholesale_price: Real, price: Real
    ) -> Array:
        return jnp.asarray(True)


LINE, LOG_LINE = Line(), LogLine()


def hypothesis_for(demand: object) -> Hypothesis:
    """The players are told if demand is exponential. Any other curve they take for a line."""
    return LOG_LINE if demand == EXPONENTIAL else LINE
