"""Estimators, which turn the rounds so far into an estimate of θ and its uncertainty.

Every estimator has the interface `Estimator`, and every belief works on the `Estimate` that it
gives. The paper's ridge regression is in `lnpg.py`. This file holds the interface, the regression
with features, and the estimator for an unknown σ and for censored sales.
`policies.choose_estimator` picks among them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from npg_jax.market.demand import Family
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, PyTree, Real, computed_once
from npg_jax.numerics.sums import Sum

_LARGEST_Z = 6.0  # Standard deviations. A bound that is further out is taken to be here.
_STEADYING_ROUNDS = 20.0


class Estimate(NamedTuple):
    """The estimated demand line and the data behind it, shown to a belief as `evidence.estimate`.

    The regression's matrix V is given by ‖x‖²_V = weight·(x0 − mean_price·x1)² + spread·x1². With
    features, all fields are those of the round's own line.
    """

    theta0: Array
    """The estimate of θ0, with what the round's features add to it."""
    theta1: Array
    """The estimate of θ1."""
    weight: Array
    """The number of observations, plus the ridge penalty λ."""
    mean_price: Array
    """The mean retail price of the observations."""
    spread: Array
    """The sum of the squared distances of their prices from that mean, plus λ."""
    top_price: Array
    """The highest retail price of the observations."""

    def leverage(self, price: Real) -> Array:
        """Return xᵀV⁻¹x, which is the variance of the estimated demand at this price over σ²."""
        return 1 / self.weight + (price - self.mean_price) ** 2 / self.spread


class Row(NamedTuple):
    """One round, as an estimator is given it."""

    features: Sequence[Array]
    price: Real
    reading: Real
    """The demand that was seen, or its logarithm under exponential demand."""
    enters: Array
    """Whether the round counts. A row that does not enter must leave the estimate as it is."""
    weight: Real | None = None
    """How much the row counts, or None if it counts in full."""
    bound: Array | None = None
    """Whether the reading is only a bound on demand, as in `Observation.bound`."""

    def counted(self, rows: Array, top_price: Array) -> tuple[Array, Array]:
        """Return the number of rows and the highest price so far, with this row included."""
        is_top = self.enters & (self.price > top_price)
        return rows + jnp.asarray(self.enters, jnp.int32), jnp.where(is_top, self.price, top_price)


class Fit(NamedTuple):
    """All that an estimator knows after the rounds so far."""

    estimate: Estimate
    rows: Array
    """The number of rows that have entered."""
    log_volume: Real
    """The value of ln det V, less its value before any data."""
    coefficients: Callable[[], list[Array]]
    """A function that solves for θ̂0, each feature's effect and θ̂1, which few callers need."""
    sigma: Real | None = None
    """The estimate of σ, or None if the estimator makes none."""


class Estimator(Protocol):
    """Pure functions over a state, which is any pytree of arrays."""

    def init(self) -> PyTree:
        """Return the state before any data."""

    def update(self, state: PyTree, row: Row, /) -> PyTree:
        """Return the state after one more round."""

    def fit(self, state: PyTree, features: Sequence[Array], /) -> Fit:
        """Return the estimate of the demand line in a round that has these features."""

    def fold(self, state: PyTree, /) -> PyTree:
        """Return a state with the same fit, whose running sums are folded to keep their digits."""


class Ridge(NamedTuple):
    """The ridge penalties on θ0 and the features' effects, and on θ1."""

    level: Real
    slope: Real

    def penalties(self, features: int) -> list[Real]:
        """Return the penalty on each coefficient, in the order θ0, the features' effects, θ1."""
        return [self.level] * (features + 1) + [self.slope]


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
        weight: Real = jnp.where(row.enters, 1.0 if row.weight is None else row.weight, 0.0)
        weights, slopes = [], []
        for x, total, slope in zip(residuals, factor.weights, factor.slopes, strict=True):
            added = weight * x * x
            share = computed_once(weight / (total.value + added))
            rest = computed_once(rest - x * slope.value)
            weights.append(total.add(added))
            slopes.append(slope.add(share * x * rest))
            weight, rest = share * total.value, rest[1:]
        return Factor(*row.counted(factor.rows, factor.top_price), tuple(weights), tuple(slopes))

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


class NoiseState(NamedTuple):
    """The state of `NoiseModel`. A sum that the scenario does not need is None."""

    regression: PyTree
    squares: Sum | None
    """The sum of squared residuals. Taken as a difference of two sums, it would cancel."""
    uncounted: Sum | None
    """How much less than one residual the censored rows count as, in all."""


@dataclass(frozen=True)
class NoiseModel:
    """A regression that also estimates σ, or allows for rounds that sold out, or both.

    A censored round enters as the plain observation that would move the estimate's mean and
    variance as much as its bound does. This is assumed-density filtering for the Tobit model, and
    it needs no memory of earlier rounds. Its costly values enter every sum, so they are
    `computed_once`.
    """

    regression: Estimator
    ridge: Ridge
    family: Family
    known_sigma: Real | None
    """The true σ, or None if it has to be estimated."""
    uses_tobit: bool

    def init(self) -> NoiseState:
        """Return the regression's first state, and no residuals."""
        squares = Sum.zero() if self.known_sigma is None else None
        uncounted = Sum.zero() if squares and self.uses_tobit else None
        return NoiseState(self.regression.init(), squares, uncounted)

    def update(self, state: NoiseState, row: Row) -> NoiseState:
        """Add the row's residual to the sums, and give the regression the row or its stand-in."""
        fit = self.regression.fit(state.regression, row.features)
        predicted = fit.estimate.theta0 - fit.estimate.theta1 * row.price
        residual, leverage = row.reading - predicted, fit.estimate.leverage(row.price)
        square, count = residual * residual / (1 + leverage), jnp.ones(())
        if self.uses_tobit and row.bound is not None:
            sigma, is_seen = self._sigma(state, fit), row.bound == 0
            # The hazard is costly, and it and its inputs go into every sum of the regression.
            scale = computed_once(sigma * jnp.sqrt(1 + leverage))
            z = row.bound * residual / jnp.maximum(scale, TINY)
            z = computed_once(jnp.clip(z, -_LARGEST_Z, _LARGEST_Z))
            hazard = computed_once(normal.density(z) / normal.cdf(-z))
            shrinkage = hazard * (hazard - z)
            stand_in = predicted + row.bound * scale / (hazard - z)
            weight = shrinkage / (1 + leverage * (1 - shrinkage))
            row = row._replace(
                reading=computed_once(jnp.where(is_seen, row.reading, stand_in)),
                weight=computed_once(jnp.where(is_seen, 1.0, weight)),
            )
            # The likelihood's equation for σ has the same root however much a censored round
            # counts. In full it steadies the first rounds, but later it would slow σ̂ severalfold.
            fading = _STEADYING_ROUNDS / (_STEADYING_ROUNDS + fit.rows.astype(float))
            square = jnp.where(is_seen, square, sigma**2 * (fading + z * hazard))
            count = jnp.where(is_seen, 1.0, fading)
        return NoiseState(
            self.regression.update(state.regression, row),
            state.squares and state.squares.add(jnp.where(row.enters, square, 0.0)),
            state.uncounted and state.uncounted.add(jnp.where(row.enters, 1 - count, 0.0)),
        )

    def fit(self, state: NoiseState, features: Sequence[Array]) -> Fit:
        """Return the regression's fit, with σ̂ if σ is unknown."""
        fit = self.regression.fit(state.regression, features)
        if self.known_sigma is not None:
            return fit
        sigma = self._sigma(state, fit)
        level = fit.estimate.theta0 - self.family.reading_bias(sigma)
        return fit._replace(estimate=fit.estimate._replace(theta0=level), sigma=sigma)

    def fold(self, state: NoiseState) -> NoiseState:
        """Fold the regression's sums and those of the residuals."""
        regression, squares, uncounted = state
        sums = squares and squares.fold(), uncounted and uncounted.fold()
        return NoiseState(self.regression.fold(regression), *sums)

    def _sigma(self, state: NoiseState, fit: Fit) -> Real:
        """Return σ if it is known, and otherwise √(RSS / max(n − k − 2, 1)) for k features."""
        if self.known_sigma is not None:
            return self.known_sigma
        assert state.squares is not None
        theta = fit.coefficients()
        features = len(theta) - 2
        pairs = zip(self.ridge.penalties(features), theta, strict=True)
        penalty = sum(weight * x * x for weight, x in pairs)
        rows = fit.rows.astype(float) - (state.uncounted.value if state.uncounted else 0.0)
        variance = jnp.maximum(state.squares.value - penalty, 1e-30)
        variance /= jnp.maximum(rows - features - 2, 1)
        # Every price and order of the round uses σ̂.
        return computed_once(jnp.minimum(jnp.sqrt(variance), self.family.highest_sigma))
