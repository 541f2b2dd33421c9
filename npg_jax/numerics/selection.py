"""Exact order statistics without a sort, by a radix selection over planes of bits.

Numbers become whole words in the same order, and the words are transposed, so that one word holds
the same bit of 32 numbers. Each bit of the answer then costs one count over a 32nd of the data.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from npg_jax.numerics.arrays import computed_once

PADDING = 64
"""The length of the values must be a multiple of this."""


class _Selection(NamedTuple):
    """The state of the selection, after it has found the highest bits of each answer."""

    candidates: Array
    """For each rank, a bit for each value that starts with the bits found."""
    ranks: Array
    """The rank of each answer among its candidates."""
    found: Array


def order_statistics(values: Array, count: Array, ranks: Array) -> Array:
    """Return `sort(values[:count])[[ranks, ranks + 1]]`. A rank past the end gives the largest."""
    keys = _ordered_words(values)
    keys = jnp.where(jnp.arange(len(keys), dtype=jnp.int32) < count, keys, ~jnp.zeros_like(keys))
    bits = 8 * keys.dtype.itemsize
    planes = _transposed(keys.reshape(bits, -1))

    def narrow(selection: _Selection, plane: Array) -> tuple[_Selection, None]:
        candidates, ranks, found = selection
        zeros = _count(candidates & ~plane[None])
        is_one = ranks >= zeros
        candidates &= jnp.where(is_one[:, None], plane[None], ~plane[None])
        ranks = jnp.where(is_one, ranks - zeros, ranks)
        return _Selection(candidates, ranks, 2 * found + is_one.astype(found.dtype)), None

    everything = ~jnp.zeros((len(ranks), planes.shape[1]), keys.dtype)
    start = _Selection(everything, ranks, jnp.zeros(len(ranks), keys.dtype))
    (ties, place, found), _ = lax.scan(narrow, start, planes, reverse=True)
    # Smaller keys wrap round to large distances.
    larger = found + 1 + (keys[None] - (found + 1)[:, None]).min(-1)
    following = jnp.where((place + 1 < _count(ties)) | (ranks + 1 == count), found, larger)
    return _numbers(jnp.stack([found, following])).view(values.dtype)


def _count(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32).sum(-1, jnp.int32)


def _numbers(keys: Array) -> Array:
    sign = ~(~jnp.zeros_like(keys) >> 1)
    return jnp.where(keys >= sign, keys ^ sign, ~keys)


def _ordered_words(values: Array) -> Array:
    words = values.view(f"u{values.dtype.itemsize}")
    sign = ~(~jnp.zeros_like(words) >> 1)
    return jnp.where(words >= sign, ~words, words ^ sign)


def _transposed(words: Array) -> Array:
    """Return words whose row `b` holds bit `b` of every word, in the same places for each `b`."""
    bits, word = len(words), words.dtype.type
    step = bits // 2
    mask = (1 << step) - 1
    while step:
        upper, lower = jnp.split(computed_once(words)[:, None], 2)
        shifts = jnp.array([[[0], [step]]], words.dtype)
        halves = ((upper >> shifts) & word(mask)) | (((lower >> shifts) & word(mask)) << step)
        words = computed_once(halves).reshape(words.shape)
        step //= 2
        mask ^= (mask << step) % 2**bits
    return words
