"""Bandit gradient ascent (Flaxman, Kalai and McMahan, 2005), stepping with Adam."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.params import Params
from npg_jax.agents.parts import Leader, View
from npg_jax.market.options import option
from npg_jax.numerics.arrays import Real


@dataclass(frozen=True, kw_only=True)
class GradientParams(Params):
    learning_rate: Array = option(0.05, low=0, high=10)
    probe: Array = option(0.05, low=1e-6, high=0.5)


class Climber(NamedTuple):
    centre: Array
    """As a share of the viable range, like `offset`."""
    offset: Array
    """The last probe's signed distance from the centre."""
    baseline: Array
    """A running mean of profit. Subtracting it leaves the gradient unbiased, and far less noisy."""
    optimiser: Any


def _adam() -> Any:
    import optax  # Slow to import, and no other policy needs it.

    return optax.scale_by_adam(b1=0.5, b2=0.99)


def init(params: GradientParams) -> Climber:
    zero = jnp.zeros(())
    return Climber(zero + 0.5, zero, zero, _adam().init(zero))


def step(params: GradientParams, climber: Climber, view: View) -> tuple[Climber, Real]:
    """Probe at random to one side, by a distance that shrinks as t^(−1/4), and step as t^(−1/2)."""
    t, profit = jnp.maximum(view.turn, 1).astype(float), view.last.leader_reward
    baseline = jnp.where(view.turn <= 2, profit, climber.baseline)
    gradient = jnp.where(view.turn <= 2, 0.0, (profit - baseline) / climber.offset)
    direction, optimiser = _adam().update(gradient, climber.optimiser)
    reach = params.probe * t**-0.25
    centre = jnp.clip(climber.centre + params.learning_rate * t**-0.5 * direction, reach, 1 - reach)
    offset = jnp.where(view.random.uniform() < 0.5, -reach, reach)
    climber = Climber(centre, offset, baseline + (profit - baseline) / 4, optimiser)
    return climber, params.between(view.viable_price, centre + offset)


GRADIENT = Leader(init, step, GradientParams)
