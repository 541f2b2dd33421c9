"""What the players take the noise to be when they order and plan: the option `assumed_noise`.

They may know its kind, take it to be normal, guard against the worst case as Scarf (1958) does, or
learn its quantiles from their own errors. None of this changes how they estimate the line.

A quantile's *rank* is the chance of an error below it, and its *normal score* is the z whose Φ(z)
is that rank. `Shape`, in `market/noise.py`, defines the quantile and the excess of an order.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from npg_jax.market.noise import NORMAL, Additive, TabulatedShape, scarfs_shape
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, Real, computed_once

ASSUMPTIONS = ("known", "normal", "scarf", "empirical")

_SPACING = 0.4
_SCORES = [_SPACING * step for step in range(-7, 8)]
"""The normal scores of the quantiles that are learnt. Their ranks run from 0.3% to 99.7%."""
_RANKS = [float(normal.cdf(score)) for score in _SCORES]
_GAIN = 2.0  # The steps would be best at 1 for normal noise. Longer ones also suit heavy tails.


def assumed_shape(assumption: str, errors: "ErrorQuantiles | None") -> Additive:
    """Return the noise of a player who does not know its kind. It has the curve's σ."""
    if assumption == "empirical" and errors is not None:
        return Additive(errors.in_order())
    if assumption == "scarf":
        return Additive(TabulatedShape(*(jnp.asarray(np.copy(x), float) for x in scarfs_shape())))
    return NORMAL


class ErrorQuantiles(NamedTuple):
    """Some quantiles of a learner's errors of prediction, in units of σ. This is a `Shape`.

    They are learnt in constant memory by stochastic approximation (Robbins and Monro, 1951). Each
    starts at its normal value. It steps up after an error above it, and down after one below it, in
    such a proportion that it settles where the right share of the errors is below.
    """

    levels: tuple[Array, ...]
    """The quantile of each of `_SCORES`. The others lie on straight lines between these."""
    total_weight: Array
    """The sum of the weights of the errors so far. The steps shrink as it grows."""

    @classmethod
    def before_any_error(cls) -> "ErrorQuantiles":
        """Return the quantiles of the normal distribution."""
        return cls(tuple(jnp.zeros(()) + score for score in _SCORES), jnp.zeros(()))

    def update(self, error: Real, weight: Real, bound: Array | None) -> "ErrorQuantiles":
        """Take in one error.

        Args:
            error: The reading less its prediction, in units of σ.
            weight: How much the error counts, from 0 to 1.
            bound: 0 if the error was seen, 1 if it was at least this, and −1 if at most. It is None
                if every error is seen. A bound counts as the errors that it allows, by the
                quantiles so far.
        """
        total = self.total_weight + weight
        covered = None if bound is None else computed_once(self._rank(error))

        def stepped(level: Array, score: float, rank: float) -> Array:
            below = jnp.less(error, level).astype(float)
            if bound is not None and covered is not None:
                # These are P(ε < level | ε ≥ error) and P(ε < level | ε ≤ error), where
                # P(ε < level) is `rank` and P(ε < error) is `covered`.
                if_above = jnp.maximum(rank - covered, 0.0) / (1 - covered)
                if_below = jnp.minimum(rank / covered, 1.0)
                below = jnp.where(bound > 0, if_above, jnp.where(bound < 0, if_below, below))
            step = _GAIN / (_GAIN + float(normal.density(score)) * total)  # It is at most one σ.
            return level + weight * step * (rank - below)

        return ErrorQuantiles(tuple(map(stepped, self.levels, _SCORES, _RANKS)), total)

    def in_order(self) -> "ErrorQuantiles":
        """Move the quantiles apart from the median where they have crossed, as early ones can."""
        levels, middle = list(self.levels), len(_SCORES) // 2
        for step in range(1, middle + 1):
            levels[middle + step] = jnp.maximum(levels[middle + step], levels[middle + step - 1])
            levels[middle - step] = jnp.minimum(levels[middle - step], levels[middle - step + 1])
        return self._replace(levels=tuple(levels))

    @property
    def median(self) -> Real:
        """The middle quantile."""
        return self.levels[len(_SCORES) // 2]

    def quantile(self, score: Real) -> Real:
        """Interpolate between the quantiles. Beyond the outermost, the result is that one."""
        return self.levels[0] + sum(
            (high - low) * jnp.clip((score - start) * (1 / _SPACING), 0.0, 1.0)
            for low, high, start in zip(self.levels, self.levels[1:], _SCORES, strict=False)
        )

    def excess(self, level: Real) -> Real:
        """Return E[max(ε − level, 0)] less max(median − level, 0), which is the `Shape`'s excess.

        The errors are taken to be spread evenly between neighbouring quantiles.
        """
        level, levels = jnp.clip(level, self.levels[0], self.levels[-1]), self.levels
        loss = (1 - _RANKS[-1]) * (levels[-1] - level)
        for low, high, chance in zip(levels, levels[1:], np.diff(_RANKS).tolist(), strict=False):
            above = jnp.clip(high - level, 0.0, high - low)
            within = above * above / (2 * (high - low) + TINY)
            loss += chance * (within + jnp.maximum(low - level, 0.0))
        return loss - jnp.maximum(self.median - level, 0.0)

    def _rank(self, error: Real) -> Real:
        """Return the share of the errors that are below this one."""
        levels, chances = self.levels, np.diff(_RANKS).tolist()
        return _RANKS[0] + sum(
            chance * jnp.clip((error - low) / jnp.maximum(high - low, TINY), 0.0, 1.0)
            for low, high, chance in zip(levels, levels[1:], chances, strict=False)
        )
