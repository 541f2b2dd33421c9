"""Explore, then commit: the generic algorithm (Lattimore and Szepesvári, 2020, chapter 6).

The supplier sees only her own profit. She tries evenly spaced prices below the viable price, and
then keeps the best of them for good.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.parts import Leader, Params, View
from npg_jax.market.options import option


@dataclass(frozen=True, kw_only=True)
class EtcParams(Params):
    """The options of explore-then-commit."""

    arms: Array = option(20, low=2, high=2000, whole=True, meaning="The number of prices to try.")
    pulls: Array = option(4, low=1, high=1e6, whole=True, meaning="How often each price is tried.")


class EtcState(NamedTuple):
    """The profit at the price that is being tried, and the best price so far with its profit."""

    total: Array
    best_total: Array
    best_price: Array


def init(params: EtcParams) -> EtcState:
    """Start with no price tried."""
    zero = jnp.zeros(())
    return EtcState(zero, zero - jnp.inf, zero + params.wholesale_min)


def step(params: EtcParams, state: EtcState, view: View) -> tuple[EtcState, Array]:
    """Play each of `arms` viable prices `pulls` times in rising order, then keep the best."""
    played, budget = view.turn - 1, params.arms * params.pulls
    arm, pull = jnp.divmod(played, params.pulls)
    is_scored = (played > 0) & (played <= budget)
    total = state.total + jnp.where(is_scored, view.last.leader_reward, 0.0)
    is_better = is_scored & (pull == 0) & (total > state.best_total)
    state = EtcState(
        total=jnp.where(pull == 0, 0.0, total),
        best_total=jnp.where(is_better, total, state.best_total),
        best_price=jnp.where(is_better, view.last.wholesale_price, state.best_price),
    )
    margin = (view.viable_price - params.wholesale_min) * (arm + 1).astype(float)
    trying = params.wholesale_min + margin / (params.arms + 1).astype(float)
    return state, jnp.where(played < budget, trying, state.best_price)


ETC = Leader(init, step, EtcParams)
