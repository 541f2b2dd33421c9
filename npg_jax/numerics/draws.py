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
from npg_jax.numerics.arrays import traced_once

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_ROUND_BITS = 28
_KEY_STEP = 0x9E3779B9


class Stream(IntEnum):
    """The purposes of random numbers. Each has numbers of its own, independent of the others'."""

    DEMAND = 0
    BELIEF = 1
    LEADER = 2
    HISTORY = 3
    FOLLOWER = 4
    FEATURES = 5
    """The first of eight streams, each of which serves two features."""
    PRIOR = 13
    DRIFT = 14
    ANSWER_NOISE = 15
    """The noise in the retailer's order and price. The counter has room for no further stream."""


@traced_once()
def threefry(key: tuple[Array, Array], x0: Array, x1: Array) -> tuple[Array, Array]:
    """Encrypt the counter (x0, x1) into two random words. Every array is of type uint32."""
    keys = (*key, key[0] ^ key[1] ^ 0x1BD11BDA)
    x0, x1 = x0 + keys[0], x1 + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = ((x1 << bits) | (x1 >> (32 - bits))) ^ x0
        x0, x1 = x0 + keys[group % 3], x1 + (keys[(group + 1) % 3] + group)
    return x0, x1


class Draws(NamedTuple):
    """The random numbers of one part in one round of one trial, shown as `view.random`.

    They are new in each round, and independent of the demand noise. Asking twice in a round gives
    the same numbers.
    """

    seed: tuple[Array, Array]
    trial: Array
    round: Array
    stream: int

    def _words(self) -> tuple[Array, Array]:
        counter = self.round.astype(jnp.uint32) | jnp.uint32(self.stream << _ROUND_BITS)
        return threefry(self.seed, self.trial, counter)

    def uniform(self, which: int = 0) -> Array:
        """Draw a uniform number in (0, 1), which is the same in float32 and in float64.

        Args:
            which: 0 or 1, for two independent numbers.

        Returns:
            A scalar.
        """
        return ((self._words()[which] >> 9).astype(jnp.int32).astype(float) + 0.5) / 2**23

    def normal(self, which: int = 0) -> Array:
        """Draw a standard normal number. It is the quantile of `uniform(which)`, so within ±5.3.

        Args:
            which: 0 or 1, for two independent numbers.

        Returns:
            A scalar.
        """
        return jnp.asarray(normal.quantile(self.uniform(which)))

    def below(self, count: int, which: int = 0) -> Array:
        """Draw a whole number from 0 to `count` − 1, from the same bits as `uniform(which)`."""
        return (self._words()[which] % count).astype(jnp.int32)

    def key(self) -> Array:
        """Return a key for `jax.random`. Use it in place of the other methods to draw more."""
        return jax.random.wrap_key_data(jnp.stack(self._words()), impl="threefry2x32")


class RoundId(NamedTuple):
    """The seed, the trial and the round, which together decide every random number of a round."""

    seed: tuple[Array, Array]
    trial: Array
    round: Array

    def draws(self, stream: Stream) -> Draws:
        """Return this round's random numbers for one purpose."""
        return Draws(*self, stream)

    def for_another(self, number: int) -> "RoundId":
        """Return the same round under the key of this number, whose streams are all independent.

        Each of several retailers, and each random drift, has a number. The round's own is 0.
        """
        high, low = self.seed
        return self._replace(seed=(high + jnp.uint32(number * _KEY_STEP % 2**32), low))
