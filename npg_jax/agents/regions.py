"""Confidence sets for θ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.numerics.arrays import Real


class Ball(NamedTuple):
    """‖θ − θ̂‖ ≤ radius (3.5b)."""

    theta0: Real
    theta1: Real
    radius: Real
    feature_norm: Real | None = None
    """With features this is the ball's shadow on the round's line, which is that much taller."""

    def holds(self, theta0: Real, theta1: Real) -> Array:
        lift = (theta0 - self.theta0) / (1.0 if self.feature_norm is None else self.feature_norm)
        return jnp.less_equal(lift**2 + (theta1 - self.theta1) ** 2, self.radius**2)


class Ellipse(NamedTuple):
    """‖θ − θ̂‖_V ≤ radius (B.2), with V given as in `Estimate`."""

    theta0: Real
    theta1: Real
    radius: Real
    weight: Real
    mean_price: Real
    spread: Real

    def holds(self, theta0: Real, theta1: Real) -> Array:
        tilt = theta1 - self.theta1
        lift = theta0 - self.theta0 - tilt * self.mean_price
        return jnp.less_equal(self.weight * lift**2 + self.spread * tilt**2, self.radius**2)

    def moved(self, lift: Real, tilt: Real) -> tuple[Real, Real]:
        """θ̂ with demand at the mean price raised by `lift`, and θ1 by `tilt`."""
        return self.theta0 + lift + tilt * self.mean_price, self.theta1 + tilt
