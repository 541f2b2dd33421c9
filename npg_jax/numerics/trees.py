"""Array operations over whole pytrees."""

from typing import TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where`, leaf by leaf. A leaf that both trees share is left alone."""
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), if_true, if_false)
