"""Ridge regression of demand on (1, −p), one observation at a time (B.1).

Raw sums of p² and p·d cancel in float32 once prices settle, so sums are taken about an anchor
that `settle` keeps at the data's mean. The intercept's penalty λ is an observation of weight λ at
the origin, which leaves only scalar arithmetic.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.numerics.arrays import Real
from npg_jax.numerics.sums import Sum


class Sample(NamedTuple):
    """The observations so far. Sums are of distances from the anchor."""

    rows: Array
    top_price: Array
    anchor_price: Array
    anchor_demand: Array
    prices: Array
    demands: Array
    squares: Sum
    products: Sum


class Estimate(NamedTuple):
    """θ̂, and the matrix V in the form ‖x‖²_V = weight·(x0 − mean_price·x1)² + spread·x1²."""

    theta0: Array
    theta1: Array
    weight: Array
    """The number of observations, plus λ."""
    mean_price: Array
    spread: Array
    """The sum of squared distances of prices from their mean, plus λ."""
    top_price: Array


def empty() -> Sample:
    zero = jnp.zeros(())
    return Sample(jnp.zeros((), jnp.int32), zero, zero, zero, zero, zero, Sum.zero(), Sum.zero())


def observe(sample: Sample, price: Real, demand: Real, enters: Array) -> Sample:
    """Add one observation, if it `enters`."""
    x = jnp.where(enters, price - sample.anchor_price, 0.0)
    y = jnp.where(enters, demand - sample.anchor_demand, 0.0)
    return sample._replace(
        rows=sample.rows + jnp.asarray(enters, jnp.int32),
        top_price=jnp.where(enters & (price > sample.top_price), price, sample.top_price),
        prices=sample.prices + x,
        demands=sample.demands + y,
        squares=sample.squares.add(x * x),
        products=sample.products.add(x * y),
    )


def estimate(sample: Sample, ridge: Real) -> Estimate:
    weight = sample.rows.astype(float) + ridge
    x, y = sample.prices / weight, sample.demands / weight
    spread = jnp.maximum(sample.squares.value - sample.prices * x, 0.0) + ridge
    theta1 = (sample.prices * y - sample.products.value) / spread
    mean_price = sample.anchor_price + x
    theta0 = sample.anchor_demand + y + theta1 * mean_price
    return Estimate(theta0, theta1, weight, mean_price, spread, sample.top_price)


def settle(sample: Sample, ridge: Real) -> Sample:
    """The same sample, anchored at its mean."""
    weight = sample.rows.astype(float) + ridge
    anchor_price = sample.anchor_price + sample.prices / weight
    anchor_demand = sample.anchor_demand + sample.demands / weight
    # The moves as rounded, not as intended, so that the sums keep what the anchors could not.
    x, y = anchor_price - sample.anchor_price, anchor_demand - sample.anchor_demand
    prices, demands = sample.prices - weight * x, sample.demands - weight * y
    return sample._replace(
        anchor_price=anchor_price,
        anchor_demand=anchor_demand,
        prices=prices,
        demands=demands,
        squares=sample.squares.add(-x * (sample.prices + prices)).fold(),
        products=sample.products.add(-x * demands - y * sample.prices).fold(),
    )
