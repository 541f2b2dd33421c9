"""The interface that demand models share."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

from npg_jax.numerics.arrays import Array


class Curve(NamedTuple):
    """A demand curve, true or believed."""

    theta0: Array
    theta1: Array
    sigma: Array
    choke_price: Array
    """Where the curve's tangent at price zero reaches zero demand: θ0/θ1 for a line.

    It is stored, not derived, because a capped belief can have θ0 = θ1 = 0 and a finite one.
    """


class Demand(Hashable, Protocol):
    """How demand depends on the price. Every model's `signal` is θ0 − θ1·p plus normal noise."""

    @property
    def name(self) -> str:
        """Its name in a config."""

    @property
    def choke_share(self) -> float:
        """The highest choke price allowed, true or believed, as a share of `price_max`."""

    def fault(self, theta0: float, sigma: float) -> tuple[str, str] | None:
        """The parameter that this model cannot take, and why."""

    def curve(self, theta0: Array, theta1: Array, sigma: Array) -> Curve:
        """The curve with these parameters."""

    def mean(self, curve: Curve, price: Array) -> Array:
        """Expected demand Γ(p)."""

    def at_noise(self, curve: Curve, price: Array, noise: Array) -> Array:
        """Demand when the standard normal noise takes this value."""

    def signal(self, curve: Curve, price: Array, noise: Array) -> Array:
        """That demand, on the scale on which the players regress it."""

    def expected_sales(self, curve: Curve, price: Array, order: Array) -> Array:
        """E[min(max(d, 0), b)]."""

    def riskless_price(self, curve: Curve, wholesale_price: Array) -> Array:
        """The price that maximises Γ(p)·(p − a)."""

    def price_limit(self, curve: Curve, wholesale_price: Array) -> Array:
        """The highest price that the exact follower considers."""

    def price_slope(self, curve: Curve, price: Array, ratio: Array) -> Array:
        """Positive below the exact follower's best price and negative above. `ratio` is a/p."""

    def shape(self, curve: Curve) -> Array:
        """The one number in [0, 1] that is left of a curve once prices and orders are rescaled."""

    def standard(self, shape: Array) -> Curve:
        """A curve of that shape whose choke price is 1."""

    def fallen_share(self, sigma: Array) -> Array:
        """The share of its earlier mean below which demand ends the opening."""

    def highest_choke(self, theta0: Array, theta1: Array, radius: Array) -> Array:
        """The highest choke price in the ball around θ. Infinite if there is no bound."""

    def nearest(self, theta0: Array, theta1: Array, sigma: Array, choke_price: Array) -> Curve:
        """The curve with this choke price whose parameters are nearest to θ."""

    def is_informative(
        self, theta0: Array, theta1: Array, believed: Curve, wholesale_price: Array, price: Array
    ) -> Array:
        """Whether, judging by the estimate θ, demand at this price follows the regression."""
