"""OFUL (Abbasi-Yadkori, Pál and Szepesvári, 2011) in the pricing game: the paper's Algorithm 2.

The belief is a confidence ellipse that follows the data. The retailer chooses his price and a θ in
that ellipse together. The supplier has no formula for his answer, so she searches for her price.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.lnpg import answer_at_price, optimistic_curve
from npg_jax.agents.parts import (
    Belief,
    BelievedDemand,
    Ellipse,
    Evidence,
    Follower,
    Leader,
    NoState,
    Offer,
    Params,
    Response,
    Traits,
    View,
    stateless,
)
from npg_jax.errors import InputError
from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve
from npg_jax.market.options import option
from npg_jax.numerics.arrays import Real, computed_once
from npg_jax.numerics.compiler import long_loop

_ASCENTS = 6
_COARSE_PROBES, _HALVINGS = 12, 7
_LOG_THETA_BOUND = 25.0  # No θ0 of exponential demand is allowed to be larger.
_MOST_LOG_OPTIMISM = 0.15  # An honest bound on log demand can mean a million times the estimate.


@dataclass(frozen=True, kw_only=True)
class EllipseParams(Params):
    """The options of OFUL's confidence set."""

    delta: Array = option(
        0.05, low=1e-12, high=1, meaning="The chance that the confidence ellipse may miss θ."
    )
    theta_bound: Array = option(
        0.0, low=0, high=1e12, meaning="A bound on ‖θ‖, which is used if it is over twice ‖θ̂‖."
    )
    ridge: Real = option(
        1e-4, low=1e-12, high=1e12, meaning="The penalty λ of the ridge regression."
    )


def confidence_ellipse(
    params: EllipseParams, state: NoState, evidence: Evidence
) -> tuple[NoState, BelievedDemand]:
    """Return the estimate's own curve, and the self-normalised set of OFUL's Theorem 2."""
    estimate = evidence.estimate
    size = 2 * jnp.hypot(estimate.theta0, estimate.theta1 * params.price_unit)
    bound = jnp.maximum(params.theta_bound, _LOG_THETA_BOUND if params.is_exponential else size)
    radius = params.sigma * jnp.sqrt(evidence.log_volume - 2 * jnp.log(params.delta))
    plain = optimistic_curve(params, estimate.theta0, estimate.theta1, 0.0, estimate.top_price)
    region = Ellipse.around(estimate, radius + jnp.sqrt(params.ridge) * bound)
    return state, BelievedDemand(plain, region)


@dataclass(frozen=True, kw_only=True)
class OptimistParams(Params):
    """The option of OFUL's retailer."""

    price_cap: Array = option(
        0.8,
        low=0.5,
        high=1,
        meaning="The share of the estimated choke price up to which optimism may raise the price.",
    )


def optimistic_answer(
    params: OptimistParams, state: NoState, offer: Offer
) -> tuple[NoState, Response]:
    """Maximise the retailer's riskless profit (2.18) over his price and θ together.

    Taking in turn the best θ for the price and the best price for θ raises the profit at every
    step. The profit can have a peak on each side of the prices tried, so the ascent starts from
    both ends.
    """
    demand, (wholesale_price, plain, region) = params.demand, offer[:3]
    if not isinstance(region, Ellipse):
        raise InputError(
            "The follower of oful needs its confidence ellipse, which your own belief does not "
            "give. Build on another policy, or give your own follower too."
        )
    if params.is_exponential:  # An estimate that rises with the price must not raise his order.
        region = region._replace(theta0=plain.theta0, theta1=plain.theta1)
    # Above the estimated choke price nothing enters the estimate, so the set would never shrink.
    # The cap limits only optimism, because the supplier could hold him to a hard limit.
    cap = params.between(demand.price_limit(plain, wholesale_price), params.price_cap)
    ceiling = jnp.maximum(cap, demand.riskless_price(plain, wholesale_price))
    ceiling = computed_once(jnp.minimum(ceiling, params.price_max))
    break_even = params.terms.effective_price(wholesale_price)

    def better(distance: Real) -> Array:
        best = demand.riskless_price(_highest_demand(params, region, distance), wholesale_price)
        return jnp.minimum(best, ceiling)

    def ascend(price: Array) -> Array:
        for _ in range(_ASCENTS):  # Without the hint, each step would compute the earlier ones too.
            price = better(computed_once(price - region.mean_price))
        return computed_once(price)

    def profit(price: Array) -> Real:
        sales = demand.mean(_highest_demand(params, region, price - region.mean_price), price)
        return (price - break_even) * sales

    low, high = ascend(jnp.minimum(break_even, ceiling)), ascend(ceiling)
    price = computed_once(jnp.where(profit(high) > profit(low), high, low))
    curve = _highest_demand(params, region, price - region.mean_price)
    return state, Response(*answer_at_price(params, curve, offer, price), curve)


def _highest_demand(params: Params, region: Ellipse, distance: Real) -> Curve:
    """Return the set's curve of most demand, at a price `distance` above the set's mean price."""
    # Divisions are slow, and every step of the ascent uses these two.
    per_weight, per_spread = computed_once(1 / region.weight), computed_once(1 / region.spread)
    leverage = per_weight + distance**2 * per_spread
    step = jnp.sqrt(region.radius**2 / leverage)
    if params.is_exponential:
        step = jnp.minimum(step, _MOST_LOG_OPTIMISM / leverage)
    theta0, theta1 = region.moved(lift=step * per_weight, tilt=-step * distance * per_spread)
    choke_price = params.family.curve(theta0, theta1, params.sigma).choke_price
    highest = 2 * params.price_max
    choke_price = jnp.where(theta1 > 0, jnp.minimum(choke_price, highest), highest)
    return Curve(theta0, theta1, params.sigma, choke_price, params.terms)


def searched_price(params: Params, state: NoState, view: View) -> tuple[NoState, Real]:
    """Search for the supplier's best price, by asking what the retailer would answer.

    She tries a coarse grid of margins over her lowest price, and then each side of the best at
    halving distances. Her profit can jump where he changes peaks, so only values are compared.
    """
    lowest, terms = params.wholesale_min, params.terms
    highest = newsvendor.highest_effective_price(params.demand, view.belief)
    stride = (terms.wholesale_price(highest) - lowest) / (_COARSE_PROBES + 1)

    def probe(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        best_margin, best_profit = best
        halvings, side = jnp.divmod(index - _COARSE_PROBES, 2)
        distance = stride / (2 << jnp.maximum(halvings, 0)).astype(float)
        distance = jnp.maximum(distance, params.grid_step)
        nearby = best_margin + jnp.where(side == 0, -distance, distance)
        margin = jnp.where(index < _COARSE_PROBES, stride * (index + 1).astype(float), nearby)
        if params.has_grid:
            margin = jnp.round(margin / params.grid_step) * params.grid_step
        # Every step of the retailer's answer uses the margin.
        margin = computed_once(jnp.clip(margin, 0, params.wholesale_max - lowest))
        if terms.has_transfers:
            profit = view.expected_profit(lowest + margin)
        else:  # Taken as (c + margin) − c, the margin would lose digits.
            profit = margin * view.anticipate(lowest + margin).order
        profit = computed_once(profit)  # Both results use it.
        is_better = profit > best_profit
        return jnp.where(is_better, margin, best_margin), jnp.maximum(profit, best_profit)

    margin, _ = long_loop(_COARSE_PROBES + 2 * _HALVINGS, probe, (jnp.zeros(()), jnp.zeros(())))
    return state, lowest + margin


ELLIPSOID = Belief(
    stateless,
    confidence_ellipse,
    EllipseParams,
    traits=Traits(is_unit_free=True, gives_ellipse=True),
)
# In release 0.1.0 the retailer's optimism had no bound under exponential demand.
JOINT_OPTIMIST = Follower(
    stateless,
    optimistic_answer,
    OptimistParams,
    traits=Traits(
        needs_ellipse=True, was_corrected=lambda scenario: scenario.demand == "exponential"
    ),
)
# The search is unrolled, which makes the step long.
SEARCHING = Leader(
    stateless,
    searched_price,
    Params,
    traits=Traits(uses_model=True, uses_price_grid=True, has_long_step=True),
)
