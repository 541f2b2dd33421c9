"""The built-in estimator: ridge regression of demand on the price and on any features.

Without features it is the paper's `RidgeRegression`, and with them it is `FeatureRegression`. Both
give θ̂ = (λI + Σ x xᵀ)⁻¹ Σ x d, for rows x and demands d. The rest serves accuracy in float32.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from npg_jax.agents.estimators import Estimate, Fit, Ridge, Row, discounted
from npg_jax.agents.parts import Estimator, EstimatorParams
from npg_jax.numerics.arrays import Real, computed_once
from npg_jax.numerics.sums import Sum


class RegressionSums(NamedTuple):
    """The state of `RidgeRegression`. Its sums are of distances from an anchor point."""

    rows: Array
    top_price: Array
    anchor_price: Array
    anchor_demand: Array
    prices: Array
    demands: Array
    squares: Sum
    products: Sum
    weights: Sum | None
    """The sum of the rows' weights, or None if every row counts in full."""


@dataclass(frozen=True)
class RidgeRegression:
    """The estimator of (B.1): ridge regression of demand on (1, −p), one round at a time.

    Plain sums of p² and p·d would cancel in float32 once prices settle. So the sums are taken about
    an anchor, which `fold` keeps at the mean of the data. The penalty λ on θ0 is treated as an
    observation of weight λ at the origin, which leaves no matrix to invert.
    """

    ridge: Ridge
    lowest_price: Real = 0.0
    """The price at which the anchor starts."""
    is_weighted: bool = False
    """Whether rows may count as less than one, as censored and forgotten ones do."""

    def init(self) -> RegressionSums:
        """Return the sums of the penalty's one observation."""
        zero = jnp.zeros(())
        anchor, prices = zero + self.lowest_price, zero - self.ridge.level * self.lowest_price
        return RegressionSums(
            rows=jnp.int32(0),
            top_price=zero,
            anchor_price=anchor,
            anchor_demand=zero,
            prices=prices,
            demands=zero,
            squares=Sum(-anchor * prices, zero),
            products=Sum.zero(),
            weights=Sum.zero() if self.is_weighted else None,
        )

    def update(self, sums: RegressionSums, row: Row) -> RegressionSums:
        """Add a round's price and demand to the sums."""
        x = jnp.where(row.enters, row.price - sums.anchor_price, 0.0)
        y = jnp.where(row.enters, row.reading - sums.anchor_demand, 0.0)
        weight = jnp.where(row.enters, row.weight, 0.0) if self.is_weighted else 1.0
        rows, top_price = row.counted(sums.rows, sums.top_price)
        return sums._replace(
            rows=rows,
            top_price=top_price,
            prices=sums.prices + weight * x,
            demands=sums.demands + weight * y,
            squares=sums.squares.add(weight * x * x),
            products=sums.products.add(weight * x * y),
            weights=sums.weights and sums.weights.add(weight),
        )

    def fit(self, sums: RegressionSums, features: Sequence[Array] = ()) -> Fit:
        """Solve the regression for θ̂."""
        weight = self._weight(sums)
        x, y = sums.prices / weight, sums.demands / weight
        spread = jnp.maximum(sums.squares.value - sums.prices * x, 0.0) + self.ridge.slope
        theta1 = (sums.prices * y - sums.products.value) / spread
        mean_price = sums.anchor_price + x
        theta0 = sums.anchor_demand + y + theta1 * mean_price
        estimate = Estimate(theta0, theta1, weight, mean_price, spread, sums.top_price)
        log_volume = jnp.log(weight / self.ridge.level) + jnp.log(spread / self.ridge.slope)
        return Fit(estimate, sums.rows, log_volume, lambda: [theta0, theta1])

    def fold(self, sums: RegressionSums) -> RegressionSums:
        """Move the anchor to the mean of the data, and take the sums about the new anchor."""
        weight = self._weight(sums)
        anchor_price = sums.anchor_price + sums.prices / weight
        anchor_demand = sums.anchor_demand + sums.demands / weight
        # These are the moves as they were rounded, so the sums keep what the anchor could not.
        x, y = anchor_price - sums.anchor_price, anchor_demand - sums.anchor_demand
        prices, demands = sums.prices - weight * x, sums.demands - weight * y
        return sums._replace(
            anchor_price=anchor_price,
            anchor_demand=anchor_demand,
            prices=prices,
            demands=demands,
            squares=sums.squares.add(-x * (sums.prices + prices)).fold(),
            products=sums.products.add(-x * demands - y * sums.prices).fold(),
            weights=sums.weights and sums.weights.fold(),
        )

    def forget(self, sums: RegressionSums, kept: Real) -> RegressionSums:
        """Multiply the weight of every row by `kept`, and leave the penalty's observation whole."""
        sums = self.fold(sums)  # With a short memory, the mean soon leaves the anchor.
        restored, x, y = (1 - kept) * self.ridge.level, -sums.anchor_price, -sums.anchor_demand
        return sums._replace(
            prices=kept * sums.prices + restored * x,
            demands=kept * sums.demands + restored * y,
            squares=discounted(sums.squares, kept).add(restored * x * x),
            products=discounted(sums.products, kept).add(restored * x * y),
            weights=sums.weights and discounted(sums.weights, kept),
        )

    def _weight(self, sums: RegressionSums) -> Array:
        counted = sums.weights.value if sums.weights else sums.rows.astype(float)
        return counted + self.ridge.level


class Factor(NamedTuple):
    """The state of `FeatureRegression`: the factors of V = Rᵀ·D·R, with ones on R's diagonal."""

    rows: Array
    top_price: Array
    weights: tuple[Sum, ...]
    """The diagonal of D."""
    slopes: tuple[Sum, ...]
    """Each row of R to the right of the diagonal, with the column of demand last."""

    def entry(self, row: int, column: int) -> Array:
        """Return an entry of R that is above the diagonal."""
        total, recent = self.slopes[row]
        return total[column - row - 1] + recent[column - row - 1]


def _rotated(factor: Factor, weight: Real, residuals: Sequence[Real], rest: Array) -> Factor:
    """Rotate a row of this weight into the factors.

    Args:
        factor: The factors so far.
        weight: The row's weight.
        residuals: What the earlier columns leave unexplained of each column, as far as is known.
            The first is the row's first entry.
        rest: The row's other entries, with demand last.
    """
    weights, slopes, x = [], [], residuals[0]
    for after, (total, slope) in enumerate(zip(factor.weights, factor.slopes, strict=True), 1):
        added = weight * x * x
        share = computed_once(weight / (total.value + added))
        rest = computed_once(rest - x * slope.value)
        weights.append(total.add(added))
        slopes.append(slope.add(share * x * rest))
        x = residuals[after] if after < len(residuals) else rest[0]
        weight, rest = share * total.value, rest[1:]
    return factor._replace(weights=tuple(weights), slopes=tuple(slopes))


@dataclass(frozen=True)
class FeatureRegression:
    """Ridge regression of demand on (1, features, −p), by Gentleman's (1973) Givens rotations.

    The normal equations would lose float32's digits once prices settle. The entries of R take steps
    that shrink as 1/t, so each is a `Sum`. Each value of the triangular solves is used by all later
    ones, so it is `computed_once`.
    """

    ridge: Ridge
    features: int

    def init(self) -> Factor:
        """Return the factors of V = λI."""
        size, penalties = self.features + 2, self.ridge.penalties(self.features)
        weights = tuple(Sum(jnp.zeros(()) + penalty, jnp.zeros(())) for penalty in penalties)
        slopes = tuple(Sum(*jnp.zeros((2, size - row))) for row in range(size))
        return Factor(jnp.int32(0), jnp.zeros(()), weights, slopes)

    def update(self, factor: Factor, row: Row) -> Factor:
        """Rotate the row into the factors."""
        *residuals, mean_price, _ = self._residuals(factor, row.features)
        residuals.append(jnp.where(row.enters, mean_price - row.price, 0.0))
        rest = jnp.stack([*row.features, -row.price, jnp.where(row.enters, row.reading, 0.0)])
        rotated = _rotated(factor, jnp.where(row.enters, row.weight, 0.0), residuals, rest)
        rows, top_price = row.counted(factor.rows, factor.top_price)
        return rotated._replace(rows=rows, top_price=top_price)

    def forget(self, factor: Factor, kept: Real) -> Factor:
        """Multiply V by `kept`, and restore the ridge by rotating in a row for each penalty."""
        size, lost = self.features + 2, (1 - kept) * jnp.array(self.ridge.penalties(self.features))

        def restore(index: Array, factor: Factor) -> Factor:
            unit = (jnp.arange(size + 1) == index).astype(float)
            return _rotated(factor, lost[index], [unit[0]], unit[1:])

        factor = factor._replace(weights=tuple(discounted(x, kept) for x in factor.weights))
        return self.fold(lax.fori_loop(0, size, restore, factor))

    def fit(self, factor: Factor, features: Sequence[Array]) -> Fit:
        """Reduce the regression to the line of a round that has these features."""
        *residuals, mean_price, less_demand = self._residuals(factor, features)
        *weights, spread = (weight.value for weight in factor.weights)
        leverage = sum(x * x / weight for x, weight in zip(residuals, weights, strict=True))
        theta1, mean_price = factor.slopes[-1].value[0], jnp.asarray(mean_price)
        level = theta1 * mean_price - less_demand
        weight = 1 / jnp.asarray(leverage)
        estimate = Estimate(level, theta1, weight, mean_price, spread, factor.top_price)
        pairs = zip([*weights, spread], self.ridge.penalties(self.features), strict=True)
        log_volume = sum(jnp.log(weight / penalty) for weight, penalty in pairs)
        return Fit(estimate, factor.rows, log_volume, lambda: self._coefficients(factor))

    def fold(self, factor: Factor) -> Factor:
        """Fold every entry of the factors."""
        weights, slopes = (tuple(map(Sum.fold, sums)) for sums in (factor.weights, factor.slopes))
        return factor._replace(weights=weights, slopes=slopes)

    def _residuals(self, factor: Factor, features: Sequence[Array]) -> list[Real]:
        """Return what the earlier columns leave unexplained of the row (1, features, 0, 0)."""
        residuals: list[Real] = [1.0]
        values: list[Real] = [*features, 0.0, 0.0]
        for column, value in enumerate(values, 1):
            earlier = enumerate(residuals[: self.features + 1])
            explained = sum(x * factor.entry(row, column) for row, x in earlier)
            residuals.append(computed_once(value - explained))
        return residuals

    def _coefficients(self, factor: Factor) -> list[Array]:
        size, solved = self.features + 2, list[Array]()
        for row in reversed(range(size)):
            later = sum(factor.entry(row, column) * x for column, x in enumerate(solved, row + 1))
            solved.insert(0, computed_once(factor.entry(row, size) - later))
        return solved


def _regression(params: EstimatorParams) -> Any:
    """Return the `RidgeRegression` or the `FeatureRegression` that suits what a learner sees."""
    if params.feature_count:
        return FeatureRegression(params.penalty, params.feature_count)
    lowest_price = params.cost if params.terms.fixed_price is None else 0.0
    return RidgeRegression(params.penalty, lowest_price, params.is_weighted)


REGRESSION = Estimator(
    init=lambda params: _regression(params).init(),
    update=lambda params, state, row: _regression(params).update(state, row),
    fit=lambda params, state, features: _regression(params).fit(state, features),
    options=EstimatorParams,
    forget=lambda params, state, factor: _regression(params).forget(state, factor),
    fold=lambda params, state: _regression(params).fold(state),
)
