"""The leader who anticipates any follower, by asking what he would do."""

import jax.numpy as jnp
from jax import Array, lax

from npg_jax.agents.params import Params
from npg_jax.agents.parts import Leader, NoState, View, stateless
from npg_jax.numerics.compiling import once

_SURVEY = 12
_HALVINGS = 7


def _step(params: Params, state: NoState, view: View) -> tuple[NoState, Array]:
    """Survey the grid coarsely, then probe each side of the best price at halving distances.

    Her profit can jump where the follower changes peaks, so the search compares only values.
    """
    cost = params.cost  # The search is over her margin.
    stride = (params.demand.price_limit(view.belief, cost) - cost) / (_SURVEY + 1)

    def probe(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        halvings, side = jnp.divmod(index - _SURVEY, 2)
        reach = jnp.maximum(
            stride / (2 << jnp.maximum(halvings, 0)).astype(float), params.grid_step
        )
        nearby = best[0] + jnp.where(side == 0, -reach, reach)
        margin = jnp.where(index < _SURVEY, stride * (index + 1).astype(float), nearby)
        if params.has_grid:
            margin = jnp.round(margin / params.grid_step) * params.grid_step
        margin = once(jnp.clip(margin, 0, params.price_max - cost))
        profit = margin * view.anticipate(cost + margin).order
        return jnp.where(profit > best[1], margin, best[0]), jnp.maximum(profit, best[1])

    nothing = (jnp.zeros(()), jnp.zeros(()))
    margin, _ = lax.fori_loop(jnp.int32(0), jnp.int32(_SURVEY + 2 * _HALVINGS), probe, nothing)
    return state, cost + margin


SEARCHING = Leader(stateless, _step, Params)
