"""Explore, then commit: the generic algorithm (Lattimore and Szepesvári, 2020, chapter 6)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.params import Params
from npg_jax.agents.parts import Leader, View
from npg_jax.market.options import option


@dataclass(frozen=True, kw_only=True)
class EtcParams(Params):
    arms: Array = option(20, low=2, high=2000, whole=True)
    pulls: Array = option(4, low=1, high=1e6, whole=True)


class Search(NamedTuple):
    total: Array
    """The profit so far at the price on trial."""
    best_total: Array
    best_price: Array


def init(params: EtcParams) -> Search:
    return Search(jnp.zeros(()), -jnp.ones(()), jnp.zeros(()) + params.cost)


def step(params: EtcParams, search: Search, view: View) -> tuple[Search, Array]:
    """Play each of `arms` viable prices `pulls` times in rising order, then keep the best."""
    played, budget = view.turn - 1, params.arms * params.pulls
    arm, pull = jnp.divmod(played, params.pulls)
    is_scored = (played > 0) & (played <= budget)
    total = search.total + jnp.where(is_scored, view.last.leader_reward, 0.0)
    is_better = is_scored & (pull == 0) & (total > search.best_total)
    search = Search(
        total=jnp.where(pull == 0, 0.0, total),
        best_total=jnp.where(is_better, total, search.best_total),
        best_price=jnp.where(is_better, view.last.wholesale_price, search.best_price),
    )
    margin = (view.viable_price - params.cost) * (arm + 1).astype(float)
    on_trial = params.cost + margin / (params.arms + 1).astype(float)
    return search, jnp.where(played < budget, on_trial, search.best_price)


ETC = Leader(init, step, EtcParams)
