"""Piyavskii's (1972) and Shubert's (1972) Lipschitz search, with a bounded number of points.

The supplier sees only her own profit. A bound on its slope turns the prices that she has tried into
a saw-tooth above her profit, and she tries its highest peak next. After `points` prices she keeps
the best. She takes the lowest price to earn nothing without trying it, which is true unless there
is a contract.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.parts import Leader, Params, Traits, View
from npg_jax.market.options import option
from npg_jax.numerics.arrays import TINY, Real
from npg_jax.numerics.compiler import first_argmax, largest, repeat_until

_SAFETY = 1.5  # The slope bound, over the steepest slope seen.
_TIE = 1e-5  # Of the most that the bound can rise over the prices. It is far above rounding.


@dataclass(frozen=True, kw_only=True)
class PiyavskiiParams(Params):
    """The options of the Lipschitz search."""

    points: int = option(
        32,
        low=3,
        high=1000,
        whole=True,
        static=True,
        meaning="The number of prices that the search keeps, before it commits to the best.",
    )
    lipschitz: Array = option(
        0.0,
        low=0,
        high=1e15,
        meaning="A floor on the slope's bound, which is otherwise 1.5 times the steepest seen.",
    )


class Evaluations(NamedTuple):
    """The prices tried, less the lowest, in rising order. Unused places repeat the highest."""

    prices: Array
    profits: Array


class PiyavskiiState(NamedTuple):
    """The prices tried, and the next one to play, less the lowest."""

    known: Evaluations
    margin: Array


class _Lesson(NamedTuple):
    """What one step of the search needs beside its state."""

    turn: Array
    margin: Real
    """The last round's price, less the lowest."""
    profit: Real
    lipschitz: Array
    lowest_price: Real


def init(params: PiyavskiiParams) -> PiyavskiiState:
    """Start with no price tried."""
    zeros = jnp.zeros(params.points)
    return PiyavskiiState(Evaluations(zeros, zeros), zeros[0])


def step(params: PiyavskiiParams, state: PiyavskiiState, view: View) -> tuple[PiyavskiiState, Real]:
    """Play the viable price, search until `points` prices are known, and then keep the best."""
    lowest, last = params.wholesale_min, view.last
    lesson = _Lesson(
        view.turn, last.wholesale_price - lowest, last.leader_reward, params.lipschitz, lowest
    )
    is_idle = (view.turn < 2) | (view.turn > params.points)
    # Once every trial has ended its search, a CPU skips this step.
    state = repeat_until(1, _search, lesson, (state, is_idle))
    return state, jnp.where(view.turn == 1, view.viable_price, lowest + state.margin)


def _search(lesson: _Lesson, search: tuple[PiyavskiiState, Array]) -> tuple[PiyavskiiState, Array]:
    """Choose the highest peak of the saw-tooth that bounds the supplier's profit from above."""
    state, is_idle = search
    prices, profits = known = _with_last_round(state.known, lesson)
    widths, rises = jnp.diff(prices), jnp.diff(profits)
    steepest = (abs(rises) / jnp.maximum(widths, TINY) * (widths > 0).astype(float)).max()
    # A reward of zero at both ends shows no slope. Any positive bound then bisects.
    slope = jnp.maximum(jnp.maximum(lesson.lipschitz, _SAFETY * steepest), TINY)
    peaks = jnp.where(widths > 0, profits[:-1] + (rises + slope * widths) / 2, -jnp.inf)
    # Playing a peak splits it into two of equal height. The lower price wins, and not rounding.
    tied = largest(peaks) - _TIE * slope * (lesson.lowest_price + prices[-1])
    peak = _pick(prices[:-1] + (widths + rises / slope) / 2, first_argmax(jnp.minimum(peaks, tied)))
    margin = jnp.where(lesson.turn < len(prices), peak, _pick(prices, first_argmax(profits)))
    return PiyavskiiState(known, margin), is_idle


def _with_last_round(known: Evaluations, lesson: _Lesson) -> Evaluations:
    points, below = len(known.prices), known.prices < lesson.margin
    follows_below = jnp.concatenate([below[:1], below[:-1]])

    def insert(values: Array, value: Real) -> Array:
        shifted = jnp.concatenate([values[:1], values[:-1]])
        inserted = jnp.where(below, values, jnp.where(follows_below, value, shifted))
        ends = jnp.where(jnp.arange(points) == 0, 0.0, value)  # No margin earns zero.
        is_learning = (lesson.turn > 2) & (lesson.turn <= points)
        return jnp.where(lesson.turn == 2, ends, jnp.where(is_learning, inserted, values))

    return Evaluations(insert(known.prices, lesson.margin), insert(known.profits, lesson.profit))


def _pick(values: Array, index: Array) -> Array:
    return jnp.where(jnp.arange(len(values), dtype=index.dtype) == index, values, 0.0).sum()


# In release 0.1.0 rounding chose between equal peaks.
_TRAITS = Traits(pauses_itself=True, was_corrected=lambda scenario: True)
PIYAVSKII = Leader(init, step, PiyavskiiParams, traits=_TRAITS)
