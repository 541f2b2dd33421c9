"""The form that the players take demand to have. Under each, they regress a reading on price."""

from typing import Protocol

import jax.numpy as jnp
from jax import Array

from npg_jax.market.demand import Curve, Family
from npg_jax.market.families import EXPONENTIAL, LINEAR
from npg_jax.numerics.arrays import TINY, Real, computed_once


class Hypothesis(Protocol):
    family: Family
    riskless_price_is_high: bool
    """Whether noise puts the retailer's best price below the riskless one."""
    most_optimism: float | None
    """The most that hope may add to the estimated reading at any price, if that needs a limit."""

    def fallen_share(self, sigma: Real) -> Real:
        """The share of its earlier mean below which demand ends the ladder."""

    def size(self, theta0: Real, theta1: Real) -> Real:
        """A guess at ‖θ‖ that scales with the units of demand as σ does."""

    def signal(self, mean_demand: Real) -> Real:
        """The size of demand, to set against σ."""

    def first_stock(self, sigma: Real) -> Real:
        """A guess at a stock that will not sell out, before any sale. σ is 0 if it is unknown."""

    def ample_stock(self, mean_demand: Real, sigma: Real) -> Real:
        """One that very seldom will."""

    def highest_choke(self, theta0: Real, theta1: Real, radius: Real, scale: Real = 1.0) -> Array:
        """The highest choke price in the ball around (θ0/scale, θ1). It may be infinite."""

    def nearest(
        self, theta0: Real, theta1: Real, sigma: Real, choke_price: Real, scale: Real = 1.0
    ) -> Curve:
        """The curve with this choke price whose parameters are nearest to θ, in those terms."""

    def is_informative(
        self, theta0: Real, theta1: Real, believed: Curve, wholesale_price: Real, price: Real
    ) -> Array:
        """Whether, judging by the estimate θ, demand at this price follows the regression."""


class Line:
    """Demand is θ0 − θ1·p, up to the choke price."""

    family: Family = LINEAR
    riskless_price_is_high = True
    most_optimism: float | None = None

    def fallen_share(self, sigma: Real) -> Real:
        return 0.5

    def size(self, theta0: Real, theta1: Real) -> Real:
        return jnp.hypot(theta0, theta1)

    def signal(self, mean_demand: Real) -> Real:
        return jnp.maximum(mean_demand, 0.0)

    def first_stock(self, sigma: Real) -> Real:
        return jnp.where(sigma > 0, 32 * sigma, 1.0)

    def ample_stock(self, mean_demand: Real, sigma: Real) -> Real:
        return 2 * mean_demand + 2 * sigma

    def highest_choke(self, theta0: Real, theta1: Real, radius: Real, scale: Real = 1.0) -> Array:
        theta0 = theta0 / scale
        # The larger root of (B.29): the steeper of the two rays that touch the ball.
        room = (theta1 - radius) * (theta1 + radius)
        reach = jnp.sqrt(jnp.maximum(theta0 * theta0 + room, TINY))
        is_bounded = jnp.logical_and(theta0 > 0, theta1 > radius)
        root = (theta0 * theta1 + radius * reach) / jnp.where(
            is_bounded, jnp.maximum(room, TINY), 1.0
        )
        return jnp.where(is_bounded, scale * root, jnp.inf)

    def nearest(
        self, theta0: Real, theta1: Real, sigma: Real, choke_price: Real, scale: Real = 1.0
    ) -> Curve:
        theta0, choke = theta0 / scale, choke_price / scale
        slope = jnp.maximum((choke * theta0 + theta1) / (choke * choke + 1), 0.0)
        # Stored, or XLA would round it one way in a sweep and another in a trace, which prints it.
        return Curve(computed_once(choke_price * slope), slope, sigma, choke_price)

    def is_informative(
        self, theta0: Real, theta1: Real, believed: Curve, wholesale_price: Real, price: Real
    ) -> Array:
        return jnp.logical_and(wholesale_price < believed.choke_price, theta0 - theta1 * price > 0)


class LogLine:
    """The logarithm of mean demand is θ0 − θ1·p (Appendix C.6)."""

    family: Family = EXPONENTIAL
    riskless_price_is_high = False
    most_optimism: float | None = 0.15  # An honest bound on a logarithm can be a million-fold.

    def fallen_share(self, sigma: Real) -> Real:
        # Lognormal noise alone often halves demand, and there is no choke price to overshoot.
        return 0.5 * jnp.exp(-2 * sigma)

    def size(self, theta0: Real, theta1: Real) -> Real:
        return 12.5  # Twice this bounds any θ0 that is allowed.

    def signal(self, mean_demand: Real) -> Real:
        return 1.0

    def first_stock(self, sigma: Real) -> Real:
        return 1.0

    def ample_stock(self, mean_demand: Real, sigma: Real) -> Real:
        return 2 * mean_demand * jnp.exp(2 * sigma)

    def highest_choke(self, theta0: Real, theta1: Real, radius: Real, scale: Real = 1.0) -> Array:
        # Optimism about price is the smallest θ1. Appendix C.6 has θ0, which moves no price.
        return 1 / jnp.maximum(theta1 - radius, TINY)

    def nearest(
        self, theta0: Real, theta1: Real, sigma: Real, choke_price: Real, scale: Real = 1.0
    ) -> Curve:
        return Curve(theta0, 1 / jnp.maximum(choke_price, TINY), sigma, choke_price)

    def is_informative(
        self, theta0: Real, theta1: Real, believed: Curve, wholesale_price: Real, price: Real
    ) -> Array:
        return jnp.asarray(True)


LINE, LOG_LINE = Line(), LogLine()


def hypothesis_for(demand: object) -> Hypothesis:
    """The players are told if demand is exponential. Any other curve they take for a line."""
    return LOG_LINE if demand == EXPONENTIAL else LINE
