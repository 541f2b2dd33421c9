"""Plain array operations, written in the forms that XLA compiles well.

Each function here says which simple expression it equals. They are kept apart from the market and
the agents, so that the mathematics there can be read without knowing the compiler.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from npg_jax.numerics.jax_internals import used_inputs

T = TypeVar("T")

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""The arguments that switch off JAX's checks of an index."""

compiling_for_gpu = jax.make_user_context(False)
"""A context that is true while the round is traced for a GPU, where each kernel costs a launch."""

compiling_quickly = jax.make_user_context(False)
"""A context that is true while a short program matters more than a fast one."""

_LONGEST_UNROLLED = 512  # A longer chain of comparisons takes too long to compile.


def select(condition: Array, if_true: T, if_false: T) -> T:
    """Apply `jnp.where` to each leaf of two pytrees. A leaf that they share is left alone."""
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), if_true, if_false)


def in_one_round(is_due: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Return `select(is_due, compute(), otherwise)`, for a condition that all trials share.

    A CPU computes the value only when it is due. A GPU always does, since its host would have to
    read the condition in every round.
    """
    if compiling_for_gpu.value:
        return select(is_due, compute(), otherwise)
    return lax.cond(is_due, compute, lambda: otherwise)


def first_argmax(*columns: Array, score: Callable[..., Array] = lambda value: value) -> Array:
    """Return `argmax(score(*columns))`, for a score that works entry by entry.

    It is a chain of comparisons, which scores each entry as it goes and so stores no scores.
    """
    if compiling_quickly.value or len(columns[0]) > _LONGEST_UNROLLED:
        return lax.argmax(score(*columns), 0, jnp.int32)
    (best, *others), index = map(score, *columns), jnp.int32(0)
    for place, other in enumerate(others, 1):
        is_better = other > best
        best, index = jnp.where(is_better, other, best), jnp.where(is_better, place, index)
    return index


def largest(scores: Array) -> Array:
    """Return `scores.max()`. For a GPU it is a chain of maxima, which saves a launch."""
    if compiling_quickly.value or not compiling_for_gpu.value or len(scores) > _LONGEST_UNROLLED:
        return scores.max()
    return reduce(jnp.maximum, scores)


def write_rows(values: Array, slots: Array, rows: Array) -> Array:
    """Return `values.at[slots].set(rows, mode="drop")`, in one launch of a GPU even for one row."""
    if len(slots) == 1:  # XLA would turn this scatter into a read, a check and a write.
        slots, rows = jnp.append(slots, jnp.int32(len(values))), jnp.concatenate([rows, rows])
    return values.at[slots].set(rows, mode="drop")


def long_loop(count: int, step: Callable[[Array, T], T], value: T) -> T:
    """Return `lax.fori_loop(0, count, step, value)`, for a loop of many steps inside the round.

    Each turn of a loop costs a GPU three launches, so there the steps are unrolled into two turns.
    A single turn would take nearly twice as long to compile.
    """
    if compiling_quickly.value or not compiling_for_gpu.value:
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), step, value)
    indices = jnp.arange(count, dtype=jnp.int32)
    return lax.scan(lambda value, i: (step(i, value), None), value, indices, unroll=count // 2)[0]


_Search: TypeAlias = tuple[Any, Array]
"""A pytree that is being worked on, and whether it is done."""
_Step: TypeAlias = Callable[[Any, _Search], _Search]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def repeat_until(most: int, step: _Step, given: object, start: _Search) -> Any:
    """Apply `step(given, (value, is_done))` so many times. It must not change a value that is done.

    A CPU stops as soon as every trial is done. A GPU does not, since its host would have to wait
    for the answer after every step. A short step must not use `computed_once`, which XLA cannot
    compile inside a loop that handles only a few numbers.
    """
    if compiling_for_gpu.value:
        return _repeat_fully(most, step, given, start)
    _, (value, _) = lax.while_loop(
        lambda loop: (loop[0] < most) & ~jnp.all(loop[1][1]),
        lambda loop: (loop[0] + 1, step(given, loop[1])),
        (jnp.int32(0), start),
    )
    return value


@repeat_until.defjvp
def _differentiate_fully(most: int, step: _Step, values: tuple, tangents: tuple) -> tuple:
    """`jax.grad` cannot pass through a loop that may stop early."""
    return jax.jvp(partial(_repeat_fully, most, step), values, tangents)


def _repeat_fully(most: int, step: _Step, given: object, start: _Search) -> Any:
    return lax.fori_loop(0, most, lambda _, search: step(given, search), start)[0]


@custom_vmap
def read_entry(values: Array, index: Array) -> Array:
    """Return `values[..., index]`.

    The engine keeps trials along the last axis. JAX's own `vmap` of this expression would transpose
    the whole array in every round, so this function and `write_entry` have rules of their own.
    """
    return values[..., index]


@read_entry.def_vmap
def _read_entries(size: int, is_batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    values, index = _batched(size, is_batched, *arguments)
    entries = jnp.moveaxis(values, 0, -1).at[..., index, jnp.arange(size, dtype=index.dtype)]
    return jnp.moveaxis(entries.get(**IN_BOUNDS), -1, 0), True


@custom_vmap
def write_entry(values: Array, index: Array, value: Array) -> Array:
    """Return `values.at[..., index].set(value)`."""
    return values.at[..., index].set(value)


@write_entry.def_vmap
def _write_entries(size: int, is_batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    values, index, value = _batched(size, is_batched, *arguments)
    entries = jnp.moveaxis(values, 0, -1).at[..., index, jnp.arange(size, dtype=index.dtype)]
    written = entries.set(jnp.moveaxis(value, 0, -1), unique_indices=True, **IN_BOUNDS)
    return jnp.moveaxis(written, -1, 0), True


def _batched(size: int, is_batched: list[bool], *values: Array) -> list[Array]:
    return [
        value if batched else jnp.broadcast_to(value, (size, *jnp.shape(value)))
        for value, batched in zip(values, is_batched, strict=True)
    ]


def packed(fields: tuple[Array, ...]) -> tuple[Array, ...] | Array:
    """Prepare an integer array and some float arrays of one shape to be written entry by entry.

    For a GPU they are stacked as one array of integers, so that a write takes one launch in place
    of one for each field. For a CPU they are left as they are.
    """
    if not compiling_for_gpu.value:
        return tuple(fields)
    return jnp.stack([fields[0], *(field.view(fields[0].dtype) for field in fields[1:])])


def unpacked(fields: tuple[Array, ...] | Array) -> tuple[Array, ...]:
    """Return the arrays that `packed` was given."""
    if isinstance(fields, tuple):
        return fields
    return (fields[0], *(words.view(jnp.result_type(float)) for words in fields[1:]))


def live_leaves(step: Callable[[T], T], read: Callable[[T], object], state: T) -> list[bool]:
    """Tell for each leaf of a loop's state whether `read` depends on it after any number of steps.

    XLA computes every leaf that a program returns, even one that nothing will ever read. Leaving
    such a leaf as it was, by `with_live_leaves`, saves the work of updating it.
    """
    reading, stepping = (jax.make_jaxpr(function)(state).jaxpr for function in (read, step))
    live = used_inputs(reading, True)
    while True:
        needed = [a or b for a, b in zip(live, used_inputs(stepping, live), strict=True)]
        if needed == live:
            return live
        live = needed


def with_live_leaves(live: list[bool], old: T, new: T) -> T:
    """Return the state that has the live leaves of `new`, and the other leaves of `old`."""
    triples = zip(live, jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
    leaves = [after if is_live else before for is_live, before, after in triples]
    return jax.tree.unflatten(jax.tree.structure(old), leaves)
