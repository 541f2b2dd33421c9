"""Random numbers as a pure function of the seed, the trial, the round and their purpose.

The generator is Threefry-2x32 (Salmon et al., 2011), as in `jax.random`. It is unrolled here
because JAX lowers its own to a loop on CPUs, which cannot fuse with the round.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from npg_jax.numerics import normal

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_ROUND_BITS = 28


class Stream(IntEnum):
    DEMAND = 0
    BELIEF = 1
    LEADER = 2
    HISTORY = 3
    FOLLOWER = 4
    FEATURES = 5
    """And the seven after it: one stream serves two features."""


def threefry(key: tuple[Array, Array], x0: Array, x1: Array) -> tuple[Array, Array]:
    """Encrypt the counter (x0, x1). Everything is uint32."""
    keys = (*key, key[0] ^ key[1] ^ 0x1BD11BDA)
    x0, x1 = x0 + keys[0], x1 + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = ((x1 << bits) | (x1 >> (32 - bits))) ^ x0
        x0, x1 = x0 + keys[group % 3], x1 + (keys[(group + 1) % 3] + group)
    return x0, x1


class Draws(NamedTuple):
    """The randomness of one stream in one round. Asking twice gives the same numbers."""

    seed: tuple[Array, Array]
    trial: Array
    round: Array
    stream: int

    def _words(self) -> tuple[Array, Array]:
        counter = self.round.astype(jnp.uint32) | jnp.uint32(self.stream << _ROUND_BITS)
        return threefry(self.seed, self.trial, counter)

    def uniform(self, which: int = 0) -> Array:
        """One of two independent uniforms in (0, 1), the same in float32 and float64."""
        return ((self._words()[which] >> 9).astype(jnp.int32).astype(float) + 0.5) / 2**23

    def normal(self, which: int = 0) -> Array:
        """The standard normal quantile of that uniform, so within ±5.3."""
        return jnp.asarray(normal.quantile(self.uniform(which)))

    def below(self, count: int, which: int = 0) -> Array:
        """A whole number from 0 to `count` − 1."""
        return (self._words()[which] % count).astype(jnp.int32)

    def key(self) -> Array:
        """A key for `jax.random`, to use in place of the two above when they are not enough."""
        return jax.random.wrap_key_data(jnp.stack(self._words()), impl="threefry2x32")


class RoundId(NamedTuple):
    """One round of one trial."""

    seed: tuple[Array, Array]
    trial: Array
    round: Array

    def draws(self, stream: Stream) -> Draws:
        return Draws(*self, stream)
