"""The part of the statistics that runs on the devices."""

import jax
import jax.numpy as jnp

from npg_jax.economics.arrays import Array


@jax.jit
def row_moments(records: dict[str, Array], counts: Array) -> dict[str, Array]:
    """For the first `counts` trials of each row: their mean, and their squares about it.

    Call it with float64 enabled. Each result has the shape (2, stops, rows).
    """

    def moments(values: Array) -> Array:
        values = values.astype(jnp.float64)
        is_trial = jnp.arange(values.shape[-1], dtype=counts.dtype)[None, :] < counts[:, None]
        # About the row's first trial, so that one pass loses no digits.
        offsets = jnp.where(is_trial[None], values - values[..., :1], 0.0)
        total, squares = offsets.sum(-1), (offsets * offsets).sum(-1)
        mean = total / jnp.maximum(counts, 1).astype(jnp.float64)[None]
        return jnp.stack([values[..., 0] + mean, jnp.maximum(squares - total * mean, 0.0)])

    return jax.tree.map(moments, records)
