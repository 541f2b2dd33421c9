"""OFUL (Abbasi-Yadkori, Pál and Szepesvári, 2011) in the pricing game: the paper's Algorithm 2.

The leader who anticipates any follower, by asking what he would do.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from npg_jax.agents import beliefs
from npg_jax.agents.followers import stock_for
from npg_jax.agents.params import Params
from npg_jax.agents.parts import (
    Belief,
    BelievedDemand,
    Evidence,
    Follower,
    Leader,
    NoState,
    Offer,
    Response,
    View,
    stateless,
)
from npg_jax.agents.regions import Ellipse
from npg_jax.errors import InputError
from npg_jax.market.demand import Curve
from npg_jax.market.options import option
from npg_jax.numerics.arrays import Real, computed_once

_ASCENTS = 6


@dataclass(frozen=True, kw_only=True)
class EllipsoidParams(Params):
    delta: Array = option(0.05, low=1e-12, high=1)
    theta_bound: Array = option(0.0, low=0, high=1e12)
    ridge: Real = option(1e-4, low=1e-12, high=1e12)


def _ellipsoid(
    params: EllipsoidParams, state: NoState, evidence: Evidence
) -> tuple[NoState, BelievedDemand]:
    """The self-normalised set, in the determinant form of their Theorem 2."""
    estimate, ridge = evidence.estimate, params.ridge
    size = params.hypothesis.size(estimate.theta0, estimate.theta1 * params.price_unit)
    bound = jnp.maximum(params.theta_bound, 2 * size)
    radius = params.sigma * jnp.sqrt(evidence.log_volume - 2 * jnp.log(params.delta))
    plain = beliefs.capped(params, estimate, estimate.theta0, estimate.theta1, 0.0)
    return state, BelievedDemand(plain, beliefs.ellipse(estimate, radius + jnp.sqrt(ridge) * bound))


def _most_optimistic_curve(params: Params, region: Ellipse, price: Array) -> Curve:
    """The curve of the set that has the most demand at this price."""
    per_weight, per_spread = computed_once(1 / region.weight), computed_once(1 / region.spread)
    distance = price - region.mean_price
    leverage = per_weight + distance**2 * per_spread
    step = jnp.sqrt(region.radius**2 / leverage)
    if most := params.hypothesis.most_optimism:
        step = jnp.minimum(step, most / leverage)
    theta0, theta1 = region.moved(lift=step * per_weight, tilt=-step * distance * per_spread)
    falling = params.hypothesis.family.curve(theta0, theta1, params.sigma).choke_price
    beyond_reach = 2 * params.price_max
    choke_price = jnp.where(theta1 > 0, jnp.minimum(falling, beyond_reach), beyond_reach)
    return Curve(theta0, theta1, params.sigma, choke_price, params.terms)


@dataclass(frozen=True, kw_only=True)
class OptimistParams(Params):
    price_cap: Array = option(0.8, low=0.5, high=1)


def _respond(params: OptimistParams, state: NoState, offer: Offer) -> tuple[NoState, Response]:
    """Maximise the riskless profit (2.18) over the price and θ together.

    Taking the best θ for the price and the best price for θ in turn raises the profit at every
    step. It can have two peaks, one each side of the prices tried, so climb from both ends.
    """
    demand, (wholesale_price, plain, region) = params.demand, offer[:3]
    if not isinstance(region, Ellipse):
        raise InputError(
            "The follower of oful needs its confidence ellipse, which your own belief does not "
            "give. Build on another policy, or give your own follower too."
        )
    if params.hypothesis.most_optimism:  # Nor may an estimate that rises with price raise it.
        region = region._replace(theta0=plain.theta0, theta1=plain.theta1)
    # Above the estimated choke price nothing enters the estimate, so the set would never shrink.
    # The cap limits only optimism. A hard one would be a price that the leader could hold him to.
    cap = params.between(demand.price_limit(plain, wholesale_price), params.price_cap)
    ceiling = jnp.maximum(cap, demand.riskless_price(plain, wholesale_price))
    ceiling = computed_once(jnp.minimum(ceiling, params.price_max))

    def ascend(price: Array) -> Array:
        for _ in range(_ASCENTS):
            best = demand.riskless_price(
                _most_optimistic_curve(params, region, price), wholesale_price
            )
            price = computed_once(jnp.minimum(best, ceiling))
        return price

    def profit(price: Array) -> Real:
        return (price - wholesale_price) * demand.mean(
            _most_optimistic_curve(params, region, price), price
        )

    low, high = ascend(jnp.minimum(wholesale_price, ceiling)), ascend(ceiling)
    price = jnp.where(profit(high) > profit(low), high, low)
    curve = _most_optimistic_curve(params, region, price)
    return state, Response(*stock_for(params, curve, wholesale_price, price), curve)


ELLIPSOID = Belief(stateless, _ellipsoid, EllipsoidParams)
JOINT_OPTIMIST = Follower(stateless, _respond, OptimistParams)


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
        margin = computed_once(jnp.clip(margin, 0, params.price_max - cost))
        profit = margin * view.anticipate(cost + margin).order
        return jnp.where(profit > best[1], margin, best[0]), jnp.maximum(profit, best[1])

    nothing = (jnp.zeros(()), jnp.zeros(()))
    margin, _ = lax.fori_loop(jnp.int32(0), jnp.int32(_SURVEY + 2 * _HALVINGS), probe, nothing)
    return state, cost + margin


SEARCHING = Leader(stateless, _step, Params)
