"""Bandit gradient ascent (Flaxman, Kalai and McMahan, 2005), with the steps of Adam.

The supplier sees only her own profit. She posts a price a little to one side of a centre, estimates
the slope of her profit from the result, and moves the centre up that slope.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.parts import Leader, Params, View
from npg_jax.market.options import option
from npg_jax.numerics.arrays import PyTree, Real

if TYPE_CHECKING:
    import optax


@dataclass(frozen=True, kw_only=True)
class GradientParams(Params):
    """The options of gradient ascent."""

    learning_rate: Array = option(
        0.05, low=0, high=10, meaning="The size of the first step, as a share of the viable prices."
    )
    probe: Array = option(
        0.05,
        low=1e-6,
        high=0.5,
        is_share=True,
        meaning="How far from the centre the first price is, as a share of the viable prices.",
    )


class GradientState(NamedTuple):
    """The state of the ascent. A price is a share of the range of viable prices."""

    centre: Array
    offset: Array
    """The last probe's signed distance from the centre."""
    baseline: Array
    """A running mean of profit. Subtracting it leaves the gradient unbiased, and far less noisy."""
    optimiser: PyTree


def _adam() -> "optax.GradientTransformation":
    import optax  # It is slow to import, and no other policy needs it.

    return optax.scale_by_adam(b1=0.5, b2=0.99)


def init(params: GradientParams) -> GradientState:
    """Start halfway to the viable price."""
    zero = jnp.zeros(())
    return GradientState(zero + 0.5, zero, zero, _adam().init(zero))


def step(params: GradientParams, state: GradientState, view: View) -> tuple[GradientState, Real]:
    """Probe at random to one side, by a distance that shrinks as t^(−1/4), and step as t^(−1/2)."""
    t, profit = jnp.maximum(view.turn, 1).astype(float), view.last.leader_reward
    baseline = jnp.where(view.turn <= 2, profit, state.baseline)
    gradient = jnp.where(view.turn <= 2, 0.0, (profit - baseline) / state.offset)
    direction, optimiser = _adam().update(gradient, state.optimiser)
    distance = params.probe * t**-0.25
    centre = jnp.clip(
        state.centre + params.learning_rate * t**-0.5 * direction, distance, 1 - distance
    )
    offset = jnp.where(view.random.uniform() < 0.5, -distance, distance)
    state = GradientState(centre, offset, baseline + (profit - baseline) / 4, optimiser)
    return state, params.wholesale_between(view.viable_price, centre + offset)


GRADIENT = Leader(init, step, GradientParams)
