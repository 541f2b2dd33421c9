"""The leader who anticipates a myopic follower (3.8)."""

from typing import Any

import jax.numpy as jnp

from npg_jax.agents.followers import RULES, best_response
from npg_jax.agents.parts import Leader, Params, View, stateless
from npg_jax.market.equilibrium import quick_wholesale_price
from npg_jax.numerics.arrays import Array, once
from npg_jax.options import Option


def _off_grid(params: Params, state: Any, view: View) -> tuple[Any, Array]:
    return state, quick_wholesale_price(params.demand, params.leader_assumes, view.belief)


def _on_grid(params: Params, state: Any, view: View) -> tuple[Any, Array]:
    """Her profit has one peak, so the best point of any grid is one of the peak's neighbours."""

    def profit(price: Array) -> Array:
        return price * best_response(params, params.leader_assumes, view.belief, price).order

    _, peak = _off_grid(params, state, view)
    index = once(jnp.floor(peak / params.grid_step))
    below, above = index * params.grid_step, (index + 1) * params.grid_step
    return state, jnp.where(profit(above) > profit(below), above, below)


_OPTIONS = {"leader_assumes": Option(choices=RULES, static=True, inherits="follower")}
STACKELBERG = Leader(stateless, _on_grid, _OPTIONS)
OFF_GRID = Leader(stateless, _off_grid, _OPTIONS)
