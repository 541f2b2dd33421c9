"""Running sums that stay accurate in float32 over 10⁸ terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.numerics.arrays import Real

FOLD_EVERY = 64
"""The number of rounds between two calls of `Sum.fold`."""


class Sum(NamedTuple):
    """A sum whose terms gather in `recent`, and are now and then folded into `total`.

    This is Kahan's compensated summation, with its cost paid once a fold and not once a term.
    """

    total: Array
    recent: Array

    @classmethod
    def zero(cls) -> "Sum":
        """Return a sum of no terms."""
        return cls(jnp.zeros(()), jnp.zeros(()))

    @property
    def value(self) -> Array:
        """The sum of all the terms so far."""
        return self.total + self.recent

    def add(self, term: Real) -> "Sum":
        """Return the sum with one more term."""
        return Sum(self.total, self.recent + term)

    def fold(self) -> "Sum":
        """Move into `total` all of `recent` that its precision can hold. The value is unchanged."""
        total = self.value
        return Sum(total, self.recent - (total - self.total))
