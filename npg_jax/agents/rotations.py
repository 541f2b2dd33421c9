"""Ridge regression of demand on (1, features, −p), by Givens rotations without roots.

This is Gentleman's (1973) factor V = Rᵀ·D·R, with ones on R's diagonal. Normal equations would
lose float32's digits once prices settle. The entries of R are running means of a kind, whose steps
shrink as 1/t, so each is a `Sum`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.estimator import Estimate, Ridge, Row
from npg_jax.numerics.arrays import Real, computed_once
from npg_jax.numerics.sums import Sum


class Factor(NamedTuple):
    rows: Array
    top_price: Array
    weights: tuple[Sum, ...]
    """D."""
    slopes: tuple[Sum, ...]
    """Each row of R right of the diagonal, with the column of demand last."""


@dataclass(frozen=True)
class WithFeatures:
    """The methods are documented on `Estimator`."""

    ridge: Ridge
    features: int

    def empty(self) -> Factor:
        size, penalties = self.features + 2, self.ridge.penalties(self.features)
        weights = tuple(Sum(jnp.zeros(()) + penalty, jnp.zeros(())) for penalty in penalties)
        slopes = tuple(Sum(*jnp.zeros((2, size - row))) for row in range(size))
        return Factor(jnp.int32(0), jnp.zeros(()), weights, slopes)

    def _innovations(self, factor: Factor, features: Sequence[Array]) -> list[Real]:
        """What is left of 1, each feature, a price of 0 and a demand of 0, given those before."""
        left: list[Real] = [1.0]
        values: list[Real] = [*features, 0.0, 0.0]
        for column, value in enumerate(values):
            earlier = enumerate(left[: self.features + 1])
            explained = sum(x * _entry(factor, row, column + 1) for row, x in earlier)
            left.append(computed_once(value - explained))
        return left

    def estimate(self, factor: Factor, features: Sequence[Array]) -> Estimate:
        *left, mean_price, less_demand = self._innovations(factor, features)
        *weights, spread = (weight.value for weight in factor.weights)
        leverage = sum(x * x / weight for x, weight in zip(left, weights, strict=True))
        theta1, mean_price = factor.slopes[-1].value[0], jnp.asarray(mean_price)
        level = theta1 * mean_price - less_demand
        return Estimate(
            level, theta1, 1 / jnp.asarray(leverage), mean_price, spread, factor.top_price
        )

    def observe(self, factor: Factor, row: Row) -> Factor:
        *left, mean_price, _ = self._innovations(factor, row.features)
        left.append(jnp.where(row.enters, mean_price - row.price, 0.0))
        rest = jnp.stack([*row.features, -row.price, jnp.where(row.enters, row.reading, 0.0)])
        weight: Real = jnp.where(row.enters, 1.0 if row.weight is None else row.weight, 0.0)
        weights, slopes = [], []
        for x, total, slope in zip(left, factor.weights, factor.slopes, strict=True):
            added = weight * x * x
            share = computed_once(weight / (total.value + added))
            rest = computed_once(rest - x * slope.value)
            weights.append(total.add(added))
            slopes.append(slope.add(share * x * rest))
            weight, rest = share * total.value, rest[1:]
        return Factor(*row.counted(factor.rows, factor.top_price), tuple(weights), tuple(slopes))

    def settle(self, factor: Factor) -> Factor:
        weights, slopes = (tuple(map(Sum.fold, sums)) for sums in factor[2:])
        return factor._replace(weights=weights, slopes=slopes)

    def coefficients(self, factor: Factor) -> list[Array]:
        size, solved = self.features + 2, list[Array]()
        for row in reversed(range(size)):
            later = sum(_entry(factor, row, row + 1 + i) * x for i, x in enumerate(solved))
            solved.insert(0, computed_once(_entry(factor, row, size) - later))
        return solved

    def log_volume(self, factor: Factor) -> Real:
        pairs = zip(factor.weights, self.ridge.penalties(self.features), strict=True)
        return sum(jnp.log(weight.value / penalty) for weight, penalty in pairs)


def _entry(factor: Factor, row: int, column: int) -> Array:
    total, recent = factor.slopes[row]
    return total[column - row - 1] + recent[column - row - 1]
