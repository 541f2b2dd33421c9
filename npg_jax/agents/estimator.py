"""Ridge regression of demand on (1, −p), one observation at a time (B.1).

Raw sums of p² and p·d cancel in float32 once prices settle, so sums are taken about an anchor
that `settle` keeps at the data's mean. The intercept's penalty λ is an observation of weight λ at
the origin, which leaves only scalar arithmetic.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from npg_jax.numerics.arrays import Real
from npg_jax.numerics.sums import Sum


class Estimate(NamedTuple):
    """θ̂, and the matrix V in the form ‖x‖²_V = weight·(x0 − mean_price·x1)² + spread·x1².

    With features these are of the round's own line, and `theta0` is its level.
    """

    theta0: Array
    theta1: Array
    weight: Array
    """The number of observations, plus λ."""
    mean_price: Array
    spread: Array
    """The sum of squared distances of prices from their mean, plus λ."""
    top_price: Array

    def leverage(self, price: Real) -> Array:
        """xᵀV⁻¹x."""
        return 1 / self.weight + (price - self.mean_price) ** 2 / self.spread


class Ridge(NamedTuple):
    level: Real
    slope: Real

    def penalties(self, features: int) -> list[Real]:
        return [self.level] * (features + 1) + [self.slope]


class Row(NamedTuple):
    features: Sequence[Array]
    price: Real
    reading: Real
    enters: Array
    weight: Real | None = None

    def counted(self, rows: Array, top_price: Array) -> tuple[Array, Array]:
        is_top = self.enters & (self.price > top_price)
        return rows + jnp.asarray(self.enters, jnp.int32), jnp.where(is_top, self.price, top_price)


class Estimator(Protocol):
    """Its state has the field `rows`."""

    @property
    def ridge(self) -> Ridge: ...

    def empty(self) -> Any: ...

    def estimate(self, state: Any, features: Sequence[Array], /) -> Estimate: ...

    def observe(self, state: Any, row: Row, /) -> Any: ...

    def settle(self, state: Any, /) -> Any:
        """The same state, with its sums tidied."""

    def coefficients(self, state: Any, /) -> list[Array]:
        """θ̂0, each feature's effect, and θ̂1."""

    def log_volume(self, state: Any, /) -> Real:
        """ln det V, less that before any data."""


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
    weights: Sum | None
    """None if every row counts in full."""


@dataclass(frozen=True)
class Plain:
    ridge: Ridge
    lowest_price: Real = 0.0
    is_weighted: bool = False

    def empty(self) -> Sample:
        zero = jnp.zeros(())
        anchor, origin = zero + self.lowest_price, zero - self.ridge.level * self.lowest_price
        squares, weights = Sum(-anchor * origin, zero), Sum.zero() if self.is_weighted else None
        return Sample(jnp.int32(0), zero, anchor, zero, origin, zero, squares, Sum.zero(), weights)

    def _weight(self, sample: Sample) -> Array:
        counted = sample.weights.value if sample.weights else sample.rows.astype(float)
        return counted + self.ridge.level

    def observe(self, sample: Sample, row: Row) -> Sample:
        x = jnp.where(row.enters, row.price - sample.anchor_price, 0.0)
        y = jnp.where(row.enters, row.reading - sample.anchor_demand, 0.0)
        weight = 1.0 if row.weight is None else jnp.where(row.enters, row.weight, 0.0)
        rows, top_price = row.counted(sample.rows, sample.top_price)
        return sample._replace(
            rows=rows,
            top_price=top_price,
            prices=sample.prices + weight * x,
            demands=sample.demands + weight * y,
            squares=sample.squares.add(weight * x * x),
            products=sample.products.add(weight * x * y),
            weights=sample.weights and sample.weights.add(weight),
        )

    def estimate(self, sample: Sample, features: Sequence[Array] = ()) -> Estimate:
        weight = self._weight(sample)
        x, y = sample.prices / weight, sample.demands / weight
        spread = jnp.maximum(sample.squares.value - sample.prices * x, 0.0) + self.ridge.slope
        theta1 = (sample.prices * y - sample.products.value) / spread
        mean_price = sample.anchor_price + x
        theta0 = sample.anchor_demand + y + theta1 * mean_price
        return Estimate(theta0, theta1, weight, mean_price, spread, sample.top_price)

    def settle(self, sample: Sample) -> Sample:
        weight = self._weight(sample)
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
            weights=sample.weights and sample.weights.fold(),
        )

    def coefficients(self, sample: Sample) -> list[Array]:
        return list(self.estimate(sample)[:2])

    def log_volume(self, sample: Sample) -> Real:
        estimate, (level, slope) = self.estimate(sample), self.ridge
        return jnp.log(estimate.weight / level) + jnp.log(estimate.spread / slope)
