"""What a learner makes of its errors of prediction, beside the estimate of the line.

It estimates σ when that is unknown, and allows for censoring when only sales are seen. Under other
noise than the paper's, it also says what standard deviation and what noise the players act on.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.assumed_noise import ErrorQuantiles, assumed_shape
from npg_jax.agents.estimators import Fit, Row, discounted
from npg_jax.agents.parts import BoundEstimator, EstimatorParams
from npg_jax.market.counts import Counts
from npg_jax.market.noise import Noise, is_additive
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, PyTree, Real, computed_once
from npg_jax.numerics.sums import Sum

_LARGEST_Z = 6.0  # Standard deviations. A bound that is further out is taken to be here.
_STEADYING_ROUNDS = 20.0


class ResidualSums(NamedTuple):
    """The state of `SigmaAndCensoring`. A sum that the scenario does not need is None."""

    regression: PyTree
    squares: Sum | None
    """The sum of squared residuals. Taken as a difference of two sums, it would cancel."""
    uncounted: Sum | None
    """How much less than one residual the censored rows count as, in all."""
    counted: Sum | None
    """Under `forgetting`, the total weight of the residuals, which then replaces `uncounted`."""
    levels: Sum | None
    """Under proportional noise of unknown σ, the sum of the squares of the rows' fitted means."""
    errors: ErrorQuantiles | None
    """The quantiles of the errors, under `assumed_noise: empirical`."""


@dataclass(frozen=True)
class SigmaAndCensoring:
    """An estimator that also estimates σ, or allows for rounds that sold out, or both.

    A censored round enters as the plain observation that would move the estimate's mean and
    variance as much as its bound does. This is assumed-density filtering for the Tobit model, and
    it needs no memory of earlier rounds. Its costly values enter every sum, so they are
    `computed_once`.
    """

    regression: BoundEstimator
    forgets: bool
    noise: Noise
    """The true kind of noise. If that is not additive, it holds any σ that the players are told."""
    assumption: str
    """The value of the option `assumed_noise`."""

    @property
    def params(self) -> EstimatorParams:
        """What the estimator knows."""
        return self.regression.params

    def init(self) -> ResidualSums:
        """Return the regression's first state, and no residuals."""
        knows_sigma, is_constant = self.params.knows_sigma, is_additive(self.noise)
        # A player who takes the noise for additive, when it is not, has no σ to be told.
        squares = (
            None if knows_sigma and (is_constant or self.assumption == "known") else Sum.zero()
        )
        uncounted = Sum.zero() if squares and self.params.uses_tobit and not self.forgets else None
        counted = Sum.zero() if squares and self.forgets else None
        levels = None if knows_sigma or is_constant else Sum.zero()
        errors = ErrorQuantiles.before_any_error() if self.assumption == "empirical" else None
        return ResidualSums(self.regression.init(), squares, uncounted, counted, levels, errors)

    def update(self, state: ResidualSums, row: Row) -> ResidualSums:
        """Add the row's residual to the sums, and give the regression the row or its stand-in."""
        fit = self.regression.fit(state.regression, row.features)
        predicted = fit.estimate.theta0 - fit.estimate.theta1 * row.price
        bound = row.bound if self.params.uses_tobit else None
        if bound is not None and isinstance(self.noise, Counts):
            # Demand of at least b units is, on a continuous scale, demand above b − 1/2.
            row = row._replace(reading=row.reading - bound / 2)
        residual, leverage = row.reading - predicted, fit.estimate.leverage(row.price)
        square, count = residual * residual / (1 + leverage), jnp.ones(())
        sigma, errors = self._deviation(state, fit, predicted), state.errors
        if errors:  # An error counts for less, the more of it is that of the estimate.
            error = residual / jnp.maximum(self._sigma(state, fit) * jnp.sqrt(1 + leverage), TINY)
            share = jnp.where(row.enters, 1 / (1 + leverage), 0.0)
            errors = errors.update(*computed_once((error, share)), bound)
        if bound is not None:
            is_seen = bound == 0
            # The hazard is costly, and it and its inputs go into every sum of the regression.
            scale = computed_once(sigma * jnp.sqrt(1 + leverage))
            z = bound * residual / jnp.maximum(scale, TINY)
            z = computed_once(jnp.clip(z, -_LARGEST_Z, _LARGEST_Z))
            hazard = computed_once(normal.density(z) / normal.cdf(-z))
            shrinkage = hazard * (hazard - z)
            stand_in = predicted + bound * scale / (hazard - z)
            weight = shrinkage / (1 + leverage * (1 - shrinkage))
            row = row._replace(
                reading=computed_once(jnp.where(is_seen, row.reading, stand_in)),
                weight=computed_once(jnp.where(is_seen, 1.0, weight)),
            )
            # The likelihood's equation for σ has the same root however much a censored round
            # counts. In full it steadies the first rounds, but later it would slow σ̂ severalfold.
            rows = state.counted.value if state.counted else jnp.asarray(fit.rows, float)
            fading = _STEADYING_ROUNDS / (_STEADYING_ROUNDS + rows)
            square = jnp.where(is_seen, square, sigma**2 * (fading + z * hazard))
            count = jnp.where(is_seen, 1.0, fading)
        fitted = row.reading - (row.reading - predicted) / (1 + row.weight * leverage)
        return ResidualSums(
            self.regression.update(state.regression, row, sigma=sigma),
            state.squares and state.squares.add(jnp.where(row.enters, square, 0.0)),
            state.uncounted and state.uncounted.add(jnp.where(row.enters, 1 - count, 0.0)),
            state.counted and state.counted.add(jnp.where(row.enters, count, 0.0)),
            state.levels and state.levels.add(jnp.where(row.enters, count * fitted**2, 0.0)),
            errors,
        )

    def forget(self, state: ResidualSums, kept: Real) -> ResidualSums:
        """Multiply the weight of every row so far by `kept`, in the residuals' sums too."""
        regression = self.regression.forget(state.regression, kept)
        if not (state.squares and state.counted):
            return state._replace(regression=regression)
        # The squares include the ridge's penalty, which must not be forgotten.
        origin = [jnp.zeros(())] * self.params.feature_count
        old, new = (self.regression.fit(x, origin).theta for x in (state.regression, regression))
        squares = discounted(state.squares, kept).add((1 - kept) * self._penalty(old, new))
        counted, levels = (x and discounted(x, kept) for x in (state.counted, state.levels))
        return ResidualSums(regression, squares, None, counted, levels, state.errors)

    def fit(self, state: ResidualSums, features: Sequence[Array]) -> Fit:
        """Return the regression's fit, with the standard deviation at the rows' mean demand."""
        fit = self.regression.fit(state.regression, features)
        if self.params.knows_sigma and is_additive(self.noise):
            return fit
        line = fit.estimate
        sigma = self._deviation(state, fit, line.theta0 - line.theta1 * line.mean_price)
        level = line.theta0 - self.params.family.reading_bias(sigma)
        return fit._replace(estimate=line._replace(theta0=level), sigma=sigma)

    def assumed_noise(self, state: ResidualSums, features: Sequence[Array]) -> Noise:
        """Return the noise that the players order and plan by."""
        fit = self.regression.fit(state.regression, features)
        if self.assumption == "known":
            return self._known_noise(state, fit)
        noise = assumed_shape(self.assumption, state.errors)
        return noise if is_additive(self.noise) else noise.with_sigma(self._sigma(state, fit))

    def fold(self, state: ResidualSums) -> ResidualSums:
        """Fold the regression's sums and those of the residuals."""
        squares, uncounted, counted, levels = (x and x.fold() for x in state[1:5])
        regression = self.regression.fold(state.regression)
        return ResidualSums(regression, squares, uncounted, counted, levels, state.errors)

    def _known_noise(self, state: ResidualSums, fit: Fit) -> Noise:
        """Return the true kind of noise. An unknown coefficient of variation is σ̂ over the mean."""
        if state.levels is None:
            return self.noise
        mean_square = state.levels.value / jnp.maximum(self._rows(state, fit), 1)
        return self.noise.with_sigma(self._sigma(state, fit) / jnp.sqrt(mean_square + TINY))

    def _deviation(self, state: ResidualSums, fit: Fit, mean: Real) -> Real:
        """Return the standard deviation of demand that has this mean, as the players know it."""
        if is_additive(self.noise):
            return self._sigma(state, fit)
        return self._known_noise(state, fit).deviation(jnp.maximum(mean, 0.0), 0.0)

    def _rows(self, state: ResidualSums, fit: Fit) -> Real:
        """Return the total weight of the residuals."""
        rows = state.counted.value if state.counted else jnp.asarray(fit.rows, float)
        return rows - (state.uncounted.value if state.uncounted else 0.0)

    def _sigma(self, state: ResidualSums, fit: Fit) -> Real:
        """Return σ if it is known, or the fit's σ̂, or √(RSS / max(n − k − 2, 1)) for k features."""
        params = self.params
        if state.squares is None:
            return params.sigma
        if fit.sigma is not None:
            return jnp.minimum(fit.sigma, params.family.highest_sigma)
        theta = fit.theta
        penalty = self._penalty(theta, theta)
        rows = self._rows(state, fit)
        variance = jnp.maximum(state.squares.value - penalty, 1e-30)
        has_slope = params.terms.fixed_price is None
        variance /= jnp.maximum(rows - params.feature_count - (2 if has_slope else 1), 1)
        # Every price and order of the round uses σ̂.
        return computed_once(jnp.minimum(jnp.sqrt(variance), params.family.highest_sigma))

    def _penalty(self, first: list[Array], second: list[Array]) -> Real:
        """Return the inner product of two values of θ, weighted by the ridge's penalties."""
        terms = zip(self.params.penalty.penalties(len(first) - 2), first, second, strict=True)
        return sum(weight * x * y for weight, x, y in terms)
