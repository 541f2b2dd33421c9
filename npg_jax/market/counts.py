"""Demand in whole units, which is Poisson or negative binomial.

Before play, its quantiles and expected sales are SciPy's. A round looks them up in two tables,
which serve every mean. The tables rest on the *chance of reaching* y, P(d ≥ y), whose formula is
smooth between the whole numbers. The y that is reached with the chance 1 − Φ(z) is therefore smooth
in z and in the mean, and rounding it down gives the quantile.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from npg_jax.market.noise import HIGHEST_SCORE, Additive, Noise, NormalShape
from npg_jax.numerics import normal, table
from npg_jax.numerics.arrays import TINY, Real, computed_once, namespace

HIGHEST_MEAN = 1e7
"""The highest mean of the tables. Not far above it, float32 cannot hold every whole number."""
_LOWEST_MEAN = 1e-4
_LOG_RANGE = math.log(HIGHEST_MEAN / _LOWEST_MEAN)
_PIECES = 128
_WIDTH = 3.0  # Seven tenths of the table of sales are for gaps from the mean that are below this.


class _NormalOfSameVariance(Additive):
    """Normal demand whose variance is σ² times its mean."""

    def deviation(self, mean: Real, sigma: Real) -> Real:
        """Return σ·√μ."""
        return super().deviation(mean, sigma) * namespace(mean).sqrt(mean + TINY)


@dataclass(frozen=True)
class Counts:
    """A `Noise` of whole numbers, which ignores the curve's σ. `Noise` describes each method."""

    dispersion: float
    """The variance over the mean. It is 1 for Poisson's distribution."""

    @property
    def as_normal(self) -> Additive:
        """The normal noise of the same variance, under which profits have no teeth."""
        return _NormalOfSameVariance(NormalShape(), math.sqrt(self.dispersion))

    def with_sigma(self, sigma: Real | None) -> Self:
        """Return the noise as it is, since it has no σ."""
        return self

    def deviation(self, mean: Real, sigma: Real = 0.0) -> Real:
        """Return the root of the dispersion times the mean."""
        return self.as_normal.deviation(mean, sigma)

    def quantile(self, mean: Real, sigma: Real, score: Real) -> Real:
        """Return the smallest whole number that covers demand with the chance Φ(z)."""
        if (xp := namespace(mean, score)) is np:
            from scipy import stats

            covered, mean = normal.cdf(score), np.maximum(mean, 1e-12)
            if self.dispersion == 1:
                return stats.poisson.ppf(covered, mean)
            return stats.nbinom.ppf(covered, mean / (self.dispersion - 1), 1 / self.dispersion)
        gap = _table_of_quantiles(self)(_place(mean), 0.5 + score * (0.5 / HIGHEST_SCORE))
        return computed_once(xp.floor(xp.maximum(self._at_gap(mean, gap), 0.0)))

    def expected_sales(self, mean: Real, sigma: Real, order: Real) -> Real:
        """Return the mean of demand clipped to an order, which must be a whole number."""
        if (xp := namespace(mean, order)) is np:
            # The sum of k·P(k) over k > b is the mean times a similar chance of reaching b.
            above = mean * self._reaches(order, mean, further=1)
            return mean - above + order * self._reaches(order + 1, mean)
        gap = xp.log1p((order - mean) / (mean + 1)) / self._unit(mean)
        lost = _table_of_sales(self)(_place(mean), 0.5 + 0.5 * gap / xp.hypot(gap, _WIDTH))
        return xp.maximum(xp.minimum(mean, order) - self.deviation(mean) * lost, 0.0) * xp.sign(
            order
        )

    def expected_demand(self, mean: Real, sigma: Real) -> Real:
        """Return the mean, since demand is never negative."""
        return mean

    def _reaches(self, count: Real, mean: Real, further: int = 0) -> Real:
        """Return P(d ≥ count). A negative binomial can be given `further` successes to wait for."""
        from scipy.special import betainc, gammainc

        count, mean = np.maximum(count, 1e-200), np.maximum(mean, 1e-100)
        if self.dispersion == 1:
            return gammainc(count, mean)
        return betainc(count, mean / (self.dispersion - 1) + further, 1 - 1 / self.dispersion)

    # The tables measure a count y by its *gap* from the mean μ, which is ln((y + 1)/(μ + 1)) in a
    # unit that suits that mean. At large means, the gap of a quantile is nearly its normal score.

    def _unit(self, mean: Real) -> Real:
        deviation = self.deviation(mean)
        return deviation / (mean + 1 + deviation)

    def _at_gap(self, mean: Real, gap: Real) -> Real:
        return mean + (mean + 1) * namespace(mean, gap).expm1(self._unit(mean) * gap)


def as_continuous(noise: Noise) -> Noise:
    """Replace counts by normal noise, under which profits do not jump. Other noise is kept."""
    return noise.as_normal if isinstance(noise, Counts) else noise


def rounded_under_counts(noise: Noise, order: Real) -> Real:
    """Return the order, which under counts is rounded to a whole unit."""
    return namespace(order).round(order) if isinstance(noise, Counts) else order


def _place(mean: Real) -> Real:
    """Return how far a mean lies along the tables, from 0 to 1."""
    xp = namespace(mean)
    return xp.log(xp.clip(mean, _LOWEST_MEAN, HIGHEST_MEAN) / _LOWEST_MEAN) / _LOG_RANGE


def _mean_at(place: np.ndarray) -> np.ndarray:
    return _LOWEST_MEAN * np.exp(_LOG_RANGE * place)


@lru_cache(maxsize=16)
def _table_of_quantiles(counts: Counts) -> Callable[[Real, Real], Real]:
    """Tabulate the gap of the smooth quantile, by the mean and the normal score."""
    from scipy.optimize.elementwise import find_root

    def miss(gap: np.ndarray, mean: np.ndarray, score: np.ndarray) -> Real:
        reached = counts._reaches(counts._at_gap(mean, gap), mean)
        return normal.quantile(np.clip(reached, 1e-12, 1 - 1e-12)) + score

    def gap(place: np.ndarray, share: np.ndarray) -> np.ndarray:
        mean, score = np.broadcast_arrays(_mean_at(place), HIGHEST_SCORE * (2 * share - 1))
        ends = -0.5, mean + 8 * counts.deviation(mean) + 40 * counts.dispersion
        low, high = (np.log((end + 1) / (mean + 1)) / counts._unit(mean) for end in ends)
        bracket = np.maximum(low, -80), high
        return find_root(miss, bracket, args=(mean, score), tolerances={"xatol": 1e-7}).x

    return table.on_unit_square(gap, _PIECES, degree=2)


@lru_cache(maxsize=16)
def _table_of_sales(counts: Counts) -> Callable[[Real, Real], Real]:
    """Tabulate the sales that noise loses, in standard deviations, by the mean and the gap."""

    def lost(place: np.ndarray, share: np.ndarray) -> np.ndarray:
        mean, sine = _mean_at(place), np.clip(2 * share - 1, -0.99999, 0.99999)
        gap = np.minimum(_WIDTH * sine / np.sqrt(1 - sine**2), 25 / counts._unit(mean))
        order = np.maximum(counts._at_gap(mean, gap), 0.0)
        sales = counts.expected_sales(mean, 0.0, order)
        return (np.minimum(mean, order) - sales) / counts.deviation(mean)

    return table.on_unit_square(lost, _PIECES, degree=2)
