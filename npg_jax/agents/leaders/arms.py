"""Reading and writing one entry of a trial's per-arm array, at the speed of a whole block.

The engine keeps trials along the last axis, so that a pass over the arms is vector arithmetic.
JAX's own batching of `values[arm]` would transpose that array in every round. These rules index it
as it lies, and change no result.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from npg_jax.numerics.compiling import IN_BOUNDS

_LONGEST_UNROLLED = 512  # Longer chains take too long to compile.


def _batched(size: int, is_batched: list[bool], *values: Array) -> list[Array]:
    return [
        value if batched else jnp.broadcast_to(value, (size, *jnp.shape(value)))
        for value, batched in zip(values, is_batched, strict=True)
    ]


@custom_vmap
def read(values: Array, arm: Array) -> Array:
    """`values[..., arm]`."""
    return values[..., arm]


@read.def_vmap
def _read_many(size: int, is_batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    values, arm = _batched(size, is_batched, *arguments)
    return jnp.moveaxis(_entries(values, arm).get(**IN_BOUNDS), -1, 0), True


@custom_vmap
def write(values: Array, arm: Array, value: Array) -> Array:
    """`values.at[..., arm].set(value)`."""
    return values.at[..., arm].set(value)


@write.def_vmap
def _write_many(size: int, is_batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    values, arm, value = _batched(size, is_batched, *arguments)
    written = _entries(values, arm).set(
        jnp.moveaxis(value, 0, -1), unique_indices=True, **IN_BOUNDS
    )
    return jnp.moveaxis(written, -1, 0), True


def _entries(values: Array, arm: Array) -> Any:
    return jnp.moveaxis(values, 0, -1).at[..., arm, jnp.arange(len(arm), dtype=arm.dtype)]


def first_best(scores: Array) -> Array:
    """`argmax`, as a chain of comparisons, which XLA fuses with the scores and vectorises."""
    if len(scores) > _LONGEST_UNROLLED:
        return jax.lax.argmax(scores, 0, jnp.int32)
    best, arm = scores[0], jnp.int32(0)
    for other in range(1, len(scores)):
        better = scores[other] > best
        best, arm = jnp.where(better, scores[other], best), jnp.where(better, other, arm)
    return arm
