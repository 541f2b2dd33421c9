"""Batched binary search with delayed feedback, after Haghtalab, Lykouris, Nietert and Wei (2022).

The supplier sees only her own profit, which has one peak. She keeps an interval of viable prices
around that peak, and repeats these steps:

1. She plays two inner prices in turn, for a batch of rounds each.
2. She plays the middle of the interval until the batch's last reward is `delay` rounds old.
3. She cuts off the end of the interval that lies beyond the worse price.

The source searches for a threshold, and its feedback is exact. Here rewards may be noisy, so if a
batch cannot tell the two prices apart, she keeps the interval and doubles the batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from npg_jax.agents.elimination import DelayParams
from npg_jax.agents.parts import Leader, View
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.compiler import select

_INNER = 0.4  # Each inner price is this share of the interval from one of its ends.
_FIRST_BATCH = 8
_CLEAR_ERRORS = 3.0  # A difference of so many standard errors is not chance.
_NEGLIGIBLE = 0.03  # A share of profit, which is multiplied by the square of the interval's width.


class Batch(NamedTuple):
    """Sums over a batch's pairs of rounds, of which the first has the lower price."""

    profit: Array
    """The sum of the lower price's profits."""
    gain: Array
    """The sum of what the higher price earned beyond the lower one."""
    squares: Array
    """The sum of the squares of those gains."""
    unpaired: Array
    """The last profit at the lower price."""


class BisectionState(NamedTuple):
    """The state of the search. A price is a share of the range of viable prices."""

    low: Array
    width: Array
    pairs: Array
    """The number of rounds for each of the two prices in this batch."""
    start: Array
    """The turn in which this batch began."""
    batch: Batch


def init(params: DelayParams) -> BisectionState:
    """Start with all of the viable prices."""
    zero = jnp.zeros(())
    return BisectionState(zero, zero + 1, jnp.int32(_FIRST_BATCH), jnp.int32(1), Batch(*[zero] * 4))


def step(params: DelayParams, state: BisectionState, view: View) -> tuple[BisectionState, Real]:
    """Play the batch, wait for the delay, and then narrow the interval."""
    played, length = view.turn - state.start, 2 * state.pairs
    reward = jax.lax.stop_gradient(view.last.leader_reward)  # A choice of side has no gradient.
    added = _with_reward(state.batch, reward, is_lower=played % 2 == 1)
    state = state._replace(batch=select((played > 0) & (played <= length), added, state.batch))

    is_due = played >= length + jnp.maximum(params.delay - 1, 0)
    state = select(is_due, _after_batch(state, view.turn), state)
    played = view.turn - state.start
    inner = jnp.where(played % 2 == 0, _INNER, 1 - _INNER)
    share = state.low + state.width * jnp.where(played < length, inner, 0.5)
    return state, params.wholesale_between(view.viable_price, share)


def _with_reward(batch: Batch, reward: Real, is_lower: Array) -> Batch:
    gain = reward - batch.unpaired
    opened = batch._replace(profit=batch.profit + reward, unpaired=jnp.asarray(reward))
    closed = batch._replace(gain=batch.gain + gain, squares=batch.squares + gain * gain)
    return select(is_lower, opened, closed)


def _after_batch(state: BisectionState, turn: Array) -> BisectionState:
    """Narrow the interval if one price is clearly better, or if either would do equally well.

    Near a smooth peak, a wrong cut loses a share of profit of the order of the width squared. A tie
    cuts off the higher prices, since above the choke price all of them earn nothing.
    """
    batch, pairs = state.batch, state.pairs.astype(float)
    # Like the gain and the profit, this standard error is that of a sum and not of a mean.
    error = jnp.sqrt(jnp.maximum(pairs * batch.squares - batch.gain**2, 0.0) / (pairs - 1))
    negligible = _NEGLIGIBLE * state.width**2 * jnp.abs(batch.profit)
    narrows = error <= jnp.maximum(jnp.abs(batch.gain) / _CLEAR_ERRORS, negligible)
    return BisectionState(
        low=jnp.where(narrows & (batch.gain > 0), state.low + _INNER * state.width, state.low),
        width=jnp.where(narrows, (1 - _INNER) * state.width, state.width),
        pairs=jnp.where(narrows, state.pairs, 2 * state.pairs),
        start=turn,
        batch=Batch(*[jnp.zeros(())] * 4),
    )


BISECTION = Leader(init, step, DelayParams)
