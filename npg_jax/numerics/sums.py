"""Running sums that stay accurate in float32 over 10⁸ terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.numerics.arrays import Real

SETTLE_EVERY = 64


class Sum(NamedTuple):
    """Terms gather in `recent`, and are folded into `total` every `SETTLE_EVERY` rounds.

    This is Kahan's summation with its cost paid once per fold, not once per term.
    """

    total: Array
    recent: Array

    @classmethod
    def zero(cls) -> "Sum":
        return cls(jnp.zeros(()), jnp.zeros(()))

    @property
    def value(self) -> Array:
        return self.total + self.recent

    def add(self, term: Real) -> "Sum":
        return Sum(self.total, self.recent + term)

    def fold(self) -> "Sum":
        """The same value, with only what `total` is too coarse to hold left in `recent`."""
        total = self.value
        return Sum(total, self.recent - (total - self.total))
