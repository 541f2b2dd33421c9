"""The leader who anticipates a myopic follower (3.8)."""

from dataclasses import dataclass

import jax.numpy as jnp

from npg_jax.agents.followers import best_response
from npg_jax.agents.params import Params
from npg_jax.agents.parts import Leader, NoState, View, stateless
from npg_jax.market.demand import RULES, Rule
from npg_jax.market.options import option
from npg_jax.numerics.arrays import Real, computed_once


@dataclass(frozen=True, kw_only=True)
class StackelbergParams(Params):
    leader_assumes: Rule = option("riskless", choices=RULES, static=True, inherits="follower")


def _off_grid(params: StackelbergParams, state: NoState, view: View) -> tuple[NoState, Real]:
    return state, params.demand.wholesale_price(view.belief, params.leader_assumes)


def _on_grid(params: StackelbergParams, state: NoState, view: View) -> tuple[NoState, Real]:
    """Her profit has one peak, so the best point of any grid is one of the peak's neighbours."""

    cost = params.cost

    def profit(price: Real) -> Real:
        return (price - cost) * best_response(
            params, params.leader_assumes, view.belief, price
        ).order

    _, peak = _off_grid(params, state, view)
    if not params.has_grid:
        return state, jnp.clip(peak, cost, params.price_max)
    index = computed_once(jnp.floor((peak - cost) / params.grid_step))
    below, above = cost + index * params.grid_step, cost + (index + 1) * params.grid_step
    return state, jnp.where(profit(above) > profit(below), above, below)


STACKELBERG = Leader(stateless, _on_grid, StackelbergParams)
OFF_GRID = Leader(stateless, _off_grid, StackelbergParams)
