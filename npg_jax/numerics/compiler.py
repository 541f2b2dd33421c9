"""Reading and writing one entry of a trial's per-arm array, at the speed of a whole block.

The engine keeps trials along the last axis, so that a pass over the arms is vector arithmetic.
JAX's own batching of `values[arm]` would transpose that array in every round. These rules index it
as it lies, and change no result.

Hints to the compiler. They change how fast a round is, and no result but by rounding.

Which parts of a loop's state can ever reach what is read from it.

XLA computes every part that a program returns. Leaving the others as they were saves their work.

Array operations over whole pytrees.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.interpreters.partial_eval import dce_jaxpr

T = TypeVar("T")

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""For indices that need no check."""

few_launches = jax.make_user_context(False)
"""Set while tracing for a GPU, where each kernel costs a launch however little it does."""


def once(value: T) -> T:
    """The same value, which a CPU then stores and does not compute again in each kernel."""
    return value if few_launches.value else lax.optimization_barrier(value)


def live_leaves(step: Callable[[T], T], read: Callable[[T], Any], state: T) -> list[bool]:
    """For each leaf of the state, whether `read` depends on it, after any number of steps."""
    reading, stepping = (jax.make_jaxpr(function)(state).jaxpr for function in (read, step))
    _, live = dce_jaxpr(reading, True)
    while True:
        needed = [a or b for a, b in zip(live, dce_jaxpr(stepping, live)[1], strict=True)]
        if needed == live:
            return live
        live = needed


def updated(live: list[bool], old: T, new: T) -> T:
    """`new` in the live leaves, and `old` in the rest."""
    pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
    leaves = [pair[is_live] for pair, is_live in zip(pairs, live, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(old), leaves)


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where`, leaf by leaf. A leaf that both trees share is left alone."""
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), if_true, if_false)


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
