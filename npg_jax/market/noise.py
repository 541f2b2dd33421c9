"""How demand scatters around its mean. The true market and a belief use the same objects.

A `Noise` gives the quantiles of demand and its expected sales, for any mean. Quantiles are named by
their *normal score* z: the quantile at z is the one of rank Φ(z). A round draws z, so every kind of
noise meets the same luck.

This module has the noise that is a multiple of one *shape*, which is a distribution ε of mean 0 and
standard deviation 1. `counts.py` has demand in whole units.
"""

from functools import cache
from typing import NamedTuple, Protocol, Self

import numpy as np

from npg_jax.numerics import normal, table
from npg_jax.numerics.arrays import TINY, Real, namespace

HIGHEST_SCORE = 5.4
"""No draw and no order has a normal score beyond this, in either direction."""
_PIECES = 512
SCORES = np.linspace(-HIGHEST_SCORE, HIGHEST_SCORE, 2 * _PIECES + 1)
"""The normal scores at which a shape's quantiles are tabulated."""


class Noise(Protocol):
    """The distribution of demand, given its mean and the `sigma` of its curve."""

    def with_sigma(self, sigma: Real | None) -> Self:
        """Return the noise that has this σ whatever the curve's is, or the curve's for None."""

    def deviation(self, mean: Real, sigma: Real) -> Real:
        """Return the standard deviation of demand."""

    def quantile(self, mean: Real, sigma: Real, score: Real) -> Real:
        """Return the demand that has this normal score."""

    def expected_sales(self, mean: Real, sigma: Real, order: Real) -> Real:
        """Return the mean of demand clipped to [0, order]."""

    def expected_demand(self, mean: Real, sigma: Real) -> Real:
        """Return the mean of demand, when a negative draw counts as zero."""


class Shape(Protocol):
    """A distribution ε. It must be a pytree."""

    @property
    def median(self) -> Real:
        """The median of ε."""

    def quantile(self, score: Real) -> Real:
        """Return the value of ε that has this normal score."""

    def excess(self, level: Real) -> Real:
        """Return the loss L(k) = E[max(ε − k, 0)] at the level k, less max(median − k, 0).

        Unlike the loss, this stays small however far the level is from the median.
        """


class Additive(NamedTuple):
    """Demand d = Γ(p) + σ·ε, as in (2.12). `Noise` describes each method."""

    shape: Shape
    sigma: Real | None = None

    def with_sigma(self, sigma: Real | None) -> Self:
        """Return the same noise with this σ."""
        return self._replace(sigma=sigma)

    def deviation(self, mean: Real, sigma: Real) -> Real:
        """Return σ."""
        return sigma if self.sigma is None else self.sigma

    def quantile(self, mean: Real, sigma: Real, score: Real) -> Real:
        """Return the mean plus the standard deviation times the shape's quantile."""
        return mean + self.deviation(mean, sigma) * self.shape.quantile(score)

    def expected_sales(self, mean: Real, sigma: Real, order: Real) -> Real:
        """Return σ·[L(−μ/σ) − L((b − μ)/σ)], written with the excess so as to hold at σ = 0."""
        scale, excess = self.deviation(mean, sigma), self.shape.excess
        xp = namespace(mean, scale, order)
        per_scale = 1 / xp.maximum(scale, TINY)
        tails = excess(-mean * per_scale) - excess((order - mean) * per_scale)
        return xp.minimum(self._median(mean, scale), order) + scale * tails

    def expected_demand(self, mean: Real, sigma: Real) -> Real:
        """Return σ·L(−μ/σ)."""
        scale = self.deviation(mean, sigma)
        level = -mean / namespace(mean, scale).maximum(scale, TINY)
        return self._median(mean, scale) + scale * self.shape.excess(level)

    def _median(self, mean: Real, scale: Real) -> Real:
        """Return the median of demand, or 0 if that is negative."""
        if isinstance(self.shape, NormalShape):
            return mean
        return namespace(mean, scale).maximum(mean + scale * self.shape.median, 0.0)


class Proportional(Additive):
    """Demand d = Γ(p)·(1 + σ·ε), so that σ is its coefficient of variation."""

    def deviation(self, mean: Real, sigma: Real) -> Real:
        """Return σ·μ."""
        return super().deviation(mean, sigma) * mean


def is_additive(noise: Noise) -> bool:
    """Tell whether the standard deviation of demand is σ, whatever its mean is."""
    return type(noise) is Additive


class NormalShape(NamedTuple):
    """The standard normal distribution, as a `Shape`."""

    @property
    def median(self) -> Real:
        """The median, which is 0."""
        return 0.0

    def quantile(self, score: Real) -> Real:
        """Return the score itself."""
        return score

    def excess(self, level: Real) -> Real:
        """Return L(|k|), since L(−k) = k + L(k)."""
        return normal.loss(namespace(level).abs(level))


NORMAL = Additive(NormalShape())
"""The paper's noise."""


class TabulatedShape(NamedTuple):
    """Any `Shape`, as one table of its quantile and one of its excess."""

    median: Real
    width: Real
    """The distance from the median within which half of the table of the excess lies."""
    quantiles: Real
    excesses: Real

    @classmethod
    def of(cls, at_scores: np.ndarray) -> Self:
        """Tabulate a shape in float64, given its quantiles at `SCORES`."""
        values = np.maximum.accumulate(at_scores)
        # A parabola keeps rising only if its middle lies in the central half of its rise.
        left, rise = values[:-1:2], np.diff(values[::2])
        values[1::2] = np.clip(values[1::2], left + rise / 4, left + 3 * rise / 4)
        quantiles, median = table.parabolas(values), values[_PIECES]

        # The loss at a level is the integral, above that level, of the chance of exceeding it.
        shares = np.linspace(0, 1, 64 * _PIECES + 1)
        levels = np.asarray(table.interpolated(quantiles, shares))
        chances = normal.cdf(HIGHEST_SCORE * (1 - shares[:-1] - shares[1:]))
        losses = np.append(np.cumsum((np.diff(levels) * chances)[::-1])[::-1], 0.0)
        excesses = losses - np.maximum(median - levels, 0)
        width = 4 * excesses[len(excesses) // 2] + 2 * abs(median)
        places = np.linspace(-1, 1, 2 * _PIECES + 1)
        wanted = median + width * places / np.maximum(1 - abs(places), TINY)
        return cls(median, width, quantiles, table.parabolas(np.interp(wanted, levels, excesses)))

    def quantile(self, score: Real) -> Real:
        """Look up the value that has this normal score."""
        share = namespace(score).clip(0.5 + score * (0.5 / HIGHEST_SCORE), 0.0, 1.0)
        return table.interpolated(self.quantiles, share)

    def excess(self, level: Real) -> Real:
        """Look up the excess at a level, whose distance from the median is squeezed into ±1."""
        distance = level - self.median
        squeezed = distance / (namespace(distance).abs(distance) + self.width)
        return table.interpolated(self.excesses, 0.5 + 0.5 * squeezed)


@cache
def scarfs_shape() -> TabulatedShape:
    """Return the shape whose newsvendor order is Scarf's (1958).

    His order is best against the worst distribution of a given mean and σ. At the critical ratio
    F = u/(o + u), it is (√(u/o) − √(o/u))/2 standard deviations above the mean. Taken as a function
    of F, that is the quantile of a distribution whose loss is the worst case at every level.
    """
    root = np.sqrt(normal.cdf(SCORES) / normal.cdf(-SCORES))
    return TabulatedShape.of((root - 1 / root) / 2)
