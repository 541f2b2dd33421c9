"""Confidence sets for θ."""

from typing import NamedTuple

from npg_jax.numerics.arrays import Array


class Ball(NamedTuple):
    """‖θ − θ̂‖ ≤ radius (3.5b)."""

    theta0: Array
    theta1: Array
    radius: Array

    def holds(self, theta0: Array, theta1: Array) -> Array:
        return (theta0 - self.theta0) ** 2 + (theta1 - self.theta1) ** 2 <= self.radius**2


class Ellipse(NamedTuple):
    """‖θ − θ̂‖_V ≤ radius (B.2), with V given as in `Estimate`."""

    theta0: Array
    theta1: Array
    radius: Array
    weight: Array
    mean_price: Array
    spread: Array

    def holds(self, theta0: Array, theta1: Array) -> Array:
        tilt = theta1 - self.theta1
        lift = theta0 - self.theta0 - tilt * self.mean_price
        return self.weight * lift**2 + self.spread * tilt**2 <= self.radius**2

    def moved(self, lift: Array, tilt: Array) -> tuple[Array, Array]:
        """θ̂ with demand at the mean price raised by `lift`, and θ1 by `tilt`."""
        return self.theta0 + lift + tilt * self.mean_price, self.theta1 + tilt
